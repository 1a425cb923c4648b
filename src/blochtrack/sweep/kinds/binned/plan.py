"""The keys of a `binned` study, and its jobs for each case and block of bin widths Δt."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Times
from blochtrack.qubit.estimators import METHODS, USUAL, check_algorithms
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.levels import count_levels
from blochtrack.sweep.config.beliefs import BeliefStudy, assumes
from blochtrack.sweep.config.user_functions import Algorithms, UserCodeStudy
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.sampling.points import BinPoint, never_forgets
from blochtrack.sweep.sampling.sharding import blocks_by_code, shard_jobs, tasks, tracking_work


class BinnedStudy(UserCodeStudy, BeliefStudy):
    """The fidelity of algorithms on binned signals against the bin width."""

    point_axes = "algorithm", "delta_t", "latency", "response_time"
    function_keys = ("algorithm",)
    kind: Literal["binned"]
    algorithm: Algorithms = Field(list(USUAL))
    delta_t: Times = Field(description="Axis: the bin width.")

    @model_validator(mode="after")
    def _choose_algorithms(self) -> Self:
        if "algorithm" not in self.model_fields_set:
            setups = self.estimators_setups()
            for setup in setups:  # so that `bayes` is not quietly left out
                count_levels(setup)
            self.choose_default_algorithms(setups, self.delta_t)
        return self

    def usual_algorithms(self) -> list[str]:
        """`optimal` is no bound under a wrong belief or noise, and only `bayes` knows the noise."""
        if not (self.setup.noise or self.setup.leakage):
            return [name for name in USUAL if name != "optimal" or not assumes(self)]
        names = super().usual_algorithms()
        if any(never_forgets(c.setup.without_noise(), c.setup) for c in self.cases()):
            return [name for name in names if name == "bayes" or not METHODS[name].has_model]
        return names

    def estimators_setups(self) -> list[Setup]:
        return [(belief or case).setup for case in self.cases() for belief in self.beliefs(case)]

    def count_refined(self) -> int:
        return len(self.delta_t)

    def tables(self) -> list[str]:
        return ["fidelity", "kalman"] if "kalman" in self.algorithm else ["fidelity"]


def plan(study: BinnedStudy, seed: int) -> Iterator[Job]:
    check_algorithms(study.algorithm, study.estimators_setups(), study.delta_t)
    algorithms = study.variants("algorithm")
    for case, task, place in tasks(study, seed):
        with place():
            beliefs = study.beliefs(case)
            points = [
                tracking_work(task, BinPoint(a, width, *delay, belief), width)
                for width in study.delta_t
                for belief in beliefs
                for a in algorithms
                for delay in study.delays()
            ]
        for block in blocks_by_code(points, "algorithm", study.points_per_job):
            yield from shard_jobs(case, task, block, f"bin{block[0].point.delta_t:.4g}")
