"""A model at its maximum, and the backward step of the selection: dropping what it can spare."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from blochtrack.lab.fit.estimation import terms
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.optimiser import Optimum, improve, maximise
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.score_tests import ScoreStatistic, score_statistic
from blochtrack.lab.fit.estimation.significance import DECISIVE, SIGNIFICANT
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Fluorescence
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.support.errors import InputError

FIRST_PROBABILITY = 0.02  # of an error, from which it starts once it is free
DEPENDENT = {"t1": "excited_population", "outcome_error": "outcome_asymmetry"}  # void without it
TURNS = {"rabi": 0.45, "phase_backaction": 0.5}  # steps away from a symmetry; a drive's is relative
ROUGH = 0.3  # in log-likelihood: the tolerance while models are compared
ONE_ERROR, _TWO_ERRORS = 0.5, 2  # in log-likelihood
_OFF_ITS_BOUND = 0.03  # likewise
_CONTRADICTING = 12.5  # five errors, for a stated value; a dozen of them may be tested
_STUCK = 0.2  # of a step away from a symmetry, within which a value may never have left 0


def needed_gain(problem: Problem, row: Parameter, statistic: ScoreStatistic) -> float:
    """Give the gain in log-likelihood from which a held parameter is free.

    What the guess does not state is not known. So it needs no evidence if it trades against a
    reported value, whose error has to allow for it. Only eta is defined to include such effects,
    as is a value that the record cannot separate from them.
    """
    if row not in problem.optional:
        return SIGNIFICANT if row.key == "eta" else _CONTRADICTING
    if row.part == "noise" and terms.is_companion(problem, row):
        return ONE_ERROR
    if row.part in ("noise", "leakage", "highpass"):
        return SIGNIFICANT
    if row.key == "eta":
        emits = isinstance(problem.guess.setup.detectors[row.indices[0]], Fluorescence)
        return -math.inf if emits else _TWO_ERRORS
    if row.key == "outcome_asymmetry" and problem.freed.where("outcome_error"):
        return -math.inf
    is_nuisance = statistic.is_separable and any(r.key != "eta" for r in statistic.rivals)
    if row.key == "rabi" and not any(problem.guess.setup.rabi):  # there is no drive to be off
        return SIGNIFICANT
    if (row.part == "labels" and statistic.rivals) or (is_nuisance and row.key != "t1"):
        return _OFF_ITS_BOUND
    if row.name == "rabi.z" and problem.free.where("eta"):  # no score shows that they trade
        return _TWO_ERRORS
    if row.key in TURNS:
        return SIGNIFICANT
    return _TWO_ERRORS if statistic.rivals else DECISIVE


def _overestimate_of_wald(row: Parameter) -> float:
    """Bound the ratio of Wald's statistic to the true loss. It is 4 if the likelihood is even."""
    if row.part in ("highpass", "leakage", "labels") or row.key in ("t1", "excited_population"):
        return 2  # the record depends on these linearly
    return 4 if row.part == "noise" else 8


def step_from_zero(model: Model, row: Parameter, free: Parameters) -> Model:
    """Move a parameter away from 0. A drive turns, unless it is weak, and keeps its frequency."""
    step = TURNS[row.key]
    if row.key != "rabi":
        return model.with_values({row: step})
    if (size := math.hypot(*model.setup.rabi)) < step * (dephasing := rates(model.setup).dephasing):
        return model.with_values({row: step * dephasing})
    others = free.of_parts("qubit").where("rabi")
    values = {other: math.sqrt(1 - step**2) * model.value(other) for other in others}
    return model.with_values(values | {row: step * size})


