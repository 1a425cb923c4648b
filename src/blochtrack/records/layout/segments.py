"""A few long shots as many short ones, which fill the lanes of a kernel."""

from itertools import pairwise

import numpy as np

from blochtrack.records.layout.source import Source

_SPARSE = 4  # a stretch that is this much longer than what is wanted of it is read in parts


class SegmentSource(Source):
    """Shot i is the shot parents[i] of another source, so that one can be read many times."""

    def __init__(self, whole: Source, parents: np.ndarray) -> None:
        self.whole, self.parents, self.lengths = whole, parents, whole.lengths[parents]
        self.channels, self.paired, self.notes = whole.channels, whole.paired, whole.notes

    def _of_one_shot(self, shot: int, firsts: np.ndarray, count: int) -> list[np.ndarray]:
        shots, size = range(shot, shot + 1), int(np.ptp(firsts)) + count
        if size > _SPARSE * len(firsts) * count:
            return [self.whole.read(shots, np.array([first]), count)[0] for first in firsts]
        [values] = self.whole.read(shots, firsts.min(keepdims=True), size)
        return [values[first : first + count] for first in firsts - firsts.min()]

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        parents, rows = self.parents[shots.start : shots.stop], []
        for a, b in pairwise([0, *np.flatnonzero(np.diff(parents)) + 1, len(parents)]):
            rows += self._of_one_shot(int(parents[a]), first[a:b], count)
        return np.stack(rows)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        return self.whole.place(int(self.parents[shot]), sample, channel)

    def fault(self, shot: int, sample: int, channel: int, value: complex) -> str:
        return self.whole.fault(int(self.parents[shot]), sample, channel, value)
