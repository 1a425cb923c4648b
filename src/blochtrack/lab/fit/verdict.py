"""The verdict: the findings that a selection leads to, and the tests of what is left."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from blochtrack.lab.findings import Finding, status_of
from blochtrack.lab.fit.diagnosis import (
    calibration,
    clipping,
    harm,
    inner_jumps,
    outcomes,
    outliers,
    spectrum,
)
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics, can_be_scored
from blochtrack.lab.fit.diagnosis.extensions import QUICK_TESTS, UNDER_ANY_CALIBRATION, hidden_noise
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation import terms
from blochtrack.lab.fit.estimation.candidates import Candidate
from blochtrack.lab.fit.estimation.moments import SLOW
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.selection import Searched, Selection, Trial
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.records.options import named
from blochtrack.qubit.parameters import Parameter

_FEWEST_SAMPLES = 8
_SCORED_IN_TRACKING = 80_000  # samples, so that the tests cost less than tracking a large record
_MOVES = 0.05  # of a stated value, or of the Bloch ball's radius
# Bounds of the bias on correct records, in those units, over the square of the coarseness.
_BIAS, _BIASES = 0.5, {"rabi": 0.15, "initial": 1.5}


class Verdict(NamedTuple):
    findings: list[Finding]
    notes: list[str]


def _release_hold(finding: Finding, names: list[str], problem: Problem) -> Finding:
    """Let a remedy release what the user holds, since `hold` would overrule it."""
    if not (released := problem.blocking(names)):
        return finding
    message = f"{finding.message} For that, take {', '.join(released)} out of {named('hold')}."
    remedy = finding.remedy | {"hold": sorted(problem.held.difference(released))}
    return replace(finding, message=message, remedy=remedy)


def _has_moved(row: Parameter, old: float, new: float, d: Diagnostics) -> bool:
    """Tell whether a value has moved further than the width of the samples could bias it."""
    if not d.is_exact and row.key != "rabi":
        return False
    least = max(_MOVES, _BIASES.get(row.key, _BIAS) * d.coarseness**2)
    if row.key in ("initial", "axis"):
        return abs(new - old) > least
    return new != old and not abs(new - old) <= least * min(abs(old), abs(new))


def _contradictions(d: Diagnostics, better: Candidate) -> Iterator[Finding]:
    """Report the stated values that the better model has moved."""
    assert d.origin
    problem, model = better.posed
    pairs = {row: (problem.guess.value(row), model.value(row)) for row in problem.doubted}
    if not (moved := {row: pair for row, pair in pairs.items() if _has_moved(row, *pair, d)}):
        return
    values = "; ".join(
        f"{row.name} = {old:.4g}, and asks for about {new:.3g}" for row, (old, new) in moved.items()
    )
    seen = f"The record rules out {values}."
    size = float(any(old != row.quantity.default for row, (old, _) in moved.items()))
    if d.dt == problem.record.dt:
        claimed, true = harm.paired_states(d.origin[:2], better.posed)
        size = max(harm.of_states(claimed, true), size)
        if harm.of_wrong_states(max(overstated := harm.overconfidence(claimed, true), 0)) > 1:
            seen += f" The filter overstates its fidelity by {overstated:.2f}."
    if size >= 1:
        remedy = Remedy("these values free", {"free": [row.name for row in moved]})
        message = f"{seen} Correct the setup, or fit with {remedy.typed()}."
        keywords = remedy.keywords if d.is_fitted else {}
        finding = Finding("contradicted", message, size >= harm.MISFIT, keywords)
        yield _release_hold(finding, remedy.names, problem)


def _describe_winner(trial: Trial, last: Candidate) -> tuple[str, str] | None:
    """Give a winner's code and what it is. It is None if a later winner has taken its place."""
    extension = trial.extension
    problem, model = last.posed
    if trial.remedy.group == "highpass":
        corners = ", ".join(f"{corner:.2g}" for corner in model.highpass if corner)
        return (extension.code, f"{extension.seen} Its corner is {corners}.") if corners else None
    if not trial.remedy.group:
        is_gone = trial.remedy.start and extension.subject not in problem.free.by_name
        return None if is_gone else (extension.code, extension.seen)
    duration = problem.record.longest * problem.record.dt
    adopted = terms.adopted_terms(problem, model).values()
    each = [hidden_noise.describe(x, duration) for x in adopted if x.subject == extension.subject]
    return (each[0][0], " ".join(words for _, words in each)) if each else None


