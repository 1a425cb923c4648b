"""Adding and removing a term of noise or a leakage, which changes the table of parameters."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.levels import count_levels
from blochtrack.qubit.model.noise import LEAKAGE
from blochtrack.qubit.parameters import Parameter, Parameters

Posed = tuple[Problem, Model]
FEWEST_LEVELS = 3  # they serve a term so small that only its variance counts
_MOST_LEVELS = 16  # of a model that may get a further term, since their levels multiply
_DROPPED_AT_DEFAULT = "size", "rate", "time"


class Term(NamedTuple):
    """A `Noise` with the name that it acts on, or a `Leakage`."""

    name: str
    value: Any

    @property
    def group(self) -> str:
        """Give its name in `hold`."""
        return LEAKAGE if self.name == LEAKAGE else f"noise.{self.name}"

    @property
    def subject(self) -> str:
        """Give that name with its kind."""
        return LEAKAGE if self.name == LEAKAGE else f"{self.group} {self.value.kind}"


def has_room(setup: Setup) -> bool:
    """Tell whether the filter can afford a further term."""
    return math.prod(count_levels(setup)) <= _MOST_LEVELS


def offset_name(setup: Setup, k: int) -> str:
    """Name the noise on one detector's offset."""
    return f"detectors.{setup.names[k]}.offset" if len(setup.detectors) > 1 else "offset"


def has_slow_offset(setup: Setup) -> bool:
    """Tell whether any offset has Gaussian noise."""
    return any(name.endswith("offset") and term.kind == "gaussian" for name, term in setup.terms)


def _with_terms(setup: Setup, terms: Iterable[tuple[str, Any]]) -> Setup:
    noise: dict[str, list[Any]] = {}
    for name, value in terms:
        noise.setdefault(name, []).append(value)
    return replace(setup, noise=noise)


def with_term(model: Model, term: Term) -> Model:
    """Add a term after those that its name has."""
    if term.name == LEAKAGE:
        return replace(model, setup=replace(model.setup, leakage=term.value))
    return replace(model, setup=_with_terms(model.setup, [*model.setup.terms, term]))


def _rows_of(problem: Problem, value: Any) -> Parameters:
    """List the rows of one of the guess's terms, or of its leakage."""
    terms = problem.guess.setup.terms
    rows = problem.table.of_parts("noise")
    of_term = Parameters(row for row in rows if terms[row.indices[0]][1] is value)
    return of_term or problem.table.of_parts("leakage")


def _with_guess(problem: Problem, guess: Model) -> Problem:
    """Give a problem other terms. Those that stay keep their role, although their names change."""
    wide = replace(problem, guess=guess)
    before = problem.guess.setup.terms

    def renamed(rows: Parameters) -> Parameters:
        kept = [row for row in rows if row.part != "noise"]
        for row in rows.of_parts("noise"):
            value = before[row.indices[0]][1]
            kept += _rows_of(wide, value).of_parts("noise").where(row.key)
        return wide.table.among(kept)

    free, optional, doubted = map(renamed, (problem.free, problem.optional, problem.doubted))
    return replace(wide, free=free, optional=optional, doubted=doubted)


def add_term(problem: Problem, model: Model, term: Term, held: Iterable[str] = ()) -> Posed:
    """Add a term whose fields are free, but for those that are `held`.

    The quadrature without signal has no such term. So under one on the offset the IQ angle is
    held, or it would turn towards that quadrature's slow noise.
    """
    if term.name.endswith("offset") and any(model.quiet):
        problem = replace(problem, free=problem.free.without(problem.free.where("iq_angle")))
    term = term._replace(value=replace(term.value))  # it is known by its identity
    wide = _with_guess(problem, with_term(problem.guess, term))
    rows = _rows_of(wide, term.value)
    optional = [*wide.optional, *(row for row in rows if row.key in _DROPPED_AT_DEFAULT)]
    wide = replace(wide, optional=wide.table.among(optional))
    return wide.freeing(row for row in rows if row.key not in held), with_term(model, term)


def adopted_terms(problem: Problem, model: Model) -> dict[Parameter, Term]:
    """List the terms that the guess did not state, each by the row of its size."""
    terms = model.setup.terms
    sizes = problem.optional.of_parts("noise").where("size")
    adopted = {row: Term(*terms[row.indices[0]]) for row in sizes}
    for row in problem.optional.of_parts("leakage").where("rate"):
        adopted[row] = Term(LEAKAGE, model.setup.leakage)
    return adopted


def remove_term(problem: Problem, model: Model, size: Parameter) -> Posed:
    """Remove the term that has this row."""

    def without(model: Model) -> Model:
        if size.part == "leakage":
            return replace(model, setup=replace(model.setup, leakage=None))
        kept = (term for i, term in enumerate(model.setup.terms) if i not in size.indices)
        return replace(model, setup=_with_terms(model.setup, kept))

    return _with_guess(problem, without(problem.guess)), without(model)


def held_fields(problem: Problem, size: Parameter) -> list[str]:
    """List the fields of that row's term which are not free."""
    rows = (r for r in problem.table.of_parts(size.part) if r.indices == size.indices)
    return [row.key for row in rows if row not in problem.free]


def is_companion(problem: Problem, row: Parameter) -> bool:
    """Tell whether it belongs to a small term that only allows for another's broader spectrum."""
    return problem.guess.setup.terms[row.indices[0]][1].levels == FEWEST_LEVELS


def with_open_levels(problem: Problem, model: Model) -> Model:
    """Let the number of each adopted term's hidden levels follow from its present size."""
    sizes = adopted_terms(problem, model)
    adopted = [r.indices[0] for r in sizes if r.part == "noise" and not is_companion(problem, r)]
    terms = [
        (name, replace(value, levels=None) if i in adopted else value)
        for i, (name, value) in enumerate(model.setup.terms)
    ]
    return replace(model, setup=_with_terms(model.setup, terms)) if adopted else model
