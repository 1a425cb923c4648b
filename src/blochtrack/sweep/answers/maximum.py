"""The joint maximum of F over a design's parameters, with an interval for each."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.theory.exact.fidelity import ERROR
from blochtrack.sweep.answers.axes import Axis, Setting, value_of, with_value
from blochtrack.sweep.answers.curve import Value
from blochtrack.sweep.answers.grid import grid_intervals, headroom
from blochtrack.sweep.answers.intervals import Interval
from blochtrack.sweep.answers.scores import SHARP, Best, best_along, best_point, exact_value
from blochtrack.sweep.answers.search import TrustRegionSearch
from blochtrack.sweep.answers.variants import PREFIX


class Maximum(NamedTuple):
    best: Best
    intervals: dict[str, Interval]  # by the parameter
    row: pd.Series  # of the design, or else the best one
    headroom: float  # how far the true maximum may lie above `best`, besides the noise

    def may_reach(self, other: "Maximum") -> bool:
        return self.best.value.may_reach(other.best.value, self.headroom)


def widen(interval: Interval, *others: Interval) -> Interval:
    """Widen an interval to hold its best value and the others. An open end stays open."""
    low = float(np.min([interval.best, interval.low, *(other.low for other in others)]))
    high = float(np.max([interval.best, interval.high, *(other.high for other in others)]))
    return interval._replace(low=low, high=high, at_edge=math.isnan(low + high))


def _with_least_width(axis: Axis, interval: Interval) -> Interval:
    low = 0.0 if axis.has_floor and math.isnan(interval.low) else interval.low
    least = SHARP * min(abs(interval.best), axis.grid[-1] - axis.grid[0])  # as in `best_along`
    interval = interval._replace(low=low, is_tried=True)
    return widen(interval, Interval(interval.best, interval.best - least, interval.best + least))


def _at_setting(point: Any, axes: list[Axis], setting: Setting) -> Any:
    for axis, value in zip(axes, setting, strict=True):
        point = with_value(point, axis.name, value)
    return point


def _retrace(
    search: TrustRegionSearch, tolerance: float, look_up: Callable[[Setting], Value | None]
) -> list[Setting]:
    """Run a search as far as the values are known, and give the settings that it then needs."""
    for settings in search.steps(tolerance):
        values = {setting: look_up(setting) for setting in settings}
        search.tried |= {setting: value for setting, value in values.items() if value}
        if missing := [setting for setting, value in values.items() if not value]:
            return missing
    return []


def _maximise_jointly(
    rows: pd.DataFrame,
    axes: list[Axis],
    tolerance: float | None,
    exact: Callable[[Any], float] | None,
) -> Maximum:
    settings = [tuple(value_of(point, axis.name) for axis in axes) for point in rows["point"]]
    numbers = {setting: number for number, setting in enumerate(settings)}
    values = dict(zip(settings, rows["value"], strict=True))
    grid = {setting: values[setting] for setting in product(*(axis.grid for axis in axes))}
    intervals = grid_intervals(axes, grid)
    setting = tuple(interval.best for interval in intervals)
    top = rows.iloc[numbers[setting]]
    is_exact = exact is not None and rows["fidelity_exact"].notna().all()

    def look_up(setting: Setting) -> Value | None:
        known = exact(_at_setting(top["point"], axes, setting)) if exact and is_exact else math.nan
        if not math.isnan(known):
            return exact_value(known)
        return values.get(setting)

    missing = []
    room = headroom(axes, np.reshape([v.mean for v in grid.values()], [len(a.grid) for a in axes]))
    if tolerance or is_exact:  # exact values cost next to nothing
        search = TrustRegionSearch(axes, grid, ERROR if is_exact else max(top["stderr"], ERROR))
        missing = _retrace(search, min(tolerance or 1, SHARP if is_exact else 1), look_up)
        if tolerance and not missing and search.best not in numbers:
            missing = [search.best]
        elif tolerance and not missing:
            setting = search.best
        if search.intervals:  # the grid may close an end that the profile leaves open
            room = search.tried[search.best].mean - values[setting].mean
            intervals = [
                new._replace(
                    low=old.low if math.isnan(new.low) and old.low < new.best else new.low,
                    high=old.high if math.isnan(new.high) and old.high > new.best else new.high,
                )
                for new, old in zip(search.intervals, intervals, strict=True)
            ]
    wanted = [_at_setting(top["point"], axes, one) for one in missing] if tolerance else []
    named = {
        axis.name: _with_least_width(axis, interval)._replace(best=float(value))
        for axis, interval, value in zip(axes, intervals, setting, strict=True)
    }
    if tolerance:  # else the caller may choose a better design from the grid
        named = {name: widen(interval) for name, interval in named.items()}
    best = best_point(rows.iloc[[numbers[setting]]])._replace(wanted=wanted)
    return Maximum(best, named, rows.iloc[numbers[setting]], room)


def joint_maximum(
    rows: pd.DataFrame,
    grid: dict[str, list[float]],
    tolerance: float | None,
    exact: Callable[[Any], float] | None = None,
) -> Maximum:
    """Find the top of rows that differ only in the parameters of a grid, and hold all its points.

    One built-in parameter is interpolated. Otherwise the design is one of the rows, and with a
    `tolerance`, the search for it asks for further points.
    The tolerance is a relative half-width. `exact` gives a point's exact F, or else NaN.
    """
    if not grid:
        return Maximum(best_point(rows), {}, rows.loc[rows["score"].idxmax()], 0)
    axes = [Axis(name, values) for name, values in grid.items() if len(set(values)) > 1]
    intervals = {name: Interval(values[0]) for name, values in grid.items()}
    if len(axes) > 1 or any(axis.name.startswith(PREFIX) for axis in axes):
        maximum = _maximise_jointly(rows, axes, tolerance, exact)
        return maximum._replace(intervals=intervals | maximum.intervals)
    name = axes[0].name if axes else next(iter(grid))
    best = best_along(rows, name, tolerance, exact)
    top = rows.loc[rows["score"].idxmax()]
    room = math.inf if best.interval.is_coarse else 0
    return Maximum(best, intervals | {name: best.interval}, top, room)
