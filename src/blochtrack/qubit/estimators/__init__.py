"""The estimators, by name. The config, the studies and `track` all take them from here."""

from collections.abc import Sequence

from blochtrack.qubit.estimators.base import Estimator, Signal, Window
from blochtrack.qubit.estimators.bayes import Bayes, BayesSequential, BayesVector, Rotation
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.estimators.optimal import Optimal
from blochtrack.qubit.estimators.shaped import Shaped
from blochtrack.qubit.estimators.user import UserEstimator
from blochtrack.qubit.estimators.windows import Direction, Exponential, Kalman, Rectangular
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.modulation import (
    has_envelope,
    is_steered,
    needs_engine,
    scaled_rows,
)
from blochtrack.qubit.theory.profiles import SHAPES
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction

__all__ = [
    "ALGORITHMS",
    "METHODS",
    "PAPER_WINDOWS",
    "USUAL",
    "WINDOWS",
    "Estimator",
    "Signal",
    "Window",
    "build",
    "build_window",
    "check_algorithms",
    "refusal",
]

# These two have recursive kernels. They are also the default windows of a study.
PAPER_WINDOWS: dict[str, type[Window]] = {"rectangular": Rectangular, "exponential": Exponential}
WINDOWS: dict[str, type[Window]] = dict.fromkeys(SHAPES, Shaped) | PAPER_WINDOWS
ALGORITHMS: dict[str, type[Estimator]] = {
    "bayes_vector": BayesVector,
    "rotation": Rotation,
    "bayes_sequential": BayesSequential,
    "direction": Direction,
    "optimal": Optimal,
    "kalman": Kalman,
}
# The default algorithms of a study.
USUAL = "bayes_vector", "rotation", "bayes_sequential", "direction", "optimal"
METHODS: dict[str, type[Estimator]] = {"bayes": Bayes, **ALGORITHMS, **WINDOWS}


def build_window(
    shape: str | UserFunction,
    setup: Setup,
    dt: float,
    tau: float,
    every: int = 1,
    continuous: bool = False,
    most_lost: float = 0.0,
) -> Window:
    if isinstance(shape, str) and shape in PAPER_WINDOWS:
        return PAPER_WINDOWS[shape](setup, dt, tau, every, continuous)
    return Shaped(shape, setup, dt, tau, every, continuous, most_lost)


def build(method: str | UserFunction, setup: Setup, dt: float) -> Estimator:
    """A method other than a window.

    All but `bayes` take a cavity to be infinitely fast, and run as if there were no noise.
    """
    if isinstance(method, UserFunction):
        return UserEstimator(method, setup, dt)
    if method == "bayes" and needs_engine(setup):
        return General(setup, dt)
    if is_steered(setup) and METHODS[method].has_model:
        raise InputError("it cannot follow a closed loop's drive or axes. Use bayes.")
    if (has_envelope(setup) or scaled_rows(setup)) and (METHODS | ALGORITHMS)[method].has_model:
        raise InputError("it knows neither envelope nor scale_by. Use bayes.")
    return (METHODS | ALGORITHMS)[method](setup.without_noise(), dt)


def refusal(method: str | UserFunction, setups: Sequence[Setup], widths: Sequence[float]) -> str:
    """Why a method other than a window cannot serve all these setups at all these widths."""
    try:
        for setup in setups:
            for width in {min(widths), max(widths)}:
                build(method, setup, width)
    except InputError as error:
        return str(error)
    return ""


def check_algorithms(
    names: Sequence[str | UserFunction], setups: Sequence[Setup], widths: Sequence[float]
) -> None:
    """A refusal lists the algorithms that would work for the whole study."""
    for name in names:
        if reason := refusal(name, setups, widths):
            others = [other for other in ALGORITHMS if not refusal(other, setups, widths)]
            remedy = f" These work: algorithm: [{', '.join(others)}]" if others else ""
            raise InputError(f"algorithm {name}: {reason}{remedy}")
