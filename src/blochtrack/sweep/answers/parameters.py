"""Tuning the estimators or the laws of a study, with the user's own `parameters`.

The variants of a function that differ only in real numbers are a family, which has one maximum.
Nothing lies between words or a filter's orders, so each of those has a family of its own.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.axes import value_of, with_value
from blochtrack.sweep.answers.intervals import Interval
from blochtrack.sweep.answers.maximum import Maximum, widen
from blochtrack.sweep.answers.merging import Row
from blochtrack.sweep.answers.scores import Best, interval_columns
from blochtrack.sweep.answers.variants import PREFIX
from blochtrack.sweep.config.user_functions import Method, UserCodeStudy, label_of

# From rows and the planned values of their real parameters. It adds those of τ or Δt.
Maximise = Callable[[pd.DataFrame, dict[str, list[float]]], Maximum]


class Family(NamedTuple):
    method: Method  # the best variant
    maximum: Maximum


class Tuning(NamedTuple):
    curves: dict[str, pd.DataFrame]  # of the planned variants, and of each family's best one
    bests: dict[str, Best]
    columns: dict[str, Row]  # for each of those, the best parameters of its family
    winner: str
    words: str  # about the best of the user's functions
    at_edge: list[str]  # the winner's axes whose best value may lie beyond the grid
    wanted: list[Any]  # the points that would refine the intervals


def _arguments(method: Method) -> dict[str, Any]:
    return {} if isinstance(method, str) else {PREFIX + k: v for k, v in method.arguments}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _real_parameters(study: UserCodeStudy, method: Method) -> list[str]:
    axes = study.numeric_axes()
    return [name for name, x in _arguments(method).items() if name in axes and _is_number(x)]


def _family_name(study: UserCodeStudy, method: Method) -> str:
    real = _real_parameters(study, method)
    return repr([label_of(method), *(x for x in _arguments(method).items() if x[0] not in real)])


def _at_listed_variant(maximum: Maximum, method: Method, best: Best, time: str) -> Maximum:
    """Recommend a planned variant at its own best time, and widen the intervals to hold it."""
    design = _arguments(method) | {time: float(sentences.format_best(best.interval))}
    intervals = dict(maximum.intervals)
    for name, interval in intervals.items():
        if not interval.is_lone():
            is_outside = design[name] < interval.low or design[name] > interval.high
            is_coarse = interval.is_coarse or (is_outside and not interval.at_edge)
            intervals[name] = widen(interval._replace(best=design[name], is_coarse=is_coarse))
    headroom = max(maximum.best.value.mean + maximum.headroom - best.value.mean, 0)
    return maximum._replace(best=best, intervals=intervals, headroom=headroom)


def _integer_interval(
    name: str, chosen: Family, siblings: list[Family], rivals: list[Family]
) -> Interval:
    """Give the nearest whole numbers that are ruled out."""
    listed = [_arguments(family.method)[name] for family in siblings]
    possible = [_arguments(family.method)[name] for family in [chosen, *rivals]]
    low = max((x for x in listed if x < min(possible)), default=math.nan)
    high = min((x for x in listed if x > max(possible)), default=math.nan)
    return Interval(possible[0], low, high, math.isnan(low + high), is_tried=True)


def _with_siblings(chosen: Family, families: list[Family]) -> tuple[Family, str]:
    """Widen the intervals to the function's other families that may be as good, and name those."""
    siblings = [one for one in families if label_of(one.method) == label_of(chosen.method)]
    rivals = [
        one for one in siblings if one is not chosen and one.maximum.may_reach(chosen.maximum)
    ]
    intervals = dict(chosen.maximum.intervals)
    for rival in rivals:
        for name, other in rival.maximum.intervals.items():
            if name in intervals and not other.is_lone():
                is_coarse = intervals[name].is_coarse or other.is_coarse
                intervals[name] = widen(intervals[name], other)._replace(is_coarse=is_coarse)
    words = ""
    for name in _arguments(chosen.method):
        listed = [_arguments(family.method)[name] for family in siblings]
        if name in intervals or len(set(map(repr, listed))) == 1:
            continue
        if all(map(_is_number, listed)):
            is_coarse = any(math.isinf(rival.maximum.headroom) for rival in rivals)
            interval = _integer_interval(name, chosen, siblings, rivals)
            intervals[name] = interval._replace(is_coarse=is_coarse)
        else:
            possible = dict.fromkeys(str(_arguments(one.method)[name]) for one in [chosen, *rivals])
            words += f" The best {name} is {' or '.join(possible)} (95 %)."
    return chosen._replace(maximum=chosen.maximum._replace(intervals=intervals)), words


