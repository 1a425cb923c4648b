"""Surfaces with known maxima, on which the joint search is tried."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from blochtrack.sweep.answers.axes import Axis, Setting
from blochtrack.sweep.answers.curve import Value
from blochtrack.sweep.answers.grid import grid_intervals
from blochtrack.sweep.answers.search import TrustRegionSearch

HEIGHT = 0.7


Hill = Callable[[np.ndarray], float]  # of the logarithms' distance from the maximum at 0


def _skewed(v: np.ndarray) -> float:
    """Each factor falls off as a window's F does, faster on one side."""
    return float(HEIGHT * np.prod(1.5 / (np.exp(-v / 2) + np.exp(v) / 2)))


def round_hill(rng: np.random.Generator, count: int) -> Hill:
    mixing = np.eye(count) + rng.normal(0, 0.25, (count, count))
    return lambda v: _skewed(mixing @ v)


def ridge(rng: np.random.Generator, count: int) -> Hill:
    """Up to ten times as long as it is wide, in any direction."""
    rotation = np.linalg.qr(rng.normal(size=(count, count)))[0]
    widths = np.geomspace(rng.uniform(1.5, 4), 0.4, count)
    return lambda v: _skewed(widths * (rotation @ v))


def curved_ridge(rng: np.random.Generator, count: int) -> Hill:
    bend, slope = rng.uniform(-0.5, 0.5), rng.uniform(-1, 1)
    return lambda v: _skewed(np.r_[2 * (v[0] - slope * v[1] - bend * v[1] ** 2), 0.5 * v[1:]])


HILLS = round_hill, ridge, curved_ridge


class Outcome(NamedTuple):
    held: float  # the share of the intervals that hold the truth
    closed: float  # the share that have both ends
    loss: float  # of F at the recommended design, in standard errors
    points: float


def _trial(kind: Callable[..., Hill], count: int, refines: bool, seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    hill, stderr, alike = kind(rng, count), 10 ** rng.uniform(-4, -2.7), rng.choice([0, 0.9])
    common = rng.normal(size=32)

    def measure(setting: Setting) -> Value:
        groups = alike**0.5 * common + (1 - alike) ** 0.5 * rng.normal(size=32)
        groups *= stderr / 32**0.5
        return Value(hill(np.log(setting)) + groups.sum(), groups - groups.mean(), stderr / 20)

    sizes = rng.integers(2, 5 if refines else 12, count)
    ends = np.exp(rng.uniform(0.5, 2.5, (count, 2)) * [-1, 1])
    axes = [Axis("x", np.geomspace(*end, n).tolist()) for end, n in zip(ends, sizes, strict=True)]
    grid = {setting: measure(setting) for setting in product(*(axis.grid for axis in axes))}
    search = TrustRegionSearch(axes, grid, stderr)
    for settings in search.steps(0.02) if refines else ():
        search.tried |= {one: measure(one) for one in settings if one not in search.tried}
    _, low, high = np.array(
        [place[:3] for place in search.intervals or grid_intervals(axes, grid)]
    ).T
    return Outcome(
        np.mean(~((low > 1) | (high < 1))),
        np.mean(np.isfinite(low + high)),
        (HEIGHT - hill(np.log(search.best))) / stderr,
        len(search.tried) - len(grid),
    )


def trials(kind: Callable[..., Hill], count: int, refines: bool, grids: int) -> Outcome:
    """Give the mean outcome over random grids of `count` parameters."""
    return Outcome(*np.mean([_trial(kind, count, refines, seed) for seed in range(grids)], axis=0))
