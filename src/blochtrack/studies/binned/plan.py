"""Jobs for each case and block of Δt."""

from collections.abc import Iterator

from blochtrack.config.studies import BinnedStudy
from blochtrack.studies import fidelity
from blochtrack.studies.binned.probes import grid_for, probe_for
from blochtrack.studies.jobs import Job, Point, blocks, sharded, tasks
from blochtrack.studies.task import Task


def _point(task: Task, algorithm: str, delta_t: float) -> Point:
    probe = probe_for(task, algorithm, delta_t)
    seconds = fidelity.seconds(task, grid_for(task, delta_t), probe, delta_t)
    return Point({"algorithm": algorithm, "delta_t": delta_t}, seconds, delta_t)


def plan(study: BinnedStudy, seed: int) -> Iterator[Job]:
    for case, task, place in tasks(study, seed):
        with place:
            points = [_point(task, a, width) for width in study.delta_t for a in study.algorithm]
        for block in blocks(points, study.points_per_job):
            yield from sharded("binned", case, task, block, f"bin{block[0].values['delta_t']:.4g}")
