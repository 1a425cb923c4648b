"""A job for each case."""

from collections.abc import Iterator

from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.purification.config import PurificationStudy
from blochtrack.sweep.kinds.purification.spec import Curve
from blochtrack.sweep.sampling import steps
from blochtrack.sweep.sampling.sharding import Work, sharded, tasks


def plan(study: PurificationStudy, seed: int) -> Iterator[Job]:
    intervals = study.t_points - 1
    for case, task, _ in tasks(study, seed):
        each = steps.steps_per_interval(task, study.t_max / intervals)
        seconds = costs.purifying(task.setup, task.own_target, intervals, each)
        point = Work(Curve(study.t_max, study.t_points), seconds, None)
        yield from sharded(case, task, [point])
