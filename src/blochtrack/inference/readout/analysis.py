"""The whole analysis of a readout, as three passes over the shots."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from blochtrack.inference.findings import Finding, codes_of
from blochtrack.inference.readout import checks, peaks
from blochtrack.inference.readout.selection import CELLS, METHODS, Selection, cells_of, select
from blochtrack.inference.readout.shots import Shots
from blochtrack.inference.readout.smoother import Chain, fit_chain
from blochtrack.inference.readout.weights import Sums

_TRAINING_VALUES = 2_000_000  # for the smoother's model
_FEWEST_FOR_BAYES = 30  # shots of each class
_HALVES = 8000  # shots, from which half of them train the smoother as well as all would
_CLEARLY, _MATTERS = 4, 0.2  # standard errors, and the share of the error


class Survey(NamedTuple):
    sums: Sums
    traces: np.ndarray  # the means [class, sample, quadrature]
    kept: np.ndarray  # a mask of the shots that train the smoother
    bins: np.ndarray  # of those


class Assigned(NamedTuple):
    """What the shots get from the choices that were made without them."""

    scores: np.ndarray
    points: np.ndarray  # their sums I + iQ over the best duration, with the states at ±1
    bayes: np.ndarray  # the smoother's [wrong or expected to be wrong, duration, class]


class Analysis(NamedTuple):
    table: pd.DataFrame
    method: str
    duration: float
    weights: np.ndarray  # of the bins
    threshold: float
    wrong: np.ndarray  # of each class, under the whole selection
    overlap: float
    histograms: np.ndarray  # [class, cell] of the scores less the threshold
    traces: np.ndarray
    findings: list[Finding]
    notes: list[str]


def error_of(wrong: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error and its standard error from wrong[..., class]. None wrong is still uncertain."""
    cautious = (wrong + 1) / (counts + 2)
    variance = (cautious * (1 - cautious) / counts).sum(axis=-1) / 4
    return (wrong / counts).mean(axis=-1), np.sqrt(variance)


def _rows(shots: Shots, method: str, wrong: np.ndarray) -> pd.DataFrame:
    error, stderr = error_of(wrong, shots.counts)
    ground, excited = (wrong / shots.counts).T
    return pd.DataFrame(
        {"method": method, "duration": shots.durations, "error": error, "stderr": stderr}
        | {"error_ground": ground, "error_excited": excited}
    )


def survey(shots: Shots) -> Survey:
    sums, traces = Sums.empty(shots), np.zeros((2, shots.samples, shots.quadratures))
    kept, bins = shots.ranks < _TRAINING_VALUES / len(sums.origin), []
    for block in shots.blocks("Averaging the shots"):
        sums.add(shots, block)
        traces += np.tensordot(np.eye(2)[:, shots.labels[block.rows]], block.samples, 1)
        bins.append(block.bins[kept[block.rows]])
    return Survey(sums, traces / shots.counts[:, None, None], kept, np.concatenate(bins))


def _chains(shots: Shots, found: Survey) -> tuple[list[Chain], np.ndarray]:
    """The smoother's model without each group of shots, and each shot's group."""
    count = 2 if len(shots.labels) >= _HALVES else 5
    groups, labels = shots.ranks % count, shots.labels[found.kept]
    others = [groups[found.kept] != group for group in range(count)]
    return [fit_chain(found.bins[rest], labels[rest], shots.bins) for rest in others], groups


