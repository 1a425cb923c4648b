"""The keys of a `binned` study, and its jobs for each case and block of bin widths Δt."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Fraction, Times
from blochtrack.qubit.estimators import USUAL, check_algorithms
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.config.user_functions import Algorithms, UserCodeStudy
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.sampling.points import BinPoint
from blochtrack.sweep.sampling.sharding import blocks_by_code, shard_jobs, tasks, tracking_work


class BinnedStudy(UserCodeStudy, StationaryStudy):
    """The fidelity of algorithms on binned signals against the bin width."""

    point_axes = "algorithm", "delta_t", "latency", "response_time"
    function_keys = ("algorithm",)
    kind: Literal["binned"]
    algorithm: Algorithms = Field(list(USUAL))
    delta_t: Times = Field(description="Axis: the bin width.")
    tolerated_loss: Fraction = Field(
        0.01, description="The loss of F that still counts as good enough."
    )

    @model_validator(mode="after")
    def _choose_algorithms(self) -> Self:
        self.choose_default_algorithms([case.setup for case in self.cases()], self.delta_t)
        return self

    def count_refined(self) -> int:
        return len(self.delta_t)

    def tables(self) -> list[str]:
        return ["fidelity", "kalman"] if "kalman" in self.algorithm else ["fidelity"]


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
            yield from shard_jobs(case, task, block, f"bin{block[0].point.delta_t:.4g}")
