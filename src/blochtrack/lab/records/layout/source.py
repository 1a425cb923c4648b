"""`Source`: raw values by shot and sample. Here are those that need no file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from blochtrack.lab.records.arrays import CHUNK_VALUES
from blochtrack.lab.records.contents import Contents
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError

_SPARSE = 4  # a stretch that is this much longer than what is wanted of it is read in parts


def to_skip() -> str:
    return f"To count such samples as not seen, give {named('missing')} skip."


class Source(ABC):
    lengths: np.ndarray  # of each shot
    labels: np.ndarray  # of each shot, for the output's column `shot`
    starts: np.ndarray  # the file's time of each shot's first sample
    dt: float | None = None  # in the file's unit, if it has times
    stride = 1  # of a slice along the time, where the option `dt` is the width before it
    blanks: tuple[float, ...] = ()  # what is read where nothing was written
    swept: tuple[str, ...] = ()  # the axes that are sweeps, and were taken for shots or the time
    is_along_shots = False  # whether the axis that was taken for the time is named as shots are
    channels: list[str]
    paired: list[bool]  # whether each channel has I and Q
    notes: list[str]  # what the reader had to assume
    contents: Contents
    roles: dict[str, str]  # what became of each variable and attribute, by its name
    extras: dict[str, np.ndarray]  # each shot's values of `prepared` and the like, by their names

    @property
    def dtype(self) -> type:
        return complex if any(self.paired) else float

    @abstractmethod
    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        """An array [shot, sample, channel] from each shot's sample `first` on.

        Whatever lies before a shot's start or past its end is arbitrary.
        """

    def blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield all samples in order, as the shots, the sample numbers and what `read` gives."""
        longest = max(int(self.lengths.max()), 1)
        step = max(CHUNK_VALUES // longest, 1)
        count = min(longest, CHUNK_VALUES)
        for start in range(0, len(self.lengths), step):
            shots = range(start, min(start + step, len(self.lengths)))
            rows = slice(shots.start, shots.stop)
            for first in range(0, int(self.lengths[rows].max()), count):
                values = self.read(shots, np.full(len(shots), first), count)
                yield rows, first + np.arange(count), values

    def lengths_before(self, is_blank: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Count each shot's samples up to its blank end. The test gives [shot, sample]."""
        lengths = np.zeros_like(self.lengths)
        for rows, samples, values in self.blocks():
            is_written = ~is_blank(values) & (samples < self.lengths[rows, None])
            lengths[rows] = np.maximum(lengths[rows], (is_written * (samples + 1)).max(axis=1))
        return lengths

    @abstractmethod
    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        """Where a user finds that value in the file, and why it is missing if the file says."""

    def fault(self, shot: int, sample: int, channel: int, value: complex) -> str:
        """The message for a value that is no signal."""
        place, why = self.place(shot, sample, channel)
        shown = "empty or NaN" if np.isnan(value) else f"{value:g}"
        advice = (
            f"the value is {shown}. Mend it, end the shot before it or set {named('t_stop')}. If "
            f"an array's shots are padded with NaN, give {named('lengths')} as nan."
        )
        return f"{place}: {why or advice} {to_skip()}"


def _with_three_axes(values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """One shot needs no axis of shots, and one channel no axis of detectors."""
    shape = values.shape
    count = len(names)
    one_channel = count == 1 or (count == 2 and values.dtype.kind == "c")
    if one_channel and (values.ndim == 1 or (values.ndim == 2 and shape[1] > count)):
        values = values[..., None]
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] not in (count, 1 if one_channel else count):
        raise InputError(
            f"record must have the shape (shots, samples, {count}) or (samples, {count}) for the "
            f"detectors {list(names)}, not {shape}. Reorder its axes, or state them with axes."
        )
    return values


class ArraySource(Source):
    """NaN at a shot's end is padding."""

    def __init__(self, values: np.ndarray, names: Sequence[str], dt: float | None) -> None:
        if values.dtype.kind not in "iufc":
            raise InputError(f"record must hold numbers, not {values.dtype}. Convert it.")
        self.values = _with_three_axes(values, names)
        self.dt = dt
        shots, samples, count = self.values.shape
        self.channels = list(names[:count])
        self.paired = [values.dtype.kind == "c"] * count
        self.labels = np.arange(shots)
        self.starts = np.zeros(shots)
        self.notes = []
        self.roles = {}
        self.extras = {}
        self.lengths = np.full(shots, samples)
        if self.values.size:
            short = np.flatnonzero(np.isnan(self.values[:, -1, 0]))
            padding = np.isnan(self.values[short, ::-1]).all(axis=2)
            self.lengths[short] -= np.logical_and.accumulate(padding, axis=1).sum(axis=1)
            if not self.lengths.any():
                raise InputError("record is NaN throughout. Give samples.")

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        values = self.values[shots.start : shots.stop]
        start = int(first.max(initial=0))
        if (first == start).all() and start + count <= values.shape[1]:
            return np.asarray(values[:, start : start + count], self.dtype)
        samples = np.clip(first[:, None] + np.arange(count), 0, values.shape[1] - 1)
        return np.asarray(values[np.arange(len(values))[:, None], samples], self.dtype)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        return f"record{[shot, sample, channel]}", ""

    def fault(self, shot: int, sample: int, channel: int, value: complex) -> str:
        place, _ = self.place(shot, sample, channel)
        return f"{place} is {value}, which is no signal. Cut the shot before it. {to_skip()}"


class SegmentSource(Source):
    """Shot i is the shot parents[i] of another source, so that one can be read many times."""

    def __init__(self, parent: Source, parents: np.ndarray) -> None:
        self.parent = parent
        self.parents = parents
        self.lengths = parent.lengths[parents]
        self.channels = parent.channels
        self.paired = parent.paired
        self.notes = parent.notes

    def _of_one_shot(self, shot: int, firsts: np.ndarray, count: int) -> list[np.ndarray]:
        shots = range(shot, shot + 1)
        size = int(np.ptp(firsts)) + count
        if size > _SPARSE * len(firsts) * count:
            return [self.parent.read(shots, np.array([first]), count)[0] for first in firsts]
        [values] = self.parent.read(shots, firsts.min(keepdims=True), size)
        return [values[first : first + count] for first in firsts - firsts.min()]

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        parents = self.parents[shots.start : shots.stop]
        rows = []
        for a, b in pairwise([0, *np.flatnonzero(np.diff(parents)) + 1, len(parents)]):
            rows += self._of_one_shot(int(parents[a]), first[a:b], count)
        return np.stack(rows)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        return self.parent.place(int(self.parents[shot]), sample, channel)

    def fault(self, shot: int, sample: int, channel: int, value: complex) -> str:
        return self.parent.fault(int(self.parents[shot]), sample, channel, value)


class QuadratureSource(Source):
    def __init__(self, separate: Source) -> None:
        vars(self).update(vars(separate))
        self.apart = separate
        self.channels = ["+".join(separate.channels)]
        self.paired = [True]

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        values = self.apart.read(shots, first, count)
        return np.asarray(values[:, :, :1] + 1j * values[:, :, 1:])

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        in_phase, _ = self.apart.read(range(shot, shot + 1), np.array([sample]), 1)[0, 0]
        return self.apart.place(shot, sample, int(np.isfinite(in_phase)))
