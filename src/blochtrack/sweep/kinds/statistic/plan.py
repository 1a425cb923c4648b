"""Jobs for each case, controller and block of parameters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from blochtrack.qubit import kernels
from blochtrack.qubit.config.setups import Case
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.statistic.config import StatisticStudy
from blochtrack.sweep.kinds.statistic.spec import Statistic
from blochtrack.sweep.sampling.sharding import Work, blocks_by_code, sharded, tasks
from blochtrack.sweep.sampling.task import Task

_RESAMPLING = 1e-5  # seconds for each shot, over all calls of a usual `reduce`


def conditions(study: StatisticStudy, seed: int) -> Iterator[tuple[Case, Task, Statistic, Any]]:
    """Yield each case under each controller, with a point that has no parameters yet."""
    asked = study.simulate
    for case, task, place in tasks(study, seed):
        for feedback in study.controllers():
            labelled = replace(case, labels=case.labels | study.labels_of(feedback))
            point = Statistic(study.function, asked.t_max, asked.save_every, asked.shots, feedback)
            yield labelled, replace(task, dt=task.dt or asked.dt), point, place


def _work(task: Task, point: Statistic) -> Work[Statistic]:
    """Estimate the work at the step for a smooth mean. A job may find that it needs a shorter."""
    traits, dt = point.function.traits, point.first_step(task)
    batch = point.batch(task, dt)
    shots = point.own_shots(task) or max(traits.variance / task.own_target**2, batch, 256)
    samples = point.samples(dt)
    substeps = point.substeps(task, dt, (shots * task.shards) ** -0.5)
    lanes = shots * max(kernels.WIDTH / batch, 1)
    steps = lanes * samples * point.save_every * substeps * (3 if point.feedback else 1)
    seconds = costs.simulating(task.setup, steps, lanes * samples)
    own = shots * samples * traits.nanoseconds * costs.NANOSECOND
    if point.reduce:  # it keeps its shots' values, and so runs by itself
        return Work(point, 0.0, None, seconds + own + shots * _RESAMPLING, 1200)
    return Work(point, seconds, None, own, 200)


def plan(study: StatisticStudy, seed: int) -> Iterator[Job]:
    pairs = study.function_pairs()
    for case, task, point, place in conditions(study, seed):
        with place():
            points = [_work(task, replace(point, function=f, reduce=reduce)) for f, reduce in pairs]
        for block in blocks_by_code(points, "function", study.points_per_job):
            yield from sharded(case, task, block, study.function.label)
