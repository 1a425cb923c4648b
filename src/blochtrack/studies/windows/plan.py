"""Jobs for each case, window and block of τ."""

from collections.abc import Iterator

from blochtrack.config.studies import WindowsStudy
from blochtrack.studies import fidelity
from blochtrack.studies.jobs import Job, Point, blocks, sharded, tasks
from blochtrack.studies.task import Task
from blochtrack.studies.windows.probes import probe_for
from blochtrack.theory.ensemble import rates


def _point(task: Task, window: str, tau: float) -> Point:
    dt, probe = probe_for(task, window, tau)
    correlation_time = min(tau, 1 / rates(task.setup).slowest)
    seconds = fidelity.seconds(task, fidelity.Grid(dt), probe, correlation_time)
    return Point({"window": window, "tau": tau}, seconds, dt)


def plan(study: WindowsStudy, seed: int) -> Iterator[Job]:
    for case, task, place in tasks(study, seed):
        with place:
            curves = {w: [_point(task, w, tau) for tau in study.tau] for w in study.window}
        for window, points in curves.items():
            for block in blocks(points, study.points_per_job):
                first = f"tau{block[0].values['tau']:.4g}"
                yield from sharded("windows", case, task, block, window, first)
