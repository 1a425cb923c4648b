"""The answers of a study with `assumed`: one for each belief, and how wrong each value may be.

A belief is a condition, as a latency is, so the kind chooses a design for each by itself. A
tolerance is that of the design which is best when it is *informed*, that is, when all it believes
is true. That design is not retuned, since nobody retunes for an error that they do not know of.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.config.setups import Case, describe
from blochtrack.support import wording
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.curve import Curve, Value, Z
from blochtrack.sweep.answers.intervals import Interval, crossing, further_points
from blochtrack.sweep.answers.merging import Row
from blochtrack.sweep.answers.scores import Choice, ScoredCase, best_point, interval_columns
from blochtrack.sweep.config.beliefs import ASSUMED, Belief, BeliefStudy, Labels

_METHOD = "algorithm", "law", "estimator"  # the columns that tell a choice's summary rows apart
_SIDES = {-1: "lowest", 1: "highest"}


def _true_labels(study: BeliefStudy, case: ScoredCase) -> Labels:
    return study.true_labels(Case(case.labels, case.task.setup, case.task.initial))


def with_beliefs(study: BeliefStudy, case: ScoredCase) -> ScoredCase:
    """Add the columns of `assumed` after the case's, and each row's loss through its belief."""
    truth = _true_labels(study, case)
    rows = case.rows.copy()
    beliefs = [point.belief for point in rows["point"]]
    labels = [truth | belief.labels() for belief in beliefs]
    for place, column in enumerate(truth, len(case.labels)):
        rows.insert(place, column, [cells[column] for cells in labels])
    designs = [replace(point, belief=None) for point in rows["point"]]
    informed = {
        design: score
        for design, belief, score in zip(designs, beliefs, rows["score"], strict=True)
        if not belief.wrong_labels(truth)
    }
    loss = np.array([informed.get(design, math.nan) for design in designs]) - rows["score"]
    rows.insert(rows.columns.get_loc("refined"), "loss_to_informed", loss)
    return case._replace(rows=rows)


def tabled_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the table to the beliefs that were listed, and to what `refine` added."""
    return rows[rows["refined"] | np.array([point.belief.is_listed for point in rows["point"]])]


