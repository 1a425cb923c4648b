"""What every estimator has in common."""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import ensemble_generator, evolution
from blochtrack.qubit.model.timeline import Pieces, constant_runs, pieces
from blochtrack.support.errors import InputError

NOTHING = np.empty((0, 3, kernels.WIDTH))  # in place of a block that a kernel may go without
ALL_SEEN = np.empty((0, kernels.WIDTH))


def log_density_of_zero(setup: Setup, dt: float) -> float:
    """The log density at u = 0 of a sample of pure noise."""
    return float(sum(math.log(dt / tau / math.tau) for tau in setup.tau_meas) / 2)


@lru_cache(maxsize=256)
def signal_weights(setup: Setup) -> np.ndarray:
    """The vectors (detector, 3) that a signal of 1 from each detector adds to `Signal.vector`."""
    axes = np.reshape([detector.axis for detector in setup.detectors], (-1, 3))
    return np.asarray(axes * setup.tau_meas[0] / np.array(setup.tau_meas)[:, None])


@lru_cache(maxsize=256)
def _has_unit_weights(setup: Setup) -> bool:
    return np.array_equal(signal_weights(setup), np.eye(3))


class Signal:
    """A block record[sample, detector, lane] that starts at sample number `first`.

    Several estimators may read one block, and share what is derived from it. A filter may put off
    a sample's evidence until the next sample that is `due`, or the last. That saves logarithms.
    Where unseen[sample, lane] is 1 the record is 0, and a filter takes the ensemble's map.
    A closed loop's record comes with the feedback's drive[sample, 3, lane], and with unit
    axes[sample, detector, 3, lane] if it turned the detectors. Only `General` follows those.
    """

    unseen: np.ndarray = ALL_SEEN
    drive: np.ndarray | None = None
    axes: np.ndarray | None = None

    def __init__(
        self, setup: Setup, dt: float, record: np.ndarray, first: int, due: np.ndarray | None = None
    ) -> None:
        self.setup, self.dt, self.record, self.first = setup, dt, record, first
        self.due = np.ones(len(record), bool) if due is None else due

    def during(self, when: slice) -> "Signal":
        """A part of the block."""
        if when.stop - when.start == len(self.record):
            return self
        first = self.first + when.start
        part = Signal(self.setup, self.dt, self.record[when], first, self.due[when])
        part.unseen = self.unseen[when]
        part.drive, part.axes = (None if x is None else x[when] for x in (self.drive, self.axes))
        return part

    def projected(self, factors: list[float]) -> np.ndarray:
        """Σ_k factors[k] n_k u_k, as [sample, axis, lane]."""
        axes = np.reshape([detector.axis for detector in self.setup.detectors], (-1, 3))
        return self._project(axes * np.array(factors)[:, None])

    def _project(self, weights: np.ndarray) -> np.ndarray:
        vectors = kernels.empty(len(self.record), 3, self.record.shape[2])
        kernels.windows.project(self.record, weights, vectors)
        return vectors

    @cached_property
    def scale(self) -> float:
        return self.dt / self.setup.tau_meas[0]

    @cached_property
    def vector(self) -> np.ndarray:
        """Y / scale, where Y = Σ_k n_k ū_k dt / tau_k weights each detector by its strength."""
        if _has_unit_weights(self.setup):
            return self.record
        return self._project(signal_weights(self.setup))

    @cached_property
    def phase_rotation(self) -> np.ndarray:
        """The rotation Σ_k κ_k y_k n_k by phase back-action. It is empty if there is none."""
        factors = [
            d.phase_backaction * self.dt / tau
            for d, tau in zip(self.setup.detectors, self.setup.tau_meas, strict=True)
        ]
        return self.projected(factors) if any(factors) else NOTHING


