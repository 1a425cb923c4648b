"""Two rules that no weights can give: a quadratic boundary, and a threshold on the peak.

Each fold is scored with a rule, and a duration, that were chosen on the other folds.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from blochtrack.lab.fit.estimation.clouds import log_density_factors, moments_of, quadratic_terms
from blochtrack.lab.readout.shots import Shots

_CELLS, _WIDTHS = 128, 7  # thresholds and running means that are tried
_FEWEST_BINS = 4  # for a peak


class Sample(NamedTuple):
    """The shots that are kept in memory."""

    bins: np.ndarray  # [shot, bin, quadrature]
    labels: np.ndarray
    folds: np.ndarray

    @property
    def groups(self) -> np.ndarray:
        """Number each shot's fold and class."""
        return np.asarray(2 * self.folds + self.labels)

    @property
    def counts(self) -> np.ndarray:
        """Count [fold, class]."""
        return np.bincount(self.groups).reshape(-1, 2)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Sum values[shot, ...] into [fold, class, ...]."""
        marks = np.eye(self.counts.size)[:, self.groups]
        return np.asarray(np.tensordot(marks, values, 1).reshape(-1, 2, *values.shape[1:]))


class Nonlinear(NamedTuple):
    method: str
    wrong: np.ndarray  # [duration, class]
    chosen: np.ndarray  # [class], at the durations that the other folds choose
    counts: np.ndarray  # [class]
    rule: str


def _with_the_rest(sums: np.ndarray) -> np.ndarray:
    """Give the sums[fold, ...] without each fold, and then with all."""
    return np.concatenate([sums.sum(axis=0) - sums, sums.sum(axis=0, keepdims=True)])


def _result(method: str, wrong: np.ndarray, sample: Sample, rules: list[str]) -> Nonlinear:
    """Choose the durations from wrong[fold, class, duration]."""
    errors = (_with_the_rest(wrong) / _with_the_rest(sample.counts)[:, :, None]).sum(axis=1)
    *own, best = errors.argmin(axis=1)
    chosen = wrong[np.arange(len(wrong)), :, own].sum(axis=0)
    return Nonlinear(method, wrong.sum(axis=0).T, chosen, sample.counts.sum(axis=0), rules[best])


def quadratic(shots: Shots, sample: Sample) -> Nonlinear:
    """Give each state a Gaussian of its own shape for the summed point, and take the likelier."""
    sums = sample.bins.cumsum(axis=1)[:, shots.ends - 1]
    centres = sums.mean(axis=0)
    scales = (sums - centres).std(axis=(0, 2)) + 1e-300
    terms = quadratic_terms((sums - centres) / scales[:, None])
    factors = log_density_factors(*moments_of(_with_the_rest(sample.summed(terms)), 1e-6))
    factors = factors[:, 1] - factors[:, 0]  # [fold, duration, term]
    is_excited = np.einsum("sdt,sdt->sd", terms, factors[sample.folds]) > 0
    wrong, rules = sample.summed(is_excited != sample.labels[:, None]), []
    for duration, centre, scale, own in zip(
        shots.durations, centres, scales, factors[-1], strict=True
    ):
        words = ["", " x", " x x"]
        if len(centre) == 2:
            words, own = (
                ["", " x", " y", " x x", " x y", " y y"],
                np.r_[own[:4], 2 * own[4], own[6]],
            )
        polynomial = " ".join(f"{value:+.4g}{word}" for value, word in zip(own, words, strict=True))
        names = ", ".join(
            f"{x} = ({i} {-at:+.7g}) / {scale:.5g}"
            for x, i, at in zip("xy", "IQ", centre, strict=False)
        )
        summed = f", summed over a duration of {duration:.4g}" if shots.samples > 1 else ""
        rules.append(f"a shot is excited if {polynomial} > 0, with {names}{summed}")
    return _result("quadratic", wrong, sample, rules)


def _peak_counts(
    along: np.ndarray, width: int, ends: np.ndarray, sample: Sample
) -> tuple[np.ndarray, np.ndarray]:
    """Count [fold, class, duration, cell] of the highest running means, with the cells' tops."""
    sums = np.pad(along.cumsum(axis=1), ((0, 0), (1, 0)))
    means = (sums[:, width:] - sums[:, :-width]) / width
    peaks = np.maximum.accumulate(means, axis=1)[:, (ends - width).clip(0)]
    low, high = np.quantile(peaks[:, 0], 0.05), np.quantile(peaks[:, -1], 0.95)
    step = (high - low) / _CELLS or 1.0
    cells = ((peaks - low) / step).clip(0, _CELLS - 1).astype(int) * (ends >= width)
    cells += _CELLS * (np.arange(len(ends)) + len(ends) * sample.groups[:, None])
    counts = np.bincount(cells.ravel(), minlength=sample.counts.size * len(ends) * _CELLS)
    return counts.reshape(-1, 2, len(ends), _CELLS), low + step * np.arange(1, _CELLS + 1)


def peak(shots: Shots, sample: Sample) -> Nonlinear | None:
    """Compare the extreme of a running mean with a threshold. Either state may have the peak."""
    if shots.bins < _FEWEST_BINS:
        return None
    means = (
        _with_the_rest(sample.summed(sample.bins.sum(axis=1)))
        / _with_the_rest(sample.counts)[:, :, None]
    )
    lines = means[:, 1] - means[:, 0]
    lines /= np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
    along = np.einsum("sbq,sq->sb", sample.bins, lines[sample.folds]) / shots.width
    widths = np.unique(np.geomspace(1, shots.bins // 2, _WIDTHS).round().astype(int)).tolist()
    variants, wrongs, tops = [(sign, width) for sign in (1, -1) for width in widths], [], []
    for sign, width in variants:
        counts, own = _peak_counts(sign * along, width, shots.ends, sample)
        below, calm = counts.cumsum(axis=3), int(sign < 0)  # the state without a peak
        below[:, calm] = below[:, calm, :, -1:] - below[:, calm]
        wrongs.append(below)
        tops.append(own)
    wrong = np.stack(wrongs, axis=3)  # [fold, class, duration, variant, threshold]
    errors = (_with_the_rest(wrong) / _with_the_rest(sample.counts)[:, :, None, None, None]).sum(
        axis=1
    )
    picks = uniform_filter1d(errors, 3).reshape(*errors.shape[:2], -1).argmin(axis=2)
    picked = np.take_along_axis(wrong.reshape(*wrong.shape[:3], -1), picks[:-1, None, :, None], 3)
    angle, rules = np.angle(lines[-1] @ [1, 1j][: shots.quadratures]) + (shots.iq_angle or 0), []
    for duration, pick in zip(shots.durations, picks[-1], strict=True):
        (sign, width), top = variants[pick // _CELLS], tops[pick // _CELLS][pick % _CELLS]
        rules.append(
            f"a shot is {'excited' if sign > 0 else 'in the ground state'} if the mean of "
            f"Re[(I + iQ) exp(-i {angle + 0.0:.4g})] over any time of "
            f"{width * shots.width * shots.records[0].dt:.4g} up to {duration:.4g} is "
            f"{'above' if sign > 0 else 'below'} {sign * top:.6g}"
        )
    return _result("peak", picked[..., 0], sample, rules)
