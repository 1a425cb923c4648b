"""The running means of a statistic's values, in a memory that does not grow."""

import numpy as np

from blochtrack.sweep.kinds.statistic.estimate import Estimate, is_rounding
from blochtrack.sweep.kinds.statistic.spec import THINNINGS
from blochtrack.sweep.kinds.statistic.tails import Tails
from blochtrack.sweep.kinds.statistic.thinning import Shifts, match_columns
from blochtrack.sweep.kinds.statistic.values import Values
from blochtrack.sweep.sampling.moments import Moments, pool


def moments_of(values: np.ndarray, origin: np.ndarray) -> Moments:
    """Average values[shot, value] over the shots that are not NaN. None gives the mean 0.

    Measured from an origin among its values, a constant has no scatter at all.
    """
    shifted = values - origin
    is_missing = np.isnan(shifted)
    counts = len(values) - np.count_nonzero(is_missing, axis=0)
    shifted[is_missing] = 0
    mean = shifted.sum(axis=0) / np.maximum(counts, 1)
    shifted -= mean
    shifted[is_missing] = 0
    return Moments(counts, np.nan_to_num(origin) + mean, np.einsum("sv,sv->v", shifted, shifted))


class Means:
    """`first` holds a batch's values as they are, and then under each thinning."""

    def __init__(self, first: list[Values], samples: int) -> None:
        self.layout = first[0].layout
        count = len(self.layout.names)
        self.tails = Tails(count)
        self.moments = Moments(np.zeros(count, int), np.zeros(count), np.zeros(count))
        self.simulated = self.compared = 0
        columns = [np.arange(count)]
        for factor, thinned in zip(THINNINGS, first[1:], strict=False):
            columns.append(match_columns(self.layout, thinned.layout, samples, factor))
        self.columns = np.array(columns)[:, (np.array(columns) >= 0).all(axis=0)]
        self.counts = np.zeros(self.columns.T.shape)
        self.sums = np.zeros(self.columns.T.shape)
        self.products = np.zeros((*self.sums.shape, len(first)))

    def add(self, levels: list[Values]) -> None:
        """Add a batch, which need not come with its thinned values."""
        values = levels[0].array
        self.tails.add(values)
        self.moments = pool([self.moments, moments_of(values, self.tails.median)])
        self.simulated += len(values)
        if len(levels) > 1:
            self._compare(levels)

    def _compare(self, levels: list[Values]) -> None:
        """Each level leaves out its own NaN, so its mean's error is by the delta method."""
        used = len(levels)
        picked = [
            level.array.T[columns] for level, columns in zip(levels, self.columns, strict=False)
        ]
        values = np.stack(picked, axis=1)  # [value, level, shot]
        values -= np.nan_to_num(self.tails.median[self.columns[0], None, None])
        is_missing = np.isnan(values)
        values[is_missing] = 0
        self.compared += values.shape[2]
        self.counts[:, :used] += values.shape[2] - np.count_nonzero(is_missing, axis=2)
        self.sums[:, :used] += values.sum(axis=2)
        counts = np.maximum(self.counts[:, :used, None], 1)
        values -= self.sums[:, :used, None] / counts
        values *= self.compared / counts
        values[is_missing] = 0
        values[:, 1:] -= values[:, :1]
        self.products[:, :used, :used] += values @ values.transpose(0, 2, 1)

    def estimate(self, levels: int) -> Estimate:
        """Sum up, with the levels that every compared batch had."""
        counts, mean, squares = self.moments
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = squares / (counts * (counts - 1.0))
            means = (self.sums / self.counts)[:, :levels]
        shifts = Shifts.unmeasured(np.where(counts > 0, mean, np.nan), variances)
        if levels > 1:
            covariance = self.products[:, :levels, :levels] / self.compared**2
            covariance[:, 0] *= self.compared / self.simulated
            covariance[:, :, 0] *= self.compared / self.simulated
            shifts.fill(self.layout, self.columns[0], means - means[:, :1], covariance)
        is_constant = is_rounding(np.sqrt(variances), mean, counts)
        n_eff = self.tails.effective_shots(np.where(is_constant, 0, squares))
        shape = self.tails.fit_shapes(counts, n_eff)
        return Estimate(self.layout, shifts, counts, n_eff, shape, self.tails.median)


def estimate_means(values: Values) -> Estimate:
    """Sum up one batch as it is, without thinning."""
    means = Means([values], 0)
    means.add([values])
    return means.estimate(1)
