"""The full filter, and Algorithms 1 to 3, which approximate it on coarse bins."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from blochtrack import kernels
from blochtrack.errors import InputError
from blochtrack.estimators.base import Estimator, Signal
from blochtrack.model import Setup
from blochtrack.model.maps import drift_generator, propagator, rates, unmonitored_generator
from blochtrack.simulation.splitting import Splitting, split


def _evidence(out: np.ndarray) -> np.ndarray:
    return kernels.empty(len(out), out.shape[2])


def _spread(setup: Setup) -> np.ndarray:
    """The covariance of the noise in Y, per unit of time."""
    axes = np.array([detector.axis for detector in setup.detectors])
    return np.asarray(axes.T / [detector.tau_meas for detector in setup.detectors] @ axes)


class Bayes(Estimator):
    """The simulator's own step, with the outcomes taken from the record."""

    is_filter = True
    reverse = True

    def check(self, setup: Setup, dt: float) -> None:
        """Without detectors it follows the mean state."""

    @cached_property
    def _splitting(self) -> Splitting:
        return split(self.setup, self.dt, reverse=self.reverse)

    def start(self, initial: np.ndarray) -> np.ndarray:
        return kernels.stepped_state(initial)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        evidence = _evidence(out)
        kernels.step.condition(memory, *self._splitting, signal.first, signal.record, out, evidence)
        return evidence - self._splitting.stages["strength"][0].sum() / 2


class BayesSequential(Bayes):
    """Algorithm 3: Eq. 2 for each detector in turn, always in the setup's order."""

    reverse = False


class BayesVector(Estimator):
    """Algorithm 1: Eq. 2 along Y, between two halves of the drive, relaxation and γ."""

    is_filter = True

    @cached_property
    def _half(self) -> np.ndarray:
        return propagator(unmonitored_generator(self.setup), self.dt / 2)

    @cached_property
    def _log_norm(self) -> float:
        """log E cosh|Y| under pure noise, which makes the update's likelihood a density.

        Along a direction in which Y has the variance v, the mean is (1 + v) exp(v / 2).
        """
        low, middle, high = np.linalg.eigvalsh(self.dt * _spread(self.setup))
        cosine, weights = np.polynomial.legendre.leggauss(128)
        azimuth = (np.arange(64)[:, None] + 0.5) * np.pi / 64
        across = low * np.cos(azimuth) ** 2 + middle * np.sin(azimuth) ** 2
        variance = high * cosine**2 + across * (1 - cosine**2)
        mean = np.mean((1 + variance) * np.exp((variance - high) / 2) @ weights) / 2
        return float(math.log(mean) + high / 2)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        evidence = _evidence(out)
        inputs = self._half, signal.scale, signal.vector, signal.twist
        kernels.bins.bayes_vector(memory, *inputs, out, evidence)
        return evidence - self._log_norm


class Rotation(Estimator):
    """Algorithm 2: turn a pure estimate towards Y by |Y⊥|, between two halves of the drive."""

    def check(self, setup: Setup, dt: float) -> None:
        super().check(setup, dt)
        axis = np.asarray(setup.detectors[0].axis)
        others = [np.asarray(d.axis) for d in setup.detectors] + [np.asarray(setup.rabi)]
        if all(np.linalg.norm(np.cross(axis, v)) <= 1e-9 * np.linalg.norm(v) for v in others):
            raise InputError(
                "every detector and the drive share one axis, and rotation can never turn an "
                "estimate that lies on it. Use another algorithm."
            )

    def forgetting_time(self) -> float:
        """It knows no relaxation or inefficiency, so it forgets as an ideal qubit would."""
        ideal = [replace(d, eta=1 / (1 + d.phase_backaction**2)) for d in self.setup.detectors]
        return self.dt + 1 / rates(Setup(ideal, self.setup.rabi)).slowest

    @cached_property
    def _half(self) -> np.ndarray:
        """The drive, and the mean of the term -Y∥ Y⊥ / 2 by which Eq. 2 exceeds the turn.

        That mean vanishes for the paper's detectors. For others, the estimate would miss a pure
        state without it, however narrow the bins.
        """
        generator, spread = drift_generator(Setup(rabi=self.setup.rabi)), _spread(self.setup)
        generator[:3, :3] -= (spread - np.linalg.eigvalsh(spread)[0] * np.eye(3)) / 2
        return propagator(generator, self.dt / 2)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        kernels.bins.rotation(memory, self._half, signal.scale, signal.vector, signal.twist, out)