@dataclass(frozen=True)
class Candidate:
    """A problem's maximum on `data`. The small `excerpt` sets the scales of the coordinates."""

    problem: Problem
    optimum: Optimum
    excerpt: Data
    data: Data

    @classmethod
    def near(
        cls, problem: Problem, start: Model, excerpt: Data, data: Data, **options: Any
    ) -> Self:
        """Find the maximum that is nearest to a start."""
        coordinates = Coordinates(start, problem.free, excerpt)
        return cls(problem, maximise(coordinates, data, **options), excerpt, data)

    @cached_property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def posed(self) -> terms.Posed:
        return self.problem, self.model

    @property
    def maximum(self) -> float:
        """Give the log-likelihood, with what a rough maximum has left to gain."""
        return self.optimum.log_likelihood + min(self.optimum.distance, ROUGH)

    def refitted(self, problem: Problem, start: Model, **options: Any) -> Self:
        """Maximise another problem on the same data."""
        return self.near(problem, start, self.excerpt, self.data, **options)

    def converged(self) -> Self:
        """Go on from a rough maximum."""
        return replace(self, optimum=improve(self.optimum, self.data))

    def leave_saddle_points(self) -> Self:
        """Step away from 0 in what is free, since it may have had no gradient there."""
        best = self
        free = self.problem.free
        for row in (row for row in free.of_parts("qubit", "detector") if row.key in TURNS):
            with suppress(InputError):
                start = step_from_zero(best.model, row, free)
                if abs(best.model.value(row)) < _STUCK * start.value(row):
                    best = max(best, best.refitted(self.problem, start), key=lambda c: c.maximum)
        return best

    def _wald_statistic(self, row: Parameter) -> float:
        """Estimate from its error what holding a free parameter would lose in log-likelihood."""
        coordinates, x, scores = self.optimum
        i = coordinates.rows.index(row)
        default = coordinates.each[i].of(self.problem.held_value(row))
        variance = np.linalg.inv(scores.information + np.eye(len(x)))[i, i]
        return float((x[i] - default) ** 2 / variance / 2)

    def holding(self, rows: list[Parameter], **options: Any) -> Self:
        """Maximise with these held again. A term of noise goes with its size."""
        problem = self.problem
        if rows[0] in terms.adopted_terms(*self.posed):
            return self.refitted(*terms.remove_term(*self.posed, rows[0]), **options)
        model = self.model.with_values({row: problem.held_value(row) for row in rows})
        free = problem.free.without(rows)
        problem = replace(problem, free=free, doubted=problem.doubted.among(free))
        return self.refitted(problem, model, **options)

    def _try_to_drop(self, row: Parameter) -> Self | None:
        """Give the maximum with a parameter held again, if that loses too little."""
        rows = self.optimum.coordinates.rows
        if row not in rows or (row.key == "time" and self.data.record.overlap):
            return None
        needed = needed_gain(
            self.problem, row, score_statistic(self.optimum, rows.index(row), rows)
        )
        if self._wald_statistic(row) > _overestimate_of_wald(row) * needed:
            return None
        void = self.problem.optional.where(DEPENDENT.get(row.key, ""))
        options = {"rounds": 3, "tolerance": min(ROUGH, needed), "aim": self.maximum - needed}
        try:
            narrow = self.holding([row, *void], **options)
        except InputError:  # an eta of 1 leaves no room for a phase back-action
            return None
        return narrow if self.maximum - narrow.maximum < needed else None

    def pruned(self) -> Self:
        """Drop each parameter that the user did not ask for, and that gains too little."""
        freed = self.problem.freed
        last = [*freed.of_parts("labels"), *freed.among(self.problem.doubted)]
        turns = sorted(
            (row for row in freed.without(last) if row.key in TURNS), key=self._wald_statistic
        )
        best = self
        # Relaxation can imitate wrong labels, so it has to hold its place while those are free.
        for row in [*reversed(list(freed.without([*last, *turns]))), *turns, *last]:
            if row in best.problem.freed and (
                narrow := best._try_to_drop(best.problem.table[row.name])
            ):
                best = narrow
        return best.converged()


def score_at_probe(
    statistic: ScoreStatistic, narrow: Candidate, row: Parameter, probe: Model
) -> ScoreStatistic:
    """Take the scores at a probe. Its rivals imitate a small step so well that it shows little."""
    wide = narrow.refitted(narrow.problem.freeing([row]), probe, rounds=0).optimum
    gain = wide.log_likelihood + wide.distance - narrow.optimum.log_likelihood
    return statistic._replace(gain=max(statistic.gain, gain - narrow.optimum.distance))
