"""Means and standard errors that can be pooled, with and without control variates."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

GROUPS = 32  # of trajectories, whose means give the covariance of two points
_LEAST_SPREAD = 1e-7  # of a control; below that it is rounding, whose mean need not be 0


def group_sums(values: np.ndarray) -> np.ndarray:
    """Add up values[..., lane] over the lanes of each group. Even lanes are in even groups."""
    return np.asarray(values.reshape(*values.shape[:-1], -1, GROUPS).sum(axis=-2))


class Moments(NamedTuple):
    """The count, the mean and the sum of squared deviations of independent values."""

    trajectories: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """Over the last axis."""
        return cls.of_groups(1, values, np.zeros_like(values))

    @classmethod
    def of_groups(cls, size: int, means: np.ndarray, squares: np.ndarray) -> Self:
        """Over the last axis, which counts groups of equal size."""
        mean = means.mean(axis=-1)
        between = size * ((means - mean[..., None]) ** 2).sum(axis=-1)
        return cls(np.full(mean.shape, size * means.shape[-1]), mean, squares.sum(-1) + between)

    @property
    def stderr(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.squares / self.trajectories / (self.trajectories - 1)))


def pool(parts: Iterable[Moments]) -> Moments:
    """What `Moments.of` would give for all the values together."""
    counts, means, squares = (np.array(field) for field in zip(*parts, strict=True))
    total = counts.sum(axis=0)
    mean = (counts * means).sum(axis=0) / np.maximum(total, 1)
    return Moments(total, mean, (squares + counts * (means - mean) ** 2).sum(axis=0))


class ControlVariates:
    """Means over trajectories, less their regression on control variates, whose mean is 0.

    Each half of the trajectories gets its weights from the other (cross-fitting), so the means
    have no bias and their errors are honest. Only sums of products are kept.
    """

    def __init__(self) -> None:
        self.origin = self.products = np.empty(0)
        self.sums = np.zeros((1, GROUPS))

    def add(self, values: np.ndarray, controls: np.ndarray) -> None:
        """Add new trajectories, as values[value, trajectory] and controls[control, trajectory]."""
        if not self.origin.size:
            self.origin = values.mean(axis=1)  # so that the squares keep their digits
        rows = np.vstack([np.ones(values.shape[1]), values - self.origin[:, None], controls])
        new = np.array([half @ half.T for half in (rows[:, ::2], rows[:, 1::2])])
        self.products = self.products + new if self.products.size else new
        self.sums = self.sums + group_sums(rows)

    def _halves(self) -> Iterator[tuple[np.ndarray, Moments]]:
        """Yield each half's weights of the values and the controls, and its moments."""
        count = self.products[0, 0, 0]
        n = len(self.origin)
        means = self.products[:, 0, 1:] / count
        scatter = self.products[:, 1:, 1:] - count * means[:, :, None] * means[:, None]
        for half, other in (0, 1), (1, 0):
            used = n + np.flatnonzero(scatter[other].diagonal()[n:] > count * _LEAST_SPREAD**2)
            weights = np.eye(n, means.shape[1])
            gram, cross = scatter[other][used][:, used], scatter[other][used, :n]
            weights[:, used] = -np.linalg.lstsq(gram, cross, rcond=1e-10)[0].T
            squares = np.einsum("vi,ij,vj->v", weights, scatter[half], weights).clip(0)
            yield weights, Moments(np.full(n, count), self.origin + weights @ means[half], squares)

    def moments(self) -> Moments:
        return pool(moments for _, moments in self._halves())

    def groups(self) -> np.ndarray:
        """Give the first value's mean in each group of trajectories."""
        means = np.empty(GROUPS)
        for half, (weights, _) in enumerate(self._halves()):
            means[half::2] = weights[0] @ self.sums[1:, half::2] / self.sums[0, half::2]
        return np.asarray(self.origin[0] + means)
