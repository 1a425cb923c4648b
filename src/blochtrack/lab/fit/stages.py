"""The stages of a fit. It converges on an excerpt of the shots before it touches them all."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import presence
from blochtrack.lab.fit.diagnosis.comparison import judge_a_pass
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension
from blochtrack.lab.fit.estimation import ring_terms, signal_chain, signs
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.delays import balanced_delays
from blochtrack.lab.fit.estimation.errors import Estimate, flatness, upper_limits
from blochtrack.lab.fit.estimation.optimiser import maximise
from blochtrack.lab.fit.estimation.preparing import after_a_first_look, validated
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.search import Search, search
from blochtrack.lab.fit.estimation.selection import DEPENDENT, Selection
from blochtrack.lab.fit.estimation.starts import from_outcomes
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.drift import followed, levelled
from blochtrack.lab.likelihood.driver import Driver, as_gaussian
from blochtrack.lab.likelihood.emissions import Bits, Counts
from blochtrack.lab.likelihood.jumps import Visits, is_qnd
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import build
from blochtrack.qubit.simulation.modulation import scaled_rows
from blochtrack.support import progress
from blochtrack.support.errors import InputError

_GROWTH = 8  # from one excerpt to the next, whose maximum is then about three of its errors away
_NEAR = 0.5  # in log-likelihood, which is one error; an excerpt's own maximum is no surer
_PLOTTED_SAMPLES = 2_000_000  # whose shots give the dwell times for the plot
_DRIFT_ROUNDS, _SETTLED = 4, 0.03  # at most, and the change of tau_meas that ends them
_RARELY_WRONG = 0.1  # of the labels or the outcomes; more of them point to another fault
_ETA_MATTERS = 0.02  # in the claimed fidelity
_VAGUE_ETA = 0.25  # a record that cannot tell this from 1 has not tested eta


class Fitted(NamedTuple):
    estimate: Estimate
    record: Record  # as it was rebinned
    log_likelihood: float
    findings: list[Finding]  # of the search and of the last pass
    doubts: list[Finding]  # of its values, which a misfit makes moot
    lines: list[Extension]  # that the search had to set aside
    notes: list[str]
    diagnostics: Diagnostics
    visits: dict[str, np.ndarray] | None  # of the first shots, if the qubit jumps


class _Presence(NamedTuple):
    """What the comparison with models that lack a qubit has left open."""

    doubts: list[Finding]
    lines: list[Extension]


def _selected(
    problem: Problem, model: Model, excerpt: Data, data: Data
) -> tuple[Selection, signs.Ties]:
    """Give the maximum with the likeliest signs and the parameters that the data ask for."""
    if model.ring_ups:
        optimum = maximise(Coordinates(model, problem.free, excerpt), data)
        model = ring_terms.selected(optimum, problem.free, excerpt, data).model
    if problem.is_qnd and (turned := from_outcomes(model, problem, data)) != model:
        model = maximise(Coordinates(turned, problem.free, excerpt), data).model
    model, ties = signs.settled(model, problem, excerpt, data)
    selection = Selection(problem, model, excerpt, data)
    if set(selection.problem.free) != set(problem.free):
        model, ties = signs.settled(selection.optimum.model, selection.problem, excerpt, data)
        if model != selection.optimum.model:
            selection.optimum = maximise(Coordinates(model, selection.problem.free, excerpt), data)
    return selection, ties


def _on_excerpts(found: Search) -> tuple[Selection, signs.Ties, _Presence]:
    """Select the model on the medium excerpt. Raises an InputError if it shows no qubit."""
    problem, model = replace(found.problem, free=found.free), found.optimum.model
    refusal, doubts, lines = None, [], []
    try:
        presence.require_more_than_noise(found)
    except InputError as error:
        lines = presence.beside_lines(found, refusal := error)
    problem = replace(problem, screen=Diagnostics.of(found.problem, model, found.small).screen())
    data = replace(found.medium, screen=problem.screen)
    selection, ties = _selected(problem, model, found.small, data)
    if not refusal:
        try:
            doubts = presence.more_than_drift(
                selection.problem, selection.optimum.model, found.small, data
            )
        except InputError as error:
            refusal = error
        lines = presence.beside_lines(found, refusal)
    return selection, ties, _Presence(doubts, lines)


def _searched(problem: Problem) -> tuple[Data, Selection, signs.Ties, _Presence]:
    """Give the small excerpt, and the model as it is selected on the medium one."""
    if not signal_chain.is_involved(problem):
        found = search(after_a_first_look(problem))
        return found.small, *_on_excerpts(found)
    for cut in signal_chain.CUTS:
        try:
            simple = search(after_a_first_look(signal_chain.simplified(problem, cut)))
            *_, present = _on_excerpts(simple)
            break
        except InputError:
            if cut == signal_chain.CUTS[-1] or not problem.free.of_parts("ring_up"):
                raise
    found = signal_chain.completed(problem, simple)
    return (
        found.small,
        *_selected(found.problem, found.optimum.model, found.small, found.medium),
        present,
    )


def _searched_under_drift(
    problem: Problem,
) -> tuple[Data, Selection, signs.Ties, _Presence]:
    """Search and follow the offset in turns, until that no longer changes it."""
    drifts = problem.free.where("drift")
    time, problem = None if drifts else problem.drift, replace(problem, drift=None)
    problem = replace(problem, free=problem.free.without(drifts))
    hopeful = replace(problem, has_a_qubit=True)  # that is judged once the drift is gone
    try:
        found = _searched(problem)
    except InputError:
        found = _searched(replace(hopeful, record=levelled(problem.record)))
    for _ in range(_DRIFT_ROUNDS):
        model, own = found[1].optimum.model, found[1].problem
        record = model.labels.applied_to(signal_chain.aligned(own, model).record)
        now = followed(record, model.calibration, model.setup, model.initial, time, own.threads)
        found = _searched(replace(hopeful, record=replace(problem.record, drift=now.drift)))
        before, model = model, found[1].optimum.model
        if np.allclose(model.setup.tau_meas, before.setup.tau_meas, rtol=_SETTLED, atol=0):
            break
    small, selection, ties, present = found
    if not signal_chain.is_involved(problem):
        judged = replace(selection.problem, has_a_qubit=False)
        present = present._replace(
            doubts=presence.more_than_drift(judged, model, small, selection.data)
        )
    return small, selection, ties, present


def _approach_maximum(problem: Problem, model: Model, small: Data, medium: Data) -> Model:
    """Go near the maximum of ever larger excerpts, from where all shots need only one step."""
    sizes = [int(problem.record.lengths.sum())]
    while sizes[-1] // _GROWTH > 2 * medium.count:
        sizes.append(sizes[-1] // _GROWTH)
    for size in sizes[:0:-1]:
        data = problem.data(size, model, kept=False)
        model = maximise(Coordinates(model, problem.free, small), data, tolerance=_NEAR).model
    return model


def _assumptions(selection: Selection, d: Diagnostics) -> tuple[list[Finding], list[str]]:
    """Report what was freed, and what the record could not test. An untested eta may matter."""
    problem, model, findings = selection.problem, selection.optimum.model, []
    freed = ", ".join(problem.optional.among(problem.free).by_name)
    void = [
        own for key, own in DEPENDENT.items() if model.value(problem.table[key]) in (0, math.inf)
    ]
    untested = problem.table.among(row for row in selection.untested if row.key not in void)
    names = {
        "initial" if row.key == "initial" else row.name: None
        for row in untested
        if row.component in (None, 2)
    }
    notes = [f"Freed {freed}."] if freed else []
    if names:
        notes.append(f"The record cannot test {', '.join(names)}.")
    trading = {row: own.rivals for row, own in selection.statistics.items()}
    if "rabi.z" in names and not problem.is_qnd:  # the score is blind at resonance
        trading[problem.table["rabi.z"]] = list(problem.free.where("eta"))
    held = problem.table.among(row for row in trading if trading[row]).without(problem.free)
    if fitted := problem.free.among(rival for row in held for rival in trading[row]):
        notes.append(
            f"Left at the default, {', '.join(held.by_name)} can trade against "
            f"{', '.join(fitted.by_name)}, which the errors leave out. If in doubt, free that."
        )
    if etas := untested.where("eta"):
        other = replace(d, setup=model.with_values(dict.fromkeys(etas, _VAGUE_ETA)).setup)
        if (harm := d.overconfidence(other)) > _ETA_MATTERS:
            message = (
                f"The record cannot test {', '.join(etas.by_name)}, which was left at 1. If it "
                "were "
                f"{_VAGUE_ETA}, the fidelity would be {harm:.2f} lower than claimed. State it in "
                "the guess."
            )
            findings.append(Finding("undetermined", message))
    if isinstance(model.emission, Bits):
        wrong = np.exp(model.emission.log_chances(model.scale(d.dt))[[1, 0], [0, 1]])
        low, high = wrong[:: round(float(model.setup.detectors[0].axis[2]))]
        notes.append(
            f"A readout errs with the chance {low:.3g} at z = -1 and {high:.3g} at z = +1."
        )
    if isinstance(model.emission, Counts):
        low, high = model.emission.means(model.scale(d.dt))[
            :: round(float(model.setup.detectors[0].axis[2]))
        ]
        notes.append(
            f"The values are counts, with the means {low:.3g} at z = -1 and {high:.3g} at z = +1."
        )
    for row in problem.optional.among(problem.free).of_parts("labels"):
        if row.key != "outcome_asymmetry" and (chance := model.value(row)) > _RARELY_WRONG:
            message = (
                f"The fit needs {row.name} = {chance:.2g}, which is high for a label. Check the "
                "labels and their axis, or state that error if you know it."
            )
            findings.append(
                Finding("outcomes" if row.key == "outcome_error" else "contradicted", message)
            )
    return findings, notes


class _Pass(NamedTuple):
    log_likelihood: float  # of every raw sample, so that fits compare
    driver: Driver
    visits: Visits | None


def _last_pass(problem: Problem, model: Model, d: Diagnostics) -> _Pass:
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
            visits.add(chunk, as_gaussian(calibration, driver.estimator, chunk)[0])
        total += driver.log_likelihood(chunk).sum()
    return _Pass(total, driver, visits)


def fit_record(problem: Problem) -> Fitted:
    """Fit a model to a record. Raises an InputError if it shows no sign of a qubit."""
    # Start, optimise and select the model, on excerpts.
    searched = _searched_under_drift if problem.drift or problem.free.where("drift") else _searched
    with progress.task("Finding starting values", 1):
        small, selection, ties, present = searched(validated(problem))
        problem, model, medium = selection.problem, selection.optimum.model, selection.data
        flat = flatness(selection.optimum, medium)

    # Optimise and select again, on all shots.
    if not medium.is_whole:
        model = _approach_maximum(problem, model, small, medium)
        untested = selection.untested
        selection, ties = _selected(problem, model, small, problem.data(None, model))
        selection.untested = [row for row in selection.untested if row in untested]

    # Estimate the errors.
    problem, optimum = selection.problem, selection.optimum
    limits, delays = upper_limits(optimum, selection.data), balanced_delays(problem, optimum.model)
    estimate = Estimate(optimum, flat, limits, delays)
    problem = signal_chain.aligned(problem, estimate.model)
    open_signs, notes = signs.open_signs(ties, estimate.zeros(), problem)

    # Look at what was assumed, and track all shots.
    with progress.task("Checking the model", 1):
        diagnostics = Diagnostics.of(problem, estimate.model, is_fitted=True)
        doubts, assumed = _assumptions(selection, diagnostics)
        doubts += [*estimate.findings(), *estimate.coarse_samples(medium), *open_signs]
        log_likelihood, driver, visits = _last_pass(problem, estimate.model, diagnostics)
    return Fitted(
        estimate,
        driver.record,
        log_likelihood,
        judge_a_pass(driver) + present.doubts,
        doubts,
        present.lines,
        assumed + notes + diagnostics.notes,
        diagnostics,
        visits.table() if visits else None,
    )
