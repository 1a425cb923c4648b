"""A batch of trajectories under a controller, and the numbers that its kernel is given."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import NOTHING
from blochtrack.qubit.estimators.windows import Exponential, Rectangular
from blochtrack.qubit.feedback.controller import Feedback, law_for
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import drive_generator, ensemble_generator, propagator
from blochtrack.qubit.simulation.batch import Batch
from blochtrack.qubit.simulation.splitting import split
from blochtrack.qubit.simulation.time_grid import MOST_STEPS
from blochtrack.qubit.theory.linear import kalman_coefficients
from blochtrack.support import checks, parallel
from blochtrack.support.errors import InputError


class Timing(NamedTuple):
    """A bin has two segments, before and after the drive changes. The first may be empty."""

    counts: tuple[int, int]
    steps: tuple[float, float]
    whole_bins: int  # in the latency
    is_coarse: bool = False  # whether a step takes the noise of two

    @property
    def width(self) -> float:
        return self.counts[0] * self.steps[0] + self.counts[1] * self.steps[1]


def on_steps(feedback: Feedback, dt: float) -> Timing:
    """Lay the bins and the latency on steps of dt. In the limit delta_t = 0, a bin is a step."""
    per_bin, late = (whole_steps(key, getattr(feedback, key), dt) for key in ("delta_t", "latency"))
    bins, first = divmod(late, per_bin or 1)
    return Timing((first, (per_bin or 1) - first), (dt, dt), bins)


def whole_steps(name: str, time: float, dt: float) -> int:
    count = round(time / dt)
    if not math.isclose(time / dt, count, rel_tol=1e-9):
        raise InputError(
            f"with feedback, {name} = {time:g} must be a whole number of steps of dt = {dt:g}, "
            f"but it is {time / dt:.6g}. Change one of them."
        )
    return count


def check_memory(feedback: Feedback, timing: Timing) -> None:
    window = (feedback.tau or 0) / timing.width if feedback.estimator == "rectangular" else 0
    checks.fits_in_memory(
        f"A controller that remembers {timing.whole_bins + window:.3g} bins",
        24.0 * kernels.LANES * (timing.whole_bins + window),
        "Check that latency, tau and delta_t are in the same unit.",
    )


@dataclass(frozen=True)
class Loop:
    """A controller on a setup and a grid of steps."""

    setup: Setup
    feedback: Feedback
    timing: Timing

    def _drive_rotation(self, time: float) -> np.ndarray:
        return propagator(drive_generator(self.setup), time)

    def _target_rotation(self, time: float) -> np.ndarray:
        """The 4×4 rotation of the target in that time."""
        return self._drive_rotation(time) if self.feedback.follow_drive else np.eye(4)

    @property
    def _middle(self) -> float:
        """The time in a bin at which its signal counts. A kick comes before it."""
        return self.timing.width / 2 if self.feedback.delta_t else self.timing.width

    @property
    def _looks_ahead(self) -> bool:
        return bool(self.feedback.latency and self.feedback.estimator and not self.feedback.tau)

    @cached_property
    def clock(self) -> Any:
        steps = np.array(self.timing.steps)
        response = self.feedback.response_time
        splittings = [split(self.setup, dt) for dt in self.timing.steps]
        closing = -np.expm1(-steps / response) if response else np.ones(2)
        return kernels.loop.Clock(
            np.array(self.timing.counts),
            steps,
            np.stack([splitting.stages for splitting in splittings]),
            np.stack([splitting.maps for splitting in splittings]),
            np.column_stack([1 - closing, closing * response / steps]),
            np.stack([self._target_rotation(dt) for dt in steps]),
            self.timing.width,
            not self.feedback.delta_t,
            self.timing.is_coarse,
        )

    @cached_property
    def rule(self) -> Any:
        feedback = self.feedback
        width = self.timing.width
        law = law_for(self.setup, feedback)
        look_ahead = feedback.latency if self._looks_ahead else 0.0
        estimate_time = look_ahead if law.estimates else self._middle - width
        idle: dict[str, Any] = {"gain": 0.0, "offset": np.zeros((4, 4)), "flips": False}
        idle |= {"threshold": 0.0, "anticipation": 0.0, "wait": 0.0}
        return kernels.loop.Rule(
            **idle | law.terms(width),
            max_rabi=law.max_rabi,
            normalises=bool(feedback.tau),
            look=self._target_rotation(estimate_time),
            carry=self._target_rotation(feedback.latency + width - self._middle - estimate_time),
        )

    def _estimator(self, initial: np.ndarray) -> dict[str, Any]:
        """The fields of a tracker that depend on its kind."""
        setup = self.setup
        feedback = self.feedback
        width = self.timing.width
        kinds = kernels.loop_estimates
        is_limit = not feedback.delta_t
        if feedback.estimator == "bayes":  # on the whole signal, it is the state itself
            is_true = is_limit and not feedback.response_time
            return {"kind": kinds.STATE if is_true else kinds.BAYES}
        if feedback.estimator == "kalman":  # the tracker rotates it by the setup's drive as well
            a, b, c = kalman_coefficients(setup, width)
            early = self._drive_rotation(self._middle)
            late = self._drive_rotation(width - self._middle)[:3, :3]
            recursion = late.T @ np.column_stack([a, c]) @ early.T
            return {"kind": kinds.KALMAN, "recursion": recursion, "weights": b.T @ late}
        if not feedback.tau:
            return {"kind": kinds.SIGNAL}
        empty = {"state": kernels.stepped_state(0 * initial)}
        shape = setup, width, feedback.tau, 1, is_limit and feedback.tau >= width
        if feedback.estimator == "exponential":
            return empty | {"kind": kinds.EXPONENTIAL, "fading": (Exponential(*shape).decay, 0.0)}
        window = Rectangular(*shape)
        ring = kernels.zeros(window.length, *initial.shape)
        return empty | {"kind": kinds.RECTANGULAR, "fading": window.edge, "ring": ring}

    def tracker(self, initial: np.ndarray) -> Any:
        """The kernel's estimator, started from the Bloch vectors (3, lanes)."""
        from scipy.spatial.transform import Rotation

        setup = self.setup
        timing = self.timing
        lanes = initial.shape[1]
        undriven = replace(setup, rabi=(0, 0, 0))
        latency = self.feedback.latency
        older = timing.counts[0] * timing.steps[0]
        early = min(older, self._middle)
        late = max(timing.width - max(older, self._middle), 0.0)
        rotations = kernels.zeros(4, 4, lanes)
        rotations[:, 3] = 1
        waiting = Rotation.from_rotvec(np.multiply(setup.rabi, latency))
        rotations[kernels.loop_estimates.COMMANDED] = waiting.as_quat()[:, None]
        axes = np.array([detector.axis for detector in setup.detectors])
        stages, maps = split(undriven, timing.width)
        shared = {
            "rabi": setup.rabi,
            "halves": np.array([[early, self._middle - early], [older - early, late]]),
            "weights": axes / np.array(setup.tau_meas)[:, None],
            "recursion": np.zeros((3, 4)),
            "fading": (0.0, 0.0),
            "stages": stages,
            "maps": maps,
            "looks_ahead": self._looks_ahead,
            "forward": propagator(ensemble_generator(undriven), latency / 2),
            "state": kernels.stepped_state(initial),
            "ring": kernels.zeros(1, 3, lanes),
            "rotations": rotations,
            "evidence": kernels.zeros(lanes),
        }
        return kernels.loop_estimates.Tracker(**shared | self._estimator(initial))

    def memory(self, lanes: int, time: float) -> Any:
        """The memory of a controller that is switched on at that time."""
        target = np.asarray(self.feedback.target)
        across = np.eye(3)[np.abs(target).argmin()]
        across = across - (across @ target) * target
        targets = (
            np.array([target, across / np.linalg.norm(across)])
            @ self._target_rotation(time)[:3, :3].T
        )
        return kernels.loop.Memory(
            targets,
            kernels.zeros(self.timing.whole_bins + 2, 3, lanes),
            kernels.zeros(3, len(self.setup.detectors), lanes),
            kernels.zeros(3, lanes),
            kernels.zeros(3, lanes),
            kernels.zeros(1, 4, lanes),
            kernels.zeros(3, lanes),
        )


