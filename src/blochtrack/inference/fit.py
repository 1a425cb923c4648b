"""The stages of a fit. It converges on an excerpt of the shots before it touches them all."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack import kernels, progress
from blochtrack.errors import InputError
from blochtrack.estimators import build
from blochtrack.inference.diagnosis import checks_of_a_pass, presence, run_checks
from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation import ring_terms, signal_chain, signs
from blochtrack.inference.estimation.coordinates import Coordinates
from blochtrack.inference.estimation.errors import Estimate, flatness
from blochtrack.inference.estimation.optimiser import maximise
from blochtrack.inference.estimation.problem import Problem
from blochtrack.inference.estimation.search import Search, search
from blochtrack.inference.estimation.selection import Selection
from blochtrack.inference.findings import Finding, merged, status_of
from blochtrack.inference.likelihood.bits import two_values
from blochtrack.inference.likelihood.data import Data
from blochtrack.inference.likelihood.driver import Driver
from blochtrack.inference.likelihood.evaluation import skew
from blochtrack.inference.likelihood.glitches import Screen
from blochtrack.inference.likelihood.jumps import Visits, is_qnd
from blochtrack.inference.likelihood.model import Model
from blochtrack.parameters import Parameters
from blochtrack.records.record import Record
from blochtrack.simulation.modulation import scaled_rows

_FEWEST_SAMPLES = 50
_FIRST_LOOK = 50_000  # samples, on which zeros and ones and gross glitches are found
_GROWTH = 8  # from one excerpt to the next, whose maximum is then about three of its errors away
_NEAR = 0.5  # in log-likelihood, which is one error; an excerpt's own maximum is no surer
_PLOTTED_SAMPLES = 2_000_000  # whose shots give the dwell times for the plot
_ETA_MATTERS = 0.02  # in the claimed fidelity
_VAGUE_ETA = 0.25  # a record that cannot tell this from 1 has not tested eta


class Fitted(NamedTuple):
    estimate: Estimate
    record: Record  # as it was rebinned
    log_likelihood: float
    findings: list[Finding]
    notes: list[str]
    diagnostics: Diagnostics
    visits: dict[str, np.ndarray] | None  # of the first shots, if the qubit jumps


def _well_posed(problem: Problem) -> Problem:
    """Without the angles of real values. Raises an InputError if it cannot be fitted."""
    record, angles = problem.record, problem.free.where("iq_angle")
    free = problem.free.without(row for row in angles if not record.paired[row.indices[0]])
    if not free.without(free.where("rebin")):
        raise InputError("iq_angle cannot be fitted, as the values are real. Free something else.")
    if record.prepared is not None and free.where("initial"):
        raise InputError(
            "initial cannot be free, as each shot has its own first state. Leave it out."
        )
    if (count := record.lengths.sum()) < _FEWEST_SAMPLES or record.longest < 2:
        raise InputError(
            f"the record has {count} samples, and a fit needs {_FEWEST_SAMPLES} in shots of at "
            "least 2. Give more."
        )
    if record.shares_channel and free.of_parts("delay"):
        raise InputError("the delay of two detectors on one channel cannot be fitted. State it.")
    if replace(problem, free=Parameters()).rings_up:  # as stated, for samples of this width
        free = free.without(free.where("rebin"))
    if record.frequencies and record.rebin == 1 and free.where("rebin"):
        record = record.rebinned(signal_chain.carrier_rebin(problem, problem.data(_FIRST_LOOK)))
    return replace(problem, record=record, free=free)


def _after_a_first_look(problem: Problem) -> Problem:
    """With the record's two values or else a screen for glitches, and a wide model to search."""
    data, free, optional = problem.data(_FIRST_LOOK), problem.free, problem.optional
    is_one = (
        problem.is_qnd
        and len(problem.record.names) == 1
        and free.where("gain")
        and free.where("offset")
    )
    if (
        is_one
        and not problem.guess.order
        and (bits := two_values(data.values[data.valid].ravel())) is not None
    ):
        problem = replace(
            problem, bits=bits, free=free.without([*free.where("whitening"), *free.where("rebin")])
        )
    else:
        problem = replace(problem, screen=Screen.of_raw(data.values, data.valid))
    # A search that lacks these would let the whitening or tau_meas imitate them.
    if not problem.is_qnd:
        return problem.freeing(optional.where("eta"))
    first = [row for row in optional.where("initial") if row.component == 2]
    jumps = problem.guess.setup.t1 or free.where("t1") or optional.where("t1")
    return problem.freeing(
        [*first, *optional.where("t1"), *(optional.where("excited_population") if jumps else ())]
    )


