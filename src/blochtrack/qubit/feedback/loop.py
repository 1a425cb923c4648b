"""A controller on a setup and a grid of steps, as the numbers that the kernels are given."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.windows import Exponential, Rectangular
from blochtrack.qubit.feedback.controller import Feedback, assumed_setup, law_for
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.maps import drive_generator, ensemble_generator, propagator
from blochtrack.qubit.model.setup import qubit_generator
from blochtrack.qubit.simulation.splitting import Splitting, split
from blochtrack.qubit.theory.linear import kalman_coefficients
from blochtrack.support import checks
from blochtrack.support.errors import InputError

_WIDE_LANES = 1024  # of a batch that returns to Python after each bin, which must be worth the call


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


def filters_levels(setup: Setup, feedback: Feedback) -> bool:
    """Whether the controller's estimator is the hidden-level filter."""
    is_bayes = feedback.uses_estimate and feedback.estimator == "bayes"
    return is_bayes and assumed_setup(setup, feedback).is_noisy


def runs_in_python(setup: Setup, feedback: Feedback) -> bool:
    """Whether a part of the controller is not compiled, so that each bin ends in Python."""
    return feedback.function is not None or filters_levels(setup, feedback)


def batch_lanes(setup: Setup, feedback: Feedback) -> int:
    return _WIDE_LANES if runs_in_python(setup, feedback) else kernels.LANES


def command_rows(setup: Setup, feedback: Feedback) -> int:
    """Count the numbers in a command: the drive's, and those of each axis that may be turned."""
    return 3 + (3 * len(setup.detectors) if feedback.function else 0)


def check_memory(setup: Setup, feedback: Feedback, timing: Timing) -> None:
    window = (feedback.tau or 0) / timing.width if feedback.estimator == "rectangular" else 0
    numbers = command_rows(setup, feedback) * timing.whole_bins + 3 * window
    checks.fits_in_memory(
        f"A controller that remembers {timing.whole_bins + window:.3g} bins",
        8.0 * batch_lanes(setup, feedback) * numbers,
        "Check that latency, tau and delta_t are in the same unit.",
    )


def axes_of(setup: Setup) -> np.ndarray:
    return np.array([detector.axis for detector in setup.detectors])


def _split_for_turning(setup: Setup, dt: float) -> Splitting:
    """Give the stages that `kernels.loop_axes` describes."""
    along_z = [replace(d, axis="z") if isinstance(d, Detector) else d for d in setup.detectors]
    stages, maps = (np.repeat(x, 2, axis=1) for x in split(replace(setup, detectors=along_z), dt))
    stages["detector"][:, ::2] = -1
    stages["has_map"][:, 1::2] = 0
    return Splitting(stages, maps)


def _backaction(setup: Setup, steps: np.ndarray) -> Any:
    turns = [
        np.multiply(d.phase_backaction, d.axis)
        if isinstance(d, Detector)
        else np.cross(np.eye(3)[2], np.asarray(d.axis))
        for d in setup.detectors
    ]
    return kernels.loop_controls.Backaction(
        np.sqrt(steps[:, None] / setup.tau_meas),
        axes_of(setup),
        np.array(turns, float),
        np.array([d.phase_backaction for d in setup.detectors], float),
    )


