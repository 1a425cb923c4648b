"""How much of the error the noise explains, by two Gaussian peaks fitted to the scores."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtr

from blochtrack.inference.readout.selection import CELLS, EDGES, REACH

_CENTRES = EDGES[1:] - REACH / CELLS
_STRAY = 1e-7  # the chance of any cell, so that a far outlier does not widen the peaks
_STEP = 1e-8
_NEEDED = 4.5  # of the log-likelihood, for the three shares of shots outside their own peak


def _costs(x: np.ndarray, histograms: np.ndarray) -> np.ndarray:
    """x[trial] has the two centres, the log of the width, and perhaps the logits of three shares.

    Those are the shots of each class in the other peak, and the excited ones that decay midway.
    """
    widths = [[math.exp(own)] for own in x[:4, 2]]  # later trials vary only the shares
    below = ndtr((EDGES - x.T[:2, :4, None]) / widths)
    below = below[:, np.arange(len(x)) * (np.arange(len(x)) < 4)]
    ground, excited = below[:, :, 1:] - below[:, :, :-1]
    if x.shape[1] > 3:
        between = np.abs(below[1] - below[0])
        total = 2 * between.sum(axis=1, keepdims=True) + 1e-297
        between = (between[:, 1:] + between[:, :-1] + 1e-300) / total
        heated, cold, decayed = expit(x.T[3:, :, None]) / 2
        ground, excited = (
            ground + heated * (excited - ground),
            excited + cold * (ground - excited) + decayed * (between - excited),
        )
    return np.asarray(
        -(histograms.ravel() * np.log(np.hstack([ground, excited]) + _STRAY)).sum(axis=1)
    )


def _cost(x: np.ndarray, histograms: np.ndarray) -> tuple[float, np.ndarray]:
    """Give the cost and its gradient, by differences that are all taken at once."""
    costs = _costs(x + _STEP * np.eye(len(x) + 1, len(x), -1), histograms)
    return costs[0], (costs[1:] - costs[0]) / (x + _STEP - x)


class Peaks(NamedTuple):
    overlap: float  # the error at the threshold 0 if every shot lay in its own peak
    excited_population: float  # the share of the ground state's shots in the excited peak


def fit_peaks(histograms: np.ndarray) -> Peaks:
    """Fit histograms[class, cell] of the scores."""
    shares = histograms / histograms.sum(axis=1, keepdims=True)
    low, middle, high = (
        _CENTRES[(shares.cumsum(axis=1) < q).sum(axis=1)] for q in (0.25, 0.5, 0.75)
    )
    narrowest = math.log(REACH / CELLS / 4)
    start = [*middle, math.log(np.min(high - low) / 1.35 + REACH / CELLS)]
    bounds = [(-REACH, REACH)] * 2 + [(narrowest, 2)] + [(-15, 3)] * 3
    pure = minimize(_cost, start, histograms, jac=True, bounds=bounds[:3])
    mixed = minimize(_cost, [*start, -3, -3, -2], histograms, jac=True, bounds=bounds)
    ground, excited, log_width = (mixed if mixed.fun < pure.fun - _NEEDED else pure).x[:3]
    overlap = ndtr(np.array([ground, -excited]) / math.exp(log_width)).mean()
    return Peaks(float(overlap), float(expit(mixed.x[3]) / 2))
