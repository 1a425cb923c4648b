"""Two rules that no weights can give: a quadratic discriminant, and a threshold on the peak.

Each fold is scored with a rule, and a duration, that were chosen on the other folds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from blochtrack.lab.findings import Finding
from blochtrack.lab.readout.mixture import gaussian_moments, natural_parameters, quadratic_terms
from blochtrack.lab.readout.shots import Shots, assignment_error
from blochtrack.lab.readout.weights import Survey
from blochtrack.support import wording

_MOST_SHOTS = 20_000  # of each class
_CELLS, _WIDTHS = 128, 7  # thresholds and running means that are tried


class Rule(NamedTuple):
    method: str
    wrong: np.ndarray  # [duration, class]
    counts: np.ndarray  # [class]
    error: tuple[np.ndarray, np.ndarray]  # and its standard error, at each fold's own duration
    text: str


def _sum_by_group(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Sum values[shot, ...] into [fold, class, ...]. A shot's group is 2 fold + class."""
    marks = np.eye(groups.max() + 1)[:, groups]
    return np.asarray(np.tensordot(marks, values, 1).reshape(-1, 2, *values.shape[1:]))


def _training_means(sums: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Average sums[fold, class, ...] without each fold, and then over all."""
    counts = np.bincount(groups).reshape(*sums.shape[:2], *[1] * (sums.ndim - 2))
    without = (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts)
    return np.concatenate([without, [sums.sum(axis=0) / counts.sum(axis=0)]])


def _choose_duration(method: str, wrong: np.ndarray, groups: np.ndarray, texts: list[str]) -> Rule:
    """Choose from wrong[fold, class, duration]."""
    *of_folds, best = _training_means(wrong, groups).sum(axis=1).argmin(axis=1)
    counts = np.bincount(groups % 2)
    error = assignment_error(wrong[np.arange(len(wrong)), :, of_folds].sum(axis=0), counts)
    return Rule(method, wrong.sum(axis=0).T, counts, error, texts[best])


def _quadratic(shots: Shots, bins: np.ndarray, groups: np.ndarray) -> Rule:
    """Give each state a Gaussian of its own shape for the summed point, and take the likelier."""
    sums = bins.cumsum(axis=1)[:, shots.ends - 1]
    centres = sums.mean(axis=0)
    scales = (sums - centres).std(axis=(0, 2)) + 1e-300
    terms = quadratic_terms((sums - centres) / scales[:, None])
    means, covariances = gaussian_moments(_training_means(_sum_by_group(terms, groups), groups))
    factors = natural_parameters(means, covariances + 1e-6 * np.eye(shots.quadratures))
    factors = factors[:, 1] - factors[:, 0]  # [fold, duration, term]
    is_excited = np.vecdot(terms, factors[groups // 2]) > 0
    wrong = _sum_by_group(is_excited != groups[:, None] % 2, groups)
    monomials, last = ["", " x", " x x"], factors[-1]
    if shots.quadratures > 1:
        monomials = ["", " x", " y", " x x", " x y", " y y"]
        last = np.delete(last, 5, axis=1) * [1, 1, 1, 1, 2, 1]  # y x is x y
    texts = []
    for duration, centre, scale, row in zip(shots.durations, centres, scales, last, strict=True):
        polynomial = " ".join(f"{a:+.4g}{x}" for a, x in zip(row, monomials, strict=True))
        axes = zip("xy", "IQ", centre, strict=False)
        names = ", ".join(f"{x} = ({part} {-at:+.7g}) / {scale:.5g}" for x, part, at in axes)
        summed = f", summed over a duration of {duration:.4g}" if shots.samples > 1 else ""
        texts.append(f"a shot is excited if {polynomial} > 0, with {names}{summed}")
    return _choose_duration("quadratic", wrong, groups, texts)


def _peak(shots: Shots, bins: np.ndarray, groups: np.ndarray) -> Rule:
    """Compare the extreme of a running mean with a threshold. Either state may have the peak."""
    means = _training_means(_sum_by_group(bins.sum(axis=1), groups), groups)
    lines = means[:, 1] - means[:, 0]
    lines /= np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
    along = np.einsum("sbq,sq->sb", bins, lines[groups // 2]) / shots.width
    sums = np.pad(along.cumsum(axis=1), ((0, 0), (1, 0)))
    widths = np.unique(np.geomspace(1, shots.bins // 2, _WIDTHS).round().astype(int)).tolist()
    ends = shots.ends
    variants = []
    histograms = []
    for sign, width in ((sign, width) for sign in (1, -1) for width in widths):
        running = (sums[:, width:] - sums[:, :-width]) / (sign * width)
        peaks = np.maximum.accumulate(running, axis=1)[:, (ends - width).clip(0)]
        low, high = np.quantile(peaks[:, 0], 0.05), np.quantile(peaks[:, -1], 0.95)
        step = (high - low) / _CELLS or 1.0
        cells = ((peaks - low) / step).clip(0, _CELLS - 1).astype(int) * (ends >= width)
        cells += _CELLS * (np.arange(len(ends)) + len(ends) * groups[:, None])
        counts = np.bincount(cells.ravel(), minlength=(groups.max() + 1) * len(ends) * _CELLS)
        below = counts.reshape(-1, 2, len(ends), _CELLS).cumsum(axis=3)
        calm = int(sign < 0)  # the state without a peak
        below[:, calm] = below[:, calm, :, -1:] - below[:, calm]
        histograms.append(below)
        variants += [(sign, width, low + step * (cell + 1)) for cell in range(_CELLS)]
    wrong = np.stack(histograms, axis=3)  # [fold, class, duration, sign and width, threshold]
    errors = uniform_filter1d(_training_means(wrong, groups).sum(axis=1), 3)
    picks = errors.reshape(*errors.shape[:2], -1).argmin(axis=2)
    picked = np.take_along_axis(wrong.reshape(*wrong.shape[:3], -1), picks[:-1, None, :, None], 3)
    angle = np.angle(lines[-1] @ shots.phases) + (shots.iq_angle or 0)
    texts = []
    for duration, pick in zip(shots.durations, picks[-1], strict=True):
        sign, width, top = variants[pick]
        texts.append(
            f"a shot is {'excited' if sign > 0 else 'in the ground state'} if the mean of "
            f"Re[(I + iQ) exp(-i {angle + 0.0:.4g})] over any time of "
            f"{width * shots.width * shots.records[0].dt:.4g} up to {duration:.4g} is "
            f"{'above' if sign > 0 else 'below'} {sign * top:.6g}"
        )
    return _choose_duration("peak", picked[..., 0], groups, texts)


def fit_rules(shots: Shots, survey: Survey) -> list[Rule]:
    used = shots.ranks[survey.kept] < _MOST_SHOTS
    bins = survey.bins[used].reshape(-1, shots.bins, shots.quadratures)
    groups = (2 * shots.folds + shots.labels)[survey.kept][used]
    methods = [_quadratic, _peak] if shots.bins >= 4 else [_quadratic]
    return [method(shots, bins, groups) for method in methods]


def report_better_rule(rules: list[Rule], linear: float, its_stderr: float) -> list[Finding]:
    """Report the best rule if it beats the weights by three standard errors and by a tenth."""
    for best in sorted(rules, key=lambda rule: rule.error)[:1]:
        error, stderr = map(float, best.error)
        if linear - error > max(3 * math.hypot(stderr, its_stderr), linear / 10):
            message = (
                f"The method {best.method} errs by only {wording.with_error(error, stderr)}, which "
                f"no weights reach. By its rule, {best.text}."
            )
            return [Finding("nonlinear", message)]
    return []
