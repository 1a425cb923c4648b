"""How much of the error the noise explains, by two peaks that are fitted to the scores.

They are Gaussian and of one width, unless the histograms rule that out. A wide or skewed peak would
otherwise pass for shots that lie in the other one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtr

from blochtrack.lab.fit.estimation.significance import SIGNIFICANT, charge
from blochtrack.lab.readout.selection import CELLS, EDGES, REACH

_CENTRES = EDGES[1:] - REACH / CELLS
_STRAY = 1e-7  # the chance of any cell, so that a far outlier does not widen the peaks
_STEP = 1e-8
_UNLIKE = 0.15  # of a class's shots; a peak that misses more at one score does not describe it
# The two centres and the log of the width, half the log of the widths' ratio, each peak's skew, and
# the log of how fast each one's tails fall. A shape has the first few of these.
_BOUNDS = (
    *[(-REACH, REACH)] * 2,
    (math.log(REACH / CELLS / 4), 2),
    *[(-2, 2)] * 3,
    *[(-1, 1)] * 2,
)
_ONE_WIDTH, _TWO_WIDTHS, _SKEWED = 3, 4, 8
_SHARES = -3, -3, -2  # the logits from which the three shares of shots outside their peak start


def _below(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Give [peak, trial, edge] of the cumulative peaks x[trial], after Jones and Pewsey (2009)."""
    x = x.T[:, :, None]
    ratios = np.array([x[3], -x[3]]) if len(x) > _ONE_WIDTH else 0
    z = (edges - x[:2]) / np.exp(x[2] + ratios)
    if len(x) == _SKEWED:
        z = np.sinh(np.exp(x[6:8]) * np.arcsinh(z) - x[4:6])
    return np.asarray(ndtr(z))


def _chances(x: np.ndarray, size: int) -> np.ndarray:
    """Give [trial, class and cell]. x[trial] has a shape of that size, and perhaps three shares.

    Those are the shots of each class in the other peak, and the excited ones that decay midway.
    """
    trials = np.arange(len(x))  # the later ones vary only the shares
    below = _below(x[: size + 1, :size], EDGES)[:, trials * (trials <= size)]
    ground, excited = below[:, :, 1:] - below[:, :, :-1]
    if x.shape[1] > size:
        between = np.abs(below[1] - below[0])
        total = 2 * between.sum(axis=1, keepdims=True) + 1e-297
        between = (between[:, 1:] + between[:, :-1] + 1e-300) / total
        heated, cold, decayed = expit(x.T[size:, :, None]) / 2
        ground, excited = (
            ground + heated * (excited - ground),
            excited + cold * (ground - excited) + decayed * (between - excited),
        )
    return np.hstack([ground, excited]) + _STRAY


def _cost(x: np.ndarray, histograms: np.ndarray, size: int) -> tuple[float, np.ndarray]:
    """Give the cost and its gradient, by differences that are all taken at once."""
    chances = _chances(x + _STEP * np.eye(len(x) + 1, len(x), -1), size)
    costs = -(histograms.ravel() * np.log(chances)).sum(axis=1)
    return costs[0], (costs[1:] - costs[0]) / (x + _STEP - x)


class _Shape(NamedTuple):
    """The best peaks of one shape, without and with shots in the other class's."""

    size: int
    pure: Any
    mixed: Any

    @classmethod
    def fitted(cls, histograms: np.ndarray, start: list[float], size: int) -> "_Shape":
        start, bounds = [*start, *[0] * size][:size], _BOUNDS[:size]
        arguments = histograms, size
        pure = minimize(_cost, start, arguments, jac=True, bounds=bounds)
        bounds += ((-15, 3),) * len(_SHARES)
        return cls(
            size, pure, minimize(_cost, [*start, *_SHARES], arguments, jac=True, bounds=bounds)
        )

    def expected(self, histograms: np.ndarray) -> np.ndarray:
        """Give the counts [class, cell] that the mixed peaks expect."""
        chances = _chances(self.mixed.x[None], self.size).reshape(histograms.shape)
        return np.asarray(chances * histograms.sum(axis=1, keepdims=True))

    def misfit(self, histograms: np.ndarray) -> float:
        """Give by how many standard deviations χ² is too large, over 32 quantiles of each class."""
        expected = self.expected(histograms)
        ranks = (32 * expected.cumsum(axis=1) / (expected.sum(axis=1, keepdims=True) + 1)).astype(
            int
        )
        groups = (ranks + np.array([[0], [32]])).ravel()
        seen, due = (np.bincount(groups, counts.ravel()) for counts in (histograms, expected))
        count = np.count_nonzero(due)
        return float((np.sum((seen - due) ** 2 / (due + 1e-9)) - count) / math.sqrt(2 * count))


class Peaks(NamedTuple):
    """Its numbers are NaN if no smooth peak describes a class, as for a few counts."""

    overlap: float  # the error at the threshold 0 if every shot lay in its own peak
    excited_population: float  # the share of the ground state's shots in the excited peak
    is_skewed: bool = False  # then a tail and a decay look much alike


def fit_peaks(histograms: np.ndarray) -> Peaks:
    """Fit histograms[class, cell] of the scores."""
    counts = histograms.sum(axis=1, keepdims=True)
    cumulative = (histograms / counts).cumsum(axis=1)
    low, middle, high = (_CENTRES[(cumulative < q).sum(axis=1)] for q in (0.25, 0.5, 0.75))
    start = [*middle, math.log(np.min(high - low) / 1.35 + REACH / CELLS)]
    best = _Shape.fitted(histograms, start, _ONE_WIDTH)
    for size in (_TWO_WIDTHS, _SKEWED) if best.misfit(histograms) > 1 else ():
        wider = _Shape.fitted(histograms, best.mixed.x[: best.size].tolist(), size)
        if best.mixed.fun - wider.mixed.fun > SIGNIFICANT + charge(counts.sum(), size - best.size):
            best = wider
    missed = np.abs(best.expected(histograms).cumsum(axis=1) / counts - cumulative)
    if (missed > _UNLIKE + 2 / np.sqrt(counts)).any():
        return Peaks(math.nan, math.nan)
    x = (best.mixed if best.mixed.fun < best.pure.fun - SIGNIFICANT else best.pure).x
    ground, excited = _below(x[None, : best.size], np.zeros(1)).ravel()
    heated = float(expit(best.mixed.x[best.size]) / 2)
    return Peaks(float(1 - ground + excited) / 2, heated, best.size == _SKEWED)
