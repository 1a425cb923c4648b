"""Finding the value of an axis at which a study's best design reaches a fidelity."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from blochtrack.qubit.config.setups import Case, describe, make_case
from blochtrack.support.errors import located
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.axes import value_of, with_value
from blochtrack.sweep.answers.curve import Curve, Z
from blochtrack.sweep.answers.designs import choices, score_case
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.intervals import Interval, crossing, further_points, middles, peak
from blochtrack.sweep.answers.merging import MeasuredCase, Results, Row
from blochtrack.sweep.answers.scores import Choice, ScoredCase, exact_value
from blochtrack.sweep.answers.variants import PREFIX, parameters_of
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.beliefs import ASSUMED, assumes
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.config.user_functions import UserCodeStudy, label_of
from blochtrack.sweep.further.parts import measure, solutions
from blochtrack.sweep.further.propagation import of_best_row
from blochtrack.sweep.kinds.feedback.plan import CONDITIONS

_TOLERANCE = 0.002  # unless the study has a `refine`
_MOST_ROUNDS = 20
_FEWEST = 5  # values that are tried, before the range is said to hold no solution


def _select_points(case: MeasuredCase, chosen: list[int]) -> MeasuredCase:
    columns = {key: values[chosen] for key, values in case.columns.items()}
    return case._replace(points=[case.points[i] for i in chosen], columns=columns)


def _split_along(cases: list[MeasuredCase], axis: str) -> dict[float, MeasuredCase]:
    """Sort the planned points by their value on the axis."""
    if axis in cases[0].labels:
        return {case.labels[axis]: case for case in cases}
    [case] = cases
    by_value: dict[float, list[int]] = {}
    for i, point in enumerate(case.points):
        if (value := value_of(point, axis)) is not None:
            by_value.setdefault(float(value), []).append(i)
    return {value: _select_points(case, chosen) for value, chosen in by_value.items()}


def _conditions(choice: Choice, axis: str) -> str:
    others = {*CONDITIONS, "latency", *(choice.belief.labels() if choice.belief else ())} - {axis}
    return json.dumps({key: value for key, value in choice.labels.items() if key in others})


def _mirror(curve: Curve, level: float, sign: int) -> Curve:
    """Give the curve, or its mirror image about the level if `sign` is -1."""
    return curve._replace(y=level + sign * (curve.y - level), shared=sign * curve.shared)


def _level_crossings(curve: Curve, level: float, error: float) -> list[Interval]:
    """Locate where a curve passes a level, and where it clearly comes back if it does.

    `error` is common to the whole curve, and so acts as an error of the level.
    """
    uncertain = exact_value(level)._replace(independent=max(error, exact_value(level).independent))
    curve = _mirror(curve, level, 1 if curve.y[0] >= level else -1)
    if curve.y[turn := int(curve.y.argmin())] >= level:
        return []
    intervals = [crossing(curve.part(slice(0, turn + 1)), uncertain)]
    rest = _mirror(curve.part(slice(turn, None)), level, -1)
    if (rest.y + Z * rest.errors()).min() < level:
        back = rest.part(slice(0, int(rest.y.argmin()) + 1))
        intervals.append(crossing(back, uncertain))
    return intervals


def _next_values(curve: Curve, level: float, error: float, tolerance: float) -> list[float]:
    """Choose the next values. Where none has reached the level, a maximum between them may."""
    if crossings := _level_crossings(curve, level, error):
        return sorted({x for one in crossings for x in further_points(curve.x, one, tolerance)})
    if len(curve.x) < _FEWEST:
        return middles(curve.x)
    top = peak(curve, is_fraction=bool(curve.x[0] < 0))
    may_reach = top.interval.is_coarse or top.value.mean + top.error > level
    is_hopeful = curve.y[0] < level and may_reach
    return further_points(curve.x, top.interval, tolerance) if is_hopeful else []


@dataclass
class _Line:
    """The best design at each value of the axis, under one set of the other conditions."""

    study: StationaryStudy
    cache: PointCache
    axis: str
    level: float  # the F that is asked for
    case: Case
    like: MeasuredCase  # a planned case, whose task further values copy
    points: list[Any]  # the designs to try at a further value
    choices: dict[float, Choice] = field(default_factory=dict)
    planned: list[Any] = field(default_factory=list)  # the points at all planned values
    fit: FitError = field(default_factory=FitError)  # at the solution

    def _believing(self, case: Case, values: dict[str, float]) -> list[Any]:
        """Give the points with their belief made anew for a case, and with further values."""
        if not assumes(self.study):
            return self.points
        belief = self.study.make_belief(case, dict(self.points[0].belief.values) | values)
        return [replace(point, belief=belief) for point in self.points]

    def _measure(self, value: float) -> tuple[Case, ScoredCase]:
        labels, task = self.like.labels, self.like.task
        case = self.case
        points = self.points
        if self.axis in labels:
            fitted = self.study.fitted_setup()
            changes = self.case.changes | {self.axis: value}
            with located(f"solve: at {describe({self.axis: value})}"):
                case = make_case(self.study.full_setup(), changes.pop("eta"), changes)
            labels = labels | (fitted.without_unknown_eta(case) if fitted else case).labels
            task = replace(task, setup=case.setup, initial=case.initial)
            points = self._believing(case, {})
        elif self.axis.startswith(ASSUMED):
            points = self._believing(self.case, {self.axis.removeprefix(ASSUMED): value})
        else:
            points = [with_value(point, self.axis, value) for point in points]
        measured = MeasuredCase(labels, task, points, measure(self.study, self.cache, task, points))
        return case, score_case(self.study, measured)

    def add(self, value: float) -> None:
        [self.choices[value]] = choices(self.study, self._measure(value)[1])

    def _fit_error_at(self, value: float) -> FitError:
        case, scored = self._measure(value)
        return of_best_row(self.study, self.cache, case, scored.task, scored.rows)

    def _value_near(self, interval: Interval) -> float:
        """Give the solution, or without one the value that comes nearest."""
        if math.isnan(interval.best):
            return min(
                self.choices, key=lambda x: abs(self.choices[x].best.value.mean - self.level)
            )
        return float(f"{interval.best:.6g}")

    def _search(self, tolerance: float) -> list[Interval]:
        error = self.fit.answer or 0.0
        for _ in range(_MOST_ROUNDS):
            if not (further := _next_values(self._curve(), self.level, error, tolerance)):
                break
            for value in further:
                self.add(value)
        return _level_crossings(self._curve(), self.level, error) or [Interval(math.nan)]

    def _curve(self) -> Curve:
        return Curve.of(np.array(list(self.choices)), [c.best.value for c in self.choices.values()])

    def _with_parameters(self, study: UserCodeStudy, design: Row, at: float) -> Row:
        """Split the name of a user's function into its label and its parameters."""
        [key] = study.function_keys
        is_moved = self.axis.startswith(PREFIX)
        points = [with_value(p, self.axis, at) if is_moved else p for p in self.points]
        methods = [getattr(point, key) for point in [*points, *self.planned]]
        method = next(method for method in methods if str(method) == design[key])
        columns = {k: v for k, v in parameters_of(study, method).items() if k != self.axis}
        return {key: label_of(method)} | columns | {k: v for k, v in design.items() if k != key}

    def solve(self, tolerance: float) -> list[Row]:
        """Give a row for each passage through the level, or one that says there is none."""
        intervals = self._search(tolerance)
        if self.study.fitted_setup():
            errors = [self._fit_error_at(self._value_near(one)) for one in intervals]
            self.fit = max(errors, key=lambda error: error.answer or 0)
            intervals = self._search(tolerance)
        starts_below = bool(self._curve().y[0] < self.level)
        is_dip = len(intervals) == 2 and not starts_below
        return [
            self._row(interval) | {"rises": starts_below == (n == 0), "is_dip": is_dip}
            for n, interval in enumerate(intervals)
        ]

    def _row(self, interval: Interval) -> Row:
        first = next(iter(self.choices.values()))
        if (at := self._value_near(interval)) not in self.choices:
            self.add(at)
        choice = self.choices[at]
        labels = {
            key: value
            for key, value in first.labels.items()
            if key != self.axis and len({repr(c.labels[key]) for c in self.choices.values()}) == 1
        }
        numbers = {"value": interval.best, "low": interval.low, "high": interval.high}
        reached = {"at": at, "fidelity": choice.best.value.mean, "error": choice.best.error}
        design = {key: value for key, value in choice.design.items() if key != self.axis}
        if isinstance(self.study, UserCodeStudy):
            design = self._with_parameters(self.study, design, at)
        grid = {"tried": len(self.choices), "at_edge": choice.at_edge, "fit": self.fit}
        grid["name"] = choice.name if choice.name != choice.design.get("algorithm") else None
        return {"labels": labels, "numbers": numbers, "design": design} | reached | grid


