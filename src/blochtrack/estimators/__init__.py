"""The estimators, by name. The config, the studies and `track` all take them from here."""

from blochtrack.estimators.base import Estimator, Signal, Window
from blochtrack.estimators.bayes import Bayes, BayesSequential, BayesVector, Rotation
from blochtrack.estimators.optimal import Optimal
from blochtrack.estimators.windows import Direction, Exponential, Rectangular

__all__ = ["ALGORITHMS", "METHODS", "WINDOWS", "Estimator", "Signal", "Window"]

WINDOWS: dict[str, type[Window]] = {"rectangular": Rectangular, "exponential": Exponential}
ALGORITHMS: dict[str, type[Estimator]] = {
    "bayes_vector": BayesVector,
    "rotation": Rotation,
    "bayes_sequential": BayesSequential,
    "direction": Direction,
    "optimal": Optimal,
}
METHODS: dict[str, type[Estimator]] = {"bayes": Bayes, **ALGORITHMS, **WINDOWS}
