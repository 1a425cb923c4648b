"""How one window is measured."""

import math

from blochtrack.estimators import WINDOWS
from blochtrack.studies import steps
from blochtrack.studies.fidelity import BLOCK, Probe
from blochtrack.studies.task import Task
from blochtrack.theory.ensemble import rates


def probe_for(task: Task, window: str, tau: float) -> tuple[float, Probe]:
    """The step and the probe. Scoring more often than twice per correlation time gains little."""
    WINDOWS[window](task.setup, tau, tau)  # refuses a setup without detectors
    dt = steps.window_step(task, tau)
    correlation_time = min(tau, 1 / rates(task.setup).fastest)
    every = min(max(2 ** steps.round_up(math.log2(correlation_time / dt) - 2), 2), BLOCK)
    estimator = WINDOWS[window](task.setup, dt, tau, every, continuous=True)
    return dt, Probe(estimator, every, steps.burn_in(task, estimator.forgetting_time()))
