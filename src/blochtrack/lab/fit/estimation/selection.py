"""Which of the values that a guess leaves at their defaults the record asks for.

The score test ranks all that are held in one pass. The likelihood ratio then decides.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.optimiser import DIFFERENCE, Optimum, improve, maximise, start_of
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.support.errors import InputError

DECISIVE = 8  # in log-likelihood, which is four errors; a fit makes about five such tests
_DOUBT_OF_ETA = 2  # two errors; keeping eta = 1 wrongly is the costlier mistake
CONTRADICTING = 12.5  # five errors, for a stated value; a dozen of them may be tested
FIRST_CHANCE = 0.02  # of an error, from which it starts once it is free
DEPENDENT = {"t1": "excited_population", "outcome_error": "outcome_asymmetry"}  # void without it
_TRADING = (
    1.5  # by that factor a value's error grows, once a parameter that trades against it is free
)
_ROUNDS = 3  # of a trial that may well be hopeless
_STEPS = {"rabi": 0.25, "phase_backaction": 0.5}  # away from a symmetry; a drive's is a share
_STUCK = 0.2  # of such a step, within which a value may never have left 0


def contradicting(row: Parameter) -> float:
    """Give the gain in log-likelihood that rules out a stated value. A wrong eta harms most."""
    return SIGNIFICANT if row.key == "eta" else CONTRADICTING


class ScoreStatistic(NamedTuple):
    """What freeing a parameter would bring, by the score test."""

    gain: float  # in log-likelihood
    error: float  # of its coordinate, over the error that leaves it undetermined
    rivals: list[Parameter]  # the physical values that it trades against


def score_statistics(wide: Optimum, held: Iterable[Parameter]) -> dict[Parameter, ScoreStatistic]:
    """Run the score test of each held parameter, while those that are free follow it."""
    rows, found, held = wide.coordinates.rows, {}, list(held)
    gradient, information = wide.scores.gradient, wide.scores.information
    others = [i for i, row in enumerate(rows) if row not in held and not wide.bounds[i]]
    inverse = np.linalg.inv(information[np.ix_(others, others)] + np.eye(len(others)))
    for row in held:
        i = rows.index(row)
        follow = inverse @ information[others, i]
        score = gradient[i] - follow @ gradient[others]
        curvature = max(information[i, i] - follow @ information[others, i], 0) + 1
        # A jump that the model forbids gains much within the very first step.
        gain = max(score**2 / curvature / 2, abs(gradient[i]) * DIFFERENCE)
        max_stderr = min(wide.coordinates.each[i].max_stderr, 0.5)
        growths = np.sqrt(1 + follow**2 / curvature / inverse.diagonal())
        rivals = [rows[j] for j, growth in zip(others, growths, strict=True) if growth > _TRADING]
        found[row] = ScoreStatistic(
            0.0 if wide.bounds[i] * score > 0 else gain,
            curvature**-0.5 / max_stderr,
            [rival for rival in rivals if rival.is_physical],
        )
    return found


def most_doubted(wide: Optimum, stated: Parameters) -> Parameter | None:
    """Give the stated value that the score test speaks against most, if it rules one out."""
    found = score_statistics(wide, stated)
    best = max(stated, key=lambda row: found[row].gain / contradicting(row), default=None)
    return best if best and found[best].gain >= contradicting(best) else None


def with_freed(
    problem: Problem, model: Model, rows: Sequence[Parameter], excerpt: Data, data: Data
) -> Optimum:
    """Maximise with further parameters. A rate of 0 starts from one event in the data."""
    starts = {row: data.count * data.dt for row in rows if math.isinf(model.value(row))}
    starts |= {row: FIRST_CHANCE for row in rows if row.part == "labels" and not model.value(row)}
    return maximise(
        Coordinates(model.with_values(starts), problem.freeing(rows).free, excerpt), data
    )


def inside_the_ball(model: Model, row: Parameter) -> Model:
    """Step away from an eta of 1, where the states are pure and the score can mislead."""
    return model.with_values({row: 0.5}) if row.key == "eta" and model.value(row) == 1 else model


def _stepped(model: Model, row: Parameter, free: Parameters) -> Model:
    """Move a parameter away from 0. A drive turns, unless it is weak, and keeps its frequency."""
    step = _STEPS[row.key]
    if row.key != "rabi":
        return model.with_values({row: step})
    if (size := math.hypot(*model.setup.rabi)) < step * (dephasing := rates(model.setup).dephasing):
        return model.with_values({row: step * dephasing})
    others = free.of_parts("qubit").where("rabi")
    values = {other: math.sqrt(1 - step**2) * model.value(other) for other in others}
    return model.with_values(values | {row: step * size})


class Selection:
    """Frees the optional parameters that the data ask for, and holds the others."""

    def __init__(self, problem: Problem, model: Model, excerpt: Data, data: Data) -> None:
        self.problem, self.excerpt, self.data = problem, excerpt, data
        self.untested: list[Parameter] = []
        self.statistics: dict[Parameter, ScoreStatistic] = {}  # of what was held
        self._add(self._off_the_saddles(model) if data.is_kept else model)
        freed = self.problem.optional.among(self.problem.free)
        labels = freed.of_parts("labels")
        turns = sorted((row for row in freed if row.key in _STEPS), key=self._errors_from_default)
        # Relaxation can imitate wrong labels, so it has to hold its place while those are free.
        for row in [*reversed(list(freed.without([*labels, *turns]))), *turns, *labels]:
            self._drop(row)
        if self.data.is_kept:
            self._weigh_turns()
        if not self.problem.is_qnd and self.problem.optional.among(self.problem.free).where("t1"):
            self._drop_imitation()

    def _needed(self, row: Parameter) -> float:
        """Give the gain in log-likelihood that frees a parameter.

        It is lower for one that, if left out, moves a reported value by many of its errors.
        """
        if row.key == "eta":
            return _DOUBT_OF_ETA
        return SIGNIFICANT if row.key in _STEPS or self.statistics[row].rivals else DECISIVE

    def _add(self, model: Model) -> None:
        """Free the most promising parameter, until none gains enough."""
        refused: list[Parameter] = []
        while True:
            held = self.problem.optional.without([*self.problem.free, *refused])
            wide = start_of(
                Coordinates(model, self.problem.freeing(held).free, self.excerpt), self.data
            )
            narrow = Coordinates(model, self.problem.free, self.excerpt)
            own = [wide.coordinates.rows.index(row) for row in narrow.rows]
            self.optimum = improve(Optimum(narrow, wide.x[own], wide.scores.of(own)), self.data)
            found, model = score_statistics(wide, held), self.optimum.model
            self.untested = [row for row, statistic in found.items() if statistic.error > 1]
            self.statistics |= found
            best = max(held, key=lambda row: found[row].gain / self._needed(row), default=None)
            if best and found[best].gain >= self._needed(best):
                other = with_freed(self.problem, model, [best], self.excerpt, self.data)
            elif promising := self._beside_a_symmetry():
                best, other = promising
            else:
                return
            gain = other.log_likelihood - self.optimum.log_likelihood
            if gain > self._needed(best) and not self._imitates(best, other):
                self.problem, model = self.problem.freeing([best]), other.model
            else:
                refused.append(best)

    def _off_the_saddles(self, model: Model) -> Model:
        """Step away from 0 in what is free, since it may have had no gradient there."""
        problem = self.problem
        for row in (r for r in problem.free.of_parts("qubit", "detector") if r.key in _STEPS):
            with suppress(InputError):
                other = _stepped(model, row, problem.free)
                if abs(model.value(row)) < _STUCK * other.value(row):
                    both = (
                        with_freed(problem, x, [], self.excerpt, self.data) for x in (model, other)
                    )
                    model = max(both, key=lambda optimum: optimum.log_likelihood).model
        return model

    def _beside_a_symmetry(self) -> tuple[Parameter, Optimum] | None:
        """Take a finite step in what the likelihood is even in, since its score at 0 vanishes.

        Give the parameter that promises most, with its maximum. An excerpt suffices for this.
        """
        trials = {}
        for row in self.untested if self.data.is_kept else ():
            if row.key in _STEPS:
                with suppress(InputError):
                    model = _stepped(self.optimum.model, row, self.problem.free)
                    free = self.problem.freeing([row]).free
                    trials[row] = start_of(Coordinates(model, free, self.excerpt), self.data)
        seen = [row for row in trials if score_statistics(trials[row], [row])[row].error < 1]
        self.untested = [row for row in self.untested if row not in seen]
        promises = {row: trial.log_likelihood + trial.distance for row, trial in trials.items()}
        best = max(promises, key=promises.__getitem__, default=None)
        if best is None or promises[best] < self.optimum.log_likelihood + self._needed(best):
            return None
        return best, improve(trials[best], self.data)

    def _imitates(self, row: Parameter, wider: Optimum) -> bool:
        """Tell whether a turn or a dephasing only makes up for a wrong stated value."""
        if row.key not in (*_STEPS, "t_phi"):
            return False
        if not (found := self._rival(self.problem, self.optimum.model)):
            return False
        suspect, rival = found
        if rival.log_likelihood < self.optimum.log_likelihood + contradicting(suspect):
            return False
        both = with_freed(self.problem, wider.model, [row, suspect], self.excerpt, self.data)
        return max(both.log_likelihood, wider.log_likelihood) < rival.log_likelihood + DECISIVE

    def _rival(self, problem: Problem, model: Model) -> tuple[Parameter, Optimum] | None:
        """Free the stated value that the record speaks against most, if it speaks against one."""
        stated = self.problem.stated()
        coordinates = Coordinates(model, problem.freeing(stated).free, self.excerpt)
        starts = {r: inside_the_ball(model, r) for r in stated.where("eta") if model.value(r) == 1}
        if best := most_doubted(start_of(coordinates, self.data), stated):
            starts.setdefault(best, model)
        rivals = [
            (row, with_freed(problem, start, [row], self.excerpt, self.data))
            for row, start in starts.items()
        ]
        return max(rivals, key=lambda rival: rival[1].log_likelihood, default=None)

    def _weigh_turns(self) -> None:
        """Try each other turn in the place of one that was freed. Of two that tie, free both.

        They look alike, but a detuning changes eta and another phase of the drive does not.
        """
        turns = Parameters(row for row in self.problem.optional if row.key in _STEPS)
        for own, other in product(turns.among(self.problem.free), turns):
            if other in self.problem.free or own not in self.problem.free:
                continue
            free, trials = self.problem.freeing([other]).free.without([own]), []
            for sign in 1, -1:
                with suppress(InputError):
                    model = _stepped(self.optimum.model.with_values({own: 0}), other, free)
                    model = model.with_values({other: sign * model.value(other)})
                    trials.append(
                        maximise(Coordinates(model, free, self.excerpt), self.data, rounds=1)
                    )
            best = max(trials, key=lambda trial: trial.log_likelihood, default=None)
            if (
                not best
                or (gain := best.log_likelihood - self.optimum.log_likelihood) < -SIGNIFICANT
            ):
                continue
            self.problem = replace(self.problem, free=free).freeing(
                [own] if gain < SIGNIFICANT else []
            )
            start = (best if gain > 0 else self.optimum).model
            self.optimum = maximise(Coordinates(start, self.problem.free, self.excerpt), self.data)
            self.untested = [row for row in self.untested if row != other]

    def _error(self, row: Parameter) -> float:
        """Give the standard error of a free parameter's coordinate."""
        information, i = self.optimum.scores.information, self.optimum.coordinates.rows.index(row)
        return math.sqrt(np.linalg.inv(information + np.eye(len(information)))[i, i])

    def _errors_from_default(self, row: Parameter) -> float:
        """Give how many of its errors a free parameter lies from its default."""
        i = self.optimum.coordinates.rows.index(row)
        default = self.optimum.coordinates.each[i].of(self.problem.guess.value(row))
        return float(abs(self.optimum.x[i] - default) / self._error(row))

    def _drop(self, row: Parameter) -> None:
        """Hold a parameter at its default again, if that loses too little."""
        optimum, problem = self.optimum, self.problem
        if row not in problem.free or self._errors_from_default(row) ** 2 > 8 * DECISIVE:
            return  # then no trial is needed
        error, coordinate = (
            self._error(row),
            optimum.coordinates.each[optimum.coordinates.rows.index(row)],
        )
        self.statistics |= score_statistics(optimum, [row])
        if row.key == "outcome_error" and self.statistics[row].rivals:
            return  # no final measurement is perfect, so the errors must allow for that
        rows = [row, *problem.optional.where(DEPENDENT.get(row.key, ""))]
        try:
            other = self._holding(rows, free := problem.free.without(rows))
        except InputError:  # an eta of 1 leaves no room for a phase back-action
            return
        if optimum.log_likelihood - other.log_likelihood < self._needed(row):
            self.problem, self.optimum = replace(problem, free=free), improve(other, self.data)
            if error > min(coordinate.max_stderr, 0.5):
                self.untested.append(row)

    def _drop_imitation(self) -> None:
        """Drop a relaxation that only makes up for a wrong stated value.

        It may have taken the place of eta too, so that is free again without it.
        """
        problem = self.problem
        freed, etas = problem.optional.among(problem.free), problem.optional.where("eta")
        rows = [*freed.where("t1"), *freed.where("excited_population")]
        without = replace(problem, free=problem.freeing(etas).free.without(rows))
        other = self._holding(rows, without.free)
        if not (found := self._rival(without, other.model)):
            return
        rival = found[1]
        if rival.log_likelihood - CONTRADICTING > self.optimum.log_likelihood - DECISIVE * len(
            rows
        ):
            self.problem, self.optimum = without, improve(other, self.data)
            for row in etas:
                self._drop(row)

    def _holding(self, rows: Sequence[Parameter], free: Parameters) -> Optimum:
        """Go near the maximum with these at their defaults."""
        model = self.optimum.model.with_values({row: self.problem.guess.value(row) for row in rows})
        return maximise(Coordinates(model, free, self.excerpt), self.data, rounds=_ROUNDS)
