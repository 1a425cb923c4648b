"""The stages of a fit. It converges on an excerpt of the shots before it touches them all."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.lab.findings import Finding, merged, status_of
from blochtrack.lab.fit.assumptions import Assumptions
from blochtrack.lab.fit.diagnosis import presence
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation import ring_terms, signal_chain, signs
from blochtrack.lab.fit.estimation.candidates import ROUGH, Candidate
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.delays import balanced_delays
from blochtrack.lab.fit.estimation.errors import Estimate, flatness, upper_limits
from blochtrack.lab.fit.estimation.hum import find_hum
from blochtrack.lab.fit.estimation.optimiser import maximise
from blochtrack.lab.fit.estimation.preparing import prepare_search, validate_problem
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.search import Search, search_over_rebins
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.fit.estimation.starts import scan_phase_and_dephasing
from blochtrack.lab.fit.selection import Searched, Selection
from blochtrack.lab.fit.verdict import judge, judge_a_pass
from blochtrack.lab.likelihood.drift import follow_drift, subtract_running_mean
from blochtrack.lab.likelihood.driver import Driver, as_gaussian
from blochtrack.lab.likelihood.jumps import Visits, is_qnd
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.likelihood.stating import can_be_joined, joined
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
_DRIFT_ROUNDS, _SETTLED = 4, 0.03  # at most, and the change of tau_meas that ends them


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


def _choose_terms_and_signs(candidate: Candidate) -> tuple[Candidate, signs.Ties]:
    """Choose what no gradient leads to: the terms of a ring-up, a turn's alias and the signs."""
    problem, excerpt, data = candidate.problem, candidate.excerpt, candidate.data
    if candidate.model.ring_ups:
        optimum = ring_terms.select_terms(candidate.optimum, problem.free, excerpt, data)
        candidate = replace(candidate, optimum=optimum)
    if (
        problem.is_qnd
        and (turned := scan_phase_and_dephasing(candidate.model, problem, data)) != candidate.model
    ):
        candidate = candidate.refitted(problem, turned)
    model, ties = signs.choose_signs(candidate.model, problem, excerpt, data)
    return candidate if model == candidate.model else candidate.refitted(problem, model), ties


def _converge_and_prune(candidate: Candidate) -> Candidate:
    """Take a search's result to its maximum, without the defaults that it has freed in vain."""
    return _choose_terms_and_signs(candidate)[0].leave_saddle_points().pruned()


def _converge_on_excerpts(search: Search) -> Searched:
    """Converge on the medium excerpt. Raises an InputError if it shows no qubit."""
    problem, model = replace(search.problem, free=search.free), search.optimum.model
    hiding = []
    try:
        presence.require_more_than_noise(search)
    except InputError as error:
        if not (hiding := presence.require_qubit_beside_lines(search, error)):
            raise
    problem = replace(problem, screen=Diagnostics.of(search.problem, model, search.small).screen())
    data = replace(search.medium, screen=problem.screen)
    best = _converge_and_prune(Candidate.near(problem, model, search.small, data))
    if hiding:
        return Searched(best, hiding)
    doubts, refusal = presence.compare_with_drift(*best.posed, search.small, data)
    hiding = presence.require_qubit_beside_lines(search, refusal)
    return Searched(best, hiding, doubts, None if hiding else refusal)


def _search_beside_a_spur(
    asked: Problem, search: Search, problem: Problem, start: Model
) -> Searched:
    """Search anew from the start's drive, since the spur has also set `rebin` and the whitening.

    If the spur captures that search too, go on from the start itself.
    """
    drive = {row: start.value(row) for row in asked.free.of_parts("qubit").where("rabi")}
    again = search_over_rebins(prepare_search(replace(asked, guess=asked.guess.with_values(drive))))
    spur, qubit, reached = (
        math.hypot(*model.setup.rabi)
        for model in (search.optimum.model, start, again.optimum.model)
    )
    if abs(reached - qubit) < abs(spur - qubit) / 2:
        with suppress(InputError):
            if not ((searched := _converge_on_excerpts(again)).hiding or searched.refusal):
                return searched
    rough = Candidate.near(problem, start, search.small, search.small, tolerance=ROUGH)
    return Searched(_converge_and_prune(Candidate.near(*rough.posed, search.small, search.medium)))


def _search_steady_offset(problem: Problem) -> Searched:
    """Find the maximum on the medium excerpt. A signal chain starts from a simpler problem."""
    if not signal_chain.is_involved(problem):
        found = search_over_rebins(prepare_search(problem))
        posed = presence.start_beside_a_spur(found)
        return (
            _search_beside_a_spur(problem, found, *posed) if posed else _converge_on_excerpts(found)
        )
    for cut in signal_chain.CUTS:
        is_last = cut == signal_chain.CUTS[-1] or not problem.free.of_parts("ring_up")
        try:
            simple = search_over_rebins(prepare_search(signal_chain.simplify(problem, cut)))
            if not (present := _converge_on_excerpts(simple)).refusal or is_last:
                break
        except InputError:
            if is_last:
                raise
    found = signal_chain.complete_search(problem, simple)
    best = Candidate.near(found.problem, found.optimum.model, found.small, found.medium)
    return present._replace(candidate=_converge_and_prune(best))


