"""The weight g that a running window gives to a signal of some age, for a length of 1."""

import math
from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction

Weight: TypeAlias = Callable[[np.ndarray], np.ndarray]
# The built-in windows. Each maps an array of ages, in units of tau, to weights of any scale.
SHAPES: dict[str, Weight] = {
    "rectangular": lambda age: 1.0 * (age < 1),
    "exponential": lambda age: np.exp(-age),
    "triangular": lambda age: np.clip(1 - age, 0, None),
    "gaussian": lambda age: np.exp(-(age**2) / 2),
    "two_pole": lambda age: age * np.exp(-age),
}
# Lobatto's rule on five nodes, and Simpson's on three of them. Both see a cell's ends.
_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_LOBATTO, _SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6
_YOUNGEST, _OLDEST = 1e-7, 1e6  # of the ages that are looked at
_MAX_CELLS = 200_000
# A window ends where this fraction of ∫|g| is left. A long tail is cut off at a thousand times the
# median age, or at _LONGEST, and may then lose up to _MOST_LOST.
_NEGLIGIBLE, _MAX_LOST, _LONGEST = 1e-8, 2e-3, 1e4
_BURNT_IN = 1e-5  # of ∫|g|, what a usual burn-in leaves


class Profile:
    """A weight that is tabulated in cells, which are narrowest around its jumps."""

    def __init__(self, weight: Weight, name: str = "") -> None:
        self.weight, self.name = weight, name
        self.edges, self.values = self._tabulate()
        self.reach = self._reach()

    def _at_nodes(self, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        ages = np.maximum(starts[:, None] + widths[:, None] * _NODES, _YOUNGEST**2)
        return self.weight(ages.ravel()).reshape(ages.shape)

    def _tabulate(self) -> tuple[np.ndarray, np.ndarray]:
        """Halve the cells until each is integrated well. Gives their edges and g[cell, node]."""
        edges = np.append(0, np.geomspace(_YOUNGEST, _OLDEST, 3000))
        starts = edges[:-1]
        widths = np.diff(edges)
        done = []
        values = self._at_nodes(starts, widths)
        if not (size := widths @ np.abs(values) @ _LOBATTO):
            raise InputError(
                f"{self.name} is 0 at every age, so it sees no signal. Give it weight."
            )
        while len(starts):
            is_rough = widths * np.abs(values @ (_LOBATTO - _SIMPSON)) > 1e-11 * size
            is_rough &= (widths > 1e-12 * starts) & (starts > 0) & (len(starts) < _MAX_CELLS)
            done.append((starts[~is_rough], values[~is_rough]))
            halves = widths[is_rough] / 2
            starts = np.r_[starts[is_rough], starts[is_rough] + halves]
            widths = np.tile(halves, 2)
            values = self._at_nodes(starts, widths) if len(starts) else values
        starts, values = (np.concatenate(column) for column in zip(*done, strict=True))
        order = np.argsort(starts)
        return np.append(starts[order], _OLDEST), values[order]

    def _cumulative_integral(self, values: np.ndarray) -> np.ndarray:
        """Integrate from 0 to each edge."""
        return np.append(0, np.cumsum(np.diff(self.edges) * (values @ _LOBATTO)))

    @cached_property
    def _absolute_areas(self) -> np.ndarray:
        return self._cumulative_integral(np.abs(self.values))

    @cached_property
    def _areas(self) -> np.ndarray:
        return self._cumulative_integral(self.values)

    def _age_that_leaves(self, fraction: float) -> float:
        """Find the age beyond which that fraction of ∫|g| lies."""
        return float(
            self.edges[
                np.searchsorted(self._absolute_areas, (1 - fraction) * self._absolute_areas[-1])
            ]
        )

    def _reach(self) -> float:
        longest = min(1000 * self._age_that_leaves(0.5), _LONGEST)
        if self._age_that_leaves(_MAX_LOST) > longest:
            lost = (
                1 - np.interp(longest, self.edges, self._absolute_areas) / self._absolute_areas[-1]
            )
            raise InputError(
                f"{self.name} never decays, or too slowly: {lost:.1%} of its weight lies beyond "
                f"the age {longest:.3g}. Ages are in units of tau. Let it fall to 0, as "
                "np.exp(-age) does."
            )
        squares = self._cumulative_integral(self.values**2)
        if squares[1] > 1e-2 * squares[-1]:
            raise InputError(
                f"{self.name} has its weight at ages below {_YOUNGEST:g}, or diverges at 0. Ages "
                "are in units of tau, so give it a width near 1."
            )
        last = self.edges[np.flatnonzero(self.values.any(axis=1))[-1] + 1]
        negligible = self._age_that_leaves(_NEGLIGIBLE)
        return float(min(last if last < 1.1 * negligible else negligible, longest))

    def area(self, ages: np.ndarray) -> np.ndarray:
        """Integrate g from 0 to each age."""
        ages = np.minimum(ages, self.reach)
        cells = np.searchsorted(self.edges, ages, "right") - 1
        starts = self.edges[cells]
        rest = (ages - starts) * (self._at_nodes(starts, ages - starts) @ _LOBATTO)
        return np.asarray(self._areas[cells] + rest)

    def means(self, edges: np.ndarray) -> np.ndarray:
        """Average g between edges that include those of the table."""
        return np.asarray(self._at_nodes(edges[:-1], np.diff(edges)) @ _LOBATTO)

    @cached_property
    def power(self) -> float:
        """∫g²"""
        return float(np.interp(self.reach, self.edges, self._cumulative_integral(self.values**2)))

    @property
    def memory(self) -> float:
        """The length of an exponential window that needs as long a burn-in."""
        return min(self._age_that_leaves(_BURNT_IN), self.reach) / -math.log(_BURNT_IN)

    @cached_property
    def scale(self) -> float:
        """The length of an exponential window that has as little noise, or as fine a detail.

        That window loses 2 % of ∫g² when it is averaged over steps of half its length.
        """
        area = np.interp(self.reach, self.edges, self._absolute_areas)
        scale = float(f"{area**2 / self.power / 2:.3g}")
        while 2 * self.reach / scale < _MAX_CELLS:
            steps = np.diff(self.area(np.arange(0, self.reach + scale / 2, scale / 2)))
            if 2 * steps @ steps / scale > 0.975 * self.power:
                break
            scale /= 2
        return scale


def _wrap_with_checks(function: UserFunction) -> Weight:
    def weight(ages: np.ndarray) -> np.ndarray:
        values = function.real_array(function(age=ages.copy()), "the weights")
        if values.shape != ages.shape:
            raise InputError(
                f"{function} gave the shape {values.shape} for ages of the shape {ages.shape}. "
                "A window returns one weight for each age."
            )
        if not np.isfinite(values).all():
            first = np.argmin(np.where(np.isfinite(values), np.inf, ages))
            raise InputError(
                f"{function} gave {values[first]} at the age {ages[first]:.3g}. Return a finite "
                f"weight at every age up to {_OLDEST:g}, and 0 where the window has ended."
            )
        return values

    return weight


@cache
def _built_in_profile(name: str) -> Profile:
    return Profile(SHAPES[name], name)


@lru_cache(maxsize=64)
def _user_profile(function: UserFunction) -> Profile:
    return Profile(_wrap_with_checks(function), str(function))


def profile_of(window: str | UserFunction) -> Profile:
    return _built_in_profile(window) if isinstance(window, str) else _user_profile(window)
