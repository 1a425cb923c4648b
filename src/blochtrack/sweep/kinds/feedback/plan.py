"""The keys of a `feedback` study, and its jobs for each case and block of controllers."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config import fields
from blochtrack.qubit.config.fields import Delays, Directions, Fraction, Limits, Switch, Times
from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.qubit.feedback.controller import ESTIMATORS, Feedback, check_threshold
from blochtrack.qubit.feedback.laws import LAWS
from blochtrack.support import checks
from blochtrack.support.errors import InputError
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.feedback import steps
from blochtrack.sweep.sampling.sharding import Work, blocks, shard_jobs, tasks

CONDITIONS = ["target", "delta_t", "response_time", "max_rabi"]  # that the hardware dictates
_UNSTATED: list[Any] = [None]  # a controller then takes its default, or asks for a value


class FeedbackStudy(StationaryStudy):
    """The fidelity with which feedback holds the qubit at a target."""

    point_axes = "target", "delta_t", "response_time", "max_rabi", "latency"
    kind: Literal["feedback"]
    target: Directions = Field([(0.0, 0.0, 1.0)], description="Axis: the state to hold.")
    law: Annotated[list[str], fields.names(LAWS)] = Field(["direct"], description="Axis: the law.")
    gain: Annotated[list[float], fields.numbers(checks.not_negative)] | None = Field(
        None, description="Axis: a pure number for `direct`, and a rate for `steer`."
    )
    threshold: Annotated[list[float], fields.numbers(check_threshold)] | None = Field(
        None, description="Axis: of `flip`, from 0 to below 1. Absent: 0."
    )
    estimator: Annotated[list[str], fields.names(ESTIMATORS)] | None = Field(
        None, description="Axis: what `steer` and `flip` act on. Absent: `bayes`."
    )
    tau: Times | None = Field(None, description="Axis: the length of an estimator's window.")
    delta_t: Delays = Field(
        [0.0], description="Axis: the bin width. 0 is the limit of narrow bins."
    )
    latency: Delays = Field([0.0], description="Axis: from a bin's end until its drive begins.")
    max_rabi: Limits = Field([None], description="Axis: the largest drive. Absent: no limit.")
    follow_drive: Switch = Field(False, description="Whether the target turns with `rabi`.")
    tolerated_loss: Fraction = Field(
        0.01, description="The loss of F that still counts as good enough."
    )

    @model_validator(mode="after")
    def _check_axes_are_used(self) -> Self:
        designs = self.designs()
        for key in "gain", "threshold", "estimator", "tau":
            if getattr(self, key) and not any(key in design for design in designs):
                users = f"law {' or '.join(self.law)}"
                if self.estimator and key == "tau":
                    users += f" with {' or '.join(self.estimator)}"
                raise InputError(f"{key} has no meaning for {users}. Remove it.")
        for design in designs:
            Feedback(**design)
        return self

    def _design_axes(self) -> list[dict[str, Any]]:
        """For each law and estimator, the axes that it uses."""
        groups = []
        for name in self.law:
            law = LAWS[name]
            law_axes = {"law": [name], law.knob: getattr(self, law.knob) or _UNSTATED}
            for estimator in (self.estimator or ["bayes"]) if law.estimates else []:
                window = {"tau": self.tau or _UNSTATED} if estimator in PAPER_WINDOWS else {}
                groups.append({"estimator": [estimator]} | window | law_axes)
            groups += [] if law.estimates else [law_axes]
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

    def controllers(self) -> list[Feedback]:
        settings = product(*(getattr(self, axis) for axis in self.point_axes))
        conditions = [dict(zip(self.point_axes, values, strict=True)) for values in settings]
        return [
            Feedback(**condition, **design, follow_drive=self.follow_drive)
            for condition, design in product(conditions, self.designs())
        ]

    def count_refined(self) -> int:
        return 2  # each further latency takes every setting, and each setting is refined

    def tables(self) -> list[str]:
        return ["fidelity"]


def plan(study: FeedbackStudy, seed: int) -> Iterator[Job]:
    controllers = study.controllers()
    for case, task, place in tasks(study, seed):
        with place():
            points = [Work(one, steps.seconds(task, one), one) for one in controllers]
        for block in blocks(points, study.points_per_job):
            yield from shard_jobs(case, task, block, block[0].point.law)