def _advice(trial: Trial, is_fitted: bool) -> str:
    """Say what has become of a winner, and how to state it."""
    remedy = trial.remedy
    if not is_fitted:
        return f"Let `blochtrack fit` find a model with {remedy.cause}."
    advice = f"A model with {remedy.cause} was tried, and fits better."
    if trial.is_adopted:
        advice = f"The fit has adopted a model with {remedy.cause}, so its values allow for that."
    if remedy.keywords:
        advice += f" To state it, use {remedy.typed()}."
    for other in trial.ties:
        advice += f" One with {other.cause} fits about as well: {other.typed()}."
    return advice


def _judge_winners(selection: Selection, is_fitted: bool) -> Verdict:
    """Name what has won and does harm. That is no misfit once it has been adopted."""
    verdict = Verdict([], [])
    by_harm = sorted((x for x in selection.winners if x.extension.seen), key=lambda x: x.harm)
    for trial in reversed({x.extension.name: x for x in by_harm}.values()):
        if not (described := _describe_winner(trial, selection.best)):
            continue
        code, seen = described
        message = f"{seen} {_advice(trial, is_fitted)}"
        if trial.harm < 1:
            verdict.notes.append(message if trial.is_adopted else f"{seen} That does little harm.")
            continue
        is_misfit = trial.harm >= harm.MISFIT and not trial.is_adopted
        finding = Finding(code, message, is_misfit, trial.remedy.keywords if is_fitted else {})
        verdict.findings.append(_release_hold(finding, trial.remedy.names, trial.wide.problem))
    for term in terms.adopted_terms(*selection.best.posed).values():
        if term.subject.endswith("line") and all(x.extension.name != term.subject for x in by_harm):
            code, seen = hidden_noise.describe(term, math.inf)  # the search needed it to begin with
            verdict.findings.append(Finding(code, f"{seen} The fit's values allow for it."))
    for trial in selection.harmless:
        if described := _describe_winner(trial, trial.wide):
            verdict.notes.append(f"{described[1]} That does next to no harm.")
    return verdict


def _judge_residuals(d: Diagnostics, unexplained: Iterable[Extension]) -> list[Finding]:
    """Name what no wider model has explained. A misfit hides all that is smaller."""
    findings = []
    for extension in sorted(unexplained, key=lambda x: -x.gain):
        if extension.harm >= 1:
            findings.append(extension.finding())
        if extension.is_misfit:
            return findings
    return findings + (calibration.check(d) or [*spectrum.check(d), *inner_jumps.check(d.settled)])


def _select(d: Diagnostics) -> Selection:
    """Run the selection for a setup that is stated, and so adopts nothing."""
    assert d.origin
    problem, model, data = d.origin
    problem = replace(problem, screen=d.screen())
    if data.count > _SCORED_IN_TRACKING:
        data = problem.data(_SCORED_IN_TRACKING, model)
    data = replace(data, screen=problem.screen)
    start = Candidate.near(problem, model, data, data, rounds=0)
    selection = Selection(Searched(start), diagnostics=d)
    selection.run()
    return selection


def judge(d: Diagnostics, selection: Selection | None = None) -> Verdict:
    """Judge a model on an excerpt. A fit brings the selection that has led to it."""
    if not d.setup.detectors or d.count < _FEWEST_SAMPLES:
        return Verdict([], [])
    findings = list(clipping.check(d))
    if status_of(findings) == "misfit":
        return Verdict(findings, [])
    if not selection:
        is_calibrated = not calibration.check(d)
        if not (is_calibrated and d.origin and can_be_scored(d.setup, d.origin.data)):
            modules = QUICK_TESTS if is_calibrated else UNDER_ANY_CALIBRATION
            seen = [x for module in modules for x in module.propose(d)]
            return Verdict(findings + _judge_residuals(d, seen), [])
        selection = _select(d)
    is_best = selection.may_adopt and not selection.best.problem.doubted
    widest = d if is_best else selection.diagnostics or d
    has_slow_noise = not widest.calibration and widest.moments.faults()[SLOW].any()
    rest = _judge_residuals(d if has_slow_noise else widest, selection.unexplained)
    winners, notes = _judge_winners(selection, d.is_fitted)
    if status_of(rest) != "misfit" and not has_slow_noise:  # else other values may imitate that
        findings += _contradictions(d, selection.best)
    return Verdict(findings + winners + rest, notes)


def judge_a_pass(driver: Driver) -> list[Finding]:
    """Run the checks that need all shots to have been tracked."""
    return [*outcomes.check(driver), *outliers.check(driver)]
