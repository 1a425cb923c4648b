"""The search from scratch, which gives the selection its start. It works on excerpts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from blochtrack.lab.fit.diagnosis import presence
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation import ring_terms, signal_chain, signs
from blochtrack.lab.fit.estimation.candidates import ROUGH, Candidate
from blochtrack.lab.fit.estimation.errors import Estimate
from blochtrack.lab.fit.estimation.null_models import NullModels
from blochtrack.lab.fit.estimation.preparing import prepare_search, validate_problem
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.search import SURE, Search, search_over_rebins
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.fit.estimation.starts import scan_phase_and_dephasing
from blochtrack.lab.fit.estimation.strong_line import (
    StrongLine,
    can_adopt_a_line,
    find_strong_line,
    measure_line,
)
from blochtrack.lab.fit.selection import Searched
from blochtrack.lab.likelihood.drift import follow_drift, subtract_running_mean
from blochtrack.lab.likelihood.stating import can_be_joined, joined
from blochtrack.qubit.model.maps import rates
from blochtrack.support.errors import InputError

_DRIFT_ROUNDS = 4  # at most
_SETTLED = 0.03  # the relative change of tau_meas that ends them
_COHERENT = 3  # dephasing times in a shot, below which an oscillation may be a spur's


def choose_terms_and_signs(candidate: Candidate) -> tuple[Candidate, signs.Ties]:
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
    return choose_terms_and_signs(candidate)[0].leave_saddle_points().pruned()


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


def _search_without_noise(problem: Problem) -> Searched:
    """Find the maximum on the medium excerpt. A signal chain starts from a simpler problem."""
    if not signal_chain.is_involved(problem):
        return _converge_on_excerpts(search_over_rebins(prepare_search(problem)))
    for cut in signal_chain.CUTS:
        is_last = cut == signal_chain.CUTS[-1] or not problem.free.of_parts("ring_up")
        try:
            simple = search_over_rebins(prepare_search(signal_chain.simplify(problem, cut)))
            if not (present := _converge_on_excerpts(simple)).refusal or is_last:
                break
        except InputError:
            if is_last:
                raise
    search = signal_chain.complete_search(problem, simple)
    options = {"rounds": 1, "tolerance": ROUGH}  # only a winner is worth its exact maximum
    rough = Candidate.near(
        search.problem, search.optimum.model, search.small, search.medium, **options
    )
    return present._replace(candidate=choose_terms_and_signs(rough)[0])


def _search_beside(line: StrongLine, problem: Problem) -> Searched | None:
    """Search the record without a line. It gives None unless that shows a clear qubit."""
    with suppress(InputError):
        searched = _search_without_noise(line.taken_out_of(problem))
        if not (searched.hiding or searched.doubts or searched.refusal):
            return searched
    return None


def _start_with_strong_line(problem: Problem) -> Candidate | None:
    """Fit a line that stands out of the raw values, unless the qubit can be what makes it."""
    if not ((line := find_strong_line(problem)) and (beside := _search_beside(line, problem))):
        return None
    if beside.candidate.data.record.overlap:  # a long shot needs the phase to hold throughout
        line = line.refined(problem, beside.candidate.model)
        beside = _search_beside(line, problem) or beside
    start = line.added_to(beside.candidate, problem)
    if start and not signal_chain.is_involved(problem):
        rival = Search(prepare_search(replace(problem, record=start.problem.record)))
        rival.on_small(most=1)
        with_line, without = rival.penalised_likelihoods([start.model, rival.optimum.model])
        if with_line < without + SIGNIFICANT:
            return None
    return start


def _start_with_other_drive(problem: Problem, search: Search) -> Candidate | None:
    """Fit a line at the drive that a search has found, if a weaker oscillation is the qubit's.

    A qubit's oscillation loses its phase, so of two the spur is that which a line explains better.
    """
    data = search.small
    setup = search.optimum.model.setup
    if not search.free.where("rabi") or len(setup.detectors) > 1 or data.record.overlap:
        return None
    lead, frequency = search.nulls.lead_over_a_line()

    def is_at_the_line(rabi: Sequence[float]) -> bool:
        return abs(math.hypot(*rabi) / math.tau - frequency) * data.duration < 1

    keeps_phase = rates(setup).dephasing * data.duration < _COHERENT
    is_suspect = keeps_phase or lead < search.nulls.lead / 2
    has_moved = is_at_the_line(setup.rabi) and not is_at_the_line(problem.guess.setup.rabi)
    if not (is_suspect and has_moved) or data.turns():
        return None
    if not (beside := _search_beside(line := measure_line(problem, frequency), problem)):
        return None
    other = beside.candidate
    other_lead, _ = NullModels(other.model, other.problem.free, other.excerpt).lead_over_a_line()
    if lead > 0 and (is_at_the_line(other.model.setup.rabi) or other_lead < min(lead, SURE)):
        return None
    return line.added_to(other, problem)


def _search_steady_offset(problem: Problem) -> Searched:
    """Find the maximum on the medium excerpt, with a line if that would mislead the search."""
    prepared = prepare_search(problem)
    if not can_adopt_a_line(prepared):
        return _search_without_noise(problem)
    problem = replace(problem, screen=prepared.screen)
    if not (start := _start_with_strong_line(problem)):
        if signal_chain.is_involved(problem):
            return _search_without_noise(problem)
        search = search_over_rebins(prepared)
        if not (start := _start_with_other_drive(problem, search)):
            return _converge_on_excerpts(search)
    return Searched(_converge_and_prune(start))


def _search_under_drift(problem: Problem) -> Searched:
    """Search and follow the offset in turns, until that no longer changes it."""
    drifts = problem.free.where("drift")
    time, problem = None if drifts else problem.drift, replace(problem, drift=None)
    problem = replace(problem, free=problem.free.without(drifts))
    searched = None
    with suppress(InputError):
        searched = _search_without_noise(problem)
    if not searched or searched.refusal:
        searched = _search_without_noise(
            replace(problem, record=subtract_running_mean(problem.record))
        )
    for _ in range(_DRIFT_ROUNDS):
        posed, model = searched.candidate.posed
        record = model.labels.applied_to(signal_chain.aligned(posed, model).record)
        now = follow_drift(
            record, model.calibration, model.setup, model.initial, time, posed.threads
        )
        searched = _search_without_noise(
            replace(problem, record=replace(problem.record, drift=now.drift))
        )
        after = searched.candidate.model.setup.tau_meas
        if np.allclose(after, model.setup.tau_meas, rtol=_SETTLED, atol=0):
            break
    if searched.refusal and not signal_chain.is_involved(problem):
        raise searched.refusal
    return searched._replace(refusal=None)


def search_problem(problem: Problem) -> Searched:
    """Search from scratch. Raises an InputError if the record shows no sign of a qubit."""
    drifts = problem.drift or problem.free.where("drift")
    return (_search_under_drift if drifts else _search_steady_offset)(validate_problem(problem))


def search_heterodyne_phase(problem: Problem) -> tuple[Problem, Searched] | None:
    """Fit two channels of heterodyne fluorescence as I and Q, if the record shows them turned."""
    angles = problem.free.where("iq_angle")
    if len(angles) < 2 or not can_be_joined(problem.record, problem.guess.setup):
        return None
    guess = problem.guess.with_quadrature(1, iq_angle=math.pi / 2)
    problem = replace(problem, record=joined(problem.record), guess=guess)
    try:
        searched = search_problem(problem)
    except InputError:
        return None
    turns = [
        math.remainder(searched.candidate.model.value(row) - guess.value(row), math.pi) / error
        for row, error in Estimate(searched.candidate.optimum, {}).errors.items()
        if row.key == "iq_angle"
    ]
    is_turned = any(turn**2 / 2 > SIGNIFICANT for turn in turns)
    return (problem, searched) if is_turned and not searched.refusal else None
