"""The most likely parameters and their intervals, from a log-likelihood on a grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

DROP = 1.9207  # half the 95 % point of χ² with one degree of freedom


class Interval(NamedTuple):
    best: float
    low: float
    high: float
    at_edge: bool  # the interval may go on beyond the grid
    coarse: bool  # it is much narrower than the grid's step, so it rests on the interpolation


def _profile(surface: np.ndarray, axis: int) -> np.ndarray:
    return (
        np.moveaxis(surface, axis, 0).reshape(surface.shape[axis], -1).max(axis=1) - surface.max()
    )


def _crossing(x: np.ndarray, profile: np.ndarray, inside: int, outside: int) -> float:
    if not 0 <= outside < len(x):
        return float(x[inside])
    return float(np.interp(-DROP, profile[[outside, inside]], x[[outside, inside]]))


def intervals(
    grids: Sequence[np.ndarray], log_likelihood: np.ndarray, points: float = 2e6
) -> list[Interval]:
    """Profile-likelihood intervals on a cubic spline. Axes beyond `grids` are maximised over.

    The spline is evaluated at about `points` points in each round.
    """
    spare = log_likelihood.size / np.prod([len(grid) for grid in grids])
    size = int(np.clip((points / spare) ** (1 / len(grids)), 5, 401))
    spans = [(grid[0], grid[-1]) for grid in grids]
    for _ in range(4):  # each round closes in on the peak
        fine = [np.linspace(low, high, size) for low, high in spans]
        surface = log_likelihood
        for axis, (grid, x) in enumerate(zip(grids, fine, strict=True)):
            surface = make_interp_spline(grid, surface, k=min(3, len(grid) - 1), axis=axis)(x)
        profiles = [_profile(surface, axis) for axis in range(len(grids))]
        near = [np.flatnonzero(profile > -4 * DROP) for profile in profiles]
        spans = [
            (x[max(i[0] - 2, 0)], x[min(i[-1] + 2, size - 1)])
            for x, i in zip(fine, near, strict=True)
        ]
    found = []
    for grid, x, profile in zip(grids, fine, profiles, strict=True):
        first, last = np.flatnonzero(profile >= -DROP)[[0, -1]]
        low, high = _crossing(x, profile, first, first - 1), _crossing(x, profile, last, last + 1)
        best = float(x[np.argmax(profile)])
        step = np.diff(grid)[np.clip(np.searchsorted(grid, best) - 1, 0, len(grid) - 2)]
        coarse = bool(len(grid) < 4 or step > 3 * (high - low))
        found.append(Interval(best, low, high, bool(low <= grid[0] or high >= grid[-1]), coarse))
    return found
