"""Jobs for each case, window and block of τ."""

from collections.abc import Iterator

from blochtrack.studies.jobs.job import Job
from blochtrack.studies.sampling import fidelity
from blochtrack.studies.sampling.points import WindowPoint
from blochtrack.studies.sampling.sharding import Work, blocks, sharded, tasks
from blochtrack.studies.sampling.task import Task
from blochtrack.studies.windows.config import WindowsStudy


def _work(task: Task, point: WindowPoint) -> Work[WindowPoint]:
    grid, scoring = point.scoring(task)
    shared, own = fidelity.seconds(task, grid, scoring, point.tau)
    return Work(point, shared, grid, own)


def plan(study: WindowsStudy, seed: int) -> Iterator[Job]:
    for case, task, place in tasks(study, seed, study.response_time):
        with place:
            curves = {
                w: [
                    _work(task, WindowPoint(w, tau, *delay))
                    for tau in study.tau
                    for delay in study.delays()
                ]
                for w in study.window
            }
        for window, points in curves.items():
            for block in blocks(points, study.points_per_job):
                first = f"tau{block[0].point.tau:.4g}"
                yield from sharded(case, task, block, window, first)
