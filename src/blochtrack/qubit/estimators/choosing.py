"""The estimator that a user asks for by a method, a length and parameters."""

from typing import Any

from blochtrack.qubit.estimators import METHODS, WINDOWS, Estimator, build, build_window
from blochtrack.qubit.model import Setup
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located
from blochtrack.support.user_code import UserFunction
from blochtrack.support.user_code.parameters import built_in_or_function, with_parameters


def chosen_method(method: Any, tau: Any, parameters: Any) -> tuple[str | UserFunction, Any]:
    """Give the method and, if it is a window, its length.

    A user's function is a window if it needs one argument. Any other gets tau as a parameter.
    """
    chosen = with_parameters(built_in_or_function(METHODS)("method", method), parameters)
    if isinstance(chosen, str):
        is_window = chosen in WINDOWS
    else:
        if tau is not None and chosen.takes("tau") and "tau" not in dict(chosen.arguments):
            with_tau = chosen.given(dict(chosen.arguments) | {"tau": checks.positive("tau", tau)})
            if not _is_profile(with_tau):
                return with_tau, None
        is_window = _is_profile(chosen)
    if is_window and tau is None:
        raise InputError(f"method {chosen} needs tau, the length of the window. Give it.")
    if not is_window and tau is not None:
        raise InputError(f"tau = {tau} is the length of a window, and {chosen} is none. Remove it.")
    return chosen, tau


def _is_profile(function: UserFunction) -> bool:
    is_of_a_record = [p.name for p in function.signature()[:1]] == ["u"]
    return function.count_needed() <= 1 and not is_of_a_record


def make_estimator(
    setup: Setup, dt: float, method: str | UserFunction, tau: float | None = None
) -> Estimator:
    """Build a window if there is a length, and else any other method."""
    with located(f"method {method}"):
        if tau is None:
            return build(method, setup, dt)
        return build_window(method, setup, dt, checks.positive("tau", tau))


def check_smoothing(estimator: Estimator) -> None:
    if not estimator.smooths:
        able = [name for name, kind in METHODS.items() if kind.smooths]
        raise InputError(
            f"smoothing needs a filter that can run backwards. Use the method {' or '.join(able)}."
        )
