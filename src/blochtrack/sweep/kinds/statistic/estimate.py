"""A point's estimates from the shots so far, which of them have no error, and their storage."""

import base64
import io
import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from blochtrack.sweep.kinds.statistic.tails import MANY_EFFECTIVE
from blochtrack.sweep.kinds.statistic.thinning import Limit, Shifts, extrapolate
from blochtrack.sweep.kinds.statistic.values import Layout, Values

_FEWEST_EFFECTIVE = 5
_LARGE_KURTOSIS = 20  # it is shots / n_eff, and 9 for an exponential distribution


class Estimate(NamedTuple):
    layout: Layout
    shifts: Shifts
    shots: np.ndarray  # that are not NaN
    n_eff: np.ndarray  # the effective number of shots that carry the variance
    shape: np.ndarray  # of the generalised Pareto tail, or NaN
    typical: np.ndarray  # a median

    def limit(self) -> Limit:
        return extrapolate(self.shifts, self.shots)

    @property
    def has_heavy_tail(self) -> np.ndarray:
        """A fit to a small sample's tail scatters, so the kurtosis must be large too."""
        is_uneven = self.n_eff < np.minimum(MANY_EFFECTIVE, self.shots / _LARGE_KURTOSIS)
        return np.asarray((self.shape > 0.5) & is_uneven)

    @property
    def is_carried_by_few(self) -> np.ndarray:
        few = self.n_eff < np.minimum(_FEWEST_EFFECTIVE, self.shots / _LARGE_KURTOSIS)
        return np.asarray(few | self.has_heavy_tail)

    def may_hide_event(self, limit: Limit) -> np.ndarray:
        """Mark the values that never varied, although a rare shot might differ.

        Within a curve that varies, that takes other places at which most shots have this very
        value, as in a histogram. The first state of a trajectory is simply known.
        """
        is_constant = is_rounding(limit.error, limit.value, self.shots) & (self.shots > 1)
        for span in self.layout.spans().values():
            varies = ~is_constant[span] & (self.shots[span] > 1)
            if varies.any():
                is_constant[span] &= np.isin(self.typical[span], self.typical[span][varies])
        return is_constant

    def without_shifts(self, names: Iterable[str]) -> "Estimate":
        mean = self.shifts.mean.copy()
        mean[np.isin(self.layout.names, list(names)), 1:] = np.nan
        return self._replace(shifts=self.shifts._replace(mean=mean))

    def at(self, layout: Layout, columns: np.ndarray) -> "Estimate":
        shifts = Shifts(*(field[columns] for field in self.shifts))
        return Estimate(layout, shifts, *(field[columns] for field in self[2:]))


def is_rounding(error: np.ndarray, value: np.ndarray, shots: np.ndarray) -> np.ndarray:
    return np.asarray(error * np.sqrt(shots) <= 1e-13 * np.abs(value))


def pool_means(shards: list[Estimate]) -> Estimate:
    """Give what the shots of all shards together would."""
    if len(shards) == 1:
        return shards[0]
    counts = np.array([shard.shots for shard in shards])
    total = counts.sum(axis=0)
    weights = counts / np.maximum(total, 1)
    means, covariances, curvatures = map(np.array, zip(*(s.shifts for s in shards), strict=True))
    means[counts == 0] = 0
    covariances = np.nan_to_num(covariances)
    mean = np.einsum("sv,svk->vk", weights, means)
    covariance = np.einsum("sv,svkl->vkl", weights**2, covariances)
    within = covariances[:, :, 0, 0] * counts * (counts - 1)
    squares = (within + counts * (means[:, :, 0] - mean[:, 0]) ** 2).sum(axis=0)
    shapes = np.array([shard.shape for shard in shards])
    with np.errstate(divide="ignore", invalid="ignore"):
        covariance[:, 0, 0] = squares / (total * (total - 1.0))
        n_eff = 1 / np.nansum((within / squares) ** 2 / [s.n_eff for s in shards], axis=0)
        shape = np.nansum(shapes, axis=0) / np.isfinite(shapes).sum(axis=0)
    mean[total == 0] = np.nan
    shifts = Shifts(mean, covariance, np.einsum("sv,svk->vk", weights, curvatures))
    return Estimate(shards[0].layout, shifts, total, n_eff, shape, shards[0].typical)


class Outcome(NamedTuple):
    """What a job hands to the merge for one point."""

    dt: float
    simulated: int
    unsettled: list[str]  # the names that have no limit for short steps
    estimate: Estimate
    kept: list[Values]  # at each level, if `reduce` has yet to see the other shards' too

    def to_text(self) -> str:
        estimate = self.estimate
        kept = [(values.layout, values.forms) for values in self.kept]
        header = json.dumps([*self[:3], estimate.layout, kept])
        arrays = [*estimate.shifts, *estimate[2:], *(values.array for values in self.kept)]
        np.savez_compressed(file := io.BytesIO(), *arrays)
        return f"{header}\n{base64.b64encode(file.getvalue()).decode()}"

    @classmethod
    def from_text(cls, text: str) -> "Outcome":
        header, content = text.split("\n")
        dt, simulated, unsettled, layout, kept = json.loads(header)
        arrays = iter(np.load(io.BytesIO(base64.b64decode(content))).values())
        shifts = Shifts(*(next(arrays) for _ in Shifts._fields))
        rest = [next(arrays) for _ in Estimate._fields[2:]]
        levels = [
            Values(Layout(*map(tuple, fields)), array, tuple(forms))
            for (fields, forms), array in zip(kept, arrays, strict=True)
        ]
        estimate = Estimate(Layout(*map(tuple, layout)), shifts, *rest)
        return cls(dt, simulated, unsettled, estimate, levels)
