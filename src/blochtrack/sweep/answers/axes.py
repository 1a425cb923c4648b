"""The parameters of a design, and the scale on which each is searched."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.answers.variants import PREFIX
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.jobs.job import functions_of

Setting: TypeAlias = tuple[float, ...]  # a value on each axis
_EVEN_SPAN = 2.85  # on an even scale, 26 % of the range then count as a factor of 2.1 does


def value_of(point: Any, axis: str) -> Any:
    """Give a point's value on an axis, or None if it has no such axis."""
    if axis.startswith(ASSUMED):
        return point.belief.labels().get(axis) if point.belief.is_listed else None
    if not axis.startswith(PREFIX):
        return getattr(point, axis, None)
    functions = functions_of(point)
    return dict(functions[0].arguments).get(axis.removeprefix(PREFIX)) if functions else None


def with_value(point: Any, axis: str, value: float) -> Any:
    """Give the point with another value on an axis."""
    if not axis.startswith(PREFIX):
        return replace(point, **{axis: value})
    key, method = next(item for item in vars(point).items() if isinstance(item[1], UserFunction))
    arguments = dict(method.arguments) | {axis.removeprefix(PREFIX): value}
    return replace(point, **{key: method.given(arguments)})


class Axis:
    """Two or more values of a parameter. Its `position` runs from 0 at the least to 1.

    The scale is logarithmic. It turns even near a value of 0, and is even throughout for a
    threshold and for a range with negative values.
    """

    def __init__(self, name: str, grid: Sequence[float]) -> None:
        self.name = name
        self.grid = sorted(set(grid))
        self.has_floor = self.grid[0] == 0 and not name.startswith(PREFIX)  # nothing lies below
        self._is_even = self.grid[0] < 0 or name == "threshold"
        self._start = self._scale(self.grid[0])
        self.span = self._scale(self.grid[-1]) - self._start

    def _scale(self, value: float) -> float:
        if self._is_even:
            return _EVEN_SPAN * value / (self.grid[-1] - self.grid[0])
        return math.log(value) if self.grid[0] else math.asinh(value / self.grid[1])

    def position(self, value: float) -> float:
        return (self._scale(value) - self._start) / self.span

    def positions(self) -> np.ndarray:
        return np.array([self.position(value) for value in self.grid])

    def value(self, position: float) -> float:
        scaled = self._start + position * self.span
        if self._is_even:
            value = scaled * (self.grid[-1] - self.grid[0]) / _EVEN_SPAN
        else:
            value = math.exp(scaled) if self.grid[0] else math.sinh(scaled) * self.grid[1]
        return self._as_listed(value, 1e-12)

    def round_value(self, position: float, precision: float) -> float:
        """Give a value of the range with few digits, within `precision` of a position."""
        value = self.value(position)
        step = self.value(position + precision) - value
        value = round(value, -math.floor(math.log10(step))) + 0.0
        return self._as_listed(min(max(value, self.grid[0]), self.grid[-1]), precision / 2)

    def _as_listed(self, value: float, precision: float) -> float:
        """Prefer the grid's own value, which may be typed as a whole number."""
        position = self.position(value)
        return next((x for x in self.grid if abs(self.position(x) - position) < precision), value)
