"""The step's bias, from a statistic's values on the same shots at longer and longer intervals.

A value at the interval h is f + a √h + b h + c h² + …, where a threshold brings the root. It is
taken as it is, or by one of two Richardson extrapolations. What each of these leaves is measured
by applying it once more to the thinned shots, and the one with the least error is used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blochtrack.sweep.kinds.statistic.spec import THINNINGS
from blochtrack.sweep.kinds.statistic.values import Layout

LEVELS = 1 + len(THINNINGS)
_ROOT = math.sqrt(2) - 1  # what doubling h adds to √h


def _richardson(*orders: float) -> np.ndarray:
    """Give the weights of the levels that cancel these powers of h."""
    weights = np.ones(1)
    for order in orders:
        weights = np.convolve(weights, [2**order, -1]) / (2**order - 1)
    return np.pad(weights, (0, LEVELS - len(weights)))


def _change(weights: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Give the weights of an estimate's change from one level to a coarser one."""
    return np.asarray(np.roll(weights, stop) - np.roll(weights, start))


_PLAIN, _SMOOTH, _ROUGH = _richardson(), _richardson(1, 2), _richardson(0.5, 1)
_SMOOTH_GROWTH = 1.75  # of a shift's noise with each doubling: 2 if smooth, and √2 for a maximum


