"""The keys of a `statistic` study, and its jobs for each case, controller and block of points."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, model_validator

from blochtrack.qubit import kernels
from blochtrack.qubit.config import fields
from blochtrack.qubit.config.fields import Checked, Count, Positive, Section
from blochtrack.qubit.config.setups import Case
from blochtrack.qubit.feedback.controller import Feedback
from blochtrack.qubit.feedback.laws import LAWS
from blochtrack.qubit.model import Setup, setup_to_dict
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located
from blochtrack.support.user_code import UserFunction, user_function
from blochtrack.sweep.config.fitted import FittedSetup
from blochtrack.sweep.config.study import SimulatedStudy, stated_setup
from blochtrack.sweep.config.user_functions import (
    FUNCTION_SCHEMA,
    Method,
    UserCodeStudy,
    label_of,
    methods_axis,
)
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.statistic.spec import Nearby, Statistic
from blochtrack.sweep.sampling.sharding import Work, blocks_by_code, shard_jobs, tasks
from blochtrack.sweep.sampling.task import Task

_RESAMPLING = 1e-5  # seconds for each shot, over all calls of a usual `reduce`


def _function(key: str, value: Any) -> UserFunction:
    if isinstance(value, list):
        raise InputError(f"{key} takes one function. Let it return several values in a dict.")
    with located(key):
        return user_function(value)


def _as_given(key: str, value: Any) -> Any:
    if isinstance(value, list | dict):
        raise InputError(f"{key} must be a value, a list of values or a range, not {value!r}.")
    return None if checks.is_null(value) else value


def _assumed_setup(given: Any) -> Setup | None:
    with located("assumed"):
        return None if checks.is_null(given) else stated_setup(given)


def _controllers_as_typed(axes: dict[str, list[Any]]) -> dict[str, Any]:
    typed: dict[str, Any] = dict(axes)
    if "law" in axes:
        typed["law"] = list(map(str, axes["law"]))
    for setup in axes.get("assumed", ()):
        typed["assumed"] = setup and setup_to_dict(setup)
    return typed


def _controllers(key: str, given: Any) -> dict[str, list[Any]]:
    """Make each field of a `Feedback` an axis. The controllers check the values."""
    axes: dict[str, list[Any]] = {}
    with located(key):
        fields.check_keys(given, (field.name for field in dataclasses.fields(Feedback)))
        for name, values in given.items():
            if name == "target":
                axes[name] = fields.directions(name, values)
            elif name == "law":
                axes[name] = methods_axis(LAWS, by_name=True).check(name, values)
            elif name == "assumed":
                axes[name] = [_assumed_setup(values)]
            elif isinstance(values, dict):
                axes[name] = fields.axis(checks.finite)(name, values)
            else:
                check = fields.switch if name == "follow_drive" else _as_given
                axes[name] = fields.axis(check, numeric=False)(name, values)
    return axes


def agree_on_parameters(*methods: Method | None) -> bool:
    pairs = [pair for one in methods if isinstance(one, UserFunction) for pair in one.arguments]
    given = dict(pairs)
    return all(given[name] == value for name, value in pairs)


class SimulatedShots(Section):
    t_max: Positive = Field(description="The length of a shot.")
    dt: Positive | None = Field(None, description="The step. Absent: the limit of short steps.")
    save_every: Count = Field(1, description="The steps between the states that a function sees.")
    shots: Count | None = Field(None, description="Their number. Absent: until the target is met.")


class StatisticStudy(UserCodeStudy, SimulatedStudy):
    """The mean of your own function of simulated shots, or any other reduction of it."""

    point_axes = ("function",)
    function_keys = "function", "reduce", "feedback"
    propagates_fit = False  # each point does that itself
    kind: Literal["statistic"]
    function: Annotated[Any, Checked(_function, FUNCTION_SCHEMA), PlainSerializer(str)] = Field(
        description="Your function, as `FILE.py:NAME`."
    )
    reduce: (
        Annotated[Any, Checked(_function, FUNCTION_SCHEMA, optional=True), PlainSerializer(str)]
        | None
    ) = Field(None, description="A function of all shots' values, in place of their means.")
    simulate: SimulatedShots = Field(description="The shots that it is given.")
    feedback: Annotated[
        Any,
        Checked(_controllers, {"type": "object"}, optional=True),
        PlainSerializer(_controllers_as_typed, when_used="unless-none"),
    ] = Field(None, description="The fields of a `Feedback`. Each but `assumed` may be an axis.")

    @model_validator(mode="before")
    @classmethod
    def _take_parameters_of_the_law(cls, given: Any) -> Any:
        """They may stand beside the law, as they do in a `Feedback`."""
        feedback = given.get("feedback") if isinstance(given, dict) else None
        if not (isinstance(feedback, dict) and "parameters" in feedback):
            return given
        feedback = dict(feedback)
        inner, outer = feedback.pop("parameters"), given.get("parameters") or {}
        if not (isinstance(inner, dict) and isinstance(outer, dict)) or inner.keys() & outer.keys():
            raise InputError("feedback: give parameters as in {gain: [1, 2]}, and each only once.")
        return given | {"feedback": feedback, "parameters": outer | inner}

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.dt and self.simulate.dt:
            raise InputError("dt is given for both the study and simulate. Keep one.")
        if (dt := self.dt or self.simulate.dt) and dt > self.simulate.t_max:
            raise InputError(f"simulate: dt = {dt:g} is longer than t_max. Lower it.")
        if self.simulate.shots and self.simulate.shots < 2 * self.shards:
            raise InputError(
                f"simulate: shots = {self.simulate.shots} give no error. Take at least "
                f"{2 * self.shards}."
            )
        with located("feedback"):
            self.controllers()
        return self

    def controllers(self) -> list[Feedback | None]:
        if self.feedback is None:
            return [None]
        axes = self.feedback | {"law": self.variants("feedback") or ["direct"]}
        made = (Feedback(**dict(zip(axes, one, strict=True))) for one in product(*axes.values()))
        return list(dict.fromkeys(made))

    def function_pairs(self, law: Method) -> list[tuple[UserFunction, UserFunction | None]]:
        """Give the function and `reduce` each combination of parameters that goes with a law's."""
        reduces = self.variants_of(self.reduce) if self.reduce else [None]
        pairs = product(self.variants_of(self.function), reduces)
        return [pair for pair in pairs if agree_on_parameters(*pair, law)]

    def count_values(self, axis: str) -> int:
        return sum(len(self.function_pairs(law)) for law in self.variants("feedback") or ["direct"])

    def labels_of(self, feedback: Feedback | None) -> dict[str, Any]:
        """Give a column for each field of the controller that is swept."""
        labels = {}
        for key, values in (self.feedback or {}).items():
            value = getattr(feedback, "target_label" if key == "target" else key)
            value = label_of(value) if key == "law" else value
            if len(values) > 1:
                labels[f"feedback.{key}"] = math.inf if value is None else value
        return labels

    def count_points(self) -> int:
        axes = [values for key, values in (self.feedback or {}).items() if key != "law"]
        return super().count_points() * math.prod(map(len, axes))

    def count_rows(self) -> int:
        return 100 * self.count_points()

    def how_to_save_work(self) -> str:
        if self.simulate.shots:
            return "take fewer or shorter shots"
        return (
            f"raise target_stderr from {self.target_stderr:g}, which is in the unit of the "
            "function's values, or give simulate a number of shots"
        )

    def tables(self) -> list[str]:
        return ["statistic"]

    def drawn_axes(self) -> dict[str, list[Any]]:
        controls = {f"feedback.{key}": values for key, values in (self.feedback or {}).items()}
        return super().drawn_axes() | controls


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
    traits = point.function.traits
    dt = point.first_step(task)
    batch = point.batch(task, dt)
    shots = point.shard_shots(task) or max(traits.variance / task.shard_target**2, batch, 256)
    samples = point.samples(dt)
    substeps = point.substeps(task, dt, (shots * task.shards) ** -0.5)
    shots *= 2 if point.nearby else 1
    lanes = shots * max(kernels.WIDTH / batch, 1)
    steps = lanes * samples * point.save_every * substeps * (3 if point.feedback else 1)
    seconds = costs.simulation_seconds(task.setup, steps, lanes * samples)
    if point.feedback and point.feedback.function:
        bins = shots * point.t_max / point.feedback.delta_t
        seconds = max(seconds, bins * point.feedback.function.traits.nanoseconds * costs.NANOSECOND)
    in_function = shots * samples * traits.nanoseconds * costs.NANOSECOND
    if point.reduce:  # it keeps its shots' values, and so runs by itself
        return Work(point, 0.0, None, seconds + in_function + shots * _RESAMPLING, 1200)
    return Work(point, seconds, None, in_function, 200)


def _nearby_setups(fitted: FittedSetup | None, case: Case) -> tuple[Nearby, ...]:
    """List the sigma points, and a second value for what the record did not determine."""
    if not fitted:
        return ()
    named = [("", moved) for pair in fitted.sigma_points(case) for moved in pair]
    named += [(other.name, other.case) for other in fitted.alternatives(case) if other.case]
    return tuple(Nearby(name, moved.setup, moved.initial) for name, moved in named)


def plan(study: StatisticStudy, seed: int) -> Iterator[Job]:
    fitted = study.fitted_setup()
    for case, task, bare, place in conditions(study, seed):
        point = replace(bare, nearby=_nearby_setups(fitted, case))
        pairs = study.function_pairs(point.feedback.law if point.feedback else "")
        with place():
            points = [_work(task, replace(point, function=f, reduce=reduce)) for f, reduce in pairs]
        for block in blocks_by_code(points, "function", study.points_per_job):
            yield from shard_jobs(case, task, block, study.function.label)
