"""The linear estimators: the paper's running windows, Algorithm 4 and the Kalman filter."""

import math
from functools import cached_property

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal, Window
from blochtrack.qubit.model import Setup
from blochtrack.qubit.theory.linear import check_kalman, kalman_coefficients
from blochtrack.support import checks


class Exponential(Window):
    memory = 1.0
    lasting_scatter = 0.014

    def start(self, initial: np.ndarray) -> np.ndarray:
        return kernels.zeros(1, *initial.shape)

    @property
    def decay(self) -> float:
        """The factor by which the memory decays in a sample."""
        n = self.samples
        return (2 * n - 1) / (2 * n + 1) if self.continuous else math.exp(-self.dt / self.usual / n)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        kernels.windows.exponential(
            memory, self.decay, self.weighted(signal), signal.first, self.every, out
        )


class Rectangular(Window):
    memory = 0.1  # a burn-in is over ten memories
    lasting_scatter = 0.05

    @property
    def length(self) -> int:
        return max(math.floor(self.samples * (1 + 1e-12)), 1)

    @property
    def edge(self) -> tuple[float, float]:
        """The weights of the oldest whole sample, and of the one before it."""
        part = max(self.samples - self.length, 0.0)
        if not self.continuous:
            return 1.0, part
        spread = math.sqrt(1 - part * part)  # the two weights and their squares add up alike
        return (1 + part + spread) / 2, (1 + part - spread) / 2

    def start(self, initial: np.ndarray) -> np.ndarray:
        rows = math.ceil(self.samples / self.every) + 4 if self.continuous else self.length + 1
        checks.fits_in_memory(
            f"A rectangular window of {self.samples:.3g} samples",
            8.0 * rows * initial.size,
            "Check that tau and dt are in the same unit, or use the exponential window.",
        )
        return kernels.zeros(rows, *initial.shape)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        vector = self.weighted(signal)
        timing = (signal.first, self.every)
        if self.continuous:
            kernels.windows.sparse_rectangular(memory, self.length, self.edge, vector, *timing, out)
        else:
            kernels.windows.rectangular(memory, self.edge[1], vector, signal.first, out)


class Direction(Estimator):
    """Algorithm 4: the direction of the last bin's Y."""

    has_model = False
    scatter = 0.002, 0.83, 3.1, 0.7

    def cost(self) -> float:
        return 1.0

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        out[:] = signal.vector


class Kalman(Estimator):
    """The steady-state Kalman filter: the best linear filter on bins."""

    def check(self, setup: Setup, dt: float) -> None:
        check_kalman(setup)

    def cost(self) -> float:
        return 1.5

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        a, b, c = kalman_coefficients(self.setup, self.dt)
        return np.column_stack([a, c]), b.T.copy()

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        kernels.linear.recursion(memory, *self._coefficients, signal.record, out)
