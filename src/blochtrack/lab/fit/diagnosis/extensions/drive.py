"""A drive or a detuning, where the guess has none. A fit advises one, and never adopts it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.errors import Estimate
from blochtrack.lab.fit.estimation.optimiser import Optimum, maximise, scores_at
from blochtrack.lab.fit.estimation.selection import Selection
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.likelihood.data import Data
from blochtrack.support.errors import InputError


def _exact_top(optimum: Optimum, data: Data) -> float:
    """Estimate the maximum under the exact filter for bins, from the scores near it."""
    coordinates, x, _ = optimum
    exact = optimum._replace(
        scores=scores_at(coordinates, x, data, optimum.model.history, "optimal")
    )
    return exact.log_likelihood + exact.distance


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Select among the drive's components, as for a guess that has a drive."""
    if not (d.origin and d.is_fitted and (tests := d.score_tests) and d.is_exact):
        return
    problem, model, data = tests.problem, tests.model, tests.data
    if problem.is_driven or problem.is_qnd:
        return
    drive = problem.table.where("rabi")
    wider = Selection(replace(problem, optional=drive), model, data, data)
    if not (freed := drive.among(wider.problem.free)):
        return
    narrow = maximise(Coordinates(model, problem.free, data), data)
    gain = wider.optimum.log_likelihood - narrow.log_likelihood
    with suppress(InputError):  # the bias of wide samples passes for a detuning
        gain = min(gain, _exact_top(wider.optimum, data) - _exact_top(narrow, data))
    if gain < SIGNIFICANT * len(freed):
        return
    found = Estimate(wider.optimum, {})
    errors = {row: error for row, error in found.errors.items() if row in problem.free}
    sizes = ", ".join(f"{row.name} = {found.model.value(row):.2g}" for row in freed)
    remedy = Remedy("that drive", {"free": list(freed.by_name)})
    better = Diagnostics.of(wider.problem, found.model, d.origin.data, is_fitted=True)
    of_states = harm.of_states(d.states[d.valid], better.states[d.valid])
    yield Extension(
        "contradicted",
        f"The guess has no drive, and the record asks for about {sizes}.",
        f"State it, or fit with {remedy.typed()}.",
        gain / data.count,
        max(of_states, harm.of_values(model, found.model, errors)),
        remedy=remedy.keywords,
        wider=better,
    )