class LoopBatch(Batch):
    """A batch that goes on from `batch` under a controller. Its record ends in the drive's rows.

    The controller keeps what it knew in the `earlier` batch, if that had the same loop.
    """

    loop: Loop
    tracker: Any
    memory: Any
    closed_at: int

    def __init__(
        self, batch: Batch, loop: Loop, time: float = 0.0, earlier: Batch | None = None
    ) -> None:
        vars(self).update(vars(batch), loop=loop)
        if isinstance(earlier, LoopBatch) and earlier.loop == loop:
            self.tracker, self.memory = copy.deepcopy((earlier.tracker, earlier.memory))
            self.closed_at = earlier.closed_at - earlier.steps + self.steps
            return
        initial = self.state[:3] / self.state[kernels.P]
        self.tracker = loop.tracker(initial)
        self.memory = loop.memory(initial.shape[1], time)
        self.closed_at = self.steps

    def set_qubits(self, lanes: np.ndarray, vectors: np.ndarray) -> None:
        """A filter is told, as it is of any first state. A window keeps its past signal."""
        super().set_qubits(lanes, vectors)
        if not self.loop.feedback.tau:
            self.tracker.state[:, lanes] = kernels.stepped_state(vectors)

    def _run(self, steps: int, states: np.ndarray, record: np.ndarray) -> None:
        source = self.state, self.generator, self.noise
        controller = self.loop.clock, self.tracker, self.loop.rule, self.memory
        kernels.loop.advance(
            *source, *controller, self.steps, self.closed_at, steps, states, record
        )
        self.steps += steps

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        record.fill(0)
        self._run(every * len(states), states, record)

    def means(self, bins: int) -> np.ndarray:
        """Run that many bins, and give the means of t·r, |r| and |Ω|² over them as (3, lanes)."""
        timing = self.loop.timing
        steps = bins * sum(self.loop.timing.counts)
        self.memory.sums.fill(0)
        for done in range(0, steps, MOST_STEPS):
            parallel.checkpoint()
            self._run(min(MOST_STEPS, steps - done), NOTHING, NOTHING)
        return np.asarray(self.memory.sums / [[bins * timing.width], [bins], [bins]])

    def continued(self, splitting: Any) -> Batch:
        """A copy that goes on without the controller."""
        plain = object.__new__(Batch)
        vars(plain).update({key: vars(self)[key] for key in Batch.__annotations__})
        return plain.continued(splitting)