def _search_under_drift(problem: Problem) -> Searched:
    """Search and follow the offset in turns, until that no longer changes it."""
    drifts = problem.free.where("drift")
    time, problem = None if drifts else problem.drift, replace(problem, drift=None)
    problem = replace(problem, free=problem.free.without(drifts))
    found = None
    with suppress(InputError):
        found = _search_steady_offset(problem)
    if not found or found.refusal:
        found = _search_steady_offset(
            replace(problem, record=subtract_running_mean(problem.record))
        )
    for _ in range(_DRIFT_ROUNDS):
        own, model = found.candidate.posed
        record = model.labels.applied_to(signal_chain.aligned(own, model).record)
        now = follow_drift(record, model.calibration, model.setup, model.initial, time, own.threads)
        found = _search_steady_offset(
            replace(problem, record=replace(problem.record, drift=now.drift))
        )
        after = found.candidate.model.setup.tau_meas
        if np.allclose(after, model.setup.tau_meas, rtol=_SETTLED, atol=0):
            break
    if found.refusal and not signal_chain.is_involved(problem):
        raise found.refusal
    return found._replace(refusal=None)


def search_problem(problem: Problem) -> Searched:
    """Search from scratch. Raises an InputError if the record shows no sign of a qubit."""
    drifts = problem.drift or problem.free.where("drift")
    return (_search_under_drift if drifts else _search_steady_offset)(validate_problem(problem))


def _search_heterodyne_phase(problem: Problem) -> tuple[Problem, Searched] | None:
    """Fit two channels of heterodyne fluorescence as I and Q, if the record shows them turned."""
    angles = problem.free.where("iq_angle")
    if len(angles) < 2 or not can_be_joined(problem.record, problem.guess.setup):
        return None
    guess = problem.guess.with_quadrature(1, iq_angle=math.pi / 2)
    problem = replace(problem, record=joined(problem.record), guess=guess)
    try:
        found = search_problem(problem)
    except InputError:
        return None
    turns = [
        math.remainder(found.candidate.model.value(row) - guess.value(row), math.pi) / error
        for row, error in Estimate(found.candidate.optimum, {}).errors.items()
        if row.key == "iq_angle"
    ]
    is_turned = any(turn**2 / 2 > SIGNIFICANT for turn in turns)
    return (problem, found) if is_turned and not found.refusal else None


def _select_model(problem: Problem) -> tuple[Selection, list[Finding]]:
    """Search and select on excerpts, and give the doubts of whether there is a qubit.

    Technical noise can hide a qubit and can pass for one, so that is asked again of the winner.
    """
    with progress.task("Finding starting values", 1):
        problem, found = _search_heterodyne_phase(problem) or (problem, search_problem(problem))
    selection = Selection(found, problem, search_problem)
    selection.run()
    doubts = list(selection.searched.doubts)
    has_carrier = any(x.code == "carrier" and x.is_misfit for x in selection.unexplained)
    if selection.searched.hiding or has_carrier:
        return selection, doubts
    try:
        return selection, presence.require_qubit_beside_noise(selection.best, doubts, found.refusal)
    except presence.OnlyDrift:
        with suppress(InputError):
            if any((model := found.candidate.model).quiet):
                return _select_across_the_drift(problem, model)
        raise


def _select_across_the_drift(problem: Problem, drifting: Model) -> tuple[Selection, list[Finding]]:
    """Look for the qubit in the other quadrature, since a strong drift attracts the angle."""
    guess = problem.guess
    for k, quadrature in enumerate(drifting.quadratures):
        guess = guess.with_quadrature(k, iq_angle=quadrature.iq_angle + math.pi / 2)
    free = problem.free.without(problem.free.where("iq_angle"))
    selection, doubts = _select_model(replace(problem, guess=guess, free=free))
    message = (
        "The offset drifts strongly along one direction of the IQ plane, so the fit has taken the "
        "quadrature across that. It may hold only a part of the signal. Look for the source."
    )
    return selection, [*doubts, Finding("mixed_shots", message)]


def _select_even_under_hum(problem: Problem) -> tuple[Selection, list[Finding]]:
    """Select the model. If hum hides the qubit, find it without the hum, and then add a line."""
    refusal = None
    try:
        plain = _select_model(problem)
        if not any(extension.code == "spectrum" for extension in plain[0].searched.hiding):
            return plain
    except InputError as error:
        refusal = error
    with suppress(InputError):
        if not (problem.drift or problem.free.where("drift")) and (hum := find_hum(problem)):
            found = search_problem(replace(problem, record=hum.taken_from(problem.record)))
            is_clear = not (found.hiding or found.doubts or found.refusal)
            if is_clear and not found.candidate.model.emission.is_discrete:
                start = Searched(hum.added_to(found.candidate, problem.record))
                (selection := Selection(start, problem, search_problem)).run()
                return selection, []
    if refusal:
        raise refusal
    return plain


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
    selection, presence_doubts = _select_even_under_hum(problem)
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
    best, ties = _choose_terms_and_signs(best)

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
