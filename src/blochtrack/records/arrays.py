"""Records that are arrays: a dataset for each detector, or one for all."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blochtrack import checks
from blochtrack.errors import InputError, suggest
from blochtrack.records.containers import Datasets
from blochtrack.records.options import Reading
from blochtrack.records.source import SHOT_NAMES, TIME_NAMES, Source, check_size
from blochtrack.records.timing import sample_width

_AUXILIARY = (*TIME_NAMES, *SHOT_NAMES, "dt", "lengths")


def _find(datasets: Datasets, *names: str) -> str | None:
    """By the whole path, or else by its last part in any letter case."""
    if names[0].strip("/") in datasets:
        return names[0].strip("/")
    wanted = [name.casefold() for name in names]
    found = [path for path in datasets if path.rsplit("/", 1)[-1].casefold() in wanted]
    if len(found) > 1:
        raise InputError(
            f"both '{found[0]}' and '{found[1]}' fit '{names[0]}'. Give whole paths as channels, "
            "or keep one in the file."
        )
    return found[0] if found else None


def _numeric(datasets: Datasets, name: str) -> Any:
    array = datasets[name]()
    if array.dtype.kind not in "iuf" or array.shape is None:
        remedy = (
            "Save the quadrature that carries the signal"
            if array.dtype.kind == "c"
            else (
                "Save a numeric array; pad shots of unequal length with NaN and give lengths as nan"
            )
        )
        raise InputError(f"'{name}' holds {array.dtype}, not real numbers. {remedy}.")
    return array


def _choose(datasets: Datasets, wanted: Sequence[str], options: Reading) -> list[str]:
    found = [_find(datasets, name) for name in wanted]
    if all(found):
        return [name for name in found if name]
    others = [
        name
        for name in datasets
        if name.rsplit("/", 1)[-1].casefold() not in _AUXILIARY and name != options.lengths
    ]
    only = _find(datasets, "record") or (others[0] if len(others) == 1 else None)
    if only and not any(found) and not options.channels:
        return [only]
    missing = wanted[found.index(None)]
    raise InputError(
        f"no dataset for '{missing}' among {list(datasets)[:20]}. Name the datasets with "
        f"channels. {suggest(missing, [name for name in others if name not in found])}"
    )


def _default_axes(shape: tuple[int, ...], detectors: int | None, times: int | None) -> list[str]:
    """Shots, then time, then the detectors if they share the array; or what the sizes prove."""
    axes = ["shot"] * len(shape)
    if detectors and len(shape) > 1 and (detectors > 1 or shape[-1] == 1):
        fitting = [i for i, size in enumerate(shape) if size == detectors]
        if (
            detectors > 1
            and fitting != [len(shape) - 1]
            and not (len(shape) == 2 and fitting == [0])
        ):
            raise InputError(
                f"the axis order of the shape {shape} is ambiguous for {detectors} detectors. "
                "State it with axes, such as shot,time,detector."
            )
        axes[fitting[-1]] = "detector"
    free = [i for i, axis in enumerate(axes) if axis == "shot"]
    matching = [i for i in free if times and shape[i] == times]
    axes[(matching or free)[-1]] = "time"
    return axes


class ArraySource(Source):
    def __init__(
        self, datasets: Datasets, names: Sequence[str], options: Reading, dt: float | None
    ) -> None:
        self.names = _choose(datasets, options.channels or names, options)
        self.arrays = [_numeric(datasets, name) for name in self.names]
        self.shape, self.detectors, self.notes = self.arrays[0].shape, len(names), []
        for name, array in zip(self.names, self.arrays, strict=True):
            if array.shape != self.shape or not array.size or not array.ndim:
                raise InputError(
                    f"'{name}' has the shape {array.shape} and '{self.names[0]}' {self.shape}. "
                    "Each detector needs samples, and all the same number."
                )
        time_name = _find(datasets, *TIME_NAMES)
        times = _numeric(datasets, time_name) if time_name else None
        self._set_axes(options.axes, None if times is None else times.size)
        shots, samples = math.prod(self.shot_shape), self.shape[self.axes.index("time")]
        check_size(shots, shots * samples)
        self.labels, self.starts = np.arange(shots), np.zeros(shots)
        self.lengths = np.full(shots, samples)
        self.dt = dt
        if times is not None:
            self._set_times(str(time_name), times, samples)
        elif name := _find(datasets, "dt") or "":
            stored = checks.positive("the file's dt", np.squeeze(_numeric(datasets, name)[()]))
            self.dt = sample_width(np.array([0, stored]), np.zeros(1, int), dt, lambda _: "'dt'")
        self._set_lengths(datasets, options.lengths, samples)

    def _set_axes(self, stated: list[str] | None, times: int | None) -> None:
        shared = self.detectors if len(self.arrays) == 1 else None
        self.axes = stated or _default_axes(self.shape, shared, times)
        if len(self.axes) != len(self.shape):
            raise InputError(
                f"axes {','.join(self.axes)} names {len(self.axes)} axes, but '{self.names[0]}' "
                f"has the shape {self.shape}. Name each axis; shot may be repeated."
            )
        sizes = list(zip(self.axes, self.shape, strict=True))
        if (found := dict(sizes).get("detector", 1) * len(self.arrays)) != self.detectors:
            raise InputError(
                f"'{self.names[0]}' with the shape {self.shape} as {','.join(self.axes)} gives "
                f"{found} detectors, but the setup has {self.detectors}. Check axes and channels."
            )
        self.shot_shape = [size for axis, size in sizes if axis == "shot"]
        if not stated and math.prod(self.shot_shape) > 1:
            self.notes.append(
                f"Read the shape {self.shape} as {','.join(self.axes)}. State any other order "
                "with axes."
            )

    def _set_times(self, name: str, times: Any, samples: int) -> None:
        if times.size not in (samples, samples + 1) or times.size != max(times.shape, default=0):
            raise InputError(
                f"'{name}' has the shape {times.shape}, but a shot has {samples} samples. "
                "Check axes, or store one time for each sample."
            )
        values = np.ravel(times[()])
        self.dt = sample_width(values, np.zeros(1, int), self.dt, lambda i: f"'{name}'[{i}]")
        self.starts += float(values[0])

    def _set_lengths(self, datasets: Datasets, given: str | None, samples: int) -> None:
        if given and given.lower() == "nan":
            step = max((1 << 21) // samples, 1)
            for start in range(0, len(self.lengths), step):
                shots = range(start, min(start + step, len(self.lengths)))
                filled = ~np.isnan(self.read(shots, np.zeros(1, int), samples)).all(axis=2)
                self.lengths[start : shots.stop] = (filled * np.arange(1, samples + 1)).max(axis=1)
        elif name := _find(datasets, given or "lengths"):
            lengths = np.ravel(_numeric(datasets, name)[()])
            wrong = ~((lengths >= 0) & (lengths <= samples) & (lengths == np.round(lengths)))
            if len(lengths) != len(self.lengths) or wrong.any():
                raise InputError(
                    f"'{name}' must hold {len(self.lengths)} whole numbers from 0 to {samples}, "
                    f"one for each shot, but it has {len(lengths)} from {lengths.min()} to "
                    f"{lengths.max()}."
                )
            self.lengths = lengths.astype(int)
        elif given:
            raise InputError(f"lengths names no dataset '{given}'. {suggest(given, datasets)}")

    def _index(self, shot: Sequence[Any], time: Any, detector: Any) -> tuple[Any, ...]:
        shots = iter(shot)
        own = {"time": time, "detector": detector}
        return tuple(own[axis] if axis in own else next(shots) for axis in self.axes)

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        out = np.zeros((len(shots), count, self.detectors))
        time = slice(int(first[0]), int(first[0]) + count)
        order = [
            i for name in ("shot", "time", "detector") for i, a in enumerate(self.axes) if a == name
        ]
        shot = shots.start
        while shot < shots.stop:  # by the largest boxes of the shot axes that fit
            box, size = self._box(shot, shots.stop - shot)
            for k, array in enumerate(self.arrays):
                values = array[self._index(box, time, slice(None))].transpose(order)
                values = values.reshape(size, -1, self.detectors // len(self.arrays))
                target = out[shot - shots.start :][
                    :size, : values.shape[1], k : k + values.shape[2]
                ]
                target[:] = values
            shot += size
        return out

    def _box(self, shot: int, most: int) -> tuple[list[slice], int]:
        position = np.unravel_index(shot, self.shot_shape) if self.shot_shape else ()
        box, size = [slice(i, i + 1) for i in position], 1
        for axis in reversed(range(len(box))):
            taken = min(self.shot_shape[axis] - position[axis], most // size)
            if taken:
                box[axis], size = slice(position[axis], position[axis] + taken), size * taken
            if taken < self.shot_shape[axis]:
                break
        return box, int(size)

    def place(self, shot: int, sample: int, detector: int) -> str:
        position = np.unravel_index(shot, self.shot_shape) if self.shot_shape else ()
        index = ", ".join(map(str, self._index(position, sample, detector)))
        name = self.names[min(detector, len(self.names) - 1)]
        return f"'{name}'[{index}] (shot {shot}, sample {sample})"
