"""The laws that turn what a controller has seen into a drive. Each is a class, named in LAWS."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from blochtrack.qubit.model import Detector, Setup, is_isotropic
from blochtrack.qubit.model.maps import drive_generator, propagator, rates
from blochtrack.qubit.theory.feedback import direct_fidelity, direct_generator, steered_fidelity
from blochtrack.support.errors import InputError

_ALIGNED = 1e-9  # the sine of an angle that counts as 0


@dataclass(frozen=True)
class Settings:
    """A controller's settings, which a law reads. `Feedback` describes and checks them."""

    target: Sequence[float] | str = (0.0, 0.0, 1.0)
    law: Any = "direct"  # a name in LAWS, or a UserFunction
    gain: float | None = None
    _: KW_ONLY
    threshold: float | None = None
    estimator: str | None = None
    tau: float | None = None
    delta_t: float = 0.0
    latency: float = 0.0
    response_time: float = 0.0
    max_rabi: float | None = None
    follow_drive: bool = False
    assumed: Any = None

    @property
    def target_label(self) -> str:
        return f"[{', '.join(f'{number:.8g}' for number in self.target)}]"


class Law(ABC):
    """A controller's law, on the setup that it assumes."""

    knob: ClassVar[str | None] = "gain"  # the setting that tunes it
    estimates: ClassVar[bool] = True  # whether it acts on an estimator, or on the signal itself

    def __init__(self, setup: Setup, feedback: Settings) -> None:
        self.setup, self.feedback = setup, feedback
        self.target = np.asarray(feedback.target)
        self.axes = np.array([detector.axis for detector in setup.detectors])
        self.gain, self.max_rabi = feedback.gain or 0.0, feedback.max_rabi or math.inf

    def targets(self) -> np.ndarray:
        """The target (1, 3), or eight points (8, 3) on its orbit under the drive."""
        if not (self.feedback.follow_drive and (speed := math.hypot(*self.setup.rabi))):
            return self.target[None]
        rotations = (
            propagator(drive_generator(self.setup), i * math.pi / 4 / speed) for i in range(8)
        )
        return np.array([rotation[:3, :3] @ self.target for rotation in rotations])

    def _lie_along_target(self, vectors: Any) -> bool:
        sines = np.linalg.norm(np.cross(np.array(vectors)[:, None], self.targets()), axis=2)
        return bool((sines.T <= _ALIGNED * np.linalg.norm(vectors, axis=1)).all())

    def _observable_directions(self) -> np.ndarray:
        """The directions in which an estimate can lie."""
        directions = [*self.axes, (0, 0, 1)] if self.setup.t1 else [*self.axes]
        return np.array([*directions, *np.cross(self.setup.rabi, directions)], float)

    @abstractmethod
    def check(self) -> None:
        """Raise an InputError if the law can do nothing here."""

    @abstractmethod
    def terms(self, width: float) -> dict[str, Any]:
        """Its fields of `kernels.loop.Rule`, for bins of that width."""

    @abstractmethod
    def speed(self, width: float) -> float:
        """The usual size of its drive on such bins. At width 0, the rate that a step resolves."""

    def slowest(self) -> float:
        """The rate at which the loop forgets its start, or an estimate of it."""
        return rates(self.setup).slowest

    def is_unbounded(self) -> bool:
        """Whether the drive grows without limit as the bins shrink to their width of 0."""
        return False

    def exact(self, initial: Sequence[float]) -> float:
        """The fidelity without bins, latency or response time, or NaN."""
        return math.nan

    def _zeno_limited_rate(self, rabi: float) -> float:
        """The slowest rate, given that the Zeno effect slows a weak drive on a conserved axis."""
        open_loop = rates(self.setup)
        return (
            min(open_loop.slowest, rabi**2 / open_loop.dephasing or math.inf)
            if open_loop.conserved
            else open_loop.slowest
        )


