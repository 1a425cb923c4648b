"""Gaussian clouds of points, of which each class of shots has its own shares."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

_TOLERANCE = 0.05  # in log-likelihood
_NARROWEST = 0.01  # of a variance, so that no cloud shrinks onto equal values


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """Give [..., term] of 1, x, y, xx, xy, yx, yy for points[..., 2], or of 1, x, xx."""
    squares = (points[..., :, None] * points[..., None, :]).reshape(*points.shape[:-1], -1)
    return np.concatenate([np.ones_like(points[..., :1]), points, squares], axis=-1)


def moments_of(sums: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the centres and the covariances from sums[..., term] of the quadratic terms."""
    size, means = math.isqrt(sums.shape[-1]), sums / (sums[..., :1] + 1e-9)
    centres, squares = means[..., 1 : 1 + size], means[..., 1 + size :]
    outer = centres[..., :, None] * centres[..., None, :]
    return centres, squares.reshape(outer.shape) - outer + floor * np.eye(size)


def log_density_factors(centres: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Give the factors of the quadratic terms in a Gaussian's log density, but for a constant."""
    inverse = np.linalg.inv(covariances)
    slopes = (inverse @ centres[..., None])[..., 0]
    constant = (slopes * centres).sum(axis=-1) + np.linalg.slogdet(covariances)[1]
    squares = inverse.reshape(*centres.shape[:-1], -1)
    return np.concatenate([-constant[..., None] / 2, slopes, -squares / 2], axis=-1)


class Clouds(NamedTuple):
    chances: np.ndarray  # [cloud, shot]
    centres: np.ndarray
    covariances: np.ndarray
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class Points:
    """Points in units of their noise."""

    values: np.ndarray  # [shot, quadrature]
    labels: np.ndarray

    @cached_property
    def _terms(self) -> np.ndarray:
        """Give [term, shot]."""
        return np.ascontiguousarray(quadratic_terms(self.values).T)

    @cached_property
    def _classes(self) -> np.ndarray:
        """Mark [class, shot]."""
        return np.eye(self.labels.max() + 1)[:, self.labels]

    def fitted(self, chances: np.ndarray, rounds: int, alike: list[int] | None = None) -> Clouds:
        """Maximise the likelihood by expectation and maximisation, from chances[cloud, shot].

        The clouds that are `alike` share one covariance.
        """
        before, counts = -math.inf, self._classes.sum(axis=1)
        for _ in range(rounds):
            centres, covariances = moments_of(chances @ self._terms.T, _NARROWEST)
            if alike:
                covariances[alike] = np.average(
                    covariances[alike], 0, chances[alike].sum(axis=1) + 1e-9
                )
            shares = (chances @ self._classes.T + 1e-6) / counts
            logs = log_density_factors(centres, covariances) @ self._terms
            logs += np.log(shares) @ self._classes
            top = logs.max(axis=0)
            chances = np.exp(np.maximum(logs - top, -100))
            totals = chances.sum(axis=0)
            chances /= totals
            gain, before = (total := top.sum() + np.log(totals).sum()) - before, total
            if gain < _TOLERANCE:
                break
        return Clouds(chances, centres, covariances, float(before))
