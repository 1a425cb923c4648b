"""The whole analysis of a readout, in a few passes over the shots."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from blochtrack.lab.findings import Finding, merged
from blochtrack.lab.readout import checks, nonlinear
from blochtrack.lab.readout.clouds import Clouds, fit_clouds
from blochtrack.lab.readout.result import Readout
from blochtrack.lab.readout.selection import METHODS, Comparison, compare
from blochtrack.lab.readout.shots import EXCITED, GROUND, PAIRS, SECOND, Shots, assignment_error
from blochtrack.lab.readout.smoother import Smoother

_PLOTTED = 3000  # shots of each state


def assign_states(scores: np.ndarray) -> np.ndarray:
    """Assign shots by scores[comparison, ...]. A third state challenges the winner of the first."""
    first = 1 * (scores[0] > 0)
    if len(scores) == 1:
        return np.asarray(first)
    return np.where(np.where(first, scores[2], scores[1]) > 0, SECOND, first)


def _error_table(shots: Shots, curves: list[tuple[str, np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """List the curves, each of which has a method, wrong[duration, class] and counts[class]."""
    methods, wrong, counts = map(np.array, zip(*curves, strict=True))
    error, stderr = assignment_error(wrong, counts[:, None])
    ground, excited = (wrong / counts[:, None]).reshape(-1, 2).T
    columns = {"method": methods.repeat(len(shots.ends))}
    columns |= {"duration": np.tile(shots.durations, len(curves)), "error": error.ravel()}
    columns |= {"stderr": stderr.ravel(), "error_ground": ground, "error_excited": excited}
    if len(shots.counts) > 2:
        columns["pair"] = np.repeat(list(PAIRS), len(ground) // len(PAIRS))
    return pd.DataFrame(columns)


def _stored_weights(shots: Shots, pairs: list[Comparison]) -> tuple[pd.DataFrame, np.ndarray]:
    """Give the weights for the samples of the file, and the factor of each pair's scale."""
    columns, scales = zip(*(shots.weight_columns(pair.weights) for pair in pairs), strict=True)
    weights = columns[0]
    for pair, further in zip(list(PAIRS)[1:], columns[1:], strict=False):
        weights |= {f"{name}_{pair}": values for name, values in further.items() if name != "t"}
    return pd.DataFrame(weights), np.array(scales)


def analyse(shots: Shots, opening: list[Finding], notes: list[str], threads: int) -> Readout:
    """Read out the shots. `opening` and `notes` are what the reading of the file found."""
    stored = checks.stored_values(shots)
    shots = replace(shots, emission=checks.find_emission(shots, stored))
    glitches = checks.find_glitches(shots)
    shots = shots.without(glitches) if glitches.any() else shots
    labels, size = shots.labels, len(shots.counts)
    pairs = [shots] if size == 2 else [shots.of_pair(*pair) for pair in PAIRS.values()]
    comparisons = [compare(pair) for pair in pairs]
    first = comparisons[0]
    smoother = Smoother(shots, first.survey, threads)

    scores = np.empty((len(comparisons), len(labels)))
    points = np.empty(len(labels), complex)
    for block in shots.blocks("Assigning the shots"):
        folds = shots.folds[block.rows]
        scores[:, block.rows] = [comparison.scores(block.bins, folds) for comparison in comparisons]
        points[block.rows] = first.integrate(block.bins, folds)
        smoother.count_errors(block)
    states = assign_states(scores)
    assigned = np.bincount(size * labels + states, minlength=size**2).reshape(size, size)
    traces = np.array([*first.survey.traces, *(pair.survey.traces[1] for pair in comparisons[2:])])

    rules = nonlinear.fit_rules(shots, first.survey) if size == 2 else []
    error, stderr = map(float, assignment_error(shots.counts - assigned.diagonal(), shots.counts))
    better = nonlinear.report_better_rule(rules, error, stderr)
    unresolved = checks.unresolved(scores, labels)
    photons = np.rint(points.real * shots.records[0].rebin).clip(0) if shots.are_counts else points
    has_blips = better and any(x.method == "peak" and x.error[0] < error / 2 for x in rules)
    clouds = Clouds() if unresolved or has_blips else fit_clouds(photons, labels, shots.are_counts)
    findings = [] if shots.are_counts or clouds.is_poisson else checks.rails(shots, stored)
    findings = findings or checks.extra_level(clouds)  # the shots on a rail form a cloud too
    findings += checks.outliers(glitches) + checks.carrier(shots, traces)
    findings += better or checks.preparation(clouds)
    findings += unresolved or checks.drift(points, states, labels)

    curves = [
        (method, wrong, comparison.shots.counts)
        for comparison in comparisons
        for method, wrong in zip(METHODS, np.split(comparison.wrong, 2), strict=True)
    ]
    if objection := smoother.objection(first.wrong, findings):
        notes = [*notes, f"bayes is left out: {objection}."]
    else:
        curves.append(("bayes", smoother.wrong[0], shots.counts))
    weights, scales = _stored_weights(shots, comparisons)
    thresholds = scales * [comparison.threshold for comparison in comparisons]
    is_rotation = size == 2 and (first.method == "boxcar" or shots.samples == 1)
    phase = np.angle(first.weights[: shots.quadratures] @ shots.phases) + (shots.iq_angle or 0)
    return Readout(
        method=max((comparison.method for comparison in comparisons), key=METHODS.index),
        duration=max(comparison.duration for comparison in comparisons),
        weights=weights,
        thresholds=dict(zip(PAIRS, thresholds.tolist(), strict=False)),
        iq_angle=math.remainder(phase, math.tau) if is_rotation else None,
        error=error,
        stderr=stderr,
        confusion=assigned / shots.counts[:, None],
        overlap=float(np.minimum(clouds.overlap, error)),
        excited_population=float(clouds.populations[GROUND, EXCITED]),
        pulse_success=float(1 - clouds.populations[EXCITED, GROUND]),
        table=_error_table(shots, curves + [rule[:3] for rule in rules]),
        findings=merged(opening, findings),
        notes=notes,
        _clouds=clouds,
        _source=Path(shots.records[0].name).name or "an array",
        _times=shots.records[0].starts[0] + shots.records[0].dt * np.arange(shots.samples),
        _traces=traces,
        _sums=[scores[0, labels == x] * scales[0] + thresholds[0] for x in PAIRS["ge"]],
        _points=[points[labels == x][:_PLOTTED].copy() for x in range(size)],
    )
