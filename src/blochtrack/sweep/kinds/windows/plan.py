"""Jobs for each case and block of τ. Built-in windows share a job, as they share trajectories."""

from collections.abc import Iterator

from blochtrack.sweep.config.user_functions import label_of
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.windows.config import WindowsStudy
from blochtrack.sweep.sampling.points import WindowPoint
from blochtrack.sweep.sampling.sharding import blocks_by_code, sharded, tasks
from blochtrack.sweep.sampling.work import tracking_work


def plan(study: WindowsStudy, seed: int) -> Iterator[Job]:
    windows = study.variants("window")
    for case, task, place in tasks(study, seed):
        with place():
            points = [
                tracking_work(task, WindowPoint(window, tau, *delay), tau)
                for tau in study.tau
                for window in windows
                for delay in study.delays()
            ]
        for block in blocks_by_code(points, "window", study.points_per_job):
            first = block[0].point
            yield from sharded(case, task, block, label_of(first.window), f"tau{first.tau:.4g}")
