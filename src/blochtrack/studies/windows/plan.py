"""Jobs for each case, window and block of τ."""

from collections.abc import Iterator

from blochtrack.studies.jobs.job import Job
from blochtrack.studies.keys.own import Method, label_of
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
    curves: dict[str, list[Method]] = {}
    for window in study.variants("window"):
        curves.setdefault(label_of(window), []).append(window)
    for case, task, place in tasks(study, seed):
        for label, windows in curves.items():
            with place():
                points = [
                    _work(task, WindowPoint(window, tau, *delay))
                    for tau in study.tau
                    for window in windows
                    for delay in study.delays()
                ]
            for block in blocks_by_code(points, "window", study.points_per_job):
                yield from sharded(case, task, block, label, f"tau{block[0].point.tau:.4g}")
