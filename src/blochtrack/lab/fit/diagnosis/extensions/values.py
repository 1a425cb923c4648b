"""Another value for a parameter that is held: at its default, or as the guess states it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.candidates import (
    FIRST_PROBABILITY,
    TURNS,
    needed_gain,
    step_from_zero,
)
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.score_tests import ScoreStatistic
from blochtrack.lab.fit.estimation.significance import DECISIVE
from blochtrack.lab.fit.estimation.terms import Posed
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.support.errors import InputError

_IMPURE = 0.5  # the eta of a probe
_APART = 0.5  # the factor by which a probe lowers one of the etas that are shared


class Step(NamedTuple):
    """The probe of a parameter."""

    row: Parameter


def _shared_etas(problem: Problem) -> Parameters:
    """List the etas that share one value only because the guess states none."""
    is_shared = any(row.is_common for row in problem.freed.where("eta"))
    return problem.table.separate.where("eta") if is_shared else Parameters()


def _step_from_default(problem: Problem, model: Model, row: Parameter) -> Model:
    """Step away from a symmetry, or from an eta of 1, whose pure states mislead the score."""
    if row.key in TURNS:
        return step_from_zero(model, row, problem.free)
    probe = model.with_values(
        {row: _APART * model.value(row) if _shared_etas(problem) else _IMPURE}
    )
    for k in row.indices:  # the noise of fluorescence keeps its raw size
        factor = math.sqrt(model.setup.tau_meas[k] / probe.setup.tau_meas[k])
        if problem.free.where("gain", k):
            probe = probe.with_quadrature(k, gain=factor * model.quadratures[k].gain)
    return probe


def probes(problem: Problem, model: Model, held: Parameters) -> dict[Any, Model]:
    """Give the probes of the held parameters that need one."""
    rows = [row for row in held.among(problem.optional) if row.key in TURNS]
    rows += [row for row in held.where("eta") if model.value(row) == 1]
    steps = {}
    for row in *rows, *_shared_etas(problem):
        with suppress(InputError):
            steps[Step(row)] = _step_from_default(problem, model, row)
    return steps


def _start(row: Parameter, steps: bool, duration: float, problem: Problem, model: Model) -> Posed:
    """Free a parameter. A rate of 0 starts from one event in that duration."""
    if steps:
        model = _step_from_default(problem, model, row)
    elif math.isinf(model.value(row)):
        model = model.with_values({row: duration})
    elif row.part == "labels" and not model.value(row):
        model = model.with_values({row: FIRST_PROBABILITY})
    if row in (etas := _shared_etas(problem)):
        free = problem.free.without(problem.free.where("eta"))
        optional = problem.table.among([*problem.optional.apart_from(etas), *etas])
        return replace(problem, free=free, optional=optional).freeing(etas), model
    if row in problem.optional:
        return problem.freeing([row]), model
    rows = problem.stated().where("initial") if row.key == "initial" else [row]
    doubted = problem.table.among([*problem.doubted, *rows])
    return replace(problem, doubted=doubted).freeing(rows), model


def propose(
    problem: Problem, statistics: Mapping[Any, ScoreStatistic], count: int
) -> Iterator[Extension]:
    """Propose each parameter whose score or whose probe promises enough, on so many samples."""
    rows = [key.row if isinstance(key, Step) else key for key in statistics]
    for row in (row for row in dict.fromkeys(rows) if isinstance(row, Parameter)):
        step = statistics.get(Step(row))
        statistic = statistics.get(row) or statistics[Step(row)]
        is_shared = row not in statistics
        needed = DECISIVE if is_shared else max(needed_gain(problem, row, statistic), 0)
        gain = max(statistic.gain, step.gain if step else 0)
        if gain <= needed:
            continue
        steps = bool(step and (step.gain > statistic.gain or row.key == "eta"))
        start = partial(_start, row, steps, count * problem.record.dt)
        remedy = Remedy("that value", {"free": [row.name]}, start)
        code = seen = ""
        if not (is_shared or row in problem.optional):
            code = "contradicted"
        elif row.key == "rabi" and not (problem.is_driven or problem.is_qnd):
            code = "contradicted"
            seen = f"The guess has no drive, and the record asks for {row.name}."
            remedy = remedy._replace(cause="that drive")
        promise = (gain - needed) / count
        yield Extension(code, seen, "", promise, 0, (remedy,), subject=row.name, needed=needed)


def untested(statistics: Mapping[Any, ScoreStatistic]) -> list[Parameter]:
    """List the held parameters that the record says too little of."""
    rows = []
    for row in (key for key in statistics if isinstance(key, Parameter)):
        step = statistics.get(Step(row))
        by_score = statistics[row].is_determined and not (step and row.key == "eta")
        if not (by_score or (step and step.is_determined)):
            rows.append(row)
    return rows
