"""Where the best value of a parameter of the user's own function lies."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack import wording
from blochtrack.studies.answers import sentences
from blochtrack.studies.answers.curve import Curve
from blochtrack.studies.answers.intervals import Interval, further_points, peak
from blochtrack.studies.answers.scores import Best
from blochtrack.studies.keys.own import OwnCodeStudy
from blochtrack.studies.reporting.variants import PREFIX
from blochtrack.user_code import UserFunction


def value_of(point: Any, axis: str) -> Any:
    """Give a point's value on an axis, or None if it has no such axis."""
    if not axis.startswith(PREFIX):
        return getattr(point, axis, None)
    method = next(iter(vars(point).values()))
    return dict(getattr(method, "arguments", ())).get(axis.removeprefix(PREFIX))


def moved(point: Any, axis: str, value: float) -> Any:
    """Give the point with another value on an axis."""
    if not axis.startswith(PREFIX):
        return replace(point, **{axis: value})
    key, method = next(iter(vars(point).items()))
    arguments = dict(method.arguments) | {axis.removeprefix(PREFIX): value}
    return replace(point, **{key: method.given(arguments)})


class Tuning(NamedTuple):
    """What the other values of its parameters say of the user's best method."""

    words: str
    at_edge: list[str]  # the axes whose best value may lie beyond the grid
    wanted: list[Any]  # the points that would refine the intervals


def _siblings(
    chosen: UserFunction, name: str, methods: list[UserFunction], bests: dict[str, Best]
) -> Iterator[tuple[float, Best]]:
    """Yield each value of one parameter with its best F, while the others are as chosen."""
    for method in methods:
        if method.label == chosen.label:
            own = dict(method.arguments)
            if own | {name: None} == dict(chosen.arguments) | {name: None}:
                yield float(own[name]), bests[str(method)]


def _further(x: np.ndarray, place: Interval, tolerance: float) -> list[float]:
    """Choose values that narrow the interval, and in the end one to recommend within it."""
    if further := further_points(x, place, tolerance):
        return further
    is_empty = place.low < place.high and not ((place.low <= x) & (x <= place.high)).any()
    return [float(wording.supported(*place[:3]))] if is_empty else []


def tuning(
    study: OwnCodeStudy,
    rows: pd.DataFrame,
    bests: dict[str, Best],
    time: str,
    tolerance: float | None,
) -> Tuning:
    """Find the best of the user's own methods, and its maximum along each numeric parameter."""
    [key], words, at_edge, wanted = study.function_keys, "", [], []
    methods = {str(m): m for m in (getattr(point, key) for point in rows["point"])}
    ranking = sorted(bests, key=lambda name: -bests[name].value.mean)
    if not (own := [m for m in map(methods.get, ranking) if isinstance(m, UserFunction)]):
        return Tuning("", [], [])
    chosen, best = own[0], bests[str(own[0])]
    if not (is_winner := str(chosen) == ranking[0]):
        setting = sentences.setting(time, best.place, study.time_unit)
        words = f" The best of your own is {chosen} at {setting}: {sentences.fidelity(best)}."
    points = rows["point"][rows[key] == str(chosen)]
    for name, _ in chosen.arguments:
        if not all(type(x) in (int, float) and np.isfinite(x) for x in study.parameters[name]):
            continue
        axis, found = PREFIX + name, dict(_siblings(chosen, name, own, bests))
        curve = Curve.of(np.array(list(found)), [best.value for best in found.values()])
        place = peak(curve, is_share=bool(curve.x[0] < 0)).place
        is_real = axis in study.numeric_axes()  # nothing lies between a filter's orders
        if is_real or place.at_edge:
            words += sentences.where_the_best_lies(axis, place, None)
        if place.at_edge and is_winner:
            at_edge.append(axis)
        for value in _further(curve.x, place, tolerance) if is_real and tolerance else ():
            wanted += [moved(point, axis, value) for point in points]
    return Tuning(words, at_edge, wanted)
