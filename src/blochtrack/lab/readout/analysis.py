"""The whole analysis of a readout, in a few passes over the shots."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.lab.findings import Finding, codes_of, merged
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.readout import checks, further_cloud, nonlinear
from blochtrack.lab.readout.peaks import fit_peaks
from blochtrack.lab.readout.selection import CELLS, METHODS, Selection, cells_of, select
from blochtrack.lab.readout.shots import EXCITED, GROUND, SECOND, STATES, Block, Shots
from blochtrack.lab.readout.smoother import Chain, fit_chain
from blochtrack.lab.readout.weights import Sums
from blochtrack.support import parallel, wording

PAIRS = {"ge": (GROUND, EXCITED), "gf": (GROUND, SECOND), "ef": (EXCITED, SECOND)}
_NONLINEAR_SHOTS = 20_000  # of each class, at most
_TRAINING_VALUES = 2_000_000  # for the smoother's model
_FEWEST_FOR_BAYES = 30  # shots of each class
_HALVES = 8000  # shots, from which half of them train the smoother as well as all would
_BETTER = 0.1  # of the error, which a rule that is not linear has to gain
_BREAK_THE_MODEL = "clipping", "carrier", "extra_level"
_CLEARLY, _MATTERS = 4, 0.2  # standard errors, and the share of the error


class Survey(NamedTuple):
    sums: Sums
    traces: np.ndarray  # the means [class, sample, quadrature]
    kept: np.ndarray  # a mask of the shots that train the smoother
    bins: np.ndarray  # of those


class Rule(NamedTuple):
    """A shot is in the higher of two states if its weighted sum exceeds the threshold."""

    method: str
    duration: float
    weights: np.ndarray  # of the bins
    threshold: float


class Curve(NamedTuple):
    method: str
    wrong: np.ndarray  # [duration, class]
    counts: np.ndarray  # [class]


class Comparison(NamedTuple):
    """Two states, with what is chosen without each fold and then with all."""

    shots: Shots
    survey: Survey
    selections: list[Selection]
    wrong: np.ndarray  # [method and duration, class]

    @classmethod
    def of(cls, shots: Shots) -> "Comparison":
        found = survey(shots)
        return cls(shots, found, *select(shots, found.sums))

    @property
    def rule(self) -> Rule:
        linear, best = self.selections[-1]
        method, duration = divmod(best, len(self.shots.ends))
        weights = linear.weights[:, best]
        threshold = math.fsum(self.survey.sums.origin * weights) + linear.offsets[best]
        return Rule(METHODS[method], float(self.shots.durations[duration]), weights, threshold)

    @property
    def end(self) -> int:
        """Give the bins in the chosen duration."""
        return int(self.shots.ends[self.selections[-1].best % len(self.shots.ends)])

    def scores(self, bins: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Score each shot by the choices that were made without it."""
        scores, centred = np.empty(len(bins)), bins - self.survey.sums.origin
        for fold, (linear, best) in enumerate(self.selections[:-1]):
            scores[folds == fold] = linear.columns(np.array(best)).scores(centred[folds == fold])
        return scores

    def curves(self) -> list[Curve]:
        each = zip(METHODS, np.split(self.wrong, 2), strict=True)
        return [Curve(method, wrong, self.shots.counts) for method, wrong in each]


class Assigned(NamedTuple):
    """What the shots get from the choices that were made without them."""

    scores: np.ndarray  # [comparison, shot]
    points: np.ndarray  # their sums I + iQ over the chosen duration
    bayes: np.ndarray  # the smoother's [wrong or expected to be wrong, duration, class]


class Analysis(NamedTuple):
    shots: Shots  # without those that had a glitch
    table: pd.DataFrame
    rules: list[Rule]  # for each of `PAIRS` that there is
    assigned: np.ndarray  # the shots [prepared, assigned]
    overlap: float
    excited_population: float
    is_skewed: bool
    histograms: np.ndarray  # [class, cell] of the first rule's scores less its threshold
    traces: np.ndarray
    points: np.ndarray
    findings: list[Finding]
    notes: list[str]


