"""Boxcar and matched weights for every duration, from the sums and squares of the shots.

Matched weights solve (Σ + penalty) w = μ_e - μ_g. A penalty on the steps of w makes them smooth,
and in the limit a boxcar. One on their size suits a signal that turns. Since a shorter duration is
a leading block of that system, one Cholesky factor serves all durations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from blochtrack.lab.readout.shots import Block, Shots

_RIDGES = 3.0, 0.3, 0.03, 1e-3  # of the noise's variance
_FLOOR = 1e-7  # of the same, so that a constant value does no harm
_SMOOTHER = 3.0  # the factor from one smoothing length to the next


@dataclass
class Sums:
    """Of the bins less `origin`, for each fold."""

    origin: np.ndarray
    counts: np.ndarray  # [fold, class]
    first: np.ndarray  # [fold, class, value]
    second: np.ndarray  # [fold, value, value]

    @classmethod
    def empty(cls, shots: Shots) -> Self:
        folds, size = shots.fold_count, shots.bins * shots.quadratures
        shapes = (size,), (folds, 2), (folds, 2, size), (folds, size, size)
        return cls(*map(np.zeros, shapes))

    def add(self, shots: Shots, block: Block) -> None:
        if not self.counts.any():
            self.origin = block.bins.mean(axis=0)  # an offset must not swallow the digits
        for fold in range(len(self.counts)):
            inside = shots.folds[block.rows] == fold
            values = block.bins[inside] - self.origin
            classes = np.eye(2)[:, shots.labels[block.rows][inside]]
            self.counts[fold] += classes.sum(axis=1)
            self.first[fold] += classes @ values
            self.second[fold] += values.T @ values

    def without(self, folds: frozenset[int]) -> tuple[np.ndarray, np.ndarray]:
        """The means of the two classes and their pooled covariance, over the other folds."""
        kept = np.array([fold not in folds for fold in range(len(self.counts))], float)
        counts, first = kept @ self.counts, np.tensordot(kept, self.first, 1)
        means = first / counts[:, None]
        return means, (np.tensordot(kept, self.second, 1) - first.T @ means) / (counts.sum() - 2)


class Linear(NamedTuple):
    """Scores, bins @ weights - offsets. In training they have the mean 0 and the variance 1."""

    weights: np.ndarray  # [value, column]
    offsets: np.ndarray

    def columns(self, which: np.ndarray) -> "Linear":
        return Linear(self.weights[:, which], self.offsets[which])

    def scores(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values @ self.weights - self.offsets)


def _penalties(bins: int) -> Iterator[tuple[float, float]]:
    """On the steps and on the size, from the simplest weights to the freest."""
    length = 2.0 * bins
    while length > 0.3:
        yield length**2, _FLOOR
        length /= _SMOOTHER
    yield from ((0.0, ridge) for ridge in _RIDGES)


def _matched(
    covariance: np.ndarray, signal: np.ndarray, inside: np.ndarray, each: int, stiffness: float
) -> np.ndarray:
    """[value, duration]. `inside` marks each duration's values, of which a bin has `each`."""
    matrix, values = covariance.copy(), np.arange(len(signal))
    matrix[values, values] += stiffness * (1 + (values >= each))
    matrix[values[each:], values[:-each]] -= stiffness
    factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    half = solve_triangular(factor, signal, lower=True, check_finite=False)
    # The matrix has a step from each bin to the next, which a duration's last bin lacks.
    last = inside.sum(axis=0)[:, None] - each + np.arange(each)
    corner = factor[last[:, :, None], last[:, None]]
    free = corner @ corner.mT - stiffness * np.eye(each)
    right = half[:, None] * inside
    ending = corner.mT @ np.linalg.solve(free, corner @ half[last][:, :, None])
    right[last, np.arange(len(last))[:, None]] = ending[:, :, 0]
    return np.asarray(solve_triangular(factor, right, trans=1, lower=True, check_finite=False))


def train(shots: Shots, sums: Sums, left_out: frozenset[int]) -> Linear:
    """A column for each duration of the boxcar, and then of each penalty."""
    means, covariance = sums.without(left_out)
    signal, each = means[1] - means[0], shots.quadratures
    inside = np.arange(len(signal))[:, None] < shots.ends * each
    directions = signal.reshape(-1, each).cumsum(axis=0)[shots.ends - 1]
    columns = [np.tile(directions.T, (shots.bins, 1)) * inside]
    noise = max(covariance.diagonal().mean(), _FLOOR * np.mean(signal**2)) or 1.0
    if shots.bins == 1:  # all ridges at once, since a file may hold hundreds of sets of points
        shrunk = covariance + np.multiply.outer(_RIDGES, noise * np.eye(each))
        columns.append(np.linalg.solve(shrunk, signal).T)
    for stiffness, ridge in _penalties(shots.bins) if shots.bins > 1 else ():
        shrunk = covariance + ridge * noise * np.eye(len(signal))
        columns.append(_matched(shrunk, signal, inside, each, stiffness * noise))
    weights = np.hstack(columns)
    variances = np.einsum("vc,vc->c", weights, covariance @ weights) + (signal @ weights) ** 2 / 4
    weights /= np.sqrt(np.where(variances > 0, variances, 1))
    return Linear(weights, means.mean(axis=0) @ weights)


def held_out(linear: Linear, sums: Sums, fold: int) -> np.ndarray:
    """[3, column]: the sums of each class's scores in that fold, and of the squares of all."""
    counts, first = sums.counts[fold], sums.first[fold] @ linear.weights
    squares = np.einsum("vc,vc->c", linear.weights, sums.second[fold] @ linear.weights)
    squares += linear.offsets * (counts.sum() * linear.offsets - 2 * first.sum(axis=0))
    return np.vstack([first - np.outer(counts, linear.offsets), squares])
