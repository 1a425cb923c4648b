"""A trust-region search for the joint maximum of noisy values, within the range of a grid.

Each round tries a ring of points on the ellipsoid where F is expected to have fallen by a set
amount, fits a response surface, and moves and reshapes the ellipsoid. A ridge thus becomes a hill.
"""

import math
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from blochtrack.sweep.answers.axes import Axis, Setting
from blochtrack.sweep.answers.curve import Value
from blochtrack.sweep.answers.intervals import Interval
from blochtrack.sweep.answers.surface import ResponseSurface, nearest_in_box

_FALL = 25  # standard errors, from the maximum to the last ring
_MOST_ROUNDS, _MOST_NARROWINGS = 25, 4
_MOST_STAYS = 5  # rounds at the maximum that only reshape the ring; a lopsided hill suits none
_WIDEST = 0.6  # of the box: the longest radius of a ring
_FITTED = 1.5  # radii, within which points enter the fit
_NEAR = 0.1  # of the fall: a centre that is less below the maximum is near enough


def _ring(count: int) -> np.ndarray:
    """Give unit vectors along each axis and between each pair, which determine a quadratic."""
    axes = np.eye(count)
    between = [
        (a * first + b * second) / math.sqrt(2)
        for first, second in combinations(axes, 2)
        for a, b in product((1, -1), repeat=2)
    ]
    return np.array([*axes, *-axes, *between])


def _next_shape(surface: ResponseSurface, fall: float) -> np.ndarray:
    """Give the ellipsoid on which F changes by `fall`, as far as one round may change it."""
    metric = surface.directions * np.abs(surface.curvatures) / 2 @ surface.directions.T / fall
    metric += np.outer(surface.gradient, surface.gradient) / fall**2
    sizes, directions = np.linalg.eigh(metric)
    axes, radii, _ = np.linalg.svd(surface.shape @ directions / np.sqrt(sizes.clip(1 / 6, 9)))
    return np.asarray(axes * radii.clip(1e-7, _WIDEST))


