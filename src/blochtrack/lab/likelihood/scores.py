"""The gradient of the log-likelihood, by differences.

Differences need no backward pass, so they stream shots of any length, serve every parameter and
filter alike, and give the score of each stretch of samples, from which the errors follow.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import Likelihood, in_tasks, log_density_terms

_FEW_SHOTS = 200  # with fewer, each block of a shot counts as a shot of its own
_SHOTS_PER_DELAY = 5  # and parameter, from which their scatter can stand for the curvature


class Scores(NamedTuple):
    """The gradient of the log-likelihood, and its scatter."""

    log_likelihood: float
    by_batch: np.ndarray  # [batch, parameter] of the gradient
    information: np.ndarray  # Fisher's, by the outer products of short stretches' scores
    scatter: np.ndarray  # those of whole shots' scores, for the sandwich estimate of the covariance
    shots: int

    @property
    def gradient(self) -> np.ndarray:
        """Sum the gradient over the batches."""
        return np.asarray(self.by_batch.sum(axis=0))

    def of(self, chosen: list[int]) -> Self:
        """Give the scores of some of the parameters."""
        square = np.ix_(chosen, chosen)
        return self._replace(
            by_batch=self.by_batch[:, chosen],
            information=self.information[square],
            scatter=self.scatter[square],
        )


class _Sums(NamedTuple):
    """What `scores` needs of one batch of shots."""

    log_likelihood: float
    gradient: np.ndarray
    stretch_products: np.ndarray  # of the scores, summed over the stretches
    stretches: int
    shot_products: np.ndarray
    shots: int


def _sum_batch(
    data: Data, batch: int, likelihoods: Sequence[Likelihood], steps: np.ndarray, order: int
) -> _Sums:
    """Sum the scores of one batch of shots."""
    size, total, stretches = len(steps), 0.0, 0
    products = np.zeros((size, size))
    sums: list[np.ndarray] = []  # [parameter, lane], of the whole shots or of each block
    for terms, counts in log_density_terms(data, batch, likelihoods, order):
        each = terms[1:]
        each -= terms[0]
        each *= 1 / steps[:, None, None]
        products += each.reshape(size, -1) @ each.reshape(size, -1).T
        total, stretches = total + terms[0].sum(), stretches + int((counts > 0).sum())
        sums.append(each.sum(axis=1))
        if data.filled >= _FEW_SHOTS:
            sums = [np.sum(sums, axis=0)]
    shots = np.hstack(sums or [np.zeros((size, 1))])
    count = int(shots.any(axis=0).sum())
    return _Sums(total, shots.sum(axis=1), products, stretches, shots @ shots.T, count)


def scores(data: Data, likelihoods: Sequence[Likelihood], steps: np.ndarray, order: int) -> Scores:
    """Take the differences. likelihoods[1 + i] lies steps[i] from the first in the parameter i."""
    batches = in_tasks(
        data, lambda batch: _sum_batch(data, batch, likelihoods, steps, order), len(data.batches)
    )
    by_batch = np.array([batch.gradient for batch in batches])
    outer = np.outer(by_batch.sum(axis=0), by_batch.sum(axis=0))
    stretches, shots = sum(b.stretches for b in batches), sum(b.shots for b in batches)
    information = sum(b.stretch_products for b in batches) - outer / max(stretches, 1)
    scatter = sum(b.shot_products for b in batches) - outer / max(shots, 1)
    if likelihoods[0].shifts and shots > _SHOTS_PER_DELAY * len(steps):
        information = scatter  # a shift moves the scores from one stretch into the next
    total = sum(batch.log_likelihood for batch in batches)
    return Scores(total, by_batch, information, scatter, shots)