@dataclass(frozen=True)
class _Side:
    """The values on one side of the truth, by their squared distance from it.

    F has its maximum at or near the truth, so it is nearly linear in that square. The distance is
    that of the logarithms where they exist, and that of the rates where a time is infinite.
    """

    truth: float
    sign: int
    listed: tuple[float, ...]  # on both sides

    def _scale(self) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Give a rising function of the value, and its inverse."""
        values = self.truth, *self.listed
        if math.inf in values:
            return (lambda x: -1 / x), (lambda y: -1 / y if y < 0 else math.inf)
        return (np.log, np.exp) if min(values) > 0 else (float, float)

    def square(self, value: float) -> float:
        forward, _ = self._scale()
        return float(forward(value) - forward(self.truth)) ** 2

    def value(self, square: float) -> float:
        if math.isnan(square):
            return math.nan
        forward, back = self._scale()
        return float(f"{back(forward(self.truth) + self.sign * math.sqrt(square)):.12g}")


class Limit(NamedTuple):
    """Where F has lost `tolerated_loss` on one side. It is NaN if no value there was tried."""

    interval: Interval
    further: list[float]  # the values that would narrow it


def _until_it_recovers(curve: Curve, level: Value) -> Curve:
    """Cut a curve where it comes back above a level, as F does at an alias or after a full turn."""
    above = curve.less(level)
    has_fallen = np.maximum.accumulate(above.y < -Z * above.errors())
    recovered = np.flatnonzero(has_fallen & (above.y >= 0))
    return curve.part(slice(0, recovered[0])) if len(recovered) else curve


def _find_limit(study: BeliefStudy, side: _Side, line: dict[float, Value]) -> Limit:
    """Find the limit from F at each value of one name, which include the true one."""
    values = [x for x in line if x == side.truth or (x > side.truth) == (side.sign > 0)]
    if len(values) == 1:
        return Limit(Interval(math.nan), [])
    informed = line[side.truth]
    level = informed._replace(mean=informed.mean - study.tolerated_loss)
    curve = Curve.of(np.array([side.square(x) for x in values]), [line[x] for x in values])
    curve = _until_it_recovers(curve, level)
    squares = crossing(curve, level)
    further = further_points(curve.x, squares, 2 * study.refine) if study.refine else []
    low, high = (side.value(squares.low), side.value(squares.high))[:: side.sign]
    interval = squares._replace(best=side.value(squares.best), low=low, high=high)
    return Limit(interval, [float(f"{side.value(square):.6g}") for square in further])


def _limit_in_words(column: str, sign: int, limit: Interval, truth: float, unit: str | None) -> str:
    direction, beyond = ("up", "higher") if sign > 0 else ("down", "lower")
    if math.isnan(limit.best):
        return f"{direction} by an unknown amount, as no {beyond} value is listed"
    if limit.at_edge:
        sure = limit.low if sign > 0 else limit.high
        if math.isnan(sure) or math.isclose(sure, truth):
            return f"the errors are too large to tell how far {direction}"
        if math.isinf(sure):
            return "up without a limit"
        least = wording.with_unit(f"{sure:.6g}", column, unit)
        return f"{direction} to {least} at least, with no limit found in the grid"
    if math.isinf(limit.high):
        limit = limit._replace(high=math.nan)
    span = sentences.interval_in_words(column, limit, unit)
    if limit.is_coarse or math.isnan(limit.low + limit.high):
        return f"{direction} to a value {span} (95 %; refine the grid to narrow that)"
    best = wording.with_unit(sentences.format_best(limit), column, unit)
    return f"{direction} to {best} (95 % {span})"


class Tolerance(NamedTuple):
    """How far off each value may be for one design."""

    columns: Row
    words: str
    wanted: list[Any]


class _Tolerances:
    """Finds the tolerances of the designs of one case."""

    def __init__(self, study: BeliefStudy, case: ScoredCase) -> None:
        self.study = study
        self.case = case
        self.truth = _true_labels(study, case)
        self.lines: dict[Any, dict[Belief, Value]] = {}  # by the design
        for point, value in zip(case.rows["point"], case.rows["value"], strict=True):
            self.lines.setdefault(replace(point, belief=None), {})[point.belief] = value
        planned = case.rows["point"][~case.rows["refined"]]
        self.planned = list(dict.fromkeys(point.belief for point in planned))

    def _along(self, column: str, beliefs: Iterable[Belief]) -> dict[float, Belief]:
        """Select the beliefs that are wrong in this one number, by its value."""
        along = {}
        for belief in beliefs:
            if list(wrong := belief.wrong_labels(self.truth)) == [column]:
                along[float(wrong[column])] = belief
        return along

    def _belief_at(self, like: Belief, column: str, value: float) -> Belief:
        values = dict(like.values) | {column.removeprefix(ASSUMED): value}
        case = self.study.find_case(self.case.labels, self.case.task.setup)
        return self.study.make_belief(case, values, is_listed=False)

    def of_design(self, informed: pd.Series, is_refined: bool) -> Tolerance:
        """Give those of an informed row. If it `is_refined`, further points are asked for."""
        point = informed["point"]
        known = self.lines[replace(point, belief=None)]
        unit = self.study.time_unit
        columns: Row = {"informed_fidelity": informed["score"]}
        words = ""
        wanted: list[Belief] = []
        for column, truth in self.truth.items():
            name = column.removeprefix(ASSUMED)
            columns[f"true.{name}"] = truth
            if isinstance(truth, str):
                words += f" For a tolerance of {name}, assume a component or an angle of it."
                continue
            if math.isnan(truth):
                words += f" {name} has no single true value here, and so no tolerance."
                continue
            planned = self._along(column, self.planned)
            line = {x: known[belief] for x, belief in self._along(column, known).items()}
            line[truth] = informed["value"]
            missing = [replace(one, is_listed=False) for x, one in planned.items() if x not in line]
            wanted += missing
            parts = []
            for sign, side in _SIDES.items():
                limit = _find_limit(self.study, _Side(truth, sign, tuple(planned)), line)
                columns |= interval_columns(f"{side}_{column}", limit.interval)
                if math.isfinite(truth) or sign < 0:
                    parts.append(_limit_in_words(column, sign, limit.interval, truth, unit))
                for value in limit.further if is_refined and not missing else ():
                    wanted.append(self._belief_at(next(iter(planned.values())), column, value))
            true = wording.with_unit(f"{truth:.6g}", column, unit)
            words += f" {column} may go from the true {true} {', and '.join(parts)}."
        return Tolerance(columns, words, [replace(point, belief=belief) for belief in wanted])


def _matching(rows: pd.DataFrame, cells: Row) -> pd.DataFrame:
    for column, value in cells.items():
        if column in rows and not pd.isna(value):
            rows = rows[rows[column] == value]
    return rows


def _past_the_grid(settings: Row, rows: pd.DataFrame) -> str:
    """Name the tuned axes on which the best design has the first or the last value."""
    at_edge = []
    for key, best in settings.items():
        values = pd.to_numeric(rows[key], errors="coerce").dropna()
        if key != "delta_t" and values.nunique() > 1 and best in (values.min(), values.max()):
            at_edge.append(key)
    if not at_edge:
        return ""
    return f"A better {' or '.join(at_edge)} may lie beyond the grid, so widen that. "


def _with_tolerance(
    choice: Choice, informed: pd.DataFrame, tolerances: _Tolerances, is_refined: bool
) -> Choice:
    """Add each method's limits to its row of the summary, and the best one's to the answer."""
    study = tolerances.study
    conditions = {k: v for k, v in choice.labels.items() if not k.startswith(ASSUMED)}
    informed = _matching(informed, conditions)
    top = informed.loc[informed["score"].idxmax()]
    tolerance = tolerances.of_design(top, is_refined)
    settings = {key: top[key] for key in choice.design if key not in _METHOD}
    names = [top[key] for key in _METHOD if key in choice.design]
    names = [sentences.name_in_words(name, tolerances.case.task.setup, informed) for name in names]
    method = " on ".join(name for name in names if name != "signal")
    design = f"{method} at {describe(settings, study.time_unit)}".removesuffix(" at ")
    reached = sentences.fidelity(best_point(informed), top["fit"])
    words = (
        f"if it knows the true setup, {design} has {reached}. {_past_the_grid(settings, informed)}"
        f"It stays within {study.tolerated_loss:g} of that while one value at a time is off as "
        "follows."
    ) + tolerance.words
    summary = []
    for row in choice.summary:
        rows = _matching(informed, {key: row[key] for key in _METHOD if key in row})
        columns: Row = dict.fromkeys(tolerance.columns, math.nan)
        if len(rows):
            columns = tolerances.of_design(rows.loc[rows["score"].idxmax()], False).columns
        columns["tolerance"] = sentences.opening(conditions, study.time_unit, words)
        summary.append(row | columns | {"answer": f"{row['answer']} I{words[1:]}"})
    return choice._replace(summary=summary, wanted=[*choice.wanted, *tolerance.wanted])


def choices_by_belief(
    study: BeliefStudy, case: ScoredCase, choose: Callable[[Any, ScoredCase], Iterable[Choice]]
) -> list[Choice]:
    """Let the kind `choose` under each listed belief, and add the tolerances."""
    tolerances = _Tolerances(study, case)
    truth = tolerances.truth
    places: dict[Belief, list[int]] = {}
    for place, point in enumerate(case.rows["point"]):
        places.setdefault(point.belief, []).append(place)

    def choose_under(belief: Belief) -> list[Choice]:
        rows = case.rows.iloc[places[belief]]
        chosen = choose(study, ScoredCase(case.labels | belief.labels(), case.task, rows))
        return [
            one._replace(belief=belief, summary=[case.labels | truth | row for row in one.summary])
            for one in chosen
        ]

    choices = [one for belief in places if belief.is_listed for one in choose_under(belief)]
    right = next((belief for belief in places if not belief.wrong_labels(truth)), None)
    if not right:  # `solve` tries one belief at a time
        return choices
    tuning = [point for one in choose_under(right) for point in one.wanted] if study.refine else []
    is_tuned = set(tuning) <= set(case.rows["point"])
    informed = case.rows.iloc[places[right]]
    choices = [_with_tolerance(one, informed, tolerances, is_tuned) for one in choices]
    return choices if is_tuned else [one._replace(wanted=tuning) for one in choices]
