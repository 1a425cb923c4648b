"""Jobs for each case and block of τ. Built-in windows share a job, as they share trajectories."""

from collections.abc import Iterator

from blochtrack.studies.jobs.job import Job
from blochtrack.studies.keys.own import label_of
from blochtrack.studies.sampling import fidelity
from blochtrack.studies.sampling.points import WindowPoint
from blochtrack.studies.sampling.sharding import Work, blocks_by_code, sharded, tasks
from blochtrack.studies.sampling.task import Task
from blochtrack.studies.windows.config import WindowsStudy


def _work(task: Task, point: WindowPoint) -> Work[WindowPoint]:
    grid, scoring = point.scoring(task)
    shared, own = fidelity.seconds(task, grid, scoring, point.tau)
    return Work(point, shared, grid, own, fidelity.megabytes(grid, scoring))


def plan(study: WindowsStudy, seed: int) -> Iterator[Job]:
    windows = study.variants("window")
    for case, task, place in tasks(study, seed):
        with place():
            points = [
                _work(task, WindowPoint(window, tau, *delay))
                for tau in study.tau
                for window in windows
                for delay in study.delays()
            ]
        for block in blocks_by_code(points, "window", study.points_per_job):
            first = block[0].point
            yield from sharded(case, task, block, label_of(first.window), f"tau{first.tau:.4g}")
