"""Jobs for each case and block of controllers."""

from collections.abc import Iterator

from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.feedback import steps
from blochtrack.sweep.kinds.feedback.config import FeedbackStudy
from blochtrack.sweep.sampling.sharding import Work, blocks, sharded, tasks


def plan(study: FeedbackStudy, seed: int) -> Iterator[Job]:
    controllers = study.controllers()
    for case, task, place in tasks(study, seed):
        with place():
            points = [Work(one, steps.seconds(task, one), one) for one in controllers]
        for block in blocks(points, study.points_per_job):
            yield from sharded(case, task, block, block[0].point.law)
