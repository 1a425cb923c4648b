"""How one algorithm is measured at one bin width."""

from blochtrack.errors import located
from blochtrack.estimators import ALGORITHMS, Estimator
from blochtrack.studies import steps
from blochtrack.studies.fidelity import Probe
from blochtrack.studies.task import Task


def probe_for(task: Task, algorithm: str, delta_t: float) -> Probe:
    with located(f"algorithm {algorithm}"):
        estimator = ALGORITHMS[algorithm](task.setup, delta_t)
        Estimator.check(estimator, task.setup, delta_t)  # even a filter needs a signal to score
    return Probe(estimator, 1, steps.burn_in(task, delta_t))
