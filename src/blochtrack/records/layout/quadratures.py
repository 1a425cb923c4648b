"""Two real channels that are the I and Q of one."""

import numpy as np

from blochtrack.records.layout.source import Source


class QuadratureSource(Source):
    def __init__(self, apart: Source) -> None:
        vars(self).update(vars(apart))
        self.apart, self.channels, self.paired = apart, ["+".join(apart.channels)], [True]

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        values = self.apart.read(shots, first, count)
        return np.asarray(values[:, :, :1] + 1j * values[:, :, 1:])

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        in_phase, _ = self.apart.read(range(shot, shot + 1), np.array([sample]), 1)[0, 0]
        return self.apart.place(shot, sample, int(np.isfinite(in_phase)))