def _selected(
    problem: Problem, model: Model, excerpt: Data, data: Data
) -> tuple[Selection, list[signs.Flip]]:
    """The maximum with the likeliest signs and the parameters that the data ask for."""
    if model.ring_ups:
        optimum = maximise(Coordinates(model, problem.free, excerpt), data)
        model = ring_terms.selected(optimum, problem.free, excerpt, data).model
    model, ties = signs.settled(model, problem, excerpt, data)
    selection = Selection(problem, model, excerpt, data)
    if set(selection.problem.free) != set(problem.free):
        model, ties = signs.settled(selection.optimum.model, selection.problem, excerpt, data)
        if model != selection.optimum.model:
            selection.optimum = maximise(Coordinates(model, selection.problem.free, excerpt), data)
    return selection, ties


def _on_excerpts(found: Search) -> tuple[Selection, list[signs.Flip], list[Finding]]:
    """Select the model on the medium excerpt. Raises an InputError if it shows no qubit."""
    problem, model, refusal, findings = (
        replace(found.problem, free=found.free),
        found.optimum.model,
        None,
        [],
    )
    try:
        presence.require_more_than_noise(found)
    except InputError as error:
        findings = presence.beside_lines(found, refusal := error)
    if problem.bits is None:
        problem = replace(
            problem, screen=Diagnostics.of(found.problem, model, found.small).screen()
        )
    data = replace(found.medium, screen=problem.screen)
    selection, ties = _selected(problem, model, found.small, data)
    if not refusal:
        try:
            findings = presence.more_than_drift(
                selection.problem, selection.optimum.model, found.small, data
            )
        except InputError as error:
            refusal = error
        findings += presence.beside_lines(found, refusal)
    return selection, ties, findings


def _searched(problem: Problem) -> tuple[Data, Selection, list[signs.Flip], list[Finding]]:
    """The small excerpt, and the model as it is selected on the medium one."""
    if not signal_chain.is_involved(problem):
        found = search(_after_a_first_look(problem))
        return found.small, *_on_excerpts(found)
    for cut in signal_chain.CUTS:
        try:
            simple = search(_after_a_first_look(signal_chain.simplified(problem, cut)))
            *_, findings = _on_excerpts(simple)
            break
        except InputError:
            if cut == signal_chain.CUTS[-1] or not problem.free.of_parts("ring_up"):
                raise
    found = signal_chain.completed(problem, simple)
    return (
        found.small,
        *_selected(found.problem, found.optimum.model, found.small, found.medium),
        findings,
    )


