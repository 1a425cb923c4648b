"""Jobs for each case and block of Δt."""

from collections.abc import Iterator

from blochtrack.qubit.estimators import check_algorithms
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.binned.config import BinnedStudy
from blochtrack.sweep.sampling.points import BinPoint
from blochtrack.sweep.sampling.sharding import blocks_by_code, sharded, tasks
from blochtrack.sweep.sampling.work import tracking_work


def plan(study: BinnedStudy, seed: int) -> Iterator[Job]:
    check_algorithms(study.algorithm, [case.setup for case in study.cases()], study.delta_t)
    algorithms = study.variants("algorithm")
    for case, task, place in tasks(study, seed):
        with place():
            points = [
                tracking_work(task, BinPoint(a, width, *delay), width)
                for width in study.delta_t
                for a in algorithms
                for delay in study.delays()
            ]
        for block in blocks_by_code(points, "algorithm", study.points_per_job):
            yield from sharded(case, task, block, f"bin{block[0].point.delta_t:.4g}")