class Direct(Law):
    """Markovian feedback of the last bin's signals: Ω = g Σ (n × t)(u - g n·t / 2) / tau_meas."""

    estimates = False

    def check(self) -> None:
        if self._lie_along_target(self.axes):
            raise InputError(
                f"law direct turns the qubit about n × t, which is 0 for the target "
                f"{self.feedback.target_label}: it lies along every detector. Tilt the target, or "
                "use law flip."
            )
        if self.feedback.max_rabi and not (self.feedback.delta_t or self.feedback.response_time):
            raise InputError(
                f"law direct feeds back white noise at delta_t = 0, and max_rabi = "
                f"{self.max_rabi:g} would cut all of it off. Give the controller's delta_t or "
                "response_time."
            )

    def terms(self, width: float) -> dict[str, Any]:
        spread = self.axes.T / self.setup.tau_meas @ self.axes
        return {"gain": self.gain, "offset": np.pad(self.gain * spread / 2, (0, 1))}

    def _diffusion(self) -> float:
        """The variance of the angle by which the noise rotates the qubit, per unit of time."""
        sines = np.cross(self.axes, self.targets()[:, None]) ** 2
        return float(self.gain**2 * (sines.sum(axis=2) / self.setup.tau_meas).sum(axis=1).mean())

    def speed(self, width: float) -> float:
        smoothing = width + 2 * self.feedback.response_time
        if width:
            return min(math.sqrt(self._diffusion() / smoothing), self.max_rabi)
        return max(self._diffusion(), math.sqrt(self._diffusion() * rates(self.setup).measurement))

    def slowest(self) -> float:
        matrix = np.mean([direct_generator(self.setup, self.gain, t) for t in self.targets()], 0)
        decays = -np.linalg.eigvals(matrix[:3, :3]).real
        closed = min(decays[decays > 1e-11 * decays.max()], default=math.inf)
        return min(closed, self._zeno_limited_rate(self.max_rabi))

    def is_unbounded(self) -> bool:
        return bool(self.gain and not self.feedback.response_time)

    def exact(self, initial: Sequence[float]) -> float:
        follows = self.feedback.follow_drive
        return direct_fidelity(self.setup, self.gain, list(self.target), initial, follows)


class Steer(Law):
    """State-based feedback: Ω = G (e × t), from the estimate e."""

    def check(self) -> None:
        if self._lie_along_target(self._observable_directions()):
            raise InputError(
                f"law steer turns the qubit about e × t, which is 0 for the target "
                f"{self.feedback.target_label}: the estimate e stays on that axis, as every "
                "detector does. Tilt the target, or use law flip."
            )

    def terms(self, width: float) -> dict[str, Any]:
        return {"gain": self.gain}

    def speed(self, width: float) -> float:
        return min(self.gain, self.max_rabi)

    def slowest(self) -> float:
        """An estimate that lies near the target's axis is rotated only by the sine of its tilt."""
        directions = self._observable_directions()
        directions = directions[directions.any(axis=1)]
        sines = np.linalg.norm(np.cross(directions[:, None], self.targets()), axis=2)
        sine = (sines.T / np.linalg.norm(directions, axis=1)).max()
        return self._zeno_limited_rate(min(self.gain * sine, self.max_rabi) / 2)

    def exact(self, initial: Sequence[float]) -> float:
        first = self.setup.detectors[0]
        is_pure = is_isotropic(self.setup) and isinstance(first, Detector) and first.eta == 1
        if is_pure and self.feedback.estimator == "bayes" and self.gain <= self.max_rabi:
            return steered_fidelity(self.gain * self.setup.tau_meas[0])
        return math.nan


class Flip(Law):
    """Bang-bang feedback: a π pulse across t when e·t < -threshold, unless one is under way."""

    knob = "threshold"
    # A threshold that is only watched at steps is crossed late, by the order √dt. Carrying the
    # margin on by this fraction of its last change leaves a random walk no overshoot on average.
    _ANTICIPATION = 0.462

    def check(self) -> None:
        if (np.abs(self._observable_directions() @ self.targets().T) <= _ALIGNED).all():
            raise InputError(
                f"law flip waits for the estimate to point away from the target "
                f"{self.feedback.target_label}, but no detector sees that component. Use law "
                "direct or steer."
            )

    def terms(self, width: float) -> dict[str, Any]:
        flip_bins = max(math.ceil(math.pi / (self.max_rabi * width) - 1e-9), 1)
        return {
            "flips": True,
            "threshold": self.feedback.threshold or 0.0,
            "anticipation": 0.0 if self.feedback.delta_t else self._ANTICIPATION,
            "wait": float(flip_bins + math.ceil(self.feedback.latency / width - 1e-9)),
        }

    def speed(self, width: float) -> float:
        return min(math.pi / width, self.max_rabi) if width else self.feedback.max_rabi or 0.0

    def is_unbounded(self) -> bool:
        return not self.feedback.max_rabi


class UserLaw(Law):
    """A user's function, which `user_law.Caller` calls. Only running it shows what it does."""

    knob = None

    def check(self) -> None:
        """Its first call shows what is wrong with it."""

    def terms(self, width: float) -> dict[str, Any]:
        return {"is_given": True, "carry": np.eye(4)}

    def speed(self, width: float) -> float:
        return 0.0


LAWS: dict[str, type[Law]] = {"direct": Direct, "steer": Steer, "flip": Flip}


def kind_of(law: object) -> type[Law]:
    return LAWS[law] if isinstance(law, str) else UserLaw
