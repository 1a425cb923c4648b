"""A third level, such as a state above the qubit's two.

It is looked for in the raw values, before the whitening can absorb it, as a cluster of bins in
which the signal rests. A jump within a bin passes between the levels, but does not rest there.
"""

import math
from itertools import combinations

import numpy as np

_SPANS = 4, 16, 64, 256  # samples in a bin
_MOST_BINS, _FEWEST_BINS = 12_000, 200
_RESTING = 1.5  # spreads of a step, within which a bin agrees with its neighbours
_RESOLVED = 4.5  # spreads between two clusters; the halves of one smear are at most 4.1 apart
_MATTERS, _MISFIT = 0.002, 0.01  # shares of the time
_FEWEST_MEMBERS = 15
_BINS_PER_T1 = 4  # at least, or most bins would hold a jump
_ROUNDS = 6  # of k-means


def _resting(means: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, float]:
    """Pick the bins that agree with both neighbours, and give a bin's noise along one axis."""
    steps, both = np.abs(np.diff(means)), valid[:, 1:] & valid[:, :-1]
    if both.sum() < _FEWEST_BINS:
        return np.zeros(0), 0.0
    some = steps[both][:: both.sum() // _MOST_BINS + 1]
    size = math.sqrt(np.mean(np.minimum(some, np.quantile(some, 0.9)) ** 2))
    small = both & (steps <= _RESTING * size)
    points = means[:, 1:-1][small[:, 1:] & small[:, :-1]]
    return points[:: len(points) // _MOST_BINS + 1], size / (
        2 if means.dtype.kind == "c" else math.sqrt(2)
    )


def _clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """Cluster by k-means, which starts from points that are far from each other."""
    centres = [np.median(points.real) + 1j * np.median(points.imag)]
    while len(centres) < count:
        distances = np.abs(points - np.array(centres)[:, None]).min(axis=0)
        rank = len(points) - max(round(_MATTERS * len(points) / 2), 5)
        centres.append(points[np.argpartition(distances, rank)[rank]])
    for _ in range(_ROUNDS):
        nearest = np.abs(points - np.array(centres)[:, None]).argmin(axis=0)
        clusters = [points[nearest == i] for i in range(count)]
        centres = [c.mean() if len(c) else old for c, old in zip(clusters, centres, strict=True)]
    return clusters


def _are_resolved(clusters: list[np.ndarray], noise: float) -> bool:
    """Tell whether all clusters are large enough, and well apart."""
    if min(map(len, clusters)) < max(_FEWEST_MEMBERS, _MATTERS * sum(map(len, clusters))):
        return False
    for first, second in combinations(clusters, 2):
        apart = first.mean() - second.mean()
        spreads = [
            (cluster * np.exp(-1j * np.angle(apart))).real.std() for cluster in (first, second)
        ]
        if abs(apart) < _RESOLVED * max(*spreads, noise):
            return False
    return True


def rarest_cluster(points: np.ndarray, count: int, noise: float) -> float | None:
    """Give the share of the rarest of `count` clusters in the plane, if so many are resolved."""
    if len(points) >= _FEWEST_BINS and _are_resolved(clusters := _clusters(points, count), noise):
        return min(map(len, clusters)) / len(points)
    return None
