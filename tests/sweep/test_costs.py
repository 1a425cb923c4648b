import numpy as np
import pytest

from blochtrack.sweep.jobs import costs
from blochtrack.sweep.kinds.windows.run import run
from tests.common.helpers import plan_of


def variances(window, tau):
    """The foreseen and the real variance of a time average of F, times the time."""
    study = {"kind": "windows", "eta": 0.8, "window": window, "tau": tau}
    [job] = plan_of(study, target=0.002).jobs.values()
    grid, scoring = job.spec.points[0].scoring(job.spec.task)
    part = run(job.spec)
    variance = part["fidelity_squares"][0] / (part["trajectories"][0] - 1)
    duration = len(grid.span(scoring)) * grid.block * grid.steps * grid.dt
    return costs.variance_time(scoring.estimator, tau), variance * duration


@pytest.mark.parametrize("window", ["exponential", "rectangular"])
def test_the_scatter_and_its_growth_with_the_window_are_foreseen(window):
    """Too low an estimate costs a job its time limit, so that side has less room."""
    foreseen, real = np.array([variances(window, tau) for tau in (0.05, 2, 20)]).T
    assert (foreseen > real / 1.5).all()
    assert (foreseen < 4 * real).all()
    assert real[-1] > 2 * real[0]
    assert foreseen[-1] > 2 * foreseen[0]
