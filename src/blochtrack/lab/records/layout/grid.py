"""Records that are arrays with an axis of time: one for each detector, or one for all."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from blochtrack.lab.records import arrays
from blochtrack.lab.records.contents import Variable, check_size
from blochtrack.lab.records.label_values import as_quantities, as_shot_labels
from blochtrack.lab.records.layout import axes, metadata, sweeps, unused
from blochtrack.lab.records.layout.labelled import Arranged, iq_axis
from blochtrack.lab.records.layout.names import (
    DEFAULT_NAMES,
    Finder,
    index_like_channel,
    require_numbers,
    slice_like_channel,
)
from blochtrack.lab.records.layout.rows import at_rows
from blochtrack.lab.records.layout.source import Source
from blochtrack.lab.records.layout.timing import sample_width, usable_origin
from blochtrack.lab.records.option_values import AXIS_NAMES, NO
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError


class GridSource(Source):
    """The shots of arrays whose axes are shots, the time, detectors, and I and Q."""

    def __init__(
        self, finder: Finder, arranged: Arranged, detectors: int | None, dt: float | None
    ) -> None:
        self.finder = finder
        self.arrays = arranged.channels
        self.notes = []
        first = self.arrays[0].parts[0]
        self.shape = first.shape
        self.blanks = first.blanks
        time = self._find_times(first, arranged.kinds)
        stated = self._stated_axes(first, arranged.kinds, bool(time))
        self.axes = stated or self._guess_axes(arranged.kinds, time, detectors)
        self._set_channels(first, arranged.detectors)
        if time and len(time.shape) == 1:
            time = slice_like_channel(time, first, self.axes.index("time"), rising=True)
        shots, samples = math.prod(self.shot_shape), self.shape[self.axes.index("time")]
        check_size(shots, shots * samples)
        self.labels = np.arange(shots)
        self.starts = np.zeros(shots)
        self.lengths = np.full(shots, samples)
        self._set_lengths(first, samples)
        if time:
            self._set_times(require_numbers(time, "iuf"), samples, dt)
        else:
            axis = self.axes.index("time")
            self.dt, start, self.stride = metadata.find_clock(finder, first, axis, dt, self.notes)
            self.starts += start
        self._set_labels()
        self.extras = {name: self._per_shot(v) for name, v in finder.per_shot().items()}
        if (
            not time
            and not finder.options.time
            and metadata.companion_dataset(finder, first, "_t0dt") is None
        ):
            self._check_unused(samples)
        self._check_first_rows(samples)
        if not finder.options.axes:
            self.note_sweeps(is_timed=bool(time) or "time" in arranged.kinds.values())

    def _find_times(self, first: Variable, kinds: dict[int, str]) -> Variable | None:
        """Where the time has a named dimension, its times are a coordinate of that one."""
        finder = self.finder
        axis = next((i for i in kinds if kinds[i] == "time"), None)
        dim = "" if axis is None or finder.options.time else first.dims[axis]
        usual = finder.matches(*DEFAULT_NAMES["time"])
        if not dim or any(dim in v.dims or not any(v.dims) for v in usual):
            return metadata.find_times(finder, first)
        along = [v for v in finder.contents.variables if v.dims == (dim,)]
        dated = [v for v in along if v.dtype.kind in "Mm" or "decoded" in v.attrs][:1]
        for time in dated or finder.matches(dim)[:1]:
            finder.roles[time.name] = "time"
            return metadata.as_times(finder, time)
        return None

    def _stated_axes(
        self, first: Variable, kinds: dict[int, str], has_time: bool
    ) -> list[str] | None:
        """As the user, the file's names or the file's kind give them."""
        if self.finder.options.axes:
            return self.finder.options.axes
        if "time" in kinds.values():
            return [kinds.get(i, "shot") for i in range(len(self.shape))]
        if (
            len(self.shape) == 3
            and metadata.companion_dataset(self.finder, first, "_N") is not None
        ):
            return ["time", "iq" if self.shape[1] == 2 else "shot", "shot"]  # as in Labber's logs
        is_two_columns = self.shape[1:] == (2,) and [c.paired for c in self.arrays] == [False]
        if not is_two_columns or has_time or kinds:
            return None
        has_clock = unused.is_clock(arrays.slice_view(first.array, [slice(None), 0]))
        return ["time", "shot"] if has_clock else None  # `_check_first_rows` says what to do

    def _guess_axes(
        self, kinds: dict[int, str], time: Variable | None, detectors: int | None
    ) -> list[str]:
        """By the sizes of the axes that the file does not explain."""
        first = self.arrays[0].parts[0]
        paired = self.arrays[0].paired or "iq" in kinds.values()
        others = tuple(size for i, size in enumerate(self.shape) if i not in kinds)
        is_doubted = detectors is None or bool(self.finder.options.iq_angle and not paired)
        if paired and detectors not in others:
            detectors = 1  # two detectors may be the quadratures of one channel
        is_shared = len(self.arrays) == 1 and "detector" not in kinds.values()
        shared = (detectors or 1) if is_shared else None
        guessed = iter(axes.guess_from_sizes(others or (1,), shared, time.size if time else None))
        names = [kinds.get(i) or next(guessed) for i in range(len(self.shape))]
        is_proven = time and names[-1] == "time" and self.shape[-1] in (time.size, time.size - 1)
        if any(axis == "shot" and size > 1 for axis, size in zip(names, self.shape, strict=True)):
            self.notes.append(
                f"The shape {self.shape} is read as {','.join(names)}. State any other order with "
                f"{named('axes')}."
            )
        if not kinds and not is_proven:
            self.notes += axes.check_short_end(first, names, not paired, is_doubted)
        return names

    def _set_channels(self, first: Variable, labels: list[str]) -> None:
        axes.check_axis_count(self.axes, first)
        if "time" not in self.axes:
            raise InputError(f"no axis of '{first.name}' is the time. State {named('axes')}.")
        sizes = list(zip(self.axes, self.shape, strict=True))
        if "iq" in self.axes and (dict(sizes)["iq"] != 2 or any(c.paired for c in self.arrays)):
            raise InputError(
                f"the axis iq must have two real values, which '{first.name}' with the shape "
                f"{self.shape} has not. Check {named('axes')}."
            )
        self.per_array = dict(sizes).get("detector", 1)
        self.channels = labels or [
            f"{c.name} {k + 1}" if self.per_array > 1 else c.name
            for c in self.arrays
            for k in range(self.per_array)
        ]
        self.paired = [
            c.paired or "iq" in self.axes for c in self.arrays for _ in range(self.per_array)
        ]
        self.shot_shape = [size for axis, size in sizes if axis == "shot"]

    def _set_times(self, time: Variable, samples: int, dt: float | None) -> None:
        shots = len(self.lengths)
        first = self.arrays[0].parts[0]
        ticks = metadata.ticks_per_unit(self.finder, first, time)
        timed_axes = [i for i, axis in enumerate(self.axes) if axis in ("shot", "time")]
        dims = [first.dims[i] for i in timed_axes if i < len(first.dims)]
        if len(time.dims) > 1 and sorted(time.dims) == sorted(set(dims)):
            time = time.with_array(arrays.transpose(time.array, [time.dims.index(d) for d in dims]))
        array = time.array
        offsets = np.zeros(1, int)
        is_time_last = self.axes[timed_axes[-1]] == "time"
        is_per_shot = time.shape == tuple(self.shape[i] for i in timed_axes)
        is_flat = time.shape == (shots * samples,) and self.finder.options.shape
        if shots > 1 and is_per_shot and (is_time_last or len(timed_axes) == 2):
            array = self.finder.spool.reshape(
                array if is_time_last else arrays.transpose(array), [-1]
            )
            offsets = np.arange(shots) * samples
        elif shots > 1 and is_flat and is_time_last:
            offsets = np.arange(shots) * samples
        elif time.size not in (samples, samples + 1) or not time.is_vector:
            raise InputError(
                f"'{time.name}' has the shape {time.shape}, but a shot has {samples} samples. "
                f"Check {named('axes')}, store one time for each sample, or give {named('time')} "
                "as no."
            )
        array = arrays.squeeze(array)
        timed = np.arange(shots)
        if len(offsets) > 1 and self.lengths.any() and self.lengths.min() < samples:
            array = self._without_padding(array, samples)
            timed = np.flatnonzero(self.lengths)
            offsets = (self.lengths.cumsum() - self.lengths)[timed]

        def place(row: int) -> str:
            i = np.searchsorted(offsets, row, "right") - 1
            shot = f" of shot {timed[i]}" if len(offsets) > 1 else ""
            return f"'{time.name}'[{row - offsets[i]}]{shot}"

        width = sample_width(array, offsets, dt and dt * ticks, place)
        self.dt = width and width / ticks
        origin = usable_origin(time, width, self.notes)
        self.starts[timed] += (at_rows(array, offsets) + origin) / ticks

    def _without_padding(self, times: arrays.Array, samples: int) -> arrays.Array:
        def parts() -> Iterator[np.ndarray]:
            for start in range(0, times.shape[0], arrays.CHUNK_VALUES):
                values = times[start : start + arrays.CHUNK_VALUES]
                shot, sample = np.divmod(start + np.arange(len(values)), samples)
                yield values[sample < self.lengths[shot]]

        return self.finder.spool.store(parts(), times.dtype, ())

    def _set_lengths(self, first: Variable, samples: int) -> None:
        shots = len(self.lengths)
        variable = self.finder.find_auxiliary("lengths")
        if not variable and self.finder.options.lengths:
            self.lengths = self.lengths_before(lambda values: np.isnan(values).all(axis=2))
            return
        lengths: np.ndarray | None
        if variable:
            lengths = require_numbers(variable, "iuf").read_all()
        else:
            lengths = metadata.companion_dataset(self.finder, first, "_N")
        if lengths is None or (samples == 1 and not variable):  # Labber then counts the shots
            return
        is_shared = not variable and lengths.size <= 1
        lengths = np.full(shots, lengths.item()) if is_shared else np.ravel(lengths)
        wrong = ~((lengths >= 0) & (lengths <= samples) & (lengths == np.round(lengths)))
        if len(lengths) != shots or wrong.any():
            raise InputError(
                f"'{variable.name if variable else first.name + '_N'}' must hold {shots} whole "
                f"numbers from 0 to {samples}, one for each shot, but it has {len(lengths)} from "
                f"{lengths.min()} to {lengths.max()}. Check {named('axes')}."
            )
        self.lengths = lengths.astype(int)

    def _set_labels(self) -> None:
        """Only labels that the user names replace the shots' numbers."""
        if not self.finder.options.shot or not (variable := self.finder.find_auxiliary("shot")):
            return
        if variable.size == len(self.labels):
            labels = as_shot_labels(variable, np.ravel(variable.read_all()))
            if len(np.unique(labels)) == len(labels):
                self.labels = labels
                return
        raise InputError(
            f"'{variable.name}' must hold {len(self.labels)} different labels, one for each shot. "
            f"Check {named('shot')} and {named('axes')}."
        )

    def _per_shot(self, variable: Variable) -> np.ndarray:
        """In the order of the shots, also if it has other dimensions or the channel is a slice."""
        first = self.arrays[0].parts[0]
        shot_axes = [i for i, axis in enumerate(self.axes) if axis == "shot"]
        variable = index_like_channel(variable, first)
        values = (
            slice_like_channel(variable, first, shot_axes[0]) if len(shot_axes) == 1 else variable
        ).read_all()
        dims = [first.dims[i] for i in shot_axes] if first.dims else []
        shares_dims = all(variable.dims) and set(variable.dims) & set(dims)
        if shares_dims and len(set(dims)) == len(dims) > 1:
            order = [*dims, *(dim for dim in variable.dims if dim not in dims)]
            values = values.transpose([variable.dims.index(d) for d in order if d in variable.dims])
            lacking = [i for i, dim in enumerate(dims) if dim not in variable.dims]
            values = np.expand_dims(values, lacking)
            values = np.broadcast_to(values, (*self.shot_shape, *values.shape[len(dims) :]))
        return as_quantities(variable, values) if variable.words else values

    def note_sweeps(self, is_timed: bool) -> None:
        """Name each labelled axis that was taken for shots or for the time without being told."""
        finder = self.finder
        first = self.arrays[0].parts[0]
        time = self.axes.index("time")
        used = {name for name, role in finder.roles.items() if not role.startswith("ignored")}
        for axis, kind in enumerate(self.axes):
            is_open = kind == "shot" or (axis == time and not is_timed)
            if is_open and (sweep := sweeps.find_sweep(finder.contents, first, axis, used)):
                self.swept += (sweep.name,) if sweep.is_sure else ()
                self.notes.append(
                    f"The axis of '{sweep.name}' was read as {kind}. If it is a sweep, pick one of "
                    f"its labels with {named('select')}."
                )
        self.is_along_shots = bool(first.dims and sweeps.SHOTS.fullmatch(first.dims[time]))

    def _check_unused(self, samples: int) -> None:
        for variable in self.finder.contents.variables:
            is_vector = variable.is_vector and variable.size in self.shape
            if variable.name in self.finder.roles or not is_vector or not variable.is_numeric:
                continue
            if not unused.is_clock(column := arrays.squeeze(variable.array)):
                continue
            has_named_axes = self.finder.options.axes or any(variable.dims)
            if variable.size == samples:
                unused.check_clock(variable, column, np.zeros(1, int))
                self.finder.roles[variable.name] = unused.role_of_clock(column)
            elif self.dt and "stamp" in variable.name.lower():
                self.finder.roles[variable.name] = "ignored: it dates the shots"
            elif not has_named_axes and unused.TIME_LIKE.search(variable.name):
                raise Undecided(
                    f"'{variable.name}' looks like a clock, but along another axis than the last. "
                    f"Give {named('time')} as '{variable.name}', or as no to ignore it.",
                    [{"time": variable.name}, {"time": NO}],
                )

    def _check_first_rows(self, samples: int) -> None:
        """A clock that is stored beside the samples would be tracked as a shot or a detector."""
        if len(self.shape) != 2 or len(self.arrays) > 1 or any(self.paired) or min(self.shape) < 2:
            return
        values = self.read(range(min(len(self.lengths), 2)), np.zeros(1, int), min(samples, 1000))
        first, second = np.moveaxis(values, 1, 2).reshape(-1, values.shape[1])[:2]
        if unused.is_clock(first) and not unused.is_clock(second):
            name = self.arrays[0].name
            form = "[:,{}]" if self.axes[0] == "time" else "[{}]"
            choice = {"time": name + form.format(0), "channels": [name + form.format("1:")]}
            raise Undecided(
                f"'{choice['time']}' looks like a clock. Give it as {named('time')}, and "
                f"'{choice['channels'][0]}' as {named('channels')}.",
                [choice],
            )

    def iq_axis(self) -> int | None:
        """The axis that the file marks as I and Q, unless the values are paired already."""
        return None if any(self.paired) else iq_axis(self.finder, self.arrays[0].parts[0])

    def slice_before(self, unfinished: np.ndarray) -> tuple[str, int]:
        """The channels that leave out the shots of this mask, and the number of shots that stay."""
        firsts = np.argwhere(unfinished.reshape(self.shot_shape)).min(axis=0)
        best = int(np.argmax(firsts / self.shot_shape))
        axis = [i for i, name in enumerate(self.axes) if name == "shot"][best]
        index = f"[{':,' * axis}:{firsts[best]}]"
        kept = len(unfinished) // self.shot_shape[best] * firsts[best]
        if self.arrays[0].parts[0].picks or self.finder.options.shape:
            return f"a slice that ends before index {firsts[best]} along axis {axis}", int(kept)
        if self.finder.contents.matrix or "*" in "".join(self.finder.options.channels or ()):
            return f"'{''.join(self.finder.options.channels or ())}{index}'", int(kept)
        sliced = ("+".join(part.name + index for part in c.parts) for c in self.arrays)
        return f"'{','.join(sliced)}'", int(kept)

    def _index(self, shot: Sequence[Any], **others: Any) -> tuple[Any, ...]:
        shots = iter(shot)
        return tuple(others[axis] if axis in others else next(shots) for axis in self.axes)

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        low, high = int(first.min()), int(first.max())
        out: np.ndarray = np.zeros((len(shots), count + high - low, len(self.channels)), self.dtype)
        time = slice(max(low, 0), max(high + count, 0))
        every = slice(None)
        order = [i for name in AXIS_NAMES for i, axis in enumerate(self.axes) if axis == name]
        shot = shots.start
        while shot < shots.stop:  # by the largest boxes of the shot axes that fit
            box, size = self._largest_box(shot, shots.stop - shot)
            for k, channel in enumerate(self.arrays):
                index = self._index(box, time=time, detector=every, iq=every)
                values = channel.read(index).transpose(order)
                values = values[..., 0] + 1j * values[..., 1] if "iq" in self.axes else values
                values = values.reshape(size, -1, self.per_array)
                target = out[shot - shots.start :, time.start - low :, k * self.per_array :]
                target[:size, : values.shape[1], : self.per_array] = values
            shot += size
        if high > low:
            samples = (first - low)[:, None] + np.arange(count)
            return np.take_along_axis(out, samples[:, :, None], 1)
        return out

    def _largest_box(self, shot: int, most: int) -> tuple[list[slice], int]:
        position = (
            list(map(int, np.unravel_index(shot, self.shot_shape))) if self.shot_shape else []
        )
        box = [slice(i, i + 1) for i in position]
        size = 1
        for axis in reversed(range(len(box))):
            taken = min(self.shot_shape[axis] - position[axis], most // size)
            if taken:
                box[axis] = slice(position[axis], position[axis] + taken)
                size = size * taken
            if taken < self.shot_shape[axis]:
                break
        return box, int(size)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        position = np.unravel_index(shot, self.shot_shape) if self.shot_shape else ()
        index = self._index(position, time=sample, detector=channel % self.per_array, iq=0)
        index = tuple(map(int, index))
        array = self.arrays[channel // self.per_array]
        place = f"'{array.name}'{list(index)} (shot {shot}, sample {sample})"
        return place, array.why_missing(index)
