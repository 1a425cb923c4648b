"""Nested cross-validation of the linear methods.

A selection takes the shots without one fold, and picks from them alone a penalty and a threshold
for each duration, and then a method and a duration. It judges each choice by training without a
second fold. The fold that it never saw gives the error. One more selection takes all shots, and is
the one that the user gets.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from blochtrack.lab.readout.shots import Shots
from blochtrack.lab.readout.weights import Linear, Sums, held_out, train

METHODS = "boxcar", "matched"
CELLS, REACH = 256, 4.0  # of a histogram of scores, whose classes lie within ±1
EDGES = np.linspace(-REACH, REACH, CELLS + 1)
_TIE = 0.5  # standard errors, within which the simpler choice wins
_WORTH_WAITING = 0.03  # of the error; a longer readout that gains less is in a tie
_BANDWIDTH = 1.5  # of the smoothing, in widths of a peak over the fifth root of the shots


class Selection(NamedTuple):
    """A column for each duration of each method. A score above 0 means excited."""

    linear: Linear
    best: int  # the column that it picks


def cells_of(scores: np.ndarray) -> np.ndarray:
    """A score is above EDGES[i] if its cell is i or more."""
    places = np.ceil(scores * (CELLS / 2 / REACH)) + (CELLS // 2 - 1)
    return np.asarray(places.clip(0, CELLS - 1).astype(np.intp))


def _columns(totals: np.ndarray, counts: np.ndarray, durations: int) -> np.ndarray:
    """The boxcars, and for each duration the simplest penalty that separates the classes best."""
    means = totals[:2] / counts[:, None]
    variances = np.maximum(totals[2] - counts @ means**2, 0) / counts.sum()
    apart = ((means[1] - means[0]) / np.sqrt(variances + 1e-12)).reshape(-1, durations)[1:]
    good = apart >= apart.max(axis=0) - _TIE / math.sqrt(counts.sum())
    return np.append(np.arange(durations), (1 + good.argmax(axis=0)) * durations + range(durations))


def _threshold(histograms: np.ndarray) -> tuple[int, float]:
    """The edge with the least error after smoothing, and that error."""
    counts, centres = histograms.sum(axis=1), EDGES[1:] - REACH / CELLS
    shares = histograms / counts[:, None]
    spread = math.sqrt(max(np.mean(shares @ centres**2 - (shares @ centres) ** 2), 0))
    width = max(_BANDWIDTH * spread * counts.sum() ** -0.2 * CELLS / 2 / REACH, 1.0)
    below = ndtr((np.arange(-CELLS, CELLS) + 0.5) / width)  # the share of a cell below an edge
    errors = np.convolve(below[::-1], shares[0], "valid") + np.convolve(below, shares[1], "valid")
    errors /= 2
    # Moving from the midpoint all the way to a peak has to gain a standard error.
    cost = math.sqrt(errors.min() / counts.sum()) + 1e-12
    edge = 1 + int(np.argmin((errors + cost * EDGES**2)[1:-1]))
    return edge, float(errors[edge])


def _pick(linear: Linear, histograms: np.ndarray) -> tuple[Selection, np.ndarray]:
    """From histograms[column, class, cell]. Also gives each column's edge."""
    edges, errors = map(np.array, zip(*map(_threshold, histograms), strict=True))
    count, (boxcar, matched) = histograms[0].sum(), np.split(errors, 2)
    margin = _TIE * math.sqrt((boxcar.min() + 1 / count) / count)
    is_better = matched.min() < boxcar.min() - margin
    own = matched if is_better else boxcar
    shortest = np.argmax(own <= own.min() + min(margin, _WORTH_WAITING * own.min()))
    best = is_better * len(boxcar) + shortest
    return Selection(linear._replace(offsets=linear.offsets + EDGES[edges]), int(best)), edges


def select(shots: Shots, sums: Sums) -> tuple[list[Selection], np.ndarray]:
    """The selection for each fold and then for all; and wrong[column, class], the misassigned."""
    folds, durations = range(shots.fold_count), len(shots.ends)
    selections = [*folds, len(folds)]

    @cache
    def trained(left_out: frozenset[int]) -> Linear:
        return train(shots, sums, left_out)

    def model(*left_out: int) -> Linear:
        return trained(frozenset(left_out) - {len(folds)})

    columns = []
    for k in selections:
        others = [fold for fold in folds if fold != k]
        totals = np.sum([held_out(model(k, fold), sums, fold) for fold in others], axis=0)
        columns.append(_columns(totals, sums.counts[others].sum(axis=0), durations))
    stacked = [
        Linear(
            *map(
                np.hstack, zip(*(model(k, j).columns(columns[k]) for k in selections), strict=True)
            )
        )
        for j in folds
    ]
    shape = len(selections), 2 * durations, 2, CELLS
    seen, unseen = np.zeros(shape), np.zeros(shape)
    starts = 2 * CELLS * np.arange(shape[0] * shape[1])
    for block in shots.blocks("Scoring the weights"):
        for fold in folds:
            inside = shots.folds[block.rows] == fold
            cells = cells_of(stacked[fold].scores(block.bins[inside] - sums.origin))
            cells += starts + CELLS * shots.labels[block.rows][inside, None]
            counts = np.bincount(cells.ravel(), minlength=seen.size).reshape(shape)
            unseen[fold] += counts[fold]
            counts[fold] = 0
            seen += counts
    picked, wrong = [], np.zeros((2 * durations, 2))
    for k in selections:
        selection, edges = _pick(model(k).columns(columns[k]), seen[k])
        above = np.arange(CELLS) >= edges[:, None]
        wrong += (unseen[k] * np.stack([above, ~above], axis=1)).sum(axis=2)
        picked.append(selection)
    return picked, wrong
