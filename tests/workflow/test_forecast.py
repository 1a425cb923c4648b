"""The time that is left."""

import re

import pytest

from blochtrack.workflow.bar import Forecast
from tests.common.helpers import Folder


def test_it_falls_while_jobs_run_and_learns_their_pace():
    forecast = Forecast({"rule": [1000] * 4})
    for job in 0, 1:
        forecast.begin(job, "rule", 1000, 0)
    assert forecast.at(0) == (0, 2000)
    assert forecast.at(500) == (0.25, 1500)
    assert forecast.at(3000)[0] < 0.5  # overdue jobs are not done
    for job in 0, 1:
        forecast.finish(job, 3000)
    assert forecast.at(3000) == (0.5, pytest.approx(3000, rel=0.01))


@pytest.mark.slow
def test_a_run_reports_progress_while_its_only_job_runs(tmp_path):
    study = {"name": "w", "kind": "windows", "window": "exponential", "tau": 0.1}
    folder = Folder(tmp_path, {"target_stderr": 2.5e-5, "studies": [study]})  # seconds on any CPU
    said = folder.snakemake("results/w/summary.csv")
    assert len(set(re.findall(r"(\d+)% done, 2 jobs to go", said))) >= 2, said  # the other merges


def test_a_job_that_is_far_past_its_estimate_is_pointed_out():
    forecast = Forecast({"rule": [2, 100]})
    for job, seconds in enumerate([2, 100]):
        forecast.begin(job, "rule", seconds, 0)
    assert forecast.overrun(5) == 0
    assert forecast.overrun(50) == 25
