"""The keys of a `feedback` study, and its jobs for each case and block of controllers."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config import fields
from blochtrack.qubit.config.fields import Delays, Directions, Limits, Switch, Times
from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.qubit.feedback.controller import ESTIMATORS, Feedback, check_threshold
from blochtrack.qubit.feedback.laws import LAWS
from blochtrack.support import checks
from blochtrack.support.errors import InputError
from blochtrack.sweep.config.beliefs import Belief, BeliefStudy
from blochtrack.sweep.config.user_functions import Laws, UserCodeStudy, label_of
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.feedback import steps
from blochtrack.sweep.kinds.feedback.points import LoopPoint
from blochtrack.sweep.sampling.sharding import Work, blocks_by_code, shard_jobs, tasks

CONDITIONS = ["target", "delta_t", "response_time", "max_rabi"]  # that the hardware dictates
_UNSTATED: list[Any] = [None]  # a controller then takes its default, or asks for a value


class FeedbackStudy(UserCodeStudy, BeliefStudy):
    """The fidelity with which feedback holds the qubit at a target."""

    point_axes = "target", "delta_t", "response_time", "max_rabi", "latency"
    function_keys = ("law",)
    kind: Literal["feedback"]
    target: Directions = Field([(0.0, 0.0, 1.0)], description="Axis: the state to hold.")
    law: Laws = Field(["direct"])
    gain: Annotated[list[float], fields.numbers(checks.not_negative)] | None = Field(
        None, description="Axis: a pure number for `direct`, and a rate for `steer`."
    )
    threshold: Annotated[list[float], fields.numbers(check_threshold)] | None = Field(
        None, description="Axis: of `flip`, from 0 to below 1. Absent: 0."
    )
    estimator: Annotated[list[str], fields.names(ESTIMATORS)] | None = Field(
        None, description="Axis: what any law but `direct` acts on. Absent: `bayes`."
    )
    tau: Times | None = Field(None, description="Axis: the length of an estimator's window.")
    delta_t: Delays = Field(
        [0.0], description="Axis: the bin width. 0 is the limit of narrow bins."
    )
    latency: Delays = Field([0.0], description="Axis: from a bin's end until its drive begins.")
    max_rabi: Limits = Field([None], description="Axis: the largest drive. Absent: no limit.")
    follow_drive: Switch = Field(False, description="Whether the target turns with `rabi`.")

    @model_validator(mode="after")
    def _check_designs(self) -> Self:
        self.check_designs()
        return self

    def check_designs(self) -> None:
        """Refuse an axis that no law uses, and a law that lacks one."""
        groups = self._design_axes()
        for key in "gain", "threshold", "estimator", "tau":
            if getattr(self, key) and not any(key in axes for axes in groups):
                users = f"law {' or '.join(map(str, self.law))}"
                if self.estimator and key == "tau":
                    users += f" with {' or '.join(self.estimator)}"
                remedy = "Remove it."
                if self.functions():
                    remedy = "Move it under parameters if that takes it, or else remove it."
                if self.functions() and key == "estimator":
                    remedy = "Give that the argument e, or remove estimator."
                raise InputError(f"{key} has no meaning for {users}. {remedy}")
        for design in self.designs():
            Feedback(**design, delta_t=min(self.delta_t))

    def _design_axes(self) -> list[dict[str, Any]]:
        """For each law and estimator, the axes that it uses."""
        groups = []
        for method in self.law:
            if isinstance(method, str):
                knob = str(LAWS[method].knob)
                law_axes = {"law": [method], knob: getattr(self, knob) or _UNSTATED}
                estimates = LAWS[method].estimates
            else:
                law_axes = {"law": self.variants_of(method)}
                estimates = method.traits.uses_estimate
            for estimator in (self.estimator or ["bayes"]) if estimates else []:
                window = {"tau": self.tau or _UNSTATED} if estimator in PAPER_WINDOWS else {}
                groups.append({"estimator": [estimator]} | window | law_axes)
            groups += [] if estimates else [law_axes]
        return groups

    def designs(self) -> list[dict[str, Any]]:
        return [
            dict(zip(axes, values, strict=True))
            for axes in self._design_axes()
            for values in product(*axes.values())
        ]

    def count_points(self) -> int:
        designs = sum(math.prod(map(len, axes.values())) for axes in self._design_axes())
        return super().count_points() * designs

    def controllers(self, belief: Belief | None = None) -> list[LoopPoint]:
        settings = product(*(getattr(self, axis) for axis in self.point_axes))
        conditions = [dict(zip(self.point_axes, values, strict=True)) for values in settings]
        return [
            LoopPoint(**condition, **design, follow_drive=self.follow_drive, belief=belief)
            for condition, design in product(conditions, self.designs())
        ]

    def count_refined(self) -> int:
        return 2  # each further latency takes every setting, and each setting is refined

    def tables(self) -> list[str]:
        return ["fidelity"]


def plan(study: FeedbackStudy, seed: int) -> Iterator[Job]:
    study.check_designs()  # now that its functions have been tried
    for case, task, place in tasks(study, seed):
        with place():
            points = [
                Work(one, steps.seconds(task, one), one)
                for belief in study.beliefs(case)
                for one in study.controllers(belief)
            ]
        for block in blocks_by_code(points, "law", study.points_per_job):
            yield from shard_jobs(case, task, block, label_of(block[0].point.law))
