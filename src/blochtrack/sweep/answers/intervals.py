"""Where a curve is largest and where it falls below a level, with 95 % confidence intervals.

Between two points nothing is known but that the curve is smooth. So an interval reaches to the
points that are ruled out, unless the neighbouring points show that interpolation holds.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from blochtrack.sweep.answers.curve import Curve, PolynomialFit, Value, Z, local_fits

WIDEST_RATIO = 2.1  # of neighbouring x around a maximum
_WIDEST_GAP = 0.26  # the same for an x between 0 and 1
_SLOPES, _SLOPES_AT_AN_END = 2.5, 1.4  # the ratio up to which neighbouring gaps count as alike
# Rivals can agree by accident. So a cubic through four points is also taken to miss a fourth
# derivative of this many times the second, as sech(log x) has: in log x, or for a fraction.
_QUARTIC, _QUARTIC_OF_A_FRACTION = 5.0, 50.0
_RIVALS = 1.5  # times their distance is taken as the error of an interpolation


class Interval(NamedTuple):
    """A 95 % confidence interval, in its axis's unit. An end that the grid leaves open is NaN."""

    best: float
    low: float = math.nan
    high: float = math.nan
    at_edge: bool = False  # the truth may lie beyond the grid
    is_coarse: bool = False  # interpolation is not to be trusted, so it reaches to grid points
    is_gap_limited: bool = False  # further points would narrow it more than a smaller error
    is_tried: bool = False  # F was measured at `best`, which is thus not to be rounded

    def is_lone(self) -> bool:
        """Whether it stands for a value that was given alone."""
        return math.isnan(self.low) and math.isnan(self.high) and not self.at_edge


class Peak(NamedTuple):
    interval: Interval
    value: Value
    error: float = 0.0  # of interpolating that value


def _root(polynomial: Polynomial, low: float, high: float, near: float) -> float:
    """Find where it falls through 0 between two bounds, or give NaN."""
    roots = polynomial.roots()
    real = roots.real[(roots.imag == 0) & (roots.real >= low) & (roots.real <= high)]
    falling = real[polynomial.deriv()(real) < 0]
    return float(falling[np.argmin(np.abs(falling - near))]) if len(falling) else math.nan


def _locate_root(
    fits: list[PolynomialFit], order: int, bounds: tuple[float, float], near: float, gap: float
) -> tuple[float, float, float] | None:
    """Find the root of a fit or of its slope. It gives that, its noise and the rivals' distance."""
    low, high = bounds
    roots = [_root(fit.polynomial.deriv(order), low - gap, high + gap, near) for fit in fits]
    fit, best = fits[0], roots[0]
    if np.isnan(roots).any() or not low <= best <= high:
        return None
    slope = abs(fit.value(best, order + 1).mean)
    doubt = Z * fit.error(best, order + 1) / slope
    noise = Z * fit.error(best, order) / slope / math.sqrt(max(1 - doubt**2, 1e-9))
    apart = _RIVALS * max(abs(root - best) for root in roots)
    return (best, noise, apart) if doubt < 0.7 and apart < gap / 2 + noise else None


def _narrow_bracket(
    bracket: Interval, x: np.ndarray, root: tuple[float, float, float], is_log: bool
) -> Interval:
    """Combine the interval of an interpolation with the points that are ruled out."""
    centre, noise, apart = root
    half = math.hypot(noise, apart)
    ends = np.array([centre, centre - half, centre + half])
    best, low, high = (np.exp(ends) if is_log else ends).tolist()
    low = np.fmax(low if low >= x[0] else math.nan, bracket.low)
    high = np.fmin(high if high <= x[-1] else math.nan, bracket.high)
    at_edge = bool(np.isnan([low, high]).any())
    return Interval(best, float(low), float(high), at_edge, False, apart > noise)


def peak(curve: Curve, is_fraction: bool = False) -> Peak:
    """Locate the maximum of a curve that has only one. An x of 0 is no edge, as none lies below.

    A curve is interpolated in log x, or in x itself if that `is_fraction` of 1.
    """
    x = curve.x
    top = int(np.argmax(curve.y))
    if len(x) == 1:
        return Peak(Interval(float(x[0])), curve.at(0))
    below = curve.less(curve.at(top))
    first, last = np.flatnonzero(below.y >= -Z * below.errors())[[0, -1]]
    low = x[first - 1] if first else 0.0 if x[0] == 0 else math.nan
    high = x[last + 1] if last + 1 < len(x) else math.nan
    is_inner = 0 < top < len(x) - 1
    at_edge = bool(np.isnan([low, high]).any())
    bracket = Interval(float(x[top]), float(low), float(high), at_edge, False, True)
    if not is_inner:
        return Peak(bracket, curve.at(top))
    around = x[top - 1 : top + 2]
    if is_fraction:
        is_fine = np.diff(around).max() <= _WIDEST_GAP
    else:
        is_fine = (around[1:] <= WIDEST_RATIO * around[:-1]).all()
    skipped = int(x[0] == 0 and not is_fraction)
    if not is_fine or len(x) - skipped < 4:
        return Peak(bracket._replace(is_coarse=True), curve.at(top))
    rest = curve.part(slice(skipped, None))
    top = top - skipped
    t = rest.x if is_fraction else np.log(rest.x)
    fits = local_fits(rest, t, slice(top - 1, top + 2))
    bounds = t[max(first - skipped - 1, 0)], t[min(last - skipped + 1, len(t) - 1)]
    if not (root := _locate_root(fits, 1, bounds, t[top], (t[top + 1] - t[top - 1]) / 2)):
        return Peak(bracket._replace(is_coarse=bool(last - first < 2)), rest.at(top))
    best, noise, apart = root
    fit = fits[0]
    error = _RIVALS * max(abs(rival.polynomial(best) - fit.polynomial(best)) for rival in fits)
    if len(fit.nodes) == 4:
        missed = Polynomial.fromroots(fit.nodes - best) / 24
        missed *= _QUARTIC_OF_A_FRACTION if is_fraction else _QUARTIC
        error = max(error, abs(missed(0) * fit.value(best, 2).mean))
        apart = max(apart, _RIVALS * abs(missed.deriv()(0)))
    return Peak(
        _narrow_bracket(bracket, x, (best, noise, apart), not is_fraction), fit.value(best), error
    )


