"""Heavy tails: the effective sample size of a variance, and a generalised Pareto fit."""

import math

import numpy as np

_KEPT = 256  # largest deviations of each value
_FEWEST_TO_FIT = 20
MANY_EFFECTIVE = 50  # with more, a tail is too light or too short to matter


def pareto_shape(excesses: np.ndarray) -> float:
    """Fit a generalised Pareto distribution by Zhang and Stephens's posterior mean.

    Above a shape of 1/2, its variance is infinite.
    """
    x = np.sort(excesses) / excesses.max()
    nodes = 30 + math.isqrt(len(x))
    theta = 1 + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * x[len(x) // 4])
    theta = theta[theta != 0]
    shapes = np.log1p(-theta[:, None] * x).mean(axis=1)
    log_likelihood = len(x) * (np.log(-theta / shapes) - shapes - 1)
    weights = np.exp(log_likelihood - log_likelihood.max())
    return float(np.log1p(-(weights @ theta / weights.sum()) * x).mean())


class Tails:
    """The largest deviations of each value from the median of its first batch."""

    def __init__(self, count: int) -> None:
        self.median = np.full(count, np.nan)
        self.largest = np.zeros((count, _KEPT))

    def add(self, values: np.ndarray) -> None:
        if (new := np.flatnonzero(np.isnan(self.median))).size:
            ordered = np.sort(values[:, new], axis=0)  # NaN comes last
            middle = (~np.isnan(ordered)).sum(axis=0) // 2
            self.median[new] = ordered[middle, np.arange(len(new))]
        deviations = np.abs(values - self.median)
        is_large = deviations > self.largest[:, 0]
        if is_large.mean() < 0.1:  # gather the few that count, in a row for each value
            columns, shots = np.nonzero(is_large.T)
            ranks = np.arange(len(columns)) - np.searchsorted(columns, columns)
            large = np.zeros((len(self.median), ranks.max(initial=0) + 1))
            large[columns, ranks] = deviations[shots, columns]
        else:
            large = np.fmax(deviations.T, 0)
        both = np.concatenate([self.largest, large], axis=1)
        self.largest = np.partition(both, -_KEPT, axis=1)[:, -_KEPT:]  # the least comes first

    def effective_shots(self, squares: np.ndarray) -> np.ndarray:
        """Give (Σd²)² / Σd⁴, the effective number of shots that carry the variance."""
        with np.errstate(divide="ignore", invalid="ignore"):
            fractions = (self.largest / np.sqrt(squares)[:, None]) ** 2
            return np.where(squares > 0, 1 / (fractions**2).sum(axis=1), np.inf)

    def fit_shapes(self, shots: np.ndarray, n_eff: np.ndarray) -> np.ndarray:
        """Fit the tail of each value that has few effective shots. The others get NaN."""
        shapes = np.full(len(shots), np.nan)
        for i in np.flatnonzero(n_eff < MANY_EFFECTIVE):
            size = int(min(shots[i] / 5, 3 * math.sqrt(shots[i]), _KEPT - 1))
            threshold, *tail = np.sort(self.largest[i])[-size - 1 :]
            excesses = np.array(tail) - threshold
            excesses = excesses[excesses > 1e-12 * excesses.max(initial=0)]
            if len(excesses) >= _FEWEST_TO_FIT:
                shapes[i] = pareto_shape(excesses)
        return shapes
