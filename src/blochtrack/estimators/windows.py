"""The running windows, and Algorithm 4."""

import math

import numpy as np

from blochtrack import checks, kernels
from blochtrack.estimators.base import Estimator, Signal, Window


class Exponential(Window):
    memory = 1.0

    def start(self, initial: np.ndarray) -> np.ndarray:
        return kernels.zeros(1, *initial.shape)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        n = self.samples
        decay = (2 * n - 1) / (2 * n + 1) if self.continuous else math.exp(-1 / n)
        kernels.windows.exponential(memory, decay, signal.vector, signal.first, self.every, out)


class Rectangular(Window):
    memory = 0.1  # a burn-in is over ten memories

    def start(self, initial: np.ndarray) -> np.ndarray:
        rows = math.ceil(self.samples / self.every) + 4
        checks.fits_in_memory(
            f"A rectangular window of {self.samples:.3g} samples",
            8.0 * rows * initial.size,
            "Check that tau and dt are in the same unit, or use the exponential window.",
        )
        return kernels.zeros(rows, *initial.shape)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        length = max(math.floor(self.samples * (1 + 1e-12)), 1)
        part = max(self.samples - length, 0.0)
        edge = 1.0, part
        if self.continuous:  # the two oldest weights and their squares both add up to 1 + part
            spread = math.sqrt(1 - part * part)
            edge = (1 + part + spread) / 2, (1 + part - spread) / 2
        vector = signal.vector
        kernels.windows.rectangular(memory, length, edge, vector, signal.first, self.every, out)


class Direction(Estimator):
    """Algorithm 4: the direction of the last bin's Y."""

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        out[:] = signal.vector
