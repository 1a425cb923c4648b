"""Jobs for each case and block of τ. Built-in windows share a job, as they share trajectories."""

from collections.abc import Iterator

from blochtrack.studies.jobs.job import Job
from blochtrack.studies.keys.own import label_of
from blochtrack.studies.sampling.points import WindowPoint
from blochtrack.studies.sampling.sharding import blocks_by_code, sharded, tasks
from blochtrack.studies.sampling.work import tracking_work
from blochtrack.studies.windows.config import WindowsStudy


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
