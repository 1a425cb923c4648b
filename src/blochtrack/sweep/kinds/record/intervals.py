"""Maximum-likelihood parameters with 95 % confidence intervals, from a likelihood on a grid."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

DROP = 1.9207  # half the 95 % point of χ² with one degree of freedom
Map = Callable[[np.ndarray], np.ndarray]


class Interval(NamedTuple):
    best: float
    low: float
    high: float
    at_edge: bool  # the interval may go on beyond the grid
    coarse: bool  # interpolation cannot be trusted, so the interval reaches to the grid's points


def _scale(grid: np.ndarray) -> tuple[Map, Map]:
    """The rising function in which to interpolate, and its inverse."""
    if np.isinf(grid[-1]):  # a lifetime, whose rate is finite
        return (lambda x: -1 / x), (lambda y: 1 / np.abs(y))
    if grid[0] > 0 and grid[-1] > 3 * grid[0]:
        linear, log = (np.diff(x) for x in (grid, np.log(grid)))
        if log.max() / log.min() < linear.max() / linear.min():
            return np.log, np.exp
    return np.asarray, np.asarray


def _profile(surface: np.ndarray, axis: int) -> np.ndarray:
    rows = np.moveaxis(surface, axis, 0).reshape(surface.shape[axis], -1)
    return np.asarray(rows.max(axis=1) - surface.max())


def _crossing(x: np.ndarray, profile: np.ndarray, inside: int, outside: int) -> float:
    if not 0 <= outside < len(x):
        return float(x[inside])
    return float(np.interp(-DROP, profile[[outside, inside]], x[[outside, inside]]))


def _around(x: np.ndarray, inside: np.ndarray, margin: int) -> tuple[float, float]:
    first, last = np.flatnonzero(inside)[[0, -1]]
    return x[max(first - margin, 0)], x[min(last + margin, len(x) - 1)]


def _on_spline(
    grids: Sequence[np.ndarray], log_likelihood: np.ndarray, degree: int, size: int
) -> np.ndarray:
    """Interpolate at `size` points along each axis, and give [axis, (best, low, high)]."""
    spans = [(grid[0], grid[-1]) for grid in grids]
    for _ in range(4):  # each round closes in on the peak
        fine = [np.linspace(low, high, size) for low, high in spans]
        surface = log_likelihood
        for axis, (grid, x) in enumerate(zip(grids, fine, strict=True)):
            surface = make_interp_spline(grid, surface, min(degree, len(grid) - 1), axis=axis)(x)
        curves = [(x, _profile(surface, axis)) for axis, x in enumerate(fine)]
        spans = [_around(x, profile > -4 * DROP, 2) for x, profile in curves]
    estimates = []
    for x, profile in curves:
        first, last = np.flatnonzero(profile >= -DROP)[[0, -1]]
        low, high = _crossing(x, profile, first, first - 1), _crossing(x, profile, last, last + 1)
        estimates.append((x[np.argmax(profile)], low, high))
    return np.array(estimates)


def profile_likelihood_intervals(
    grids: Sequence[np.ndarray],
    log_likelihood: np.ndarray,
    widest: Sequence[float] = (),
    points: float = 2e6,
) -> list[Interval]:
    """Profile log_likelihood[*grids, ...] on a cubic spline. Further axes are maximised over.

    The spline is evaluated at about `points` points in each round. Its interval is trusted if it
    stays much the same with a quadratic spline, and without any one of the points around the peak.
    Splines through the same points can agree on a peak that the grid does not resolve. A peak
    can even hide between two points, unless they are closer than `widest` for their axis.
    """
    spare = log_likelihood.size / np.prod([len(grid) for grid in grids])
    size = int(np.clip((points / spare) ** (1 / len(grids)), 5, 401))
    scales = list(map(_scale, grids))
    scaled = [forth(grid) for (forth, _), grid in zip(scales, grids, strict=True)]
    cubic, quadratic = (_on_spline(scaled, log_likelihood, degree, size) for degree in (3, 2))
    shifts = np.abs(cubic - quadratic)[:, 1:].max(axis=1)
    for axis, x in enumerate(scaled):
        top = int(np.argmax(_profile(log_likelihood, axis)))
        for point in range(max(top - 1, 1), min(top + 2, len(x) - 1)):
            fewer = [np.delete(x, point) if other is x else other for other in scaled]
            without = _on_spline(fewer, np.delete(log_likelihood, point, axis), 3, min(size, 101))
            shifts = np.maximum(shifts, np.abs(cubic - without)[:, 1:].max(axis=1))
    intervals = []
    for axis, x in enumerate(scaled):
        best, low, high = cubic[axis]
        coarse = len(x) < 4 or shifts[axis] > (high - low) / 4
        if widest:
            near = int(np.searchsorted(x, best))
            coarse |= np.diff(grids[axis][max(near - 2, 0) : near + 2]).max() > widest[axis]
        if coarse:
            profile = _profile(log_likelihood, axis)
            below, above = _around(x, profile >= -DROP, 1)
            if not below <= best <= above:
                best = x[np.argmax(profile)]
            low, high = min(low, below), max(high, above)
        at_edge = low <= x[0] or (high >= x[-1] and np.isfinite(grids[axis][-1]))
        with np.errstate(divide="ignore"):
            best, low, high = scales[axis][1](np.array([best, low, high])).tolist()
        intervals.append(Interval(best, low, high, bool(at_edge), bool(coarse)))
    return intervals
