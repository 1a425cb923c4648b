"""A case's rows as what is best known of each F: the exact value, or else the simulated one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.theory.exact.fidelity import ERROR
from blochtrack.sweep.answers.curve import Curve, Value
from blochtrack.sweep.answers.intervals import Interval, further_points, peak
from blochtrack.sweep.answers.merging import MeasuredCase, Row
from blochtrack.sweep.config.beliefs import Belief
from blochtrack.sweep.sampling.moments import GROUPS
from blochtrack.sweep.sampling.task import Task

HELPERS = ["point", "value", "score", "error", "is_informed", "fit"]  # columns that no table keeps
_STEPS = 16  # sources of bias; points with the same step have much the same
_ROUGHNESS = 1e-6  # of the exact values, from one point to the next
SHARP = 0.002  # the relative half-width of the interval that exact values are added for
_MOST_ROUNDS = 12
_CLEARLY = 3  # standard errors


def exact_value(fidelity: float) -> Value:
    return Value(fidelity, np.zeros(GROUPS + _STEPS), _ROUGHNESS)


def with_scores(rows: pd.DataFrame, case: MeasuredCase) -> pd.DataFrame:
    """Add each row's point, its `Value`, that value's mean as `score`, and the error to print."""
    stderr, bias, exact = rows[["stderr", "step_bias", "fidelity_exact"]].to_numpy(float).T
    deviations = case.columns["groups"] - case.columns["groups"].mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(deviations, axis=1)
    steps = pd.factorize(rows["dt"])[0] % _STEPS  # further rows change none of these
    shared = np.c_[
        deviations * (stderr / np.maximum(sizes, 1e-300))[:, None],
        np.eye(_STEPS)[steps] * bias[:, None] / 3,
    ]
    values = [
        Value(mean, noise, error / 20 + 1e-9) if math.isnan(known) else exact_value(known)
        for mean, noise, error, known in zip(rows["fidelity"], shared, stderr, exact, strict=True)
    ]
    beliefs = [getattr(point, "belief", None) for point in case.points]
    return rows.assign(
        is_informed=[not belief or belief.setup == case.task.setup for belief in beliefs],
        point=pd.Series(case.points, dtype=object),
        value=pd.Series(values, dtype=object),
        score=[value.mean for value in values],
        error=np.where(np.isnan(exact), stderr + bias, ERROR),
    )


def curve_of(rows: pd.DataFrame, key: str) -> Curve:
    return Curve.of(rows[key].to_numpy(float), list(rows["value"]))


class Best(NamedTuple):
    """The top of a curve."""

    interval: Interval
    value: Value
    stderr: float  # with that of interpolating
    error: float  # to print: it includes the bound on the step's bias
    wanted: list[Any]  # the points that would refine it

    def beats(self, other: float) -> bool:
        return self.value.mean - other > self.error + (_CLEARLY - 1) * self.stderr


def wanted_points(
    rows: pd.DataFrame, key: str, interval: Interval, tolerance: float | None
) -> list[Any]:
    further = further_points(np.unique(rows[key]), interval, tolerance) if tolerance else []
    return [replace(rows["point"].iloc[0], **{key: value}) for value in further]


def best_point(rows: pd.DataFrame) -> Best:
    """Take the best row as it is."""
    top = rows.loc[rows["score"].idxmax()]
    stderr = top["stderr"] if math.isnan(top["fidelity_exact"]) else ERROR
    return Best(Interval(math.nan), top["value"], stderr, top["error"], [])


def best_along(
    rows: pd.DataFrame,
    key: str,
    tolerance: float | None,
    exact: Callable[[Any], float] | None = None,
) -> Best:
    """Find the top of rows that differ only in `key`. If they are exact, it adds more of those."""
    curve = curve_of(rows, key)
    is_fraction = key == "threshold"
    top = peak(curve, is_fraction)
    if exact and rows["fidelity_exact"].notna().all():
        x, values = list(curve.x), [curve.at(i) for i in range(len(curve.x))]
        for _ in range(_MOST_ROUNDS):
            further = further_points(np.sort(x), top.interval, min(tolerance or 1, SHARP))
            added = [exact(replace(rows["point"].iloc[0], **{key: value})) for value in further]
            if not added or np.isnan(added).any():
                break
            x += further
            values += map(exact_value, added)
            top = peak(Curve.of(np.array(x), values), is_fraction)
        if top.interval.best not in x:
            there = exact(replace(rows["point"].iloc[0], **{key: top.interval.best}))
            top = top if math.isnan(there) else top._replace(value=exact_value(there), error=0.0)
        best, low, high = top.interval[:3]  # the errors of the values need not be quite independent
        low, high = np.minimum(low, best / (1 + SHARP)), np.maximum(high, best * (1 + SHARP))
        interval = top.interval._replace(low=float(low), high=float(high))
        return Best(interval, top.value, ERROR + top.error, ERROR + top.error, [])
    near = rows.iloc[int(np.abs(rows[key] - top.interval.best).to_numpy().argmin())]
    noise = np.linalg.norm(top.value.shared[:GROUPS])
    stderr = math.hypot(noise, top.value.independent, top.error)
    value = top.value._replace(mean=min(top.value.mean, max(rows["length"].max(), near["score"])))
    wanted = wanted_points(rows, key, top.interval, tolerance)
    if tolerance and not wanted and top.error > near["stderr"]:  # so that its F is simulated
        wanted = [replace(near["point"], **{key: float(f"{top.interval.best:.3g}")})]
    return Best(top.interval, value, stderr, stderr + near["step_bias"], wanted)


class Choice(NamedTuple):
    """The best design of a case under one set of conditions, such as a latency."""

    labels: Row  # the case's, and the conditions
    design: Row  # the columns that name it
    best: Best
    summary: list[Row]
    wanted: list[Any]  # the points that would refine its intervals
    at_edge: list[str]  # the axes on which a better design may lie beyond the grid
    belief: Belief | None = None  # a further condition, in a study with `assumed`
    name: str | None = None  # of its algorithm, as a sentence may call it


class ScoredCase(NamedTuple):
    labels: Row
    task: Task
    rows: pd.DataFrame


def interval_columns(name: str, interval: Interval) -> Row:
    return {name: interval.best, f"{name}_low": interval.low, f"{name}_high": interval.high}