def _assign(shots: Shots, found: Survey, selections: list[Selection], smooth: bool) -> Assigned:
    chains, groups = _chains(shots, found) if smooth else ([], shots.folds)
    scores, points = np.empty(len(shots.labels)), np.empty(len(shots.labels), complex)
    bayes, end = (
        np.zeros((2, len(shots.ends), 2)),
        shots.ends[selections[-1].best % len(shots.ends)],
    )
    plane = np.tile(np.array([1, 1j])[: shots.quadratures], end)
    for block in shots.blocks("Assigning the shots"):
        centred, labels = block.bins - found.sums.origin, shots.labels[block.rows]
        points[block.rows] = centred[:, : len(plane)] @ plane.real
        points[block.rows] += 1j * (centred[:, : len(plane)] @ plane.imag)
        for fold, (linear, best) in enumerate(selections[:-1]):
            inside = shots.folds[block.rows] == fold
            scores[block.rows][inside] = linear.columns(np.array(best)).scores(centred[inside])
        for group, chain in enumerate(chains):
            inside = groups[block.rows] == group
            excited, own = chain.excited(block.bins[inside], shots.ends), labels[inside]
            outcomes = (excited > 0.5) != own[:, None], np.minimum(excited, 1 - excited)
            bayes += np.array([x.T @ np.eye(2)[own] for x in outcomes])
    ground, excited_point = (
        np.median(own.real) + 1j * np.median(own.imag)
        for own in (points[shots.labels == label] for label in (0, 1))
    )
    half = (excited_point - ground) / 2 or 1
    return Assigned(scores, (points - ground - half) / half, bayes)


def _cannot_smooth(shots: Shots) -> str:
    if shots.bins < 2:
        return "one value for each shot shows no decay"
    if shots.counts.min() < _FEWEST_FOR_BAYES:
        return f"its model needs {_FEWEST_FOR_BAYES} shots of each state"
    return ""


def _misfit(shots: Shots, bayes: np.ndarray, linear: np.ndarray, findings: list[Finding]) -> str:
    """Under its model the smoother knows its own error, and no linear method beats it."""
    if broken := [finding for finding in findings if finding.code != "mixed_shots"]:
        return f"its model of two levels in Gaussian noise does not fit ({codes_of(broken)})"
    (reached, claimed), (stderr, _) = error_of(bayes[:, -1], shots.counts)
    best = error_of(linear, shots.counts)[0].min()
    allowed = max(_CLEARLY * stderr, _MATTERS * reached)
    if abs(reached - claimed) > allowed:
        return f"its model does not fit, and expects an error of {claimed:.2g} for {reached:.2g}"
    if reached - best > allowed:
        return f"its model does not fit, and its error is {reached:.2g} for a linear {best:.2g}"
    return ""


def analyse(shots: Shots) -> Analysis:
    found, labels = survey(shots), shots.labels
    selections, wrong = select(shots, found.sums)
    reason = _cannot_smooth(shots)
    assigned = _assign(shots, found, selections, not reason)
    is_wrong = (assigned.scores > 0) != labels
    total = np.bincount(labels, is_wrong, 2)
    error, stderr = error_of(total, shots.counts)
    has_signal = error + _CLEARLY * stderr < 0.5
    findings = [*checks.rails(shots), *checks.carrier(shots, found.traces)]
    if has_signal:
        findings += checks.third_cloud(assigned.points, labels)
        findings += checks.drift(assigned.points, is_wrong, labels)
    reason = reason or _misfit(shots, assigned.bayes, wrong, findings)
    curves = dict(zip(METHODS, np.split(wrong, 2), strict=True))
    curves |= {} if reason else {"bayes": assigned.bayes[0]}
    notes = [f"bayes is left out: {reason}."] * bool(reason)
    notes += ["The error is not clearly below one half. Check the labels and the channels."] * (
        not has_signal
    )
    histograms = np.bincount(cells_of(assigned.scores) + CELLS * labels, minlength=2 * CELLS)
    linear, best = selections[-1]
    method, duration = divmod(best, len(shots.ends))
    return Analysis(
        pd.concat([_rows(shots, *curve) for curve in curves.items()], ignore_index=True),
        METHODS[method],
        float(shots.durations[duration]),
        linear.weights[:, best],
        math.fsum(found.sums.origin * linear.weights[:, best]) + linear.offsets[best],
        total,
        min(peaks.overlap(histograms.reshape(2, CELLS)), float(error)),
        histograms.reshape(2, CELLS),
        found.traces,
        findings,
        notes,
    )
