"""The stages of a fit. It converges on an excerpt of the shots before it touches them all."""

import math
from dataclasses import replace
from typing import NamedTuple

from blochtrack import kernels, progress
from blochtrack.errors import InputError
from blochtrack.estimators import METHODS
from blochtrack.inference.checks import run_checks
from blochtrack.inference.checks.diagnostics import MOST_SAMPLES, Diagnostics
from blochtrack.inference.driver import Driver
from blochtrack.inference.findings import Finding
from blochtrack.inference.fitting import signs
from blochtrack.inference.fitting.data import Problem
from blochtrack.inference.fitting.errors import Estimate, flatness
from blochtrack.inference.fitting.likelihood import skew
from blochtrack.inference.fitting.model import Model
from blochtrack.inference.fitting.null_models import NullModels
from blochtrack.inference.fitting.search import missing_physics, search
from blochtrack.records.record import Record

_FEWEST_SAMPLES = 50


class Fitted(NamedTuple):
    estimate: Estimate
    record: Record  # as it was rebinned
    log_likelihood: float
    findings: list[Finding]
    notes: list[str]
    diagnostics: Diagnostics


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
    return replace(problem, free=free)


def _log_likelihood(model: Model, problem: Problem) -> float:
    """Of every raw sample, as `track` scores them, so that any two models can be compared."""
    record = problem.record
    estimator = METHODS["bayes"](model.setup, record.dt)
    driver = Driver(record, model.calibration, estimator, model.initial, problem.threads)
    chunks = (
        model.calibration.read(record, span, problem.threads)
        for span in record.spans(kernels.LANES)
    )
    total = sum(driver.log_likelihood(chunk).sum() for chunk in chunks)
    alone = replace(model, quiet=(None,) * len(model.quiet))
    jacobian = skew(alone, record) - sum(math.log(abs(q.gain)) for q in model.quadratures)
    return float(total + record.lengths.sum() * jacobian)


def fit_record(problem: Problem) -> Fitted:
    """Fit a model to a record. Raises an InputError if it shows no sign of a qubit."""
    # Start, optimise and select the model, on excerpts.
    with progress.task("Finding starting values", 1):
        found = search(_well_posed(problem))
        problem, model = replace(found.problem, free=found.free), found.optimum.model
        found.nulls.require_a_qubit()
        findings = list(missing_physics(found))
        if problem.free.where("gain"):
            findings += NullModels(model, problem.free, found.medium).findings()
        flat = flatness(found.optimum, found.medium)

    # Optimise on all shots.
    whole = found.medium if found.medium.is_whole else problem.data(None, model.history)
    model, ties = signs.settled(model, problem, found.small, whole)
    optimum = found.maximise(model, whole)

    # Estimate the errors.
    estimate = Estimate(optimum, flat)
    open_signs, notes = signs.open_signs(ties, estimate.zeros(), estimate.model, problem)
    with progress.shown(False):
        findings += [*estimate.findings(), *estimate.coarse_samples(found.medium), *open_signs]

    # Check the model.
    diagnostics = problem.data(MOST_SAMPLES // 2).diagnostics(estimate.model)
    findings = sorted(run_checks(diagnostics) + findings, key=lambda finding: not finding.misfit)
    log_likelihood = _log_likelihood(estimate.model, problem)
    return Fitted(estimate, problem.record, log_likelihood, findings, notes, diagnostics)