class Estimator(ABC):
    """A rule that turns samples of width dt into an estimate of the Bloch vector.

    An estimator is never changed by use: all that it remembers is in the array from `start`,
    whose last axis counts lanes. Creating one compiles nothing.
    """

    # Whether the estimate is a state and the record has a likelihood. Otherwise only the
    # estimate's direction has a meaning.
    is_filter: ClassVar[bool] = False
    smooths: ClassVar[bool] = False
    has_model: ClassVar[bool] = True  # of the qubit, with which it can bridge a latency
    scatter: ClassVar[tuple[float, ...]] = 0.03, 0.05, 0.0, 0.3  # of its F, for `jobs.costs`
    lasting_scatter: ClassVar[float] = 0.0
    time = 0.0  # of the sample that it is made for, which matters under pulses

    def __init__(self, setup: Setup, dt: float) -> None:
        self.setup, self.dt = setup, dt
        self.check(setup, dt)

    def check(self, setup: Setup, dt: float) -> None:
        """Raise an InputError if the estimator has no meaning for this setup and sample width."""
        if not setup.detectors:
            raise InputError("the setup has no detector, so there is no signal. Add one.")

    def at(self, time: float, dt: float) -> Self:
        """The same estimator, with the same memory, for a sample at another time or width."""
        if dt == self.dt and not self.setup.pulses:
            return self
        clone = object.__new__(type(self))
        vars(clone).update({k: v for k, v in vars(self).items() if k[0] != "_"}, time=time, dt=dt)
        clone.check(self.setup, dt)
        return clone

    def stretches(self, time: float, count: int) -> list[tuple[range, Self]]:
        """The next `count` samples, in runs that one estimator serves."""
        return [
            (run, self.at(time + run.start * self.dt, self.dt))
            for run in constant_runs(self.setup, time, self.dt, count)
        ]

    def halves(self) -> tuple[Pieces, Pieces]:
        half = self.dt / 2
        return pieces(self.setup, self.time, half), pieces(self.setup, self.time + half, half)

    @cached_property
    def _ensemble_map(self) -> np.ndarray:
        """The map of the mean state over a sample."""
        return evolution(ensemble_generator, pieces(self.setup, self.time, self.dt), self.dt)

    def prepare(self) -> None:  # noqa: B027
        """Do now what could raise an InputError in the first update."""

    def cost(self) -> float:
        """Nanoseconds per sample. It only has to be roughly right."""
        return 9.0

    def bytes_per_lane(self) -> float:
        """Roughly the size of its memory, where that can be large."""
        return 0.0

    def forgetting_time(self) -> float:
        """How much longer than the qubit the estimate remembers its start."""
        return self.dt

    def start(self, initial: np.ndarray) -> np.ndarray:
        """The memory before the first sample, from Bloch vectors (3, lanes)."""
        memory = kernels.empty(1, *initial.shape)
        memory[0] = initial
        return memory

    def start_shots(self, initial: np.ndarray, factors: np.ndarray | None, time: float) -> Any:
        """The same for shots that start at that time, and have factors[shot] for `scale_by`."""
        return self.start(initial)

    @abstractmethod
    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray | None:
        """Write the estimate after each sample to out[sample, axis, lane].

        A filter returns evidence[sample, lane], the log-likelihood ratio against pure noise.
        """

    def retrodict(
        self,
        memory: np.ndarray,
        signal: Signal,
        ends: np.ndarray,
        final: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Run the backward pass, as `kernels.filters.retrodict` does, if it `smooths`."""
        raise NotImplementedError


class Window(Estimator):
    """The direction of Y averaged with a weight g(age).

    Args:
        every: if continuous, give an estimate only after each `every` samples.
        continuous: imitate the window on a continuous signal, by matching both ∫g and ∫g².
            Otherwise each sample simply gets the weight that g has over its interval.
    """

    has_model = False
    scatter = 0.015, 1.25, 4.0, 0.5
    memory: ClassVar[float]  # the age over which the past fades by 1/e, for the burn-in

    def __init__(
        self, setup: Setup, dt: float, tau: float, every: int = 1, continuous: bool = False
    ) -> None:
        super().__init__(setup, dt)
        self.usual = dt  # a sample of another width is weighted by it
        self.samples = tau / dt
        self.every = every
        self.continuous = continuous

    def cost(self) -> float:
        return 1.0

    def weighted(self, signal: Signal) -> np.ndarray:
        return signal.vector if self.dt == self.usual else signal.vector * (self.dt / self.usual)

    def forgetting_time(self) -> float:
        return self.memory * self.samples * self.dt
