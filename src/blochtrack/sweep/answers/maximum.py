"""The joint maximum of F over a design's parameters, with an interval for each."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.theory.exact.fidelity import ERROR
from blochtrack.sweep.answers.axes import Axis, Setting, moved, value_of
from blochtrack.sweep.answers.curve import Value
from blochtrack.sweep.answers.grid import grid_intervals, headroom
from blochtrack.sweep.answers.intervals import Interval
from blochtrack.sweep.answers.scores import SHARP, Best, best_along, best_point, exact_value
from blochtrack.sweep.answers.search import Search
from blochtrack.sweep.answers.variants import PREFIX


class Maximum(NamedTuple):
    best: Best
    places: dict[str, Interval]  # by the parameter
    row: pd.Series  # of the design, or else the best one
    headroom: float  # how far the true maximum may lie above `best`, besides the noise

    def may_reach(self, other: "Maximum") -> bool:
        return self.best.value.may_reach(other.best.value, self.headroom)


def covering(place: Interval, *others: Interval) -> Interval:
    """Widen an interval to hold its best value and the others. An open end stays open."""
    low = float(np.min([place.best, place.low, *(other.low for other in others)]))
    high = float(np.max([place.best, place.high, *(other.high for other in others)]))
    return place._replace(low=low, high=high, at_edge=math.isnan(low + high))


def _finished(axis: Axis, place: Interval) -> Interval:
    low = 0.0 if axis.has_floor and math.isnan(place.low) else place.low
    least = SHARP * min(abs(place.best), axis.grid[-1] - axis.grid[0])  # as in `best_along`
    place = place._replace(low=low, is_tried=True)
    return covering(place, Interval(place.best, place.best - least, place.best + least))


def _at(point: Any, axes: list[Axis], setting: Setting) -> Any:
    for axis, value in zip(axes, setting, strict=True):
        point = moved(point, axis.name, value)
    return point


def _retrace(
    search: Search, tolerance: float, look_up: Callable[[Setting], Value | None]
) -> list[Setting]:
    """Run a search as far as the values are known, and give the settings that it then needs."""
    for settings in search.steps(tolerance):
        values = {setting: look_up(setting) for setting in settings}
        search.tried |= {setting: value for setting, value in values.items() if value}
        if missing := [setting for setting, value in values.items() if not value]:
            return missing
    return []


def _jointly(
    rows: pd.DataFrame,
    axes: list[Axis],
    tolerance: float | None,
    exact: Callable[[Any], float] | None,
) -> Maximum:
    settings = [tuple(value_of(point, axis.name) for axis in axes) for point in rows["point"]]
    numbers = {setting: number for number, setting in enumerate(settings)}
    values = dict(zip(settings, rows["value"], strict=True))
    grid = {setting: values[setting] for setting in product(*(axis.grid for axis in axes))}
    places = grid_intervals(axes, grid)
    setting = tuple(place.best for place in places)
    top = rows.iloc[numbers[setting]]
    is_exact = exact is not None and rows["fidelity_exact"].notna().all()

    def look_up(setting: Setting) -> Value | None:
        if exact and is_exact and not math.isnan(known := exact(_at(top["point"], axes, setting))):
            return exact_value(known)
        return values.get(setting)

    missing = []
    room = headroom(axes, np.reshape([v.mean for v in grid.values()], [len(a.grid) for a in axes]))
    if tolerance or is_exact:  # exact values cost next to nothing
        search = Search(axes, grid, ERROR if is_exact else max(top["stderr"], ERROR))
        missing = _retrace(search, min(tolerance or 1, SHARP if is_exact else 1), look_up)
        if tolerance and not missing and search.best not in numbers:
            missing = [search.best]
        elif tolerance and not missing:
            setting = search.best
        if search.places:  # the grid may close an end that the profile leaves open
            room = search.tried[search.best].mean - values[setting].mean
            places = [
                new._replace(
                    low=old.low if math.isnan(new.low) and old.low < new.best else new.low,
                    high=old.high if math.isnan(new.high) and old.high > new.best else new.high,
                )
                for new, old in zip(search.places, places, strict=True)
            ]
    wanted = [_at(top["point"], axes, one) for one in missing] if tolerance else []
    named = {
        axis.name: _finished(axis, place)._replace(best=float(value))
        for axis, place, value in zip(axes, places, setting, strict=True)
    }
    if tolerance:  # else the caller may choose a better design from the grid
        named = {name: covering(place) for name, place in named.items()}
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
    """
    axes = [Axis(name, values) for name, values in grid.items() if len(set(values)) > 1]
    places = {name: Interval(values[0]) for name, values in grid.items()}
    if len(axes) > 1 or any(axis.name.startswith(PREFIX) for axis in axes):
        maximum = _jointly(rows, axes, tolerance, exact)
        return maximum._replace(places=places | maximum.places)
    name = axes[0].name if axes else next(iter(grid))
    best = best_along(rows, name, tolerance, exact)
    top = rows.loc[rows["score"].idxmax()]
    return Maximum(best, places | {name: best.place}, top, math.inf if best.place.is_coarse else 0)