def match_columns(fine: Layout, coarse: Layout, samples: int, factor: int) -> np.ndarray:
    """Find each value's column among those of shots with `factor` times fewer samples, or -1."""

    def key(place: Any) -> Any:
        return float(f"{place:.9g}") if isinstance(place, float) else place

    columns = np.full(len(fine.names), -1)
    spans = coarse.spans()
    for name, span in fine.spans().items():
        if name not in spans:
            continue
        places, others = fine.indices[span], coarse.indices[spans[name]]
        if isinstance(places[0], int) and len(places) != len(others):
            if (len(places), len(others)) != (samples + 1, samples // factor + 1):
                continue  # nothing says what the places of this array mean
            others = places[::factor]
        known = {key(place): column for column, place in enumerate(others, spans[name].start)}
        columns[span] = [known.get(key(place), -1) for place in places]
    return columns


class Shifts(NamedTuple):
    """For each value: itself, and how it shifts under each thinning. NaN is not measured."""

    mean: np.ndarray  # [value, level]
    covariance: np.ndarray  # [value, level, level]
    curvature: np.ndarray  # [value, level], the error of a shift that is interpolated or jumps

    @classmethod
    def unmeasured(cls, values: np.ndarray, variances: np.ndarray) -> "Shifts":
        mean = np.full((len(values), LEVELS), np.nan)
        covariance = np.zeros((len(values), LEVELS, LEVELS))
        mean[:, 0] = values
        covariance[:, 0, 0] = variances
        return cls(mean, covariance, np.zeros(mean.shape))

    def fill(self, layout: Layout, shared: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
        """Enter the shifts at the columns that all levels share, and interpolate along curves."""
        levels = mean.shape[1]
        variances = self.covariance[:, 0, 0].copy()
        self.mean[shared, 1:levels] = mean[:, 1:]
        self.covariance[shared, :levels, :levels] = cov
        for span in layout.spans().values():
            known = shared[(span.start <= shared) & (shared < span.stop)]
            if 1 < len(known) < span.stop - span.start:
                self._interpolate(known)
        self.covariance[:, 0, 0] = variances

    def _interpolate(self, known: np.ndarray) -> None:
        between = np.setdiff1d(np.arange(known[0], known[-1]), known)
        left = np.searchsorted(known, between) - 1
        before, after = known[left], known[left + 1]
        weight = ((between - before) / (after - before))[:, None]
        shifts, cov = self.mean[:, 1:], self.covariance
        shifts[between] = (1 - weight) * shifts[before] + weight * shifts[after]
        cov[between] = (1 - weight[..., None]) * cov[before] + weight[..., None] * cov[after]
        order = min(len(known) - 1, 2)  # two places show no curvature, so all their change counts
        second = np.pad(np.diff(shifts[known], order, axis=0), ((1, 1), (0, 0)), "edge")
        sides = second[left], second[left + 1]
        larger = np.where(np.abs(sides[0][:, :1]) > np.abs(sides[1][:, :1]), *sides)
        # All levels agree at the start, and a shift may set in at once.
        factor = (1 - weight) * np.where(left[:, None] == 0, 1, weight / 2)
        self.curvature[between, 1:] = factor * np.nan_to_num(larger)

    def combine(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a weighted sum of the levels, and its standard error."""
        weights = np.r_[round(weights.sum(), 9), weights[1:]]
        used = np.flatnonzero(weights)
        cov = self.covariance[:, used][:, :, used]
        variance = np.einsum("k,vkl,l->v", weights[used], cov, weights[used])
        return self.mean[:, used] @ weights[used], np.sqrt(variance.clip(0))


class Limit(NamedTuple):
    """Each value in the limit of short steps."""

    value: np.ndarray
    noise: np.ndarray  # the statistical error
    bias: np.ndarray  # what may be left of the step's, or NaN if that is not measured
    certain_bias: np.ndarray  # what every method leaves, beyond check_noise
    comparison_noise: np.ndarray  # what only more comparisons with thinned shots can lower
    is_extrapolated: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.asarray(np.hypot(self.noise, np.nan_to_num(self.bias)))


def _check(shifts: Shifts, *checks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the size of each check, its noise, and what is certain of it among so many values."""
    sizes, noises = np.abs(np.swapaxes([shifts.combine(check) for check in checks], 0, 1))
    certain = (sizes - math.sqrt(9 + 2 * math.log(sizes.shape[1])) * noises).clip(0)
    return sizes, noises, certain


def _measure_bias(shifts: Shifts, noise: np.ndarray, *checks: np.ndarray) -> tuple[np.ndarray, ...]:
    """A check that is noisier than the value itself counts only if it is significant."""
    sizes, noises, certain = _check(shifts, *checks)
    is_counted = (certain > 0) | (noises < 0.7 * noise)
    return np.fmax.reduce(sizes * is_counted), np.fmax.reduce(certain), np.fmax.reduce(noises)


def _without_extrapolation(shifts: Shifts) -> Limit:
    """Its bias is bounded as if it were all of the order √h."""
    value, noise = shifts.combine(_PLAIN)
    checks = [_change(_PLAIN, 0, k) / (2 ** (k / 2) - 1) for k in range(1, LEVELS)]
    bias, certain, check_noise = _measure_bias(shifts, noise, *checks[:2])
    # Where these are noisy, the coarser thinnings tell more, though they overstate a smooth bias.
    is_unclear = (check_noise > noise) & (certain == 0)
    coarse_bias, coarse_certain, _ = _measure_bias(shifts, noise, *checks[2:])
    bias = np.fmax(bias, np.where(is_unclear, coarse_bias, np.nan))
    certain = np.fmax(certain, np.where(is_unclear, coarse_certain, np.nan))
    curvature = np.abs(shifts.curvature @ checks[1])
    bias = np.hypot(bias, curvature)
    certain = np.maximum(certain, curvature - 3 * check_noise)
    return Limit(value, noise, bias, certain, check_noise, np.zeros(len(value), bool))


def _extrapolate_smooth(shifts: Shifts) -> Limit:
    """Cancel h and h². That needs evidence against a root, so the check's noise counts as bias.

    What is left has the order 3/2 or more if the shifts' noise grows as a smooth function's does.
    """
    value, noise = shifts.combine(_SMOOTH)
    first, second = (shifts.combine(_change(_PLAIN, k, k + 1))[1] for k in (0, 1))
    factor = np.where(second >= _SMOOTH_GROWTH * first, 1 / (2**1.5 - 1), 1 / _ROOT)
    [size], [check_noise], [certain] = factor * np.array(_check(shifts, _change(_SMOOTH, 0, 1)))
    curvature = np.abs(shifts.curvature @ _SMOOTH)
    bias = np.hypot(np.hypot(size, check_noise), curvature)
    certain = np.where(
        check_noise <= noise, np.maximum(certain, curvature - 3 * check_noise), np.nan
    )
    return Limit(value, noise, bias, certain, check_noise, np.ones(len(value), bool))


def _extrapolate_rough(shifts: Shifts, shots: np.ndarray) -> Limit:
    """Cancel √h and h, which leaves the order 3/2.

    The series is in the ratio of the correction to the spread of the shots. Unless that is small,
    the checks can vanish by accident, so the series' third term counts as a bias too.
    """
    value, noise = shifts.combine(_ROUGH)
    checks = _change(_ROUGH, 0, 1) / (2**1.5 - 1), _change(_ROUGH, 1, 2) / (8 - 2**1.5)
    bias, certain, check_noise = _measure_bias(shifts, noise, *checks)
    [correction], [correction_noise], [least] = _check(shifts, _ROUGH - _PLAIN)
    variance = shifts.covariance[:, 0, 0] * shots
    third, least_third = (x**3 / np.maximum(variance + x**2, 1e-300) for x in (correction, least))
    curvature = np.abs(shifts.curvature @ _ROUGH)
    check_noise = np.fmax(check_noise, correction_noise)
    bias = np.hypot(np.maximum(bias, third), curvature)
    certain = np.max([certain, least_third, curvature - 3 * check_noise], axis=0)
    is_unchecked = np.isnan(shifts.mean).any(axis=1)
    bias[is_unchecked] = certain[is_unchecked] = np.nan
    return Limit(value, noise, bias, certain, check_noise, np.ones(len(value), bool))


def extrapolate(shifts: Shifts, shots: np.ndarray) -> Limit:
    """Take each value by the method with the least error. Near a tie, it stays as it is."""
    with np.errstate(over="ignore", invalid="ignore"):
        limits = (
            _without_extrapolation(shifts),
            _extrapolate_smooth(shifts),
            _extrapolate_rough(shifts, shots),
        )
    errors = [
        np.nan_to_num(np.hypot(one.noise, one.bias), nan=np.inf, posinf=np.inf) for one in limits
    ]
    best = np.argmin([0.97 * errors[0], *errors[1:]], axis=0)
    chosen = Limit(*(np.choose(best, field) for field in zip(*limits, strict=True)))
    certain = np.fmin.reduce([one.certain_bias for one in limits])
    return chosen._replace(certain_bias=np.nan_to_num(certain))
