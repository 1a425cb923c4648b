"""The best linear filter on bins, with constant coefficients."""

from functools import cached_property

import numpy as np

from blochtrack import kernels
from blochtrack.estimators.base import Estimator, Signal
from blochtrack.model import Setup
from blochtrack.theory.linear import check_kalman, kalman_coefficients


class Kalman(Estimator):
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
