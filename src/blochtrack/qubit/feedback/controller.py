"""A feedback controller, as plain frozen data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.qubit.feedback.laws import LAWS, Law, Settings
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.qubit.theory.feedback import direct_fidelity
from blochtrack.qubit.theory.linear import check_kalman
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located

ESTIMATORS = "bayes", "kalman", *PAPER_WINDOWS


def check_threshold(name: str, value: Any) -> float:
    if not 0 <= (number := checks.finite(name, value)) < 1:
        raise InputError(
            f"{name} must be at least 0 and below 1, not {value!r}. A flip comes when the "
            f"estimate's component along the target falls below -{name}."
        )
    return number


@dataclass(frozen=True)
class Feedback(Settings):
    """A controller that holds the qubit at a target.

    When a bin ends, the controller computes a drive Ω from what it has seen. That drive acts for
    one bin, and begins `latency` later.

    Args:
        target: the state to hold: "z", "-x" and so on, or three numbers, which are normalised.
        law: "direct" feeds the signal back, "steer" rotates the estimate towards the target, and
            "flip" applies a π pulse when the estimate points away from it.
        gain: a pure number for "direct", and a rate for "steer".
        threshold: for "flip", how far below 0 the estimate's component along the target must be.
        estimator: for "steer" and "flip": "bayes" (the default), "kalman", "exponential" or
            "rectangular". A window's estimate is a direction, of length 1.
        tau: the length of a window.
        delta_t: the width of a bin. 0 is the limit of narrow bins.
        latency: the time from a bin's end until its drive begins.
        response_time: of a first-order low-pass between the detectors and the controller.
        max_rabi: the largest length of Ω that the controller can apply, or None.
        follow_drive: whether the target rotates with the setup's `rabi`, from t = 0 on.

    Example:
        >>> Feedback(target="-z", law="flip", threshold=0.5, delta_t=0.05, latency=0.2).target
        (0.0, 0.0, -1.0)
    """

    def __post_init__(self) -> None:
        values = vars(self)
        values["target"] = tuple(x + 0.0 for x in checks.unit_axis("target", self.target))
        values["law"] = checks.choice(LAWS)("law", self.law)
        values["max_rabi"] = checks.lifetime("max_rabi", self.max_rabi)
        for name in "delta_t", "latency", "response_time":
            values[name] = checks.not_negative(name, values[name])
        checks.single(follow_drive=self.follow_drive)
        if self.follow_drive not in (True, False):
            raise InputError(f"follow_drive must be True or False, not {self.follow_drive!r}.")
        law = LAWS[self.law]
        needed_by = f"law {self.law}"
        self._check_setting("gain", law.knob == "gain", checks.not_negative, None, needed_by)
        self._check_setting("threshold", law.knob == "threshold", check_threshold, 0.0, needed_by)
        self._check_setting(
            "estimator", law.estimates, checks.choice(ESTIMATORS), "bayes", needed_by
        )
        needed_by = f"estimator {self.estimator}" if law.estimates else needed_by
        self._check_setting(
            "tau", self.estimator in PAPER_WINDOWS, checks.positive, None, needed_by
        )

    def _check_setting(
        self, name: str, is_used: bool, check: checks.Check, default: Any, needed_by: str
    ) -> None:
        value = getattr(self, name)
        if not is_used and value is not None:
            raise InputError(f"{name} = {value!r} has no meaning for {needed_by}. Remove it.")
        if is_used and value is None and default is None:
            raise InputError(f"{needed_by} needs {name}. Give one, such as {name} = 1.")
        if is_used:
            vars(self)[name] = check(name, default if value is None else value)


def law_for(setup: Setup, feedback: Feedback) -> Law:
    """The controller's law on that setup. What cannot work raises an InputError."""
    if not setup.detectors:
        raise InputError("the setup has no detector, so there is nothing to feed back. Add one.")
    if needs_engine(setup) or setup.pulses:
        raise InputError(
            "feedback needs a setup that stays the same in time, without a cavity or pulses. "
            "Remove them. A response_time of 2 / linewidth stands in for a fast cavity."
        )
    if feedback.follow_drive and not any(setup.rabi):
        raise InputError("follow_drive needs a drive to follow. Give the setup rabi, or remove it.")
    if feedback.estimator == "kalman":
        with located("estimator kalman"):
            check_kalman(setup)
    law = LAWS[feedback.law](setup, feedback)
    law.check()
    return law


def open_fidelity(setup: Setup, feedback: Feedback, initial: Sequence[float]) -> float:
    """The stationary mean of t·r without feedback."""
    target = checks.vector("target", feedback.target)
    return direct_fidelity(setup, 0.0, target, initial, feedback.follow_drive)


def exact_fidelity(setup: Setup, feedback: Feedback, initial: Sequence[float]) -> float:
    """The stationary mean of t·r, or NaN where the mean state obeys no closed equation."""
    if feedback.gain == 0:
        return open_fidelity(setup, feedback, initial)
    is_prompt = not (feedback.delta_t or feedback.latency or feedback.response_time)
    return law_for(setup, feedback).exact(initial) if is_prompt else math.nan
