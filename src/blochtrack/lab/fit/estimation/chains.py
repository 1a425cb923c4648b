"""A Markov chain of any number of levels in Gaussian noise, by Baum and Welch's iteration."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blochtrack.lab.likelihood.markov import MarkovChain
from blochtrack.qubit import kernels

_TOLERANCE = 0.3  # in log-likelihood
_RAREST = 1e-9  # of a move


@dataclass(frozen=True, eq=False)
class Series:
    """Shots laid end to end. A sample is its level's mean, a linear term, and noise."""

    values: np.ndarray  # [sample, quadrature]
    regressors: np.ndarray  # [sample, term], made from earlier samples
    begins: np.ndarray  # 1.0 at each shot's first sample

    @cached_property
    def columns(self) -> np.ndarray:
        """Give the regressors and then the values."""
        return np.hstack([self.regressors, self.values])

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Deal whole shots into rows: give each sample's flat place in begins[sample, row]."""
        firsts = np.append(np.flatnonzero(self.begins), len(self.begins))
        edges = firsts[np.searchsorted(firsts, np.linspace(0, firsts[-1], kernels.WIDTH + 1))]
        row = np.repeat(np.arange(kernels.WIDTH), np.diff(edges))
        places = (np.arange(len(row)) - edges[row]) * kernels.WIDTH + row
        begins = np.ones((np.diff(edges).max(), kernels.WIDTH))
        begins.flat[places] = self.begins
        return places, begins

    @cached_property
    def gram(self) -> np.ndarray:
        """Give the sums of the products of the columns."""
        return np.asarray(self.columns.T @ self.columns)


class Chain(NamedTuple):
    """The levels' probabilities[sample, level] given all samples, and what belongs to them."""

    posterior: np.ndarray
    counts: np.ndarray  # [from, to] of the moves
    log_likelihood: float = -math.inf

    @classmethod
    def along(cls, series: Series, path: np.ndarray, levels: int) -> "Chain":
        """Start from a level for each sample."""
        pairs = (levels * path[:-1] + path[1:])[series.begins[1:] == 0]
        counts = np.bincount(pairs, minlength=levels**2).reshape(levels, levels)
        return cls(np.eye(levels)[path], counts + 0.5)

    @property
    def transitions(self) -> np.ndarray:
        """Give [from, to] of the probabilities over one sample."""
        counts = self.counts + _RAREST
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))

    @property
    def fractions(self) -> np.ndarray:
        """Give each level's share of the time."""
        return np.asarray(np.ones(len(self.posterior)) @ self.posterior / len(self.posterior))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average values[..., sample] within each level."""
        return np.asarray(values @ self.posterior / (self.fractions * len(self.posterior) + 1e-300))


def _baum_welch_step(series: Series, chain: Chain) -> Chain:
    """Fit the means, the linear term and the noise by least squares, and find the levels anew."""
    (count, levels), size = chain.posterior.shape, series.values.shape[1]
    shared = chain.posterior.T @ series.columns
    gram = np.block([[np.diag(chain.fractions * count), shared], [shared.T, series.gram]])
    ridge = 1e-9 * np.diag(gram.diagonal() + 1e-9)
    weights = np.linalg.solve((gram + ridge)[:-size, :-size], gram[:-size, -size:])
    covariance = ((gram + ridge)[-size:, -size:] - gram[-size:, :-size] @ weights) / count
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    white = series.columns @ (np.vstack([-weights[levels:], np.eye(size)]) @ whitener)
    means = weights[:levels] @ whitener
    logs = means @ white.T - (means**2).sum(axis=1)[:, None] / 2
    top = logs.max(axis=0)
    places, begins = series.rows
    densities = np.ones((levels, *begins.shape))
    for level in range(levels):
        densities[level].ravel()[places] = np.exp(logs[level] - top)
    first = series.begins @ chain.posterior + 0.1
    posterior, counts, total = MarkovChain(chain.transitions).forward_backward(
        densities.swapaxes(0, 1), begins, first / first.sum()
    )
    posterior = posterior.swapaxes(0, 1).reshape(levels, -1).take(places, axis=1).T
    total += top.sum() - np.vdot(white, white) / 2 + count * np.linalg.slogdet(whitener)[1]
    return Chain(posterior, counts, float(total))


def baum_welch(series: Series, chain: Chain, rounds: int) -> Chain:
    """Iterate at most that often, or until it gains next to nothing."""
    chain = chain._replace(log_likelihood=-math.inf)
    for _ in range(rounds):
        before, chain = chain, _baum_welch_step(series, chain)
        if chain.log_likelihood - before.log_likelihood < _TOLERANCE:
            break
    return chain
