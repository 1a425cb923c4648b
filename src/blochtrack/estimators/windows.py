"""The running windows, and Algorithm 4."""

import math

import numpy as np

from blochtrack import checks, kernels
from blochtrack.estimators.base import Estimator, Signal, Window


class Exponential(Window):
    memory = 1.0
    lasting_scatter = 0.014

    def start(self, initial: np.ndarray) -> np.ndarray:
        return kernels.zeros(1, *initial.shape)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        n = self.samples
        decay = (
            (2 * n - 1) / (2 * n + 1) if self.continuous else math.exp(-self.dt / self.usual / n)
        )
        kernels.windows.exponential(
            memory, decay, self.weighted(signal), signal.first, self.every, out
        )


class Rectangular(Window):
    memory = 0.1  # a burn-in is over ten memories
    lasting_scatter = 0.05

    @property
    def _length(self) -> int:
        return max(math.floor(self.samples * (1 + 1e-12)), 1)

    def start(self, initial: np.ndarray) -> np.ndarray:
        rows = math.ceil(self.samples / self.every) + 4 if self.continuous else self._length + 1
        checks.fits_in_memory(
            f"A rectangular window of {self.samples:.3g} samples",
            8.0 * rows * initial.size,
            "Check that tau and dt are in the same unit, or use the exponential window.",
        )
        return kernels.zeros(rows, *initial.shape)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        part, vector = max(self.samples - self._length, 0.0), self.weighted(signal)
        if not self.continuous:
            kernels.windows.rectangular(memory, part, vector, signal.first, out)
            return
        spread = math.sqrt(1 - part * part)  # the two oldest weights and their squares add up alike
        edge = (1 + part + spread) / 2, (1 + part - spread) / 2
        timing = signal.first, self.every
        kernels.windows.sparse_rectangular(memory, self._length, edge, vector, *timing, out)


class Direction(Estimator):
    """Algorithm 4: the direction of the last bin's Y."""

    has_model = False
    scatter = 0.002, 0.83, 3.1, 0.7

    def cost(self) -> float:
        return 1.0

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        out[:] = signal.vector
