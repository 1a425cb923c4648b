"""Jobs for each case and block of Δt."""

from collections.abc import Iterator

from blochtrack.estimators import check_algorithms
from blochtrack.studies.binned.config import BinnedStudy
from blochtrack.studies.jobs.job import Job
from blochtrack.studies.sampling import fidelity
from blochtrack.studies.sampling.points import BinPoint
from blochtrack.studies.sampling.sharding import Work, blocks_by_code, sharded, tasks
from blochtrack.studies.sampling.task import Task


def _work(task: Task, point: BinPoint) -> Work[BinPoint]:
    grid, scoring = point.scoring(task)
    shared, own = fidelity.seconds(task, grid, scoring, point.delta_t)
    return Work(point, shared, grid, own, fidelity.megabytes(grid, scoring))


def plan(study: BinnedStudy, seed: int) -> Iterator[Job]:
    check_algorithms(study.algorithm, [case.setup for case in study.cases()], study.delta_t)
    algorithms = study.variants("algorithm")
    for case, task, place in tasks(study, seed):
        with place():
            points = [
                _work(task, BinPoint(a, width, *delay))
                for width in study.delta_t
                for a in algorithms
                for delay in study.delays()
            ]
        for block in blocks_by_code(points, "algorithm", study.points_per_job):
            yield from sharded(case, task, block, f"bin{block[0].point.delta_t:.4g}")
