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
from blochtrack.lab.readout.weights import Linear, Survey, held_out_sums, survey_shots, train

METHODS = "boxcar", "matched"
_CELLS, _REACH = 256, 4.0  # of a histogram of scores, whose classes' means lie within ±1
_EDGES = np.linspace(-_REACH, _REACH, _CELLS + 1)
_TIE = 0.5  # standard errors, within which the simpler choice wins
_WORTH_WAITING = 0.03  # of the error; a longer readout that gains less is in a tie
_BANDWIDTH = 1.5  # of the kernel, in widths of a peak over the fifth root of the shots


class Comparison(NamedTuple):
    """Two states. A shot is in the higher one if bins @ weights exceeds the threshold."""

    shots: Shots
    survey: Survey
    selections: list[tuple[Linear, int]]  # without each fold: its columns, and the one it picks
    wrong: np.ndarray  # [column, class], with a column for each duration of each method
    column: int  # that all shots pick
    method: str
    duration: float
    weights: np.ndarray
    threshold: float

    def scores(self, bins: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Score each shot by the choices that were made without it."""
        scores = np.empty(len(bins))
        for fold, (linear, column) in enumerate(self.selections):
            weights, offset = linear.columns(np.array(column))
            scores[folds == fold] = (bins[folds == fold] - self.survey.origin) @ weights - offset
        return scores

    def integrate(self, bins: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Give I + iQ over the chosen duration. Matched weights are those of the other folds."""
        shots = self.shots
        traces = bins.view(complex) if shots.quadratures > 1 else bins
        if self.method == "boxcar" or shots.bins == 1 or shots.are_counts:
            return np.asarray(traces[:, : shots.ends[self.column % len(shots.ends)]].sum(axis=1))
        each = [linear.weights[:, self.column] for linear, _ in self.selections]
        weights = np.array([*each, self.weights]).view(traces.dtype).conj()
        weights /= np.abs(weights[-1]).max()
        origin = self.survey.origin.view(traces.dtype)
        points = ((traces - origin) @ weights.T)[np.arange(len(folds)), folds]
        return np.asarray(points + origin @ weights[-1])


def _choose_penalties(totals: np.ndarray, counts: np.ndarray, durations: int) -> np.ndarray:
    """Give the boxcars' columns, and for each duration the simplest one with the best SNR."""
    means = totals[:2] / counts[:, None]
    variances = np.maximum(totals[2] - counts @ means**2, 0) / counts.sum()
    apart = ((means[1] - means[0]) / np.sqrt(variances + 1e-12)).reshape(-1, durations)[1:]
    good = apart >= apart.max(axis=0) - _TIE / math.sqrt(counts.sum())
    return np.append(np.arange(durations), (1 + good.argmax(axis=0)) * durations + range(durations))


def _choose_threshold(histograms: np.ndarray) -> tuple[int, float]:
    """Give the edge with the least error under a kernel density estimate, and that error."""
    counts = histograms.sum(axis=1)
    centres = _EDGES[1:] - _REACH / _CELLS
    fractions = histograms / counts[:, None]
    spread = math.sqrt(max(np.mean(fractions @ centres**2 - (fractions @ centres) ** 2), 0))
    width = max(_BANDWIDTH * spread * counts.sum() ** -0.2 * _CELLS / 2 / _REACH, 1.0)
    below = ndtr((np.arange(-_CELLS, _CELLS) + 0.5) / width)  # the part of a cell below an edge
    errors = np.convolve(below[::-1], fractions[0], "valid") / 2
    errors += np.convolve(below, fractions[1], "valid") / 2
    # The peaks are where one class exceeds the other, however weak the pulse is. Moving from their
    # midpoint by a unit has to gain a standard error.
    excess = np.outer([1, -1], np.diff(errors)).clip(0) ** 2 + 1e-30
    midpoint = np.mean(excess @ centres / excess.sum(axis=1))
    cost = math.sqrt(errors.min() / counts.sum()) + 1e-12
    edge = 1 + int(np.argmin((errors + cost * (_EDGES - midpoint) ** 2)[1:-1]))
    return edge, float(errors[edge])


def _choose_column(errors: np.ndarray, shots: float) -> int:
    boxcar, matched = np.split(errors, 2)
    margin = _TIE * math.sqrt((boxcar.min() + 1 / shots) / shots)
    is_better = matched.min() < boxcar.min() - margin
    curve = matched if is_better else boxcar
    shortest = np.argmax(curve <= curve.min() + min(margin, _WORTH_WAITING * curve.min()))
    return int(is_better * len(boxcar) + shortest)


def compare(shots: Shots) -> Comparison:
    survey = survey_shots(shots)
    durations = len(shots.ends)
    folds = range(shots.fold_count)
    outer = [*folds, len(folds)]  # the last leaves out none
    train_without = cache(lambda left_out: train(shots, survey, left_out))

    def model(*left_out: int) -> Linear:
        return train_without(frozenset(left_out) - {len(folds)})

    columns = []
    for k in outer:
        inner = [fold for fold in folds if fold != k]
        totals = np.sum([held_out_sums(model(k, fold), survey, fold) for fold in inner], axis=0)
        columns.append(_choose_penalties(totals, survey.counts[inner].sum(axis=0), durations))
    scorers = []  # of each fold's shots, for all selections at once
    for fold in folds:
        parts = [model(k, fold).columns(columns[k]) for k in outer]
        scorers.append(Linear(*map(np.hstack, zip(*parts, strict=True))))
    shape = len(outer), 2 * durations, 2, _CELLS
    validation, test = np.zeros((2, *shape))
    starts = 2 * _CELLS * np.arange(shape[0] * shape[1])
    for block in shots.blocks("Scoring the weights"):
        for fold, (weights, offsets) in enumerate(scorers):
            inside = shots.folds[block.rows] == fold
            scores = (block.bins[inside] - survey.origin) @ weights - offsets
            cells = np.ceil(scores * (_CELLS / 2 / _REACH)) + (_CELLS // 2 - 1)
            cells = cells.clip(0, _CELLS - 1).astype(np.intp)  # from i on, above _EDGES[i]
            cells += starts + _CELLS * shots.labels[block.rows][inside, None]
            counts = np.bincount(cells.ravel(), minlength=test.size).reshape(shape)
            test[fold] += counts[fold]
            counts[fold] = 0
            validation += counts
    selections = []
    wrong = np.zeros((2 * durations, 2))
    for k in outer:
        edges, errors = map(np.array, zip(*map(_choose_threshold, validation[k]), strict=True))
        above = np.arange(_CELLS) >= edges[:, None]
        wrong += (test[k] * np.stack([above, ~above], axis=1)).sum(axis=2)
        weights, offsets = model(k).columns(columns[k])
        column = _choose_column(errors, validation[k, 0].sum())
        selections.append((Linear(weights, offsets + _EDGES[edges]), column))
    weights, offset = selections.pop()[0].columns(np.array(column))
    method, end = divmod(column, durations)
    threshold = math.fsum(survey.origin * weights) + float(offset)
    rule = METHODS[method], float(shots.durations[end]), weights, threshold
    return Comparison(shots, survey, selections, wrong, column, *rule)