def solve(
    study: StationaryStudy, cache: PointCache, cases: list[Case], measured: list[MeasuredCase]
) -> list[Row]:
    """Give the rows for each set of conditions, from cases that differ only in the axis."""
    assert study.solve
    axis, level = study.solve["for"], study.solve["fidelity"]
    lines: dict[str, _Line] = {}
    plain = study.model_copy(update={"refine": None})
    for value, case in _split_along(measured, axis).items():
        scores = score_case(plain, case)
        for choice in choices(plain, scores):
            if (key := _conditions(choice, axis)) not in lines:
                rows = scores.rows
                for name, condition in json.loads(key).items():
                    rows = rows[rows[name] == condition]
                points = [p for p in rows["point"] if getattr(p, "belief", None) == choice.belief]
                lines[key] = _Line(plain, cache, axis, level, cases[0], case, points)
            lines[key].choices[value] = choice
            lines[key].planned += case.points
    return [row for line in lines.values() for row in line.solve(study.refine or _TOLERANCE)]


def _in_words(study: StationaryStudy, row: Row) -> str:
    assert study.solve
    axis, level = study.solve["for"], study.solve["fidelity"]
    unit = study.time_unit
    interval = Interval(*row["numbers"].values())
    fit = FitError(*row["fit"])
    shown = {k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in row["design"].items()}
    design = describe(shown | ({"algorithm": row["name"]} if row["name"] else {}), unit)
    if math.isnan(interval.best):
        side = "below" if row["rises"] else "above"
        words = (
            f"the best design stays {side} F = {level:g} at all {row['tried']} values of {axis} "
            f"that were tried. The nearest of those is {describe({axis: row['at']}, unit)}, "
            f"where {design} gives F = "
            f"{fit.with_error(row['fidelity'], row['error'])}."
        )
    else:
        span = sentences.interval_in_words(axis, interval, unit) or "anywhere in its range"
        setting = sentences.setting(axis, interval, unit)
        words = f"F = {level:g} needs {setting} or {'more' if row['rises'] else 'less'}"
        if row["is_dip"]:
            words = f"F {'rises above' if row['rises'] else 'falls below'} {level:g} at {setting}"
        span += ", with the errors of the setup's fit" if fit.answer else ""
        words += f" (95 % {span}). There the best design is {design}."
    if row["at_edge"]:
        words += (
            f" A better {' or '.join(row['at_edge'])} may lie beyond the grid and change this "
            "answer, so widen the grid."
        )
    return sentences.opening(row["labels"], unit, words + fit.warning)


def solution_table(study: StationaryStudy, results: Results) -> pd.DataFrame:
    return pd.DataFrame(
        row["labels"]
        | row["numbers"]
        | row["design"]
        | {"at_edge": bool(row["at_edge"]), "answer": _in_words(study, row)}
        for row in solutions(results)
    )
