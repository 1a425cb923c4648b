"""The stages of a fit. It converges on an excerpt of the shots before it touches them all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.lab.findings import Finding, merged, status_of
from blochtrack.lab.fit.assumptions import Assumptions
from blochtrack.lab.fit.diagnosis import presence
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation import signal_chain, signs
from blochtrack.lab.fit.estimation.candidates import Candidate
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.delays import balanced_delays
from blochtrack.lab.fit.estimation.errors import Estimate, flatness, upper_limits
from blochtrack.lab.fit.estimation.optimiser import maximise
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.searching import (
    choose_terms_and_signs,
    search_heterodyne_phase,
    search_problem,
)
from blochtrack.lab.fit.selection import Searched, Selection
from blochtrack.lab.fit.verdict import judge, judge_a_pass
from blochtrack.lab.likelihood.driver import Driver, as_gaussian
from blochtrack.lab.likelihood.jumps import Visits, is_qnd
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import build
from blochtrack.qubit.parameters import Parameters
from blochtrack.qubit.simulation.modulation import scaled_rows
from blochtrack.support import progress
from blochtrack.support.errors import InputError

_GROWTH = 8  # from one excerpt to the next, whose maximum is then about three of its errors away
_NEAR = 0.5  # in log-likelihood, which is one error; an excerpt's own maximum is no surer
_PLOTTED_SAMPLES = 2_000_000  # whose shots give the dwell times for the plot


class Fitted(NamedTuple):
    problem: Problem  # with what was adopted
    estimate: Estimate
    record: Record  # as it was rebinned
    log_likelihood: float
    findings: list[Finding]
    notes: list[str]
    diagnostics: Diagnostics
    visits: dict[str, np.ndarray] | None  # of the first shots, if the qubit jumps
    untested: Parameters  # what stays at its default because the record says too little of it


def _select_model(problem: Problem) -> tuple[Selection, list[Finding]]:
    """Search and select on excerpts, and give the doubts of whether there is a qubit.

    Technical noise can hide a qubit and can pass for one, so that is asked again of the winner.
    """
    with progress.task("Finding starting values", 1):
        problem, start = search_heterodyne_phase(problem) or (problem, search_problem(problem))
        if signal_chain.is_involved(problem):
            start = start._replace(candidate=start.candidate.converged().pruned())
    selection = Selection(start, problem, search_problem)
    selection.run()
    doubts = list(selection.searched.doubts)
    has_carrier = any(x.code == "carrier" and x.is_misfit for x in selection.unexplained)
    if selection.searched.hiding or has_carrier:
        return selection, doubts
    return selection, presence.require_qubit_beside_noise(selection.best, doubts, start.refusal)


def _select_even_under_drift(problem: Problem) -> tuple[Selection, list[Finding]]:
    """Select the model. If a drift seems to be all that there is, follow it and look again."""
    try:
        return _select_model(problem)
    except presence.OnlyDrift as refusal:
        is_followed = problem.drift or problem.free.where("drift")
        if is_followed or not problem.adopts or problem.blocking(["drift"]):
            raise
        try:
            selection, doubts = _select_model(problem.widened({"free": ["drift"]}))
        except InputError:
            raise refusal from None
        if any(doubt.code == "unresolved" for doubt in doubts):
            raise
    message = (
        "The offset drifts so strongly that it hides the qubit. The fit follows it, so its values "
        "allow for that. Look for its source."
    )
    code = "mixed_shots" if len(problem.record.lengths) > 1 else "spectrum"
    return selection, [*doubts, Finding(code, message, remedy={"free": ["drift"]})]


def _converge_on_all_shots(candidate: Candidate) -> Candidate:
    """Go near the maximum of ever larger excerpts, from where all shots need only one step."""
    problem, model = candidate.posed
    sizes = [int(problem.record.lengths.sum())]
    while sizes[-1] // _GROWTH > 2 * candidate.data.count:
        sizes.append(sizes[-1] // _GROWTH)
    for size in sizes[:0:-1]:
        data = problem.data(size, model, kept=False)
        coordinates = Coordinates(model, problem.free, candidate.excerpt)
        model = maximise(coordinates, data, tolerance=_NEAR).model
    return Candidate.near(problem, model, candidate.excerpt, problem.data(None, model))


class _Pass(NamedTuple):
    log_likelihood: float  # of every raw sample, so that fits compare
    driver: Driver
    visits: Visits | None


def _track_all_shots(problem: Problem, model: Model, d: Diagnostics) -> _Pass:
    """Track all shots, just as `track` would."""
    record, setup = model.labels.applied_to(problem.record), model.setup
    calibration = replace(model.calibration, limits=d.limits)
    driver = Driver(
        record, calibration, build("bayes", setup, d.dt), model.initial, problem.threads
    )
    total, visits, last = 0.0, None, np.searchsorted(record.lengths.cumsum(), _PLOTTED_SAMPLES)
    if is_qnd(setup) and setup.t1 and not scaled_rows(setup):
        visits = Visits(record, setup, model.initial)
    for span in record.spans(kernels.LANES):
        chunk = calibration.read(record, span, problem.threads)
        if visits and span.shots.start <= last:
            visits.add(chunk, as_gaussian(calibration, driver.estimator, chunk)[0], {})
        total += driver.log_likelihood(chunk).sum()
    return _Pass(total, driver, visits)


def fit_record(problem: Problem) -> Fitted:
    """Fit a model to a record. Raises an InputError if it shows no sign of a qubit."""
    selection, presence_doubts = _select_even_under_drift(problem)
    best = selection.as_stated()
    medium = best.data
    flat = flatness(best.optimum, medium)

    # All shots may ask for more of the defaults, unless those would make up for a stated value.
    if not medium.is_whole:
        best = _converge_on_all_shots(best)
        if selection.may_adopt and not selection.kept.problem.doubted:
            again = Selection(Searched(best))
            again.run(thorough=False)
            best = again.kept
    best, ties = choose_terms_and_signs(best)

    limits = upper_limits(best.optimum, best.data)
    estimate = Estimate(best.optimum, flat, limits, balanced_delays(*best.posed))
    problem = signal_chain.aligned(best.problem, estimate.model)
    open_signs, notes = signs.open_signs(ties, estimate.zeros(), problem)

    with progress.task("Checking the model", 1):
        diagnostics = Diagnostics.of(problem, estimate.model, is_fitted=True)
        assumptions = Assumptions(problem, estimate.model, selection.statistics)
        nuisances = problem.freed.without(problem.freed.where("eta"))
        doubts = [*estimate.findings(nuisances), *estimate.coarse_samples(medium), *open_signs]
        doubts += assumptions.findings(diagnostics)
        log_likelihood, driver, visits = _track_all_shots(problem, estimate.model, diagnostics)
        verdict = judge(diagnostics, selection)
    findings = merged(verdict.findings, judge_a_pass(driver) + presence_doubts)
    if status_of(findings) == "misfit":  # doubts of its values would hide the cause
        doubts = [finding for finding in doubts if finding.misfit]
    return Fitted(
        problem,
        estimate,
        driver.record,
        log_likelihood,
        merged(findings, doubts),
        [*assumptions.notes(), *notes, *diagnostics.notes, *verdict.notes],
        diagnostics,
        visits.table() if visits else None,
        assumptions.untested,
    )
