"""What a grid over several parameters shows of their joint maximum.

The best value of one parameter moves with the others, so a line through the best point says little.
An interval therefore covers the maxima of all lines along its axis that are not ruled out.
"""

import math
from itertools import product
from typing import Any

import numpy as np

from blochtrack.sweep.answers.axes import Axis, Setting
from blochtrack.sweep.answers.curve import Curve, Value, Z
from blochtrack.sweep.answers.intervals import WIDEST_RATIO, Interval, peak

_MOST_PASSES = 10


def _hidden_gain(axis: Axis, line: np.ndarray) -> float:
    """Bound what F may gain beside a line's best point, as four times what a parabola can."""
    if len(line) < 5:
        return math.inf
    middle = min(max(int(line.argmax()), 1), len(line) - 2)
    gaps = np.diff(axis.positions()[middle - 1 : middle + 2])
    if gaps.max() * axis.span > math.log(WIDEST_RATIO):
        return math.inf
    slopes = np.diff(line[middle - 1 : middle + 2]) / gaps
    return float(abs(slopes[1] - slopes[0]) / gaps.sum() * gaps.max() ** 2)


def headroom(axes: list[Axis], fidelities: np.ndarray) -> float:
    """Bound how far the maximum may lie above fidelities[*axes]. A coarse grid sets no bound."""
    top: Any = np.unravel_index(fidelities.argmax(), fidelities.shape)
    lines = (fidelities[(*top[:k], slice(None), *top[k + 1 :])] for k in range(len(axes)))
    return math.fsum(map(_hidden_gain, axes, lines))


def _possible_range(
    axes: list[Axis], grid: dict[Setting, Value], index: int
) -> tuple[float, float]:
    """Give the nearest values at which no setting of the other axes can reach the best F."""
    values = [grid[setting] for setting in product(*(axis.grid for axis in axes))]
    below = Curve.of(np.arange(len(values)), values).less(max(values, key=lambda v: v.mean))
    upper = (below.y + Z * below.errors()).reshape([len(axis.grid) for axis in axes])
    others = axes[:index] + axes[index + 1 :]
    possible = [
        number
        for number, plane in enumerate(np.moveaxis(upper, index, 0))
        if plane.max() + headroom(others, plane) >= 0
    ]
    ends = [-math.inf, *axes[index].grid, math.inf]
    return ends[possible[0]], ends[possible[-1] + 2]


def _line_interval(axis: Axis, values: list[Value]) -> Interval:
    interval = peak(Curve.of(np.exp(axis.span * axis.positions()), values)).interval
    best, low, high = (axis.value(math.log(x) / axis.span) for x in interval[:3])
    return interval._replace(best=best, low=low, high=high)


def _bracketing_values(axis: Axis, low: float, high: float) -> list[float]:
    """Give the grid's values in a range, and the next one on each side."""
    first = max((x for x in axis.grid if x <= low), default=-math.inf)
    last = min((x for x in axis.grid if x >= high), default=math.inf)
    return [x for x in axis.grid if first <= x <= last]


def grid_intervals(axes: list[Axis], grid: dict[Setting, Value]) -> list[Interval]:
    """Give the best point of a full grid, with an interval on each axis."""
    best = max(grid, key=lambda setting: grid[setting].mean)
    ranges = [_possible_range(axes, grid, index) for index in range(len(axes))]
    lines: dict[tuple[int, Setting], Interval] = {}
    is_coarse = [False] * len(axes)
    for _, (index, axis) in product(range(_MOST_PASSES), enumerate(axes)):
        kept = [_bracketing_values(other, *ends) for other, ends in zip(axes, ranges, strict=True)]
        along = []
        for rest in product(*kept[:index], *kept[index + 1 :]):
            if (index, rest) not in lines:
                values = [grid[(*rest[:index], x, *rest[index:])] for x in axis.grid]
                lines[index, rest] = _line_interval(axis, values)
            along.append(lines[index, rest])
        low = np.min([best[index], *(interval.low for interval in along)])
        high = np.max([best[index], *(interval.high for interval in along)])
        ranges[index] = np.fmax(low, ranges[index][0]), np.fmin(high, ranges[index][1])
        is_coarse[index] = any(interval.is_coarse for interval in along)
    ends = np.where(np.isinf(ranges), math.nan, ranges).tolist()
    return [
        Interval(x, low, high, is_coarse=coarse)
        for x, (low, high), coarse in zip(best, ends, is_coarse, strict=True)
    ]