def error_of(wrong: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error and its standard error from wrong[..., class]. None wrong is still uncertain."""
    cautious = (wrong + 1) / (counts + 2)
    variance = (cautious * (1 - cautious) / counts).sum(axis=-1) / counts.shape[-1] ** 2
    return (wrong / counts).mean(axis=-1), np.sqrt(variance)


def _table(shots: Shots, curves: list[Curve]) -> pd.DataFrame:
    """List the error of each method at each duration. Three states have that of each pair."""
    wrong, size = np.array([own.wrong for own in curves]), len(shots.ends)
    counts = np.array([own.counts for own in curves])[:, None]
    error, stderr = error_of(wrong, counts)
    ground, excited = (wrong / counts).reshape(-1, 2).T
    columns: dict[str, Any] = {"method": [own.method for own in curves for _ in range(size)]}
    columns |= {"duration": np.tile(shots.durations, len(curves)), "error": error.ravel()}
    columns |= {"stderr": stderr.ravel(), "error_ground": ground, "error_excited": excited}
    if len(shots.counts) > 2:
        columns["pair"] = [name for name in PAIRS for _ in range(len(METHODS) * size)]
    return pd.DataFrame(columns)


def survey(shots: Shots) -> Survey:
    sums, traces = Sums.empty(shots), np.zeros((2, shots.samples, shots.quadratures))
    kept, bins = shots.ranks < _TRAINING_VALUES / len(sums.origin), []
    for block in shots.blocks("Averaging the shots"):
        sums.add(shots, block)
        traces += np.tensordot(np.eye(2)[:, shots.labels[block.rows]], block.samples, 1)
        bins.append(block.bins[kept[block.rows]])
    return Survey(sums, traces / shots.counts[:, None, None], kept, np.concatenate(bins))


def _chains(shots: Shots, found: Survey, threads: int) -> tuple[list[Chain], np.ndarray]:
    """The smoother's model without each group of shots, and each shot's group."""
    count = 2 if len(shots.labels) >= _HALVES else 5
    groups, labels = shots.ranks % count, shots.labels[found.kept]
    others = [groups[found.kept] != group for group in range(count)]

    def fitted(rest: np.ndarray) -> Chain:
        return fit_chain(found.bins[rest], labels[rest], shots.bins)

    return parallel.each(fitted, others, threads), groups


def _smoothed(
    shots: Shots, block: Block, chains: list[Chain], groups: np.ndarray, group: int
) -> np.ndarray:
    """Count the smoother's wrong and expected wrong shots of one group, by duration and class."""
    inside = groups[block.rows] == group
    excited = chains[group].excited(block.bins[inside], shots.ends)
    own = shots.labels[block.rows][inside]
    outcomes = (excited > 0.5) != own[:, None], np.minimum(excited, 1 - excited)
    return np.array([x.T @ np.eye(2)[own] for x in outcomes])


def _assign(shots: Shots, comparisons: list[Comparison], smooth: bool, threads: int) -> Assigned:
    chains, groups = _chains(shots, comparisons[0].survey, threads) if smooth else ([], shots.folds)
    scores, points = (
        np.empty((len(comparisons), len(shots.labels))),
        np.empty(len(shots.labels), complex),
    )
    bayes, end = np.zeros((2, len(shots.ends), 2)), max(own.end for own in comparisons)
    plane = np.tile(np.array([1, 1j])[: shots.quadratures], end)
    for block in shots.blocks("Assigning the shots"):
        early = block.bins[:, : len(plane)]
        points[block.rows] = early @ plane.real + 1j * (early @ plane.imag)
        scores[:, block.rows] = [
            own.scores(block.bins, shots.folds[block.rows]) for own in comparisons
        ]
        each = partial(_smoothed, shots, block, chains, groups)
        for counts in parallel.each(each, range(len(chains)), threads):
            bayes += counts
    return Assigned(scores, points, bayes)


def states_of(scores: np.ndarray) -> np.ndarray:
    """Assign shots by scores[comparison, ...]. A third state challenges the winner of the first."""
    first = 1 * (scores[0] > 0)
    if len(scores) == 1:
        return np.asarray(first)
    return np.where(np.where(first, scores[2], scores[1]) > 0, SECOND, first)


def _cannot_smooth(shots: Shots) -> str:
    if len(shots.counts) > 2:
        return "its model has two states"
    if shots.bins < 2:
        return "one value for each shot shows no decay"
    if shots.counts.min() < _FEWEST_FOR_BAYES:
        return f"its model needs {_FEWEST_FOR_BAYES} shots of each state"
    return ""


def _misfit(shots: Shots, bayes: np.ndarray, linear: np.ndarray, findings: list[Finding]) -> str:
    """Under its model the smoother knows its own error, and no linear method beats it."""
    if broken := [finding for finding in findings if finding.code in _BREAK_THE_MODEL]:
        return f"its model of two levels in Gaussian noise does not fit ({codes_of(broken)})"
    (reached, claimed), (stderr, _) = error_of(bayes[:, -1], shots.counts)
    best = error_of(linear, shots.counts)[0].min()
    allowed = max(_CLEARLY * stderr, _MATTERS * reached)
    if abs(reached - claimed) > allowed:
        return f"its model does not fit, and expects an error of {claimed:.2g} for {reached:.2g}"
    if reached - best > allowed:
        return f"its model does not fit, and its error is {reached:.2g} for a linear {best:.2g}"
    return ""


def _nonlinear(shots: Shots, found: Survey) -> list[nonlinear.Nonlinear]:
    """Try the rules that are not linear, on the shots that are in memory."""
    some = shots.ranks[found.kept] < _NONLINEAR_SHOTS
    bins = found.bins[some].reshape(some.sum(), shots.bins, -1)
    sample = nonlinear.Sample(bins, shots.labels[found.kept][some], shots.folds[found.kept][some])
    return list(filter(None, [nonlinear.quadratic(shots, sample), nonlinear.peak(shots, sample)]))


def _better_rule(others: list[nonlinear.Nonlinear], error: float, stderr: float) -> list[Finding]:
    """Report the best of those rules, if it clearly beats the weights."""
    for best in sorted(others, key=lambda other: error_of(other.chosen, other.counts)[0])[:1]:
        own, doubt = map(float, error_of(best.chosen, best.counts))
        if error - own > max(
            math.sqrt(2 * SIGNIFICANT) * math.hypot(stderr, doubt), _BETTER * error
        ):
            message = (
                f"The method {best.method} errs by only {wording.with_error(own, doubt)}, which no "
                f"weights reach. By its rule, {best.rule}."
            )
            return [Finding("nonlinear", message)]
    return []


def _chance(scores: np.ndarray, labels: np.ndarray) -> list[Finding]:
    """Report the pairs of states whose scores[comparison, shot] do no better than a guess."""
    alike = []
    for own, (low, high) in zip(scores, PAIRS.values(), strict=False):
        wrong = np.array([np.sum(own[labels == low] > 0), np.sum(own[labels == high] <= 0)])
        error, stderr = error_of(wrong, np.bincount(labels)[[low, high]])
        if error + _CLEARLY * stderr >= 0.5:
            alike.append(f"the {STATES[low]} and the {STATES[high]} state")
    which = f" between {', and between '.join(alike)}" if len(scores) > 1 else ""
    message = (
        f"The error{which} is not clearly below that of a guess. Check the labels and the "
        "channels, or take more shots."
    )
    return [Finding("unresolved", message, misfit=True)] if alike else []


def analyse(shots: Shots, threads: int) -> Analysis:
    stored = checks.Stored.of(shots)
    spoilt = checks.glitches(shots, stored.are_counts)
    shots = shots.without(spoilt) if spoilt.any() else shots
    labels, size, reason = shots.labels, len(shots.counts), _cannot_smooth(shots)
    parts = [shots] if size == 2 else [shots.of_pair(*pair) for pair in PAIRS.values()]
    comparisons = list(map(Comparison.of, parts))
    scores, points, bayes = _assign(shots, comparisons, not reason, threads)
    states, first = states_of(scores), comparisons[0]
    assigned = np.bincount(size * labels + states, minlength=size**2).reshape(size, size)
    error, stderr = map(float, error_of(shots.counts - assigned.diagonal(), shots.counts))
    traces = np.array([*first.survey.traces, *(own.survey.traces[1] for own in comparisons[2:])])
    others = _nonlinear(shots, first.survey) if size == 2 else []

    findings = [*checks.rails(stored), *checks.outliers(spoilt), *checks.carrier(shots, traces)]
    findings += _better_rule(others, error, stderr)
    findings += _chance(scores, labels) or [
        *further_cloud.check(points, labels),
        *checks.drift(points, states != labels, labels),
    ]

    curves = [curve for own in comparisons for curve in own.curves()]
    if not (reason := reason or _misfit(shots, bayes, first.wrong, findings)):
        curves.append(Curve("bayes", bayes[0], shots.counts))
    curves += [Curve(other.method, other.wrong, other.counts) for other in others]

    histograms = [
        np.array([np.bincount(cells_of(own[labels == c]), minlength=CELLS) for c in part.pair])
        for own, part in zip(scores, parts, strict=True)
    ]
    peaks = list(map(fit_peaks, histograms))
    return Analysis(
        shots,
        _table(shots, curves),
        [own.rule for own in comparisons],
        assigned,
        min(sum(own.overlap for own in peaks) * 2 / size, error),
        peaks[0].excited_population,
        peaks[0].is_skewed,
        histograms[0],
        traces,
        points,
        merged(findings, []),
        [f"bayes is left out: {reason}."] if reason else [],
    )