def parameter_intervals(study: UserCodeStudy, family: Family) -> Row:
    columns: Row = {}
    for name, values in study.parameters.items():
        if len(values) > 1 and any(map(_is_number, values)):
            interval = family.maximum.intervals.get(PREFIX + name, Interval(math.nan))
            columns |= interval_columns(f"best_{PREFIX}{name}", interval)
    return columns


def _families(
    study: UserCodeStudy, rows: pd.DataFrame, key: str, methods: dict[str, Method]
) -> Iterator[pd.DataFrame]:
    names = rows[key].map({name: _family_name(study, method) for name, method in methods.items()})
    return (members for _, members in rows.groupby(names, sort=False))


def _planned_values(study: UserCodeStudy, method: Method, points: Any) -> dict[str, list[float]]:
    names = _real_parameters(study, method)
    return {name: list(dict.fromkeys(value_of(point, name) for point in points)) for name in names}


def tune_method(
    study: UserCodeStudy, rows: pd.DataFrame, planned: pd.DataFrame, key: str, maximise: Maximise
) -> tuple[Family, str]:
    """Find the best variant of one method, and word those of other families that are as good."""
    methods = {str(getattr(point, key)): getattr(point, key) for point in rows["point"]}
    families = []
    for members in _families(study, rows, key, methods):
        grid = _planned_values(study, methods[members[key].iloc[0]], planned["point"])
        maximum = maximise(members, {name: x for name, x in grid.items() if len(x) > 1})
        families.append(Family(methods[maximum.row[key]], maximum))
    (method, maximum), words = _with_siblings(
        max(families, key=lambda family: family.maximum.best.value.mean), families
    )
    best = maximum.best._replace(wanted=[p for one in families for p in one.maximum.best.wanted])
    return Family(method, maximum._replace(best=best)), words


def tune_estimators(study: Any, rows: pd.DataFrame, time: str, maximise: Maximise) -> Tuning:
    """Find the best design of each family, and of all."""
    [key] = study.function_keys
    methods = {
        name: getattr(point, key) for name, point in zip(rows[key], rows["point"], strict=True)
    }
    curves: dict[str, pd.DataFrame] = {}
    bests: dict[str, Best] = {}
    families: list[Family] = []
    family_of: dict[str, int] = {}
    wanted: list[Any] = []
    for members in _families(study, rows, key, methods):
        planned = members[~members["refined"]]
        grid = _planned_values(study, methods[members[key].iloc[0]], planned["point"])
        maximum = maximise(members, grid)
        wanted += maximum.best.wanted
        variants = list(planned[key].unique())
        name = maximum.row[key]
        if len(variants) > 1:
            bests |= {one: maximise(members[members[key] == one], {}).best for one in variants}
            if not study.refine:
                name = max(variants, key=lambda one: bests[one].value.mean)
                maximum = _at_listed_variant(maximum, methods[name], bests[name], time)
            elif not maximum.best.wanted:  # the best variant gets a whole curve
                times = np.unique(planned[time]).tolist()
                wanted += [with_value(maximum.row["point"], time, value) for value in times]
        for one in [*variants, name]:
            curves[one] = members[members[key] == one]
            family_of[one] = len(families)
        families.append(Family(methods[name], maximum))

    ranking = sorted(range(len(families)), key=lambda n: -families[n].maximum.best.value.mean)
    words = ""
    at_edge = []
    if of_user := [n for n in ranking if not isinstance(families[n].method, str)]:
        chosen, about_words = _with_siblings(families[of_user[0]], families)
        families[of_user[0]] = chosen
        intervals = dict(chosen.maximum.intervals)
        best_time = intervals.pop(time)
        if of_user[0] == ranking[0]:
            at_edge = [name for name, interval in intervals.items() if interval.at_edge]
        else:
            setting = sentences.setting(time, best_time, study.time_unit)
            fidelity = sentences.fidelity(chosen.maximum.best)
            words = f" The best of your own is {chosen.method} at {setting}: {fidelity}."
        for name, interval in intervals.items():
            words += sentences.where_the_best_lies(name, interval, None)
        words += about_words
    for method, maximum in families:
        bests[str(method)] = maximum.best._replace(interval=maximum.intervals[time])
    columns = {
        name: parameter_intervals(study, families[number]) for name, number in family_of.items()
    }
    winner = str(families[ranking[0]].method)
    if bests[winner].interval.at_edge:
        at_edge.insert(0, time)
    return Tuning(curves, bests, columns, winner, words, at_edge, wanted)
