"""Means and standard errors that can be pooled, with and without control variates."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

GROUPS = 32  # of trajectories, whose means show how the errors of two points go together
_LEAST_SPREAD = 1e-7  # of a control; below that it is rounding, whose mean need not be 0


def group_sums(values: np.ndarray) -> np.ndarray:
    """Add up values[..., lane] over the lanes of each group. Even lanes are in even groups."""
    return np.asarray(values.reshape(*values.shape[:-1], -1, GROUPS).sum(axis=-2))


class Moments(NamedTuple):
    """Of `trajectories` independent values. `squares` is the sum of their squared deviations."""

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


class Controlled:
    """The means of values over trajectories, each less the controls' best linear prediction of it.

    Each half of the trajectories gets its weights from the other half, so the means have no bias
    and their errors are honest. Only sums of products are kept.
    """

    def __init__(self) -> None:
        self.origin = self.products = np.empty(0)
        self.sums = np.zeros((1, GROUPS))

    def add(self, values: np.ndarray, controls: np.ndarray) -> None:
        """Both have a column for each new trajectory."""
        if not self.origin.size:
            self.origin = values.mean(axis=1)  # so that the squares keep their digits
        rows = np.vstack([np.ones(values.shape[1]), values - self.origin[:, None], controls])
        new = np.array([half @ half.T for half in (rows[:, ::2], rows[:, 1::2])])
        self.products = self.products + new if self.products.size else new
        self.sums = self.sums + group_sums(rows)

    def _halves(self) -> Iterator[tuple[np.ndarray, Moments]]:
        """Yield each half's weights of the values and the controls, and its moments."""
        count, n = self.products[0, 0, 0], len(self.origin)
        means = self.products[:, 0, 1:] / count
        scatter = self.products[:, 1:, 1:] - count * means[:, :, None] * means[:, None]
        for own, other in (0, 1), (1, 0):
            used = n + np.flatnonzero(scatter[other].diagonal()[n:] > count * _LEAST_SPREAD**2)
            mixing = np.eye(n, means.shape[1])
            among, shared = scatter[other][used][:, used], scatter[other][used, :n]
            mixing[:, used] = -np.linalg.lstsq(among, shared, rcond=1e-10)[0].T
            squares = np.einsum("vi,ij,vj->v", mixing, scatter[own], mixing).clip(0)
            yield mixing, Moments(np.full(n, count), self.origin + mixing @ means[own], squares)

    def moments(self) -> Moments:
        return pool(moments for _, moments in self._halves())

    def groups(self) -> np.ndarray:
        """Give the first value's mean in each group of trajectories."""
        means = np.empty(GROUPS)
        for half, (mixing, _) in enumerate(self._halves()):
            means[half::2] = mixing[0] @ self.sums[1:, half::2] / self.sums[0, half::2]
        return np.asarray(self.origin[0] + means)
