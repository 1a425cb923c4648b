"""A feedback controller, as plain frozen data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import Any

import numpy as np

from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.qubit.feedback.laws import LAWS, Law, Settings, kind_of
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.levels import count_levels
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.model.setup import check_setup
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.qubit.theory.linear import check_kalman
from blochtrack.qubit.theory.mean import mean_state
from blochtrack.support import checks, wording
from blochtrack.support.errors import InputError, located
from blochtrack.support.user_code import UserFunction
from blochtrack.support.user_code.parameters import built_in_or_function, with_parameters

ESTIMATORS = "bayes", "kalman", *PAPER_WINDOWS
_LAW_ARGUMENTS = "e", "u", "t", "memory", "rng"


def check_law(name: str, value: Any) -> str | UserFunction:
    law = built_in_or_function(LAWS)(name, value)
    return law if isinstance(law, str) else replace(law, by_name=True)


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
            "flip" applies a π pulse when the estimate points away from it. A function of your
            own, itself or as "FILE.py:NAME", is called for a whole batch when a bin ends. It
            takes any of the estimate `e[shot, 3]`, the bin's mean signal `u[shot, detector]`, the
            time `t`, the bin width `dt`, a dict `memory`, `setup`, `rng`, and `noise`, the estimate
            [shot] of each noisy name. It returns Ω[shot, 3], or {"drive": Ω, "axes": n[shot,
            detector, 3]} to turn the dispersive detectors.
        gain: a pure number for "direct", and a rate for "steer".
        threshold: for "flip", how far below 0 the estimate's component along the target must be.
        estimator: for every law but "direct": "bayes" (the default), "kalman", "exponential" or
            "rectangular". A window's estimate is a direction, of length 1. Only "bayes" allows for
            the setup's noise and leakage.
        tau: the length of a window.
        delta_t: the width of a bin. 0 is the limit of narrow bins, for a built-in law.
        latency: the time from a bin's end until its drive begins.
        response_time: of a first-order low-pass between the detectors and the controller.
        max_rabi: the largest length of Ω that the controller can apply, or None.
        follow_drive: whether the target rotates with the setup's `rabi`, from t = 0 on.
        assumed: the setup that the estimator and the law believe in, if not the true one.
        parameters: further arguments of your own law, as a dict.

    Example:
        >>> Feedback(target="-z", law="flip", threshold=0.5, delta_t=0.05, latency=0.2).target
        (0.0, 0.0, -1.0)
        >>> def steer(e, strength):
        ...     return strength * np.cross(e, (0, 0, 1))
        >>> print(Feedback(law=steer, parameters={"strength": 3}, delta_t=0.05).law)
        steer (strength = 3)
    """

    parameters: InitVar[Mapping[str, Any] | None] = field(default=None, kw_only=True)

    def __post_init__(self, parameters: Mapping[str, Any] | None) -> None:
        values = vars(self)
        values["target"] = tuple(x + 0.0 for x in checks.unit_axis("target", self.target))
        values["law"] = check_law("law", self.law)
        if parameters is not None:
            values["law"] = with_parameters(self.law, parameters)
        values["max_rabi"] = checks.lifetime("max_rabi", self.max_rabi)
        for name in "delta_t", "latency", "response_time":
            values[name] = checks.not_negative(name, values[name])
        checks.single(follow_drive=self.follow_drive)
        if self.follow_drive not in (True, False):
            raise InputError(f"follow_drive must be True or False, not {self.follow_drive!r}.")
        if self.function:
            self._check_function(self.function)
        law = kind_of(self.law)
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

    @property
    def function(self) -> UserFunction | None:
        """The law, if it is a user's own."""
        return None if isinstance(self.law, str) else self.law

    @property
    def uses_estimate(self) -> bool:
        if self.function:
            return self.function.takes("e") or self.function.takes("noise")
        return self.estimator is not None

    def _check_function(self, function: UserFunction) -> None:
        if not self.delta_t:
            raise InputError(
                f"law {function.label} is called when a bin ends, so it needs a delta_t above 0. "
                "Give the controller's bin width, such as delta_t = 0.05."
            )
        for name in "gain", "threshold":
            if (value := getattr(self, name)) is not None:
                raise InputError(
                    f"{name} = {value!r} is for a built-in law. Give it to {function.label} under "
                    f"parameters, as in parameters: {{{name}: {value}}}."
                )
        for name in dict(function.arguments).keys() & _LAW_ARGUMENTS:
            raise InputError(f"parameters: a law is given {name} anyway. Rename it.")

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


def _check_constant(setup: Setup) -> None:
    if needs_engine(setup.without_noise()) or setup.pulses:
        raise InputError(
            "feedback needs a setup that stays the same in time, without a cavity or pulses. "
            "Remove them. A response_time of 2 / linewidth stands in for a fast cavity."
        )


def assumed_setup(setup: Setup, feedback: Feedback) -> Setup:
    """The setup that the controller believes in."""
    assumed = setup if feedback.assumed is None else feedback.assumed
    with located("assumed"):
        check_setup(assumed)
        _check_constant(assumed)
        if len(assumed.detectors) != len(setup.detectors):
            raise InputError(
                f"it has {wording.counted(len(assumed.detectors), 'detector')}, and the qubit has "
                f"{len(setup.detectors)}. Give it one for each signal."
            )
    return assumed


def law_for(setup: Setup, feedback: Feedback) -> Law:
    """The controller's law for a qubit with that setup. What cannot work raises an InputError."""
    if not setup.detectors:
        raise InputError("the setup has no detector, so there is nothing to feed back. Add one.")
    _check_constant(setup)
    assumed = assumed_setup(setup, feedback)
    if feedback.follow_drive and not any(assumed.rabi):
        raise InputError("follow_drive needs a drive to follow. Give the setup rabi, or remove it.")
    if feedback.estimator == "kalman":
        with located("estimator kalman"):
            check_kalman(assumed.without_noise())
    if feedback.uses_estimate and feedback.estimator == "bayes":
        count_levels(assumed)
    law = kind_of(feedback.law)(assumed, feedback)
    law.check()
    return law


def open_fidelity(setup: Setup, feedback: Feedback, initial: Sequence[float]) -> float:
    """The stationary mean of t·r without feedback. Of a rotating target, only the mean counts."""
    target = np.asarray(feedback.target)
    if feedback.follow_drive:
        rabi = np.asarray(assumed_setup(setup, feedback).rabi)
        target = rabi * (rabi @ target) / (rabi @ rabi)
    return float(target @ mean_state(setup, tuple(initial)))


def exact_fidelity(setup: Setup, feedback: Feedback, initial: Sequence[float]) -> float:
    """The stationary mean of t·r, or NaN where the mean state obeys no closed equation."""
    if feedback.gain == 0 and (rates(setup).conserved or not setup.noise_moves_state):
        return open_fidelity(setup, feedback, initial)
    is_prompt = not (feedback.delta_t or feedback.latency or feedback.response_time)
    if not is_prompt or setup.is_noisy or assumed_setup(setup, feedback) != setup:
        return math.nan
    return law_for(setup, feedback).exact(initial)
