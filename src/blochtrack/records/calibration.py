"""From a source's raw values to u, in chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.checks import LARGEST_VALUE, first_unusable
from blochtrack.errors import InputError
from blochtrack.records import labels
from blochtrack.records.layout.source import Source
from blochtrack.records.options import Reading, Undecided, named
from blochtrack.whitening import whiten

CHUNK_SAMPLES = 1 << 20


class Chunk(NamedTuple):
    """Either whole shots, or one stretch of a few long ones."""

    shots: range
    first: int  # the number of the first sample
    values: np.ndarray  # [shot, sample, detector], 0 past a shot's end
    lengths: np.ndarray  # within this chunk
    log_jacobian: np.ndarray  # of the whitening, for each shot


class Record:
    """Lengths, times and samples are those after the time range and the rebinning.

    `reading` is a context that turns a fault of the file into an InputError with its name.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        names: Sequence[str],
        options: Reading,
        reading: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self.name, self.source, self.names, self.options, self.reading = (
            name,
            source,
            names,
            options,
            reading,
        )
        self.rebin, count = options.rebin, len(source.channels)
        # Two detectors may be the quadratures of one channel.
        if count != len(names) and not (len(names) == 2 and source.paired == [True]):
            raise InputError(
                f"reading {', '.join(source.channels[:6])} gives {count} detectors, but the setup "
                f"has {len(names)}. Check {named('channels')} and {named('axes')}."
            )
        self.channel_of = [k % count for k in range(len(names))]
        self.paired = [source.paired[k] for k in self.channel_of]
        self.offset, self.gain = np.array(self._each("offset")), np.array(self._each("gain"))
        self.whitening = self._each("whitening") if options.whitening else [[]] * len(names)
        if options.whitening and len(options.whitening) == 1 < len(options.whitening[0]) == len(
            names
        ):
            raise InputError(
                f"{named('whitening')} could be one list for all detectors, or one number for "
                "each. Give a list for each."
            )
        if options.iq_angle and not any(self.paired):
            raise InputError(
                f"{named('iq_angle')} is given, but the values are real. Name a pair such as I+Q "
                f"in {named('channels')} or an axis iq in {named('axes')}, or leave it out."
            )
        self.angles = self._each("iq_angle") if options.iq_angle else None
        if count < len(names) and len(options.iq_angle or "..") < 2:
            raise InputError(
                f"two detectors share one channel, so {named('iq_angle')} needs an angle for each, "
                "such as 0,1.5708."
            )
        self._set_times()
        extras, shots = source.extras, len(self.lengths)
        self.prepared = labels.states(extras["prepared"], shots) if options.prepared else None
        self.outcomes = (
            labels.signs("outcomes", extras["outcomes"], shots) if options.outcomes else None
        )
        self.outcome_axis = np.array(options.outcome_axis or (0.0, 0.0, 1.0))

    def _each(self, key: str) -> list:
        values, count = getattr(self.options, key), len(self.names)
        if len(values) not in (1, count):
            raise InputError(
                f"{named(key)} has {len(values)} values for the {count} detectors "
                f"{', '.join(self.names)}. Give one for all, or one for each."
            )
        return list(values * (count // len(values)))

    def _set_times(self) -> None:
        source, options = self.source, self.options
        width = source.dt and float(f"{source.dt * options.time_scale:.15g}")
        width = (
            options.dt
            if options.dt and abs((width or options.dt) / options.dt - 1) < 1e-9
            else width
        )
        if not width:
            clocks = [name for name, role in source.roles.items() if "clock" in role]
            other = (
                f"'{clocks[0]}' as {named('time')}"
                if clocks
                else f"name the times with {named('time')}"
            )
            raise Undecided(
                f"the file does not give the sample width. Give {named('dt')}, or {other}.",
                [{"time": name} for name in clocks if name] or [{"dt": 1}],
            )
        self.dt = width * self.rebin
        starts = source.starts * options.time_scale

        def samples_before(time: float | None, otherwise: np.ndarray) -> np.ndarray:
            if time is None:
                return otherwise
            return np.clip(np.ceil((time - starts) / width - 1e-6), 0, source.lengths.max()).astype(
                int
            )

        self.skipped = samples_before(options.t_start, 0 * source.lengths)
        ends = np.minimum(samples_before(options.t_stop, source.lengths), source.lengths)
        self.lengths = np.maximum(ends - self.skipped, 0) // self.rebin
        self.starts = starts + self.skipped * width
        if not self.lengths.any():
            raise InputError(
                f"no samples are left of shots that run from t = {starts.min():g} to "
                f"{(starts + source.lengths * width).max():g}. Check {named('t_start')}, "
                f"{named('t_stop')} and {named('rebin')}."
            )

    def rebinned(self, factor: int) -> "Record":
        options = replace(self.options, rebin=self.rebin * factor)
        return Record(self.name, self.source, self.names, options, self.reading)

    def initial(self, otherwise: Sequence[float] | np.ndarray) -> np.ndarray:
        """Each shot's first state."""
        return (
            np.broadcast_to(otherwise, (len(self.lengths), 3))
            if self.prepared is None
            else self.prepared
        )

    def raw(
        self, shots: range, first: int, count: int, history: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rebinned values [shot, sample, detector], 0 past a shot's end, and complex for I and Q.

        `history` earlier samples come first. The second result counts those that the file has.
        """
        chosen, rebin = slice(shots.start, shots.stop), self.rebin
        lengths, origin = (
            np.clip(self.lengths[chosen] - first, 0, count),
            self.skipped[chosen] + first * rebin,
        )
        with self.reading(), np.errstate(invalid="ignore", over="ignore"):
            values = self.source.read(shots, origin - history * rebin, (history + count) * rebin)
            before, own = values[:, : history * rebin], values[:, history * rebin :]
            if lengths.min() < count:
                own[np.arange(count * rebin) >= lengths[:, None] * rebin] = 0
            if index := first_unusable(np.abs(own) if any(self.paired) else own):
                place, why = self.source.place(
                    shots[index[0]], origin[index[0]] + index[1], index[2]
                )
                shown = "empty or NaN" if np.isnan(own[index]) else f"{own[index]:g}"
                why = why or (
                    f"the value is {shown}. Mend it, end the shot before it or set "
                    f"{named('t_stop')}. If an array's shots are padded with NaN, give "
                    f"{named('lengths')} as nan."
                )
                raise InputError(f"{place}: {why}")
            usable = (np.abs(before) < LARGEST_VALUE).all(axis=2) & (
                np.arange(-history * rebin, 0) >= -origin[:, None]
            )
        known = np.cumprod(usable[:, ::-1], axis=1).sum(axis=1) // rebin
        before[~usable] = 0
        if rebin > 1:
            values = values.reshape(len(shots), history + count, rebin, -1).mean(axis=2)
        return (
            values if len(self.names) == values.shape[2] else values[:, :, self.channel_of]
        ), known

    def read(self, shots: range, first: int, count: int) -> Chunk:
        lengths, history = (
            np.clip(self.lengths[shots.start : shots.stop] - first, 0, count),
            max(map(len, self.whitening)),
        )
        values, known = self.raw(shots, first, count, history)
        if any(self.paired):
            if self.angles is None:
                raise InputError(
                    f"{self.name}: the values are I and Q. Give {named('iq_angle')}, the angle of "
                    "the quadrature that carries the signal, or let `blochtrack fit` find it."
                )
            angles = np.where(self.paired, self.angles, 0)
            values = values.real * np.cos(angles) + values.imag * np.sin(angles)
        if self.offset.any() or (self.gain != 1).any():
            values = (values - self.offset) / self.gain
        log_jacobian, ended = np.zeros(len(shots)), np.arange(count) >= lengths[:, None]
        if history:
            coloured, values = values, np.empty((len(shots), count, len(self.names)))
            for k, a in enumerate(self.whitening):
                values[:, :, k], logs = whiten(coloured[:, history - len(a) :, k], known, a)
                log_jacobian += logs.sum(axis=1, where=~ended)
        if lengths.min() < count:
            values[ended] = 0
        return Chunk(shots, first, values, lengths, log_jacobian)

    def chunks(self, together: int = 1) -> Iterator[Chunk]:
        """All samples. Long shots come `together` at a time, which is faster but mixes rows."""
        size, start = max(CHUNK_SAMPLES // self.rebin, 1), 0
        while start < len(self.lengths):
            longest = np.maximum.accumulate(self.lengths[start : start + 2**15])
            count = int(np.sum(longest * np.arange(1, len(longest) + 1) <= size))
            shots = range(start, start + min(max(count, together), len(longest)))
            samples = int(longest[len(shots) - 1])
            stretch = max(size // len(shots), 1)
            for first in range(0, samples, stretch):
                yield self.read(shots, first, min(stretch, samples - first))
            start = shots.stop

    def excerpt(self, shots: np.ndarray, samples: int) -> tuple[np.ndarray, ...]:
        """The numbers, values and lengths of as many shots as `shots`, in up to 16 runs."""
        runs = [
            range(run[0], run[0] + len(run)) for run in np.array_split(shots, min(len(shots), 16))
        ]
        chunks = [self.read(run, 0, samples) for run in runs]
        numbers, values, lengths = (
            np.concatenate([chunk[i] for chunk in chunks]) for i in (0, 2, 3)
        )
        return numbers[lengths > 0], values[lengths > 0], lengths[lengths > 0]
