"""The verdict on a fit. Each remedy is fitted before it is advised."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.findings import Finding, merged, status_of
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.comparison import judge
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import carrier, delay, line
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.diagnosis.presence import OnlyDrift
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.residuals import MOST_SAMPLES, Origin
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT, charge
from blochtrack.lab.fit.stages import Fitted, fit_record
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.likelihood.evaluation import Likelihood, log_density_terms
from blochtrack.lab.likelihood.stating import can_be_joined, joined
from blochtrack.lab.records import labels
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import build
from blochtrack.qubit.parameters import Parameters, free_parameters, with_free_cavity
from blochtrack.qubit.simulation.modulation import with_scaled
from blochtrack.support import progress
from blochtrack.support.errors import InputError

_MOST_SAMPLES = 2 * MOST_SAMPLES  # of a trial
_FEWEST_SHOTS = 100  # that a trial keeps; with fewer, it shortens the shots instead
_KEPT = 0.5  # of the gain that a quick test promised; a remedy that makes less is not the cause


def _shortened(problem: Problem) -> Problem:
    """Keep a random share of the shots of a large record, or the beginnings of a few long ones."""
    record = problem.record
    stride = math.ceil(record.lengths.sum() / _MOST_SAMPLES)
    kept = record.kept // stride
    if len(kept) >= _FEWEST_SHOTS * stride:  # at random, since the preparations may take turns
        kept = record.kept * (np.random.default_rng(0).integers(stride, size=len(kept)) == 0)
    return replace(problem, record=replace(record, kept=kept))


def _widened(problem: Problem, keywords: dict[str, Any]) -> Problem:
    """Give the problem that these further keywords of `fit` would pose."""
    record, (setup, names) = (
        problem.record,
        with_free_cavity(problem.guess.setup, keywords.get("free")),
    )
    if frequency := keywords.get("demodulate"):
        record = replace(record, frequencies=(frequency,) * len(record.source.channels))
    if scaling := keywords.get("scale_by"):
        name, _, dataset = scaling.partition("=")
        [own] = (v for v in record.source.contents.variables if v.name == dataset)
        factors = labels.finite_numbers("scale_by", own.read_all(), len(record.lengths))[:, None]
        record, setup = replace(record, factors=factors), with_scaled(setup, [name], factors, "")
    wide = replace(problem, record=record, guess=replace(problem.guess, setup=setup))
    wide = wide.freeing(free_parameters(setup, [*problem.free.by_name, *(names or ())], False))
    if not problem.optional:
        return wide
    defaults = wide.at_defaults()
    return replace(wide, optional=defaults.among([*problem.optional, *defaults.of_parts("cavity")]))


def _evidence(origin: Origin, narrow: Origin, order: int) -> float:
    """Give the log-likelihood for each sample of the narrow fit's record, less the BIC's charge.

    A drift pays 1 for each stretch that it is free in, as it would on samples that it has not seen.
    """
    own, model, _ = origin
    record = replace(own.record, delays=narrow.problem.record.delays)
    data = replace(own, record=record, screen=narrow.problem.screen).data(None, model)
    likelihoods, total, count = [Likelihood(model, data)], 0.0, 0
    for batch in range(len(data.batches)):
        for terms, counts in log_density_terms(data, batch, likelihoods, order):
            total, count = total + terms.sum(), count + counts.sum()
    if drift := record.drift:
        total -= count * record.dt / drift.time * drift.knots[:1].view(float).size
    return float(total - charge(count, len(model.numbers(own.free)))) / count


def _states(origin: Origin, lengths: np.ndarray) -> np.ndarray:
    """Track that many samples of each shot, and give [sample, axis]."""
    problem, model, _ = origin
    record = model.labels.applied_to(problem.record)
    record = replace(record, kept=lengths * record.rebin, outcomes=None)
    estimator = build("bayes", model.setup, record.dt)
    driver = Driver(record, model.calibration, estimator, model.initial, problem.threads)
    return np.concatenate(
        [
            states[:, 1:][np.arange(chunk.span.samples) < chunk.lengths[:, None]]
            for chunk, _, states, *_ in driver.run(record.spans(kernels.LANES))
        ]
    )


class _Tried(NamedTuple):
    gain: float
    remedy: Remedy
    wider: Diagnostics


class _Trials:
    """Fits the remedies that the comparison asks for, on a part of the record if it is large."""

    def __init__(self, problem: Problem, fitted: Fitted) -> None:
        self.problem, self.errors = problem, fitted.estimate.errors
        self.narrow: dict[int, Origin] = {}  # by the number of the earlier winners

    def _posed(self, winners: list[Extension], record: Record | None = None) -> Problem:
        """Apply the winners' remedies. With the rebinning of a record, likelihoods compare."""
        problem = self.problem
        for winner in winners:
            problem = _widened(problem, winner.remedy) if winner.remedy else problem
        if record:
            free = problem.free.without(problem.free.where("rebin"))
            problem = replace(
                problem, record=replace(problem.record, rebin=record.rebin), free=free
            )
        return _shortened(problem)

    def _on_other_samples(self, extension: Extension, winners: list[Extension]) -> Extension:
        """Keep the remedy if the fault is gone under it, and no gross line has come."""
        [remedy] = extension.remedies
        wide = fit_record(_widened(self._posed(winners), remedy.keywords))
        left = [x for module in (carrier, delay, line) for x in module.propose(wide.diagnostics)]
        if wide.lines or any(x.code == extension.code or x.is_misfit for x in left):
            return extension
        self.errors = wide.estimate.errors
        return _advising(extension, [_Tried(extension.gain, remedy, wide.diagnostics)], 0)

    def _compared(
        self, extension: Extension, d: Diagnostics, winners: list[Extension]
    ) -> Extension:
        """Fit each remedy, and measure the harm against the likeliest."""
        assert d.origin
        problem, narrow, found = self._posed(winners, d.origin.problem.record), d.origin, []
        if narrow.problem.record.kept.sum() != problem.record.kept.sum():
            if len(winners) not in self.narrow:
                fitted = fit_record(problem)
                self.narrow[len(winners)], self.errors = (
                    _origin(fitted.diagnostics),
                    fitted.estimate.errors,
                )
            narrow = self.narrow[len(winners)]
        for remedy in extension.remedies:
            try:
                wide = fit_record(_widened(problem, remedy.keywords))
            except InputError:  # this setup cannot have it
                continue
            order = max(narrow.model.history, wide.estimate.model.history)
            gain = _evidence(_origin(wide.diagnostics), narrow, order) - _evidence(
                narrow, narrow, order
            )
            if (
                gain > max(_KEPT * extension.gain, SIGNIFICANT / d.count)
                and status_of(wide.doubts) != "misfit"
            ):
                found.append(_Tried(gain, remedy, wide.diagnostics))
        if not found:
            return extension
        found.sort(key=lambda tried: -tried.gain)
        true = _origin(found[0].wider)
        lengths = np.minimum(narrow.problem.record.lengths, true.problem.record.lengths)
        of_states = harm.of_states(_states(narrow, lengths), _states(true, lengths))
        moved = max(of_states, harm.of_values(narrow.model, true.model, self.errors))
        return replace(_advising(extension, found, SIGNIFICANT / d.count), harm=moved)

    def __call__(self, extension: Extension, d: Diagnostics, winners: list[Extension]) -> Extension:
        try:
            if extension.has_other_samples:
                extension = self._on_other_samples(extension, winners)
            else:
                extension = self._compared(extension, d, winners)
        except InputError:  # the qubit is too faint for a part of the record
            pass
        return replace(extension, remedies=())


