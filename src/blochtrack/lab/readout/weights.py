"""Boxcar and matched weights for every duration, from the sums and squares of the shots.

Matched weights solve (Σ + penalty) w = μ_e - μ_g. A penalty on the steps of w makes them smooth,
and in the limit a boxcar. One on their size suits a signal that turns. Since a shorter duration is
a leading block of that system, one Cholesky factor serves all durations.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from blochtrack.lab.readout.shots import Shots

_RIDGES = 3.0, 0.3, 0.03, 1e-3  # of the noise's variance
_FLOOR = 1e-7  # of the same, so that a constant value does no harm
_SMOOTHER = 3.0  # the factor from one smoothing length to the next
_KEPT_VALUES = 2_000_000  # of each class, for the methods that are not linear


class Survey(NamedTuple):
    """The sufficient statistics of each fold's bins less `origin`, and some of the shots."""

    origin: np.ndarray  # so that an offset does not swallow the digits
    counts: np.ndarray  # [fold, class]
    sums: np.ndarray  # [fold, class, value]
    products: np.ndarray  # [fold, value, value]
    traces: np.ndarray  # the means [class, sample, quadrature]
    kept: np.ndarray  # a mask of the shots that stay in memory
    bins: np.ndarray  # of those


def survey_shots(shots: Shots) -> Survey:
    folds, size = shots.fold_count, shots.bins * shots.quadratures
    counts = np.bincount(2 * shots.folds + shots.labels).reshape(folds, 2)
    sums, products = np.zeros((folds, 2, size)), np.zeros((folds, size, size))
    traces = np.zeros((2, shots.samples, shots.quadratures))
    kept = shots.ranks < _KEPT_VALUES / size
    bins = list[np.ndarray]()
    for block in shots.blocks("Averaging the shots"):
        if not bins:
            origin = block.bins.mean(axis=0)
        classes = np.eye(2)[:, shots.labels[block.rows]]
        for fold in range(folds):
            inside = shots.folds[block.rows] == fold
            values = block.bins[inside] - origin
            sums[fold] += classes[:, inside] @ values
            products[fold] += values.T @ values
        traces += np.tensordot(classes / shots.counts[:, None], block.samples, 1)
        bins.append(block.bins[kept[block.rows]])
    return Survey(origin, counts, sums, products, traces, kept, np.concatenate(bins))


class Linear(NamedTuple):
    """Scores, bins @ weights - offsets. In training they have the mean 0 and the variance 1."""

    weights: np.ndarray  # [value, column]
    offsets: np.ndarray

    def columns(self, which: np.ndarray) -> "Linear":
        return Linear(self.weights[:, which], self.offsets[which])


def _penalties(bins: int) -> list[tuple[float, float]]:
    """List those on the steps and on the size, from the simplest weights to the freest."""
    lengths = 2 * bins / _SMOOTHER ** np.arange(8)
    return [(x**2, _FLOOR) for x in lengths[lengths > 0.3]] + [(0.0, ridge) for ridge in _RIDGES]


def _matched(
    covariance: np.ndarray, signal: np.ndarray, inside: np.ndarray, each: int, stiffness: float
) -> np.ndarray:
    """Give [value, duration]. `inside` marks each duration's values, and a bin has `each`."""
    matrix = covariance.copy()
    values = np.arange(len(signal))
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


def train(shots: Shots, survey: Survey, left_out: frozenset[int]) -> Linear:
    """Give a column for each duration of the boxcar, and then of each penalty."""
    used = np.array([fold not in left_out for fold in range(shots.fold_count)], float)
    counts, sums = used @ survey.counts, np.tensordot(used, survey.sums, 1)
    means = sums / counts[:, None]
    covariance = (np.tensordot(used, survey.products, 1) - sums.T @ means) / (counts.sum() - 2)
    signal = means[1] - means[0]
    each = shots.quadratures
    inside = np.arange(len(signal))[:, None] < shots.ends * each
    directions = signal.reshape(-1, each).cumsum(axis=0)[shots.ends - 1]
    columns = [np.tile(directions.T, (shots.bins, 1)) * inside]
    power = survey.products.diagonal(0, 1, 2).sum(axis=0).mean() / counts.sum()
    noise = max(covariance.diagonal().mean(), 1e-5 * power) or 1.0  # above any rounding error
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


def held_out_sums(linear: Linear, survey: Survey, fold: int) -> np.ndarray:
    """Give [3, column]: the sums of each class's scores in that fold, and of the squares of all."""
    counts, first = survey.counts[fold], survey.sums[fold] @ linear.weights
    squares = np.einsum("vc,vc->c", linear.weights, survey.products[fold] @ linear.weights)
    squares += linear.offsets * (counts.sum() * linear.offsets - 2 * first.sum(axis=0))
    return np.vstack([first - np.outer(counts, linear.offsets), squares])
