"""What every estimator has in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from blochtrack import kernels
from blochtrack.errors import InputError
from blochtrack.model import AXES, Setup


class Signal:
    """A block record[sample, detector, lane] that starts at sample number `first`.

    Several estimators may read one block, and share what is derived from it.
    """

    def __init__(self, setup: Setup, dt: float, record: np.ndarray, first: int) -> None:
        self.setup, self.dt, self.record, self.first = setup, dt, record, first

    def _projected(self, factors: list[float]) -> np.ndarray:
        axes = np.reshape([detector.axis for detector in self.setup.detectors], (-1, 3))
        vectors = kernels.empty(len(self.record), 3, self.record.shape[2])
        kernels.windows.project(self.record, axes * np.array(factors)[:, None], vectors)
        return vectors

    @cached_property
    def scale(self) -> float:
        return self.dt / self.setup.detectors[0].tau_meas

    @cached_property
    def vector(self) -> np.ndarray:
        """Y / scale, where Y = Σ_k n_k ū_k dt / tau_k weights each detector by its strength."""
        detectors = self.setup.detectors
        factors = [detectors[0].tau_meas / detector.tau_meas for detector in detectors]
        if factors == [1, 1, 1] and [d.axis for d in detectors] == list(AXES.values()):
            return self.record
        return self._projected(factors)

    @cached_property
    def twist(self) -> np.ndarray:
        """The rotation Σ_k κ_k y_k n_k by phase back-action. It is empty if there is none."""
        factors = [d.phase_backaction * self.dt / d.tau_meas for d in self.setup.detectors]
        return self._projected(factors) if any(factors) else kernels.empty(0, 3, kernels.WIDTH)

    def log_likelihood(self, evidence: np.ndarray) -> np.ndarray:
        """Each sample's log density, from its log ratio `evidence` to that of pure noise."""
        strengths = np.array([self.dt / detector.tau_meas for detector in self.setup.detectors])
        squares = np.einsum("k,skl,skl->sl", strengths / 2, self.record, self.record)
        return np.asarray(evidence - squares + np.log(strengths / (2 * np.pi)).sum() / 2)


class Estimator(ABC):
    """A rule that turns samples of width dt into an estimate of the Bloch vector.

    An estimator is never changed by use: all that it remembers is in the array from `start`,
    whose last axis counts lanes. Creating one compiles nothing.
    """

    # Whether the estimate is a state and the record has a likelihood. Otherwise only the
    # estimate's direction has a meaning.
    is_filter: ClassVar[bool] = False

    def __init__(self, setup: Setup, dt: float) -> None:
        self.setup, self.dt = setup, dt
        self.check(setup, dt)

    def check(self, setup: Setup, dt: float) -> None:
        """Raise an InputError if the estimator has no meaning for this setup and sample width."""
        if not setup.detectors:
            raise InputError("the setup has no detector, so there is no signal. Add one.")

    def cost(self) -> float:
        """The time per sample, in steps of the simulation. It only has to be roughly right."""
        return 2.0

    def forgetting_time(self) -> float:
        """How much longer than the qubit the estimate remembers its start."""
        return self.dt

    def start(self, initial: np.ndarray) -> np.ndarray:
        """The memory before the first sample, from Bloch vectors (3, lanes)."""
        memory = kernels.empty(1, *initial.shape)
        memory[0] = initial
        return memory

    @abstractmethod
    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray | None:
        """Write the estimate after each sample to out[sample, axis, lane].

        A filter returns evidence[sample, lane] for `Signal.log_likelihood`.
        """


class Window(Estimator):
    """The direction of Y averaged with a weight g(age).

    Args:
        every: if continuous, give an estimate only after each `every` samples.
        continuous: imitate the window on a continuous signal, by matching both ∫g and ∫g².
            Otherwise each sample simply gets the weight that g has over its interval.
    """

    memory: ClassVar[float]  # the age over which the past fades by 1/e, for the burn-in

    def __init__(
        self, setup: Setup, dt: float, tau: float, every: int = 1, continuous: bool = False
    ) -> None:
        super().__init__(setup, dt)
        self.samples, self.every, self.continuous = tau / dt, every, continuous

    def forgetting_time(self) -> float:
        return self.memory * self.samples * self.dt