@dataclass(frozen=True)
class Loop:
    """The qubit follows `setup`. The estimator, the law and the target follow `assumed`."""

    setup: Setup
    feedback: Feedback
    timing: Timing

    @cached_property
    def assumed(self) -> Setup:
        return assumed_setup(self.setup, self.feedback)

    @cached_property
    def estimator(self) -> str | None:
        """Its name, unless the law has no use for an estimate."""
        return self.feedback.estimator if self.feedback.uses_estimate else None

    def is_like(self, other: "Loop") -> bool:
        """Whether both are the same, though a user's law may have been named twice."""
        ours, theirs = self.feedback.function, other.feedback.function
        if ours and theirs and ours.is_like(theirs):
            other = replace(other, feedback=replace(other.feedback, law=ours))
        return self == other

    def drive_rotation(self, time: float) -> np.ndarray:
        return propagator(drive_generator(self.assumed), time)

    def _target_rotation(self, time: float) -> np.ndarray:
        """The 4×4 rotation of the target in that time."""
        return self.drive_rotation(time) if self.feedback.follow_drive else np.eye(4)

    @property
    def _middle(self) -> float:
        """The time in a bin at which its signal counts. A kick comes before it."""
        return self.timing.width / 2 if self.feedback.delta_t else self.timing.width

    @property
    def looks_ahead(self) -> bool:
        return bool(self.feedback.latency and self.estimator and not self.feedback.tau)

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
            np.empty((0, 3)),
            _backaction(self.setup, steps),
        )

    @cached_property
    def turned_clock(self) -> Any:
        """The clock from the time on at which a law first turns a detector."""
        stages, maps = zip(
            *(_split_for_turning(self.setup, dt) for dt in self.timing.steps), strict=True
        )
        return self.clock._replace(
            stages=np.stack(stages), maps=np.stack(maps), axes=axes_of(self.setup)
        )

    @cached_property
    def rule(self) -> Any:
        feedback = self.feedback
        width = self.timing.width
        law = law_for(self.setup, feedback)
        look_ahead = feedback.latency if self.looks_ahead else 0.0
        estimate_time = look_ahead if law.estimates else self._middle - width
        usual: dict[str, Any] = {
            "is_given": False,
            "gain": 0.0,
            "offset": np.zeros((4, 4)),
            "flips": False,
            "threshold": 0.0,
            "anticipation": 0.0,
            "wait": 0.0,
            "max_rabi": law.max_rabi,
            "normalises": bool(feedback.tau),
            "look": self._target_rotation(estimate_time),
            "carry": self._target_rotation(feedback.latency + width - self._middle - estimate_time),
        }
        return kernels.loop.Rule(**usual | law.terms(width))

    def _estimator(self) -> dict[str, Any]:
        """The numbers of a tracker that depend on its kind."""
        setup = self.assumed.without_noise()
        feedback = self.feedback
        width = self.timing.width
        kinds = kernels.loop_estimates
        is_limit = not feedback.delta_t
        if not self.estimator:
            return {"kind": kinds.SIGNAL}
        if self.filters_levels:
            return {"kind": kinds.LEVELS}
        if feedback.estimator == "bayes":  # on the whole signal, it is the state itself
            is_true = is_limit and not (feedback.response_time or self.setup.is_noisy)
            is_true &= setup == self.setup.without_noise()
            return {"kind": kinds.STATE if is_true else kinds.BAYES}
        if feedback.estimator == "kalman":  # the tracker rotates it by the setup's drive as well
            a, b, c = kalman_coefficients(setup, width)
            early = self.drive_rotation(self._middle)
            late = self.drive_rotation(width - self._middle)[:3, :3]
            recursion = late.T @ np.column_stack([a, c]) @ early.T
            return {"kind": kinds.KALMAN, "recursion": recursion, "weights": b.T @ late}
        assert feedback.tau
        shape = setup, width, feedback.tau, 1, is_limit and feedback.tau >= width
        if feedback.estimator == "exponential":
            return {"kind": kinds.EXPONENTIAL, "fading": (Exponential(*shape).decay, 0.0)}
        window = Rectangular(*shape)
        ring = np.empty((window.length, 3, 0))
        return {"kind": kinds.RECTANGULAR, "fading": window.edge, "ring": ring}

    @cached_property
    def _tracker(self) -> Any:
        """A tracker without lanes, whose numbers all batches share."""
        setup = self.assumed
        timing = self.timing
        undriven = replace(setup, rabi=(0, 0, 0))
        older = timing.counts[0] * timing.steps[0]
        early = min(older, self._middle)
        late = max(timing.width - max(older, self._middle), 0.0)
        stages, maps = split(undriven, timing.width)
        shared = {
            "rabi": setup.rabi,
            "halves": np.array([[early, self._middle - early], [older - early, late]]),
            "weights": axes_of(setup) / np.array(setup.tau_meas)[:, None],
            "recursion": np.zeros((3, 4)),
            "fading": (0.0, 0.0),
            "stages": stages,
            "maps": maps,
            "looks_ahead": self.looks_ahead,
            "forward": propagator(ensemble_generator(undriven), self.feedback.latency / 2),
            "turning": self._turning(0, 0),
            "state": np.empty((0, 0)),
            "ring": np.empty((1, 3, 0)),
            "rotations": np.empty((0, 0, 0)),
            "evidence": np.empty(0),
        }
        return kernels.loop_estimates.Tracker(**shared | self._estimator())

    def tracker(self, initial: np.ndarray) -> Any:
        """The kernel's estimator, started from the Bloch vectors (3, lanes). A window is empty."""
        lanes = initial.shape[1]
        waiting = np.multiply(self.assumed.rabi, self.feedback.latency / 2)
        angle = np.linalg.norm(waiting)
        rotations = kernels.zeros(4, 4, lanes)
        rotations[:, 3] = 1
        quaternion = np.append(waiting * np.sinc(angle / np.pi), np.cos(angle))
        rotations[kernels.loop_estimates.COMMANDED] = quaternion[:, None]
        return self._tracker._replace(
            state=kernels.stepped_state(0 * initial if self.feedback.tau else initial),
            ring=kernels.zeros(len(self._tracker.ring), 3, lanes),
            rotations=rotations,
            evidence=kernels.zeros(lanes),
        )

    @cached_property
    def filters_levels(self) -> bool:
        return filters_levels(self.setup, self.feedback)

    @cached_property
    def runs_in_python(self) -> bool:
        return runs_in_python(self.setup, self.feedback)

    def _turning(self, bins: int, lanes: int) -> Any:
        setup = self.assumed
        count = len(setup.detectors)
        axes = kernels.empty(bins, count, 3, lanes)
        axes[:] = axes_of(setup)[..., None]
        rates = [
            (1 / tau, 1 / (2 * d.eta * tau), d.gamma)
            if isinstance(d, Detector)
            else (1 / tau, 0, 0)
            for d, tau in zip(setup.detectors, setup.tau_meas, strict=True)
        ]
        scratch = kernels.zeros(count, 4, lanes), kernels.zeros(count, lanes)
        return kernels.loop_estimates.Turning(axes, np.array(rates), *scratch)

    def turned_tracker(self, tracker: Any) -> Any:
        """Let a tracker go on along axes that turn. It then applies their dephasing by itself."""
        if self.estimator == "kalman":
            raise InputError(
                f"{self.feedback.law} turns the detectors, but the coefficients of estimator "
                "kalman are those of fixed axes. Use bayes or a window."
            )
        undriven = replace(self.assumed, rabi=(0, 0, 0))
        stages, maps = _split_for_turning(undriven, self.timing.width)
        stages["damping"][stages["emitting"] == 0] = 1
        return tracker._replace(
            stages=stages,
            maps=maps,
            forward=propagator(qubit_generator(undriven), self.feedback.latency / 2),
            turning=self._turning(self.timing.whole_bins + 2, tracker.state.shape[1]),
        )

    def memory(self, lanes: int, time: float, controls: bool) -> Any:
        """The memory of a controller that is switched on at that time."""
        target = np.asarray(self.feedback.target)
        across = np.eye(3)[np.abs(target).argmin()]
        across = across - (across @ target) * target
        targets = (
            np.array([target, across / np.linalg.norm(across)])
            @ self._target_rotation(time)[:3, :3].T
        )
        detectors = len(self.setup.detectors)
        rows = command_rows(self.setup, self.feedback)
        return kernels.loop.Memory(
            targets=targets,
            queue=kernels.zeros(self.timing.whole_bins + 2, rows, lanes),
            signals=kernels.zeros(3, detectors, lanes),
            flip=kernels.zeros(3, lanes),
            sums=kernels.zeros(3, lanes),
            estimate=kernels.zeros(3, lanes),
            controls=kernels.zeros(kernels.loop_controls.CONTROLS if controls else 0, lanes),
            rotation=kernels.zeros(1, 4, lanes),
            frames=kernels.zeros(detectors, 4, lanes),
            held=kernels.zeros(kernels.paths.OFFSET + 3 + detectors, lanes),
        )