class TrustRegionSearch:
    """`steps` yields settings, whose values the caller adds to `tried` before it goes on.

    Its course depends on those values alone, so that a merge can retrace it from the table.
    `grid` has F at each setting of the axes, and `stderr` is the error of F near the top.
    """

    def __init__(self, axes: list[Axis], grid: dict[Setting, Value], stderr: float) -> None:
        self.axes = axes
        self.tried = dict(grid)
        self.fall = _FALL * stderr
        self.best = self._top()
        self.centre = self._position(self.best)
        gaps = [
            np.sort(np.abs(axis.positions() - at))[1:3].max()
            for axis, at in zip(axes, self.centre, strict=True)
        ]
        self.shape = np.diag(gaps) / 2
        self.is_settled = False
        self.stays = 0
        self.intervals: list[Interval] = []  # once it has converged

    def _top(self) -> Setting:
        return max(self.tried, key=lambda setting: self.tried[setting].mean)

    def _position(self, setting: Setting) -> np.ndarray:
        return np.array([axis.position(x) for axis, x in zip(self.axes, setting, strict=True)])

    def _setting(self, t: np.ndarray, precision: float = 0.03) -> Setting:
        """Round a position, by at most that fraction of the radius."""
        steps = precision / np.linalg.norm(np.linalg.inv(self.shape), axis=0)
        return tuple(map(Axis.round_value, self.axes, t.tolist(), steps.tolist()))

    def _around(self, radius: float) -> list[Setting]:
        inverse = np.linalg.inv(self.shape)
        ring = inverse @ self.centre + radius * _ring(len(self.axes))
        return [self._setting(nearest_in_box(inverse, u)) for u in ring]

    def _offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each tried position less the centre, and its distance in radii."""
        offsets = np.array(list(map(self._position, self.tried))) - self.centre
        return offsets, np.linalg.norm(np.linalg.solve(self.shape, offsets.T), axis=0)

    def _fit(self, about: np.ndarray) -> ResponseSurface:
        offsets, distances = self._offsets()
        is_near = distances <= _FITTED
        values = [value for value, near in zip(self.tried.values(), is_near, strict=True) if near]
        fall = max(np.ptp([value.mean for value in values]), self.fall / 10)
        return ResponseSurface(self.centre + offsets[is_near], values, about, self.shape, fall)

    def _is_good(self, setting: Setting) -> bool:
        """Whether no point that was tried is much better."""
        return self.tried[setting].may_reach(self.tried[self._top()], _NEAR * self.fall)

    def _move_to(self, setting: Setting) -> None:
        self.best = setting
        self.centre = self._position(setting)

    def _climb(self) -> Iterator[list[Setting]]:
        """Make one round. It leaves `is_settled` true if that needed no change."""
        yield self._around(1)
        surface = self._fit(self.centre)
        here = self.tried[self.best].mean
        change = np.linalg.svd(surface.inverse @ _next_shape(surface, self.fall), compute_uv=False)
        gain = surface.gain(surface.maximum(1))
        is_near = gain < max(_NEAR * self.fall, surface.noise) and self._is_good(self.best)
        self.stays += is_near
        is_round = (change.min() > 0.6 and change.max() < 1.8) or self.stays > _MOST_STAYS
        self.is_settled = is_near and is_round
        if self.is_settled:
            return
        steps = list(dict.fromkeys(self._setting(surface.maximum(r)) for r in (1, 3)))
        yield steps
        # Among points that the noise does not tell apart, the fit knows better.
        step = max(steps, key=lambda setting: self.tried[setting].mean)
        self._move_to(step if self._is_good(step) else self._top())
        self.shape = _next_shape(surface, max(self.fall, self.tried[self.best].mean - here))

    def steps(self, tolerance: float) -> Iterator[list[Setting]]:
        narrowings = 0
        misfit = 0.0
        for _ in range(_MOST_ROUNDS):
            yield from self._climb()
            if not self.is_settled:
                continue
            yield self._around(0.5)
            surface = self._fit(self.centre)
            for _ in range(3):  # Newton's method, as each fit takes out the higher orders
                surface = self._fit(surface.maximum(0.25))
            best = self._setting(surface.centre, 0.01)
            yield [best]
            if not self._is_good(best):
                self._move_to(self._top())
                self.shape = self.shape / 2
                self.fall /= 1.5  # the fit has missed something, so the next one is more local
                continue
            self._move_to(best)
            # Where F has once not been quadratic, its maximum is only known up to the misfit.
            if misfit or not surface.is_quadratic:
                misfit = max(surface.misfit, misfit / 1.5**3)
            self.intervals = [self._interval(surface, i, 2 * misfit) for i in range(len(self.axes))]
            is_narrow = all(p.high - p.low <= 2 * tolerance * abs(p.best) for p in self.intervals)
            can_narrow = narrowings < _MOST_NARROWINGS and self.fall > _FALL * surface.noise
            if is_narrow or not misfit or not can_narrow:
                return
            narrowings += 1
            self.fall /= 2.25
            self.shape = self.shape / 1.5
        self.intervals = []  # it has not converged
        self._move_to(self._top())

    def _interval(self, surface: ResponseSurface, index: int, margin: float) -> Interval:
        """Give a profile's interval. A side stays open if a far point there is as good."""
        offsets, distances = self._offsets()
        is_as_good = [value.may_reach(self.tried[self.best]) for value in self.tried.values()]
        rivals = offsets[is_as_good & (distances > 0.8), index] / np.linalg.norm(self.shape[index])
        low, high = (
            math.nan if (side * rivals > 0.5).any() else surface.profile_end(index, side, margin)
            for side in (-1, 1)
        )
        axis = self.axes[index]
        return Interval(self.best[index], axis.value(low), axis.value(high))