def _approached(problem: Problem, model: Model, small: Data, medium: Data) -> Model:
    """Near the maximum of ever larger excerpts, from where all shots need only one step."""
    sizes = [int(problem.record.lengths.sum())]
    while sizes[-1] // _GROWTH > 2 * medium.count:
        sizes.append(sizes[-1] // _GROWTH)
    for size in sizes[:0:-1]:
        data = problem.data(size, model, kept=False)
        model = maximise(Coordinates(model, problem.free, small), data, tolerance=_NEAR).model
    return model


def _assumptions(selection: Selection, d: Diagnostics) -> tuple[list[Finding], list[str]]:
    """What was freed, and what the record could not test. An untested eta may matter."""
    problem, model, findings = selection.problem, selection.optimum.model, []
    freed = ", ".join(problem.optional.among(problem.free).by_name)
    untested = problem.table.among(selection.untested)
    names = {
        "initial" if row.key == "initial" else row.name: None
        for row in untested
        if row.component in (None, 2) and (model.setup.t1 or row.key != "excited_population")
    }
    notes = [f"Freed {freed}."] * bool(freed)
    notes += [f"The record cannot test {', '.join(names)}."] * bool(names)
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
    if problem.bits is not None:
        low, high = model.bits(problem.bits, d.dt).error_rates[
            :: int(model.setup.detectors[0].axis[2])
        ]
        notes.append(
            f"A readout errs with the chance {low:.3g} at z = -1 and {high:.3g} at z = +1."
        )
    return findings, notes


def _last_pass(
    problem: Problem, model: Model, d: Diagnostics
) -> tuple[float, Driver, Visits | None]:
    """Track all shots. The log-likelihood counts every raw sample, so that fits compare."""
    record, total, strength = problem.record, 0.0, d.dt / model.setup.tau_meas[0]
    calibration = replace(model.calibration, limits=d.limits)
    driver = Driver(
        record, calibration, build("bayes", model.setup, d.dt), model.initial, problem.threads
    )
    alone = replace(model, quiet=(None,) * len(model.quiet))
    constant, slope = (
        skew(alone, record) - sum(math.log(abs(q.gain)) for q in model.quadratures),
        0.0,
    )
    if problem.bits is not None:
        constant, slope = model.bits(problem.bits, d.dt).correction(strength)
    last = np.searchsorted(record.lengths.cumsum(), _PLOTTED_SAMPLES)
    visits = (
        Visits(record, model.setup, model.initial)
        if is_qnd(model.setup) and model.setup.t1 and not scaled_rows(model.setup)
        else None
    )
    for chunk in (
        calibration.read(record, span, problem.threads) for span in record.spans(kernels.LANES)
    ):
        if visits and chunk.span.shots.start <= last:
            visits.add(chunk)
        total += driver.log_likelihood(chunk).sum() + constant * np.sum(
            chunk.lengths - chunk.left_out
        )
        total += slope and slope * chunk.values.sum()
    return total, driver, visits


def fit_record(problem: Problem) -> Fitted:
    """Fit a model to a record. Raises an InputError if it shows no sign of a qubit."""
    # Start, optimise and select the model, on excerpts.
    with progress.task("Finding starting values", 1):
        small, selection, ties, findings = _searched(_well_posed(problem))
        problem, model, medium = selection.problem, selection.optimum.model, selection.data
        flat = flatness(selection.optimum, medium)

    # Optimise and select again, on all shots.
    if not medium.is_whole:
        model = _approached(problem, model, small, medium)
        selection, ties = _selected(problem, model, small, problem.data(None, model))

    # Estimate the errors.
    problem, estimate = selection.problem, Estimate(selection.optimum, flat)
    problem = signal_chain.aligned(problem, estimate.model)
    open_signs, notes = signs.open_signs(ties, estimate.zeros(), estimate.model, problem)

    # Check the model.
    with progress.task("Checking the model", 1):
        diagnostics = Diagnostics.of(problem, estimate.model, is_fitted=True)
        doubts, assumed = _assumptions(selection, diagnostics)
        doubts += [*estimate.findings(), *estimate.coarse_samples(medium), *open_signs]
        log_likelihood, driver, visits = _last_pass(problem, estimate.model, diagnostics)
        checked = run_checks(diagnostics) + checks_of_a_pass(driver)
        if status_of(checked + findings) == "misfit":  # doubts of its values would hide the cause
            doubts = [finding for finding in doubts if finding.misfit]
        findings = merged(checked, findings + doubts)
    return Fitted(
        estimate,
        problem.record,
        log_likelihood,
        findings,
        assumed + notes + diagnostics.notes,
        diagnostics,
        visits.table() if visits else None,
    )
