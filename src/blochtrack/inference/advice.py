"""Advice that has been tried. A finding suggests wider models, and the likelihood picks one."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack import progress
from blochtrack.errors import InputError
from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.diagnosis.mean_record import has_transient
from blochtrack.inference.estimation.problem import Problem
from blochtrack.inference.estimation.search import MEDIUM
from blochtrack.inference.findings import Finding
from blochtrack.inference.fit import Fitted, fit_record
from blochtrack.parameters import free_parameters, with_free_cavity
from blochtrack.records.options import named
from blochtrack.records.record import Record

_MOST_SAMPLES = 2 * MEDIUM  # of a trial
_FEWEST_SHOTS = 100  # that a trial keeps; with fewer, it shortens the shots instead


class Extension(NamedTuple):
    """A way in which a model can be too narrow."""

    name: str  # as `free` takes it
    cause: str
    code: str  # of the finding that it may be behind
    suits: Callable[[Problem, Diagnostics], bool]


def _lacks_an_envelope(problem: Problem, d: Diagnostics) -> bool:
    """Tell whether the record begins with a transient that the model has no term for."""
    return not problem.rings_up and has_transient(d)


def _lacks_a_cavity(problem: Problem, d: Diagnostics) -> bool:
    """Tell whether such a transient may be a cavity's. For quantum jumps that is an envelope."""
    return not (problem.is_qnd or problem.guess.setup.cavity) and _lacks_an_envelope(problem, d)


def _has_two_levels(problem: Problem, d: Diagnostics) -> bool:
    """Tell whether the record is one of jumps, whose noise an emission could describe."""
    return problem.is_qnd and len(d.setup.detectors) == 1 and not d.is_discrete


EXTENSIONS = (
    Extension("envelope", "a signal that rings up", "mean_record", _lacks_an_envelope),
    Extension("cavity", "a readout cavity", "mean_record", _lacks_a_cavity),
    Extension("noise_ratio", "a noise of its own at each level", "unequal_noise", _has_two_levels),
    Extension("mapping_error", "samples that show the wrong level", "bandwidth", _has_two_levels),
)


def _shortened(record: Record) -> Record:
    """Keep a random share of the shots of a large record, or the beginnings of a few long ones."""
    stride = math.ceil(record.lengths.sum() / _MOST_SAMPLES)
    if len(record.kept) < _FEWEST_SHOTS * stride:
        return replace(record, kept=record.kept // stride)
    # Drawn at random, since the preparations may take turns.
    is_kept = np.random.default_rng(0).integers(stride, size=len(record.kept)) == 0
    return replace(record, kept=record.kept * is_kept)


def _widened(problem: Problem, extension: Extension) -> Problem:
    """Give the problem that `free` with the extension's name would pose."""
    setup, names = with_free_cavity(problem.guess.setup, [extension.name])
    wide = replace(problem, guess=replace(problem.guess, setup=setup))
    wide = wide.freeing(free_parameters(setup, names, calibrate=False))
    if not problem.optional:
        return wide
    defaults = wide.at_defaults()
    return replace(wide, optional=defaults.among([*problem.optional, *defaults.of_parts("cavity")]))


def _evidence(fitted: Fitted) -> float:
    """Give the log-likelihood, less what the Bayesian information criterion charges."""
    charge = math.log(fitted.record.lengths.sum()) / 2
    return fitted.log_likelihood - charge * len(fitted.estimate.rows)


def _winner(problem: Problem, narrow: Fitted, suspects: list[Extension]) -> Extension | None:
    """Fit each extension that may be behind a finding, and give the best of those that mend it."""
    found = {}
    for extension in suspects:
        try:
            wide = _widened(problem, extension)
            fitted = fit_record(wide) if set(wide.free) != set(problem.free) else narrow
        except InputError:  # this setup cannot have it
            continue
        is_mended = not any(f.code == extension.code or f.misfit for f in fitted.findings)
        if is_mended and _evidence(fitted) > _evidence(narrow):
            found[extension] = _evidence(fitted)
    return max(found, key=found.__getitem__, default=None)


def _with_remedy(finding: Finding, extension: Extension) -> Finding:
    """Keep what the finding saw, and put the tried remedy in the place of its guesses."""
    seen = finding.message.partition(". ")[0]
    message = (
        f"{seen}. A model with {extension.cause} was tried, and it fits. Use it with "
        f"{named('free')} {extension.name}."
    )
    return replace(finding, message=message, remedy={"free": [extension.name]})


def advised(problem: Problem, fitted: Fitted) -> list[Finding]:
    """Give a fit's findings, each with the remedy that mends it, if one is found."""
    codes, suspects = {finding.code for finding in fitted.findings}, defaultdict(list)
    for extension in EXTENSIONS:
        if extension.code in codes and extension.suits(problem, fitted.diagnostics):
            suspects[extension.code].append(extension)
    if not suspects:
        return fitted.findings
    record = replace(problem.record, rebin=fitted.record.rebin)  # so that likelihoods compare
    problem = replace(
        problem, record=record, free=problem.free.without(problem.free.where("rebin"))
    )
    with progress.task("Trying wider models", 1):
        narrow = fitted
        if record.lengths.sum() > _MOST_SAMPLES:
            problem = replace(problem, record=_shortened(record))
            try:
                narrow = fit_record(problem)
            except InputError:  # the qubit is too faint for a part of the record
                return fitted.findings
        winners = {code: _winner(problem, narrow, own) for code, own in suspects.items()}
    return [
        _with_remedy(finding, winner) if (winner := winners.get(finding.code)) else finding
        for finding in fitted.findings
    ]