def _origin(d: Diagnostics) -> Origin:
    """Give the problem and the model of a fit's diagnostics."""
    assert d.origin
    return d.origin


def _advising(extension: Extension, found: list[_Tried], tie: float) -> Extension:
    """Put the best remedy in the place of the advice, and name any that is about as likely."""
    (gain, remedy, wider), *others = found
    advice = f"A model with {remedy.cause} was tried, and fits better. Use {remedy.typed()}."
    for other in (other.remedy for other in others if other.gain > gain - tie):
        advice += f" One with {other.cause} fits about as well: {other.typed()}."
    return replace(extension, advice=advice, gain=gain, remedy=remedy.keywords, wider=wider)


def _fit_or_refuse(problem: Problem) -> Fitted:
    """Fit the record. If it is refused as mere drift, try whether that hides a qubit."""
    try:
        return fit_record(problem)
    except OnlyDrift as refusal:
        if problem.drift or problem.free.where("drift"):
            raise
        try:
            doubts = fit_record(_widened(_shortened(problem), {"free": ["drift"]})).findings
        except InputError:
            raise refusal from None
        if any(finding.code == "unresolved" for finding in doubts):
            raise
        return fit_record(replace(problem, has_a_qubit=True))


def _with_a_phase(problem: Problem) -> tuple[Problem, Fitted] | None:
    """Fit two channels of heterodyne fluorescence as I and Q, if the record shows them turned."""
    if len(problem.free.where("iq_angle")) < 2 or not can_be_joined(
        problem.record, problem.guess.setup
    ):
        return None
    guess = problem.guess.with_quadrature(1, iq_angle=math.pi / 2)
    problem = replace(problem, record=joined(problem.record), guess=guess)
    try:
        fitted = fit_record(problem)
    except InputError:
        return None
    turns = [
        math.remainder(fitted.estimate.model.value(row) - guess.value(row), math.pi) / error
        for row, error in fitted.estimate.errors.items()
        if row.key == "iq_angle"
    ]
    return (problem, fitted) if any(turn**2 / 2 > SIGNIFICANT for turn in turns) else None


def _against_a_hold(finding: Finding, table: Parameters, held: Parameters) -> Finding:
    """Let a remedy release what the user holds, since `hold` would overrule its `free`."""
    names = [name for name in finding.remedy.get("free", ()) if name != "cavity"]
    kept = held.apart_from(table.named("free", names))
    if not (released := ", ".join(held.without(kept).by_name)):
        return finding
    message = f"{finding.message} For that, take {released} out of {named('hold')}."
    return replace(finding, message=message, remedy=finding.remedy | {"hold": list(kept.by_name)})


def fit_and_judge(problem: Problem, held: Parameters) -> Fitted:
    """Fit a record, and give it all findings."""
    problem, fitted = _with_a_phase(problem) or (problem, _fit_or_refuse(problem))
    with progress.task("Comparing wider models", 1):
        findings, notes = judge(fitted.diagnostics, _Trials(problem, fitted), fitted.lines)
    findings = [_against_a_hold(finding, problem.table, held) for finding in findings]
    findings, doubts = merged(findings, fitted.findings), fitted.doubts
    if status_of(findings) == "misfit":  # doubts of its values would hide the cause
        doubts = [finding for finding in doubts if finding.misfit]
    return fitted._replace(findings=merged(findings, doubts), notes=fitted.notes + notes)
