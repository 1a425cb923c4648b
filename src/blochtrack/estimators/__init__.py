"""The estimators, by name. The config, the studies and `track` all take them from here."""

from contextlib import suppress

from blochtrack.errors import InputError
from blochtrack.estimators.base import Estimator, Signal, Window
from blochtrack.estimators.bayes import Bayes, BayesSequential, BayesVector, Rotation
from blochtrack.estimators.optimal import Optimal
from blochtrack.estimators.windows import Direction, Exponential, Rectangular
from blochtrack.model import Setup

__all__ = ["ALGORITHMS", "METHODS", "WINDOWS", "Estimator", "Signal", "Window", "make_algorithm"]

WINDOWS: dict[str, type[Window]] = {"rectangular": Rectangular, "exponential": Exponential}
ALGORITHMS: dict[str, type[Estimator]] = {
    "bayes_vector": BayesVector,
    "rotation": Rotation,
    "bayes_sequential": BayesSequential,
    "direction": Direction,
    "optimal": Optimal,
}
METHODS: dict[str, type[Estimator]] = {"bayes": Bayes, **ALGORITHMS, **WINDOWS}


def make_algorithm(name: str, setup: Setup, delta_t: float) -> Estimator:
    """A refusal lists the algorithms that would work, since a study takes them all by default."""
    try:
        return ALGORITHMS[name](setup, delta_t)
    except InputError as error:
        others = []
        for other, algorithm in ALGORITHMS.items():
            with suppress(InputError):
                algorithm(setup, delta_t)
                others.append(other)
        remedy = f" These work: algorithm: [{', '.join(others)}]" if others else ""
        raise InputError(f"algorithm {name}: {error}{remedy}") from None