def _unevenness(curve: Curve, t: np.ndarray, gap: int) -> float:
    """Compare the slope across a gap with its neighbours'. Up to 1, they are alike."""
    slopes, widths = np.diff(curve.y) / np.diff(t), np.diff(t)
    if abs(curve.y[gap + 1] - curve.y[gap]) < 2 * Z * curve.error_of_step(gap, gap + 1):
        return 0.0  # nothing can hide in it
    others = [other for other in (gap - 1, gap + 1) if 0 <= other < len(slopes)]
    limit = math.log(_SLOPES if len(others) == 2 else _SLOPES_AT_AN_END)
    worst = 0.0
    for other in others:
        noise = curve.error_of_step(other, other + 1) / widths[other]
        nearest = np.clip(slopes[gap], slopes[other] - noise, slopes[other] + noise)
        ratio = nearest / slopes[gap]
        worst = max(worst, abs(math.log(ratio)) / limit if ratio > 0 else math.inf)
    return worst if others else math.inf


def crossing(curve: Curve, level: Value) -> Interval:
    """Locate the largest x at which a curve still reaches a level. It is NaN if none does."""
    above = curve.less(level)
    x = curve.x
    margin = Z * above.errors()
    good = np.flatnonzero(above.y >= 0)
    if not len(good):
        return Interval(math.nan)
    if len(x) == 1:
        return Interval(float(x[0]))
    gap = int(good[-1])
    last = np.flatnonzero(above.y >= -margin)[-1]
    sure = np.flatnonzero(above.y >= margin)
    low = x[sure[-1]] if len(sure) else 0.0 if x[0] == 0 else math.nan
    high = x[last + 1] if last + 1 < len(x) else math.nan
    bracket = Interval(float(x[gap]), float(low), float(high), math.isnan(high), False, True)
    if gap == len(x) - 1:
        return bracket
    scales = {False: x, True: np.log(x)} if x[0] > 0 else {False: x}
    unevenness = {is_log: _unevenness(above, t, gap) for is_log, t in scales.items()}
    is_log = min(unevenness, key=unevenness.__getitem__)
    t = scales[is_log]
    fraction = above.y[gap] / (above.y[gap] - above.y[gap + 1])
    straight = t[gap] + fraction * (t[gap + 1] - t[gap])
    if unevenness[is_log] <= 1 and len(x) > 2:
        fits = local_fits(above, t, slice(gap, gap + 2))
        bounds = t[sure[-1] if len(sure) else 0], t[min(last + 1, len(t) - 1)]
        if root := _locate_root(fits, 0, bounds, straight, t[gap + 1] - t[gap]):
            best, noise, apart = root
            if len(fits[0].nodes) <= 4:  # rivals can agree by accident, so a line is one more
                apart = max(apart, abs(best - straight) / 2)
            narrowed = _narrow_bracket(bracket, x, (best, noise, apart), is_log)
            return narrowed._replace(at_edge=math.isnan(narrowed.high))
    best = float(x[gap] + fraction * (x[gap + 1] - x[gap]))
    return bracket._replace(best=best, is_coarse=unevenness[is_log] > 0)


def _between(left: float, right: float, fraction: float = 0.5) -> float:
    """Give a round value that far across a gap, on a logarithmic scale if it can."""
    if left > 0:
        middle = left * (right / left) ** fraction
    else:
        middle = left + (right - left) * fraction ** (2 if left == 0 else 1)
    digits = 2 + max(math.ceil(math.log10(abs(middle) / (right - left) + 1e-9)), 0)
    return float(f"{middle:.{digits + 1}g}")


def middles(x: np.ndarray) -> list[float]:
    """Choose a value in each gap."""
    return [_between(left, right) for left, right in pairwise(x.tolist())]


def further_points(x: np.ndarray, interval: Interval, tolerance: float) -> list[float]:
    """Split the gaps of a rising x[point] that keep an interval wider than ± tolerance × best."""
    if not interval.is_gap_limited:
        return []
    low, high = np.fmax(interval.low, x[0]), np.fmin(interval.high, x[-1])
    if max(high - interval.best, interval.best - low) <= tolerance * abs(interval.best):
        return []
    least = max((high - low) / 4, tolerance * abs(interval.best) / 2, 1e-4 * np.diff(x).max())
    values = []
    for left, right in pairwise(x.tolist()):
        if left < high and right > low and right - left > least:
            fraction = 0.5
            if interval.best in (x[0], x[-1]):  # one point close to an edge can confirm it
                fraction = 0.1 if interval.best == x[0] else 0.9
            values.append(_between(left, right, fraction))
    return [value for value in values if value not in x]
