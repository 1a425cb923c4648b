"""How one algorithm is measured at one bin width."""

from blochtrack.estimators import Estimator, make_algorithm
from blochtrack.studies import steps
from blochtrack.studies.fidelity import Grid, Probe
from blochtrack.studies.task import Task


def grid_for(task: Task, delta_t: float) -> Grid:
    """A further phase pays once it comes with 16 more steps to simulate."""
    count = steps.steps_per_bin(task, delta_t)
    phases = min(max(count // 16, 1), 6)
    count = 2 * phases * steps.round_up(count / (2 * phases))
    return Grid(delta_t / count, count, phases)


def probe_for(task: Task, algorithm: str, delta_t: float) -> Probe:
    estimator = make_algorithm(algorithm, task.setup, delta_t)
    Estimator.check(estimator, task.setup, delta_t)  # even a filter needs a signal to score
    return Probe(estimator, 1, steps.burn_in(task, estimator.forgetting_time()))
