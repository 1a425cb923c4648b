"""Means and standard errors that can be pooled."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

GROUPS = 32  # of trajectories, whose means show how the errors of two points go together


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
