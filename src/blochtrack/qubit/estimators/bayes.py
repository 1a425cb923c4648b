"""The quantum Bayesian filter, and Algorithms 1 to 3, which approximate it on coarse bins."""

import math
from functools import cached_property

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import NOTHING, Estimator, Signal, log_density_of_zero
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.maps import drive_generator, evolution, rates, unmonitored_generator
from blochtrack.qubit.simulation.splitting import Splitting, split
from blochtrack.support.errors import InputError

_UNUSED = np.empty((0, 0, 4, 4))


def _empty_evidence(signal: Signal) -> np.ndarray:
    return kernels.empty(len(signal.record), signal.record.shape[2])


def _noise_covariance(setup: Setup, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The covariance of the noise in Y, per unit of time."""
    axes = np.array([detector.axis for detector in setup.detectors])
    return np.asarray(axes.T * weights / setup.tau_meas @ axes)


class Bayes(Estimator):
    """The quantum filter: the simulator's step, with the outcomes taken from the record."""

    is_filter = smooths = True
    reverse = True

    def check(self, setup: Setup, dt: float) -> None:
        """Without detectors it follows the mean state."""

    @cached_property
    def _splitting(self) -> Splitting:
        return split(self.setup, self.dt, time=self.time, reverse=self.reverse)

    def prepare(self) -> None:
        _ = self._splitting

    def start(self, initial: np.ndarray) -> np.ndarray:
        return kernels.stepped_state(initial)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        evidence = _empty_evidence(signal)
        maps = *self._splitting, self._fused_maps, self._averages if len(signal.unseen) else _UNUSED
        samples = signal.first, signal.record, signal.unseen, signal.due
        kernels.filters.condition(memory, *maps, *samples, -self._log_norm, out, evidence)
        return evidence

    @cached_property
    def _fused_maps(self) -> np.ndarray:
        """For each parity, the map from the sample before to the first detector."""
        maps = self._splitting.maps
        return np.asarray(maps[:, 0] @ maps[::-1, -1])

    @cached_property
    def _averages(self) -> np.ndarray:
        return self._splitting.averages()

    def follow_one(
        self,
        memory: np.ndarray,
        lane: int,
        first: int,
        record: np.ndarray,
        unseen: np.ndarray,
        states: np.ndarray,
    ) -> float:
        """Filter one lane's record (sample, detector) into states (sample, 3). Gives log L."""
        maps = *self._splitting, self._averages
        total = kernels.single.follow(memory, lane, *maps, first, record, unseen, states)
        count = len(record) - np.count_nonzero(unseen)
        return total + count * (log_density_of_zero(self.setup, self.dt) - self._log_norm)

    @cached_property
    def _log_norm(self) -> float:
        stages = self._splitting.stages[0]
        return float(stages["strength"][stages["emitting"] == 0].sum() / 2)

    def retrodict(
        self,
        memory: np.ndarray,
        signal: Signal,
        ends: np.ndarray,
        final: np.ndarray,
        out: np.ndarray,
    ) -> None:
        maps = *self._splitting, self._averages.swapaxes(2, 3).copy()
        samples = signal.first, signal.record, signal.unseen
        kernels.filters.retrodict(memory, *maps, *samples, ends, final, out)


class BayesSequential(Bayes):
    """Algorithm 3: Eq. 2 for each detector in turn, always in the setup's order."""

    reverse = False


class BayesVector(Estimator):
    """Algorithm 1: Eq. 2 along Y, between two halves of the drive, relaxation and γ.

    Fluorescence is no projection of the spin, so its quadratures get a joint Kraus operator.
    """

    is_filter = True

    @cached_property
    def _halves(self) -> list[np.ndarray]:
        return [evolution(unmonitored_generator, half, self.dt / 2) for half in self.halves()]

    @cached_property
    def _dispersive(self) -> np.ndarray:
        return np.array([isinstance(d, Detector) for d in self.setup.detectors])

    @cached_property
    def _log_norm(self) -> float:
        """log E cosh|Y| under pure noise, which makes the update's likelihood a density.

        Along a direction in which Y has the variance v, the mean is (1 + v) exp(v / 2).
        """
        low, middle, high = np.linalg.eigvalsh(
            self.dt * _noise_covariance(self.setup, self._dispersive)
        )
        cosine, weights = np.polynomial.legendre.leggauss(128)
        azimuth = (np.arange(64)[:, None] + 0.5) * np.pi / 64
        across = low * np.cos(azimuth) ** 2 + middle * np.sin(azimuth) ** 2
        variance = high * cosine**2 + across * (1 - cosine**2)
        mean = np.mean((1 + variance) * np.exp((variance - high) / 2) @ weights) / 2
        return float(math.log(mean) + high / 2)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        evidence = _empty_evidence(signal)
        scale = signal.scale
        emitted = NOTHING
        keep = 1.0
        if self._dispersive.all():
            vector = signal.vector
        else:
            strengths = self.dt / np.array(self.setup.tau_meas)
            scale = 1.0
            vector = signal.projected(list(strengths * self._dispersive))
            total = strengths[~self._dispersive].sum()
            weights = strengths * ~self._dispersive * math.sqrt(-math.expm1(-total) / total)
            emitted = signal.projected(list(weights))
            keep = math.exp(-total / 2)
        first, second = self._halves
        kernels.bins.bayes_vector(
            memory,
            first,
            second,
            scale,
            vector,
            signal.phase_rotation,
            emitted,
            keep,
            signal.unseen,
            self._ensemble_map,
            out,
            evidence,
        )
        return evidence - self._log_norm


class Rotation(Estimator):
    """Algorithm 2: rotate a pure estimate towards Y by |Y⊥|, between two halves of the drive."""

    scatter = 0.13, 0.43, 0.8, 0.25

    def check(self, setup: Setup, dt: float) -> None:
        super().check(setup, dt)
        axis = np.asarray(setup.detectors[0].axis)
        drives = [setup.rabi, *(pulse.rabi for pulse in setup.pulses)]
        others = [np.asarray(v) for v in (*(d.axis for d in setup.detectors), *drives)]
        if all(np.linalg.norm(np.cross(axis, v)) <= 1e-9 * np.linalg.norm(v) for v in others):
            raise InputError(
                "every detector and the drive share one axis, and rotation can never turn an "
                "estimate that lies on it. Use another algorithm."
            )

    def forgetting_time(self) -> float:
        """It knows no relaxation or inefficiency, so it forgets as an ideal qubit would."""
        ideal = [
            Detector(d.axis, tau, 1 / (1 + d.phase_backaction**2), d.phase_backaction)
            for d, tau in zip(self.setup.detectors, self.setup.tau_meas, strict=True)
        ]
        return self.dt + 1 / rates(Setup(ideal, self.setup.rabi)).slowest

    @cached_property
    def _halves(self) -> list[np.ndarray]:
        """The drive, and the mean of the term -Y∥ Y⊥ / 2 by which Eq. 2 exceeds the rotation.

        That mean vanishes for the paper's detectors. For others, the estimate would miss a pure
        state without it, however narrow the bins.
        """
        covariance = _noise_covariance(self.setup)
        excess = np.pad(covariance - np.linalg.eigvalsh(covariance)[0] * np.eye(3), (0, 1)) / 2
        return [
            evolution(lambda setup: drive_generator(setup) - excess, half, self.dt / 2)
            for half in self.halves()
        ]

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        first, second = self._halves
        kernels.bins.rotation(
            memory, first, second, signal.scale, signal.vector, signal.phase_rotation, out
        )
