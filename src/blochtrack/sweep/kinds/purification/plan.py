"""The keys of a `purification` study, and a job for each case."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from blochtrack.qubit.config.fields import Positive, at_least
from blochtrack.sweep.config.study import SimulatedStudy
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.sampling import steps
from blochtrack.sweep.sampling.sharding import Work, shard_jobs, tasks


class PurificationStudy(SimulatedStudy):
    """The purity against time, and its distribution."""

    kind: Literal["purification"]
    t_max: Positive = Field(description="The last time.")
    t_points: Annotated[int, at_least(2)] = Field(
        121, le=2001, description="The number of times from 0 to `t_max`, at most 2001."
    )

    def count_points(self) -> int:
        return self.count_cases() * self.t_points

    def count_rows(self) -> int:
        return 50 * self.count_points()

    def tables(self) -> list[str]:
        return ["purity", "distribution"]

    def figures(self) -> list[str]:
        return [*super().figures(), "distribution"]


@dataclass(frozen=True)
class Curve:
    t_max: float
    t_points: int


def plan(study: PurificationStudy, seed: int) -> Iterator[Job]:
    intervals = study.t_points - 1
    for case, task, _ in tasks(study, seed):
        each = steps.steps_per_interval(task, study.t_max / intervals)
        seconds = costs.purification_seconds(task.setup, task.shard_target, intervals, each)
        point = Work(Curve(study.t_max, study.t_points), seconds, None)
        yield from shard_jobs(case, task, [point])
