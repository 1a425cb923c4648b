"""Jobs for each case, controller and block of parameters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from blochtrack import kernels
from blochtrack.config.setups import Case
from blochtrack.studies.jobs import costs
from blochtrack.studies.jobs.job import Job
from blochtrack.studies.sampling.sharding import Work, blocks_by_code, sharded, tasks
from blochtrack.studies.sampling.task import Task
from blochtrack.studies.statistic.config import StatisticStudy
from blochtrack.studies.statistic.spec import Statistic


def conditions(study: StatisticStudy, seed: int) -> Iterator[tuple[Case, Task, Statistic, Any]]:
    """Yield each case under each controller, with a point that has no parameters yet."""
    asked = study.simulate
    for case, task, place in tasks(study, seed):
        for feedback in study.controllers():
            labelled = replace(case, labels=case.labels | study.labels_of(feedback))
            point = Statistic(study.function, asked.t_max, asked.save_every, asked.shots, feedback)
            yield labelled, replace(task, dt=task.dt or asked.dt), point, place


def _work(task: Task, point: Statistic) -> Work[Statistic]:
    traits, samples, batch = point.function.traits, point.samples(task), point.batch(task)
    shots = point.own_shots(task) or max(traits.variance / task.own_target**2, batch, 256)
    lanes = shots * max(kernels.WIDTH / batch, 1)
    steps = lanes * samples * point.save_every * (3 if point.feedback else 1)
    own = shots * samples * traits.nanoseconds * costs.NANOSECOND
    return Work(point, costs.simulating(task.setup, steps, lanes * samples), None, own, 200)


def plan(study: StatisticStudy, seed: int) -> Iterator[Job]:
    functions = study.variants_of(study.function)
    for case, task, point, place in conditions(study, seed):
        with place():
            points = [_work(task, replace(point, function=function)) for function in functions]
        for block in blocks_by_code(points, "function", study.points_per_job):
            yield from sharded(case, task, block, study.function.label)
