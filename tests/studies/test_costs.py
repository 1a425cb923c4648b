import pytest

from blochtrack.studies.config import parse_config
from blochtrack.studies.jobs import costs
from blochtrack.studies.planning import plan_run
from blochtrack.studies.windows.run import run


@pytest.mark.parametrize("window", ["exponential", "rectangular"])
@pytest.mark.parametrize("tau", [2, 20])
def test_the_scatter_of_a_long_window_is_foreseen(window, tau):
    study = {"name": "w", "kind": "windows", "eta": 0.8, "window": window, "tau": tau}
    config = parse_config({"target_stderr": 0.002, "studies": [study]})
    (job,) = plan_run(config)["w"].jobs.values()
    grid, scoring = job.spec.points[0].scoring(job.spec.task)
    part = run(job.spec)
    variance = part["fidelity_squares"][0] / (part["trajectories"][0] - 1)
    duration = len(grid.span(scoring)) * grid.block * grid.steps * grid.dt
    assert 1 / 3 < costs.variance_time(scoring.estimator, tau) / (variance * duration) < 3
