"""Four statistics of the innovations, and how they compare with those of a correct record.

On fine samples of a correct record, the innovations are white, with mean 0 and variance 1. On
coarse samples they are not quite, so whatever looks suspicious is compared with records that are
simulated from the setup: a parametric bootstrap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blochtrack.qubit import kernels

MEAN, VARIANCE, CORRELATION, SLOW = range(4)
SIGMAS = 6  # many statistics are tested, and a correct record must pass them all
MEAN_MATTERS = 0.05  # of the signal; less hardly moves a state
VARIANCE_MATTERS = 0.15  # this much changes the confidence by about a hundredth
CORRELATION_MATTERS = 0.1  # it changes the variance of a sum by a fifth
_SUSPICIOUS = 0.6  # of those limits, from where the bootstrap is worth its time
_SPANS = 16, 64  # the fewest and the most samples in a sum
REPLICAS = 48  # of the record in the bootstrap


def _statistics(innovations: np.ndarray, lengths: np.ndarray, span: int, groups: int) -> np.ndarray:
    """Compute [statistic, group of shots, detector].

    SLOW is the variance of sums of `span`, over what white innovations would give. Variances are
    given by their cube roots, which are nearly normal even for few samples.
    """
    sums = np.empty((len(innovations), innovations.shape[2], 5))
    kernels.shots.sums(innovations, lengths.astype(np.int64), span, sums)
    grouped = sums.reshape(groups, -1, *sums.shape[1:]).sum(axis=1)
    total, squares, products, runs, run_squares = np.moveaxis(grouped, 2, 0)
    lengths = lengths.reshape(groups, -1, 1)
    sizes = lengths, np.maximum(lengths - 1, 0), lengths // span
    count, pairs, spans = (np.maximum(size.sum(axis=1), 1) for size in sizes)
    mean = total / count
    variance = np.maximum(squares - total * mean, 0) / np.maximum(count - 1, 1) + 1e-300
    slow = np.maximum(run_squares - runs * runs / spans, 0) / np.maximum(spans - 1, 1) / span
    slow = np.minimum(slow, 1e9 * variance) / variance
    correlation = np.clip(products / pairs - mean * mean, -variance, variance) / variance
    return np.array([mean, np.cbrt(variance), correlation, np.cbrt(slow)])


@dataclass(frozen=True)
class Moments:
    """Its arrays are [statistic, detector]."""

    innovations: np.ndarray  # [shot, sample, detector]
    lengths: np.ndarray
    noise: np.ndarray  # of each detector's samples
    memory: float  # tau_meas in samples, over which the filter makes up its mind
    steps: int | None  # in a sample that a simulation needs, if the record can be simulated
    # Given the steps, the innovations and the lengths of REPLICAS simulated records.
    simulate: Callable[[int], tuple[np.ndarray, np.ndarray]]

    @cached_property
    def span(self) -> int:
        """The number of samples in a sum."""
        return int(max(min(np.clip(round(self.memory), *_SPANS), self.lengths.max() // 2), 1))

    @cached_property
    def observed(self) -> np.ndarray:
        return _statistics(self.innovations, self.lengths, self.span, 1)[:, 0]

    @cached_property
    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the statistics of a correct record, and their spread."""
        zeros = 0 * self.observed
        count = int(self.lengths.sum())
        pairs = max(np.maximum(self.lengths - 1, 0).sum(), 1)
        sums = max((self.lengths // self.span).sum() - 1, 0.1)
        spread = np.sqrt([1 / count, 2 / 9 / count, 1 / pairs, 2 / 9 / sums])
        white = np.array([0, 1, 0, 1])[:, None] + zeros, spread[:, None] + zeros
        if self.steps is None or not self._beyond(*white, _SUSPICIOUS).any():
            return white
        fine = self._bootstrap(self.steps)
        if self.steps > 2 and self._beyond(*fine, 1).any():
            coarse = self._bootstrap(1)  # `simulate` may have made it with a step this coarse
            return fine if self._beyond(*coarse, 1).any() else coarse
        return fine

    def _bootstrap(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and spread of the statistics of records simulated in `steps` per sample."""
        innovations, lengths = self.simulate(steps)
        replicas = _statistics(innovations, lengths, self.span, REPLICAS)
        fraction = lengths.sum() / REPLICAS / self.lengths.sum()
        spread = replicas.std(axis=1, ddof=1) * math.sqrt(fraction + 1 / REPLICAS)
        return replicas.mean(axis=1), spread

    def _beyond(self, centre: np.ndarray, spread: np.ndarray, strictness: float) -> np.ndarray:
        """Mark the statistics that are off both significantly and by enough to matter."""
        matters = (np.cbrt(1 + VARIANCE_MATTERS) - 1) * centre
        matters[MEAN], matters[CORRELATION] = MEAN_MATTERS / self.noise, CORRELATION_MATTERS
        spread = spread.copy()
        spread[MEAN] *= np.maximum(self.observed[VARIANCE] / centre[VARIANCE].clip(1e-9), 1) ** 1.5
        return np.abs(self.observed - centre) > strictness * np.maximum(matters, SIGMAS * spread)

    def faults(self, strictness: float = 1.0) -> np.ndarray:
        """Mark those that are off. Advice has to pass with a margin, at a strictness below 1."""
        return self._beyond(*self.expected, strictness)

    def excess(self, statistic: int) -> np.ndarray:
        """Give a variance over that of a correct record."""
        return np.asarray((self.observed[statistic] / self.expected[0][statistic]) ** 3)
