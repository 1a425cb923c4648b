"""The scores of a model on an excerpt, and the better model that they may point to."""

from functools import partial

from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.optimiser import Optimum, maximise, start_of
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.selection import (
    contradicting,
    inside_the_ball,
    most_doubted,
    score_statistics,
    with_freed,
)
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import ranked
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameter, Parameters

_MOST_FREED = 3  # one after the other


class ScoreTests:
    """`wide` has the scores of what is free and of what is stated."""

    def __init__(self, problem: Problem, model: Model, data: Data) -> None:
        self.problem, self.model, self.data = problem, model, data
        self.wide, self.gain = self._scores(problem, model), 0.0  # that the alternative has made

    def _scores(self, problem: Problem, model: Model) -> Optimum:
        """Score what is free and what is stated."""
        return start_of(
            Coordinates(model, problem.freeing(problem.stated()).free, self.data), self.data
        )

    def _too_pure(self, wide: Optimum, stated: Parameters) -> Parameter | None:
        """Give an eta of 1 that a finite step speaks against."""
        pure = [row for row in stated.where("eta") if wide.model.value(row) == 1]
        found = ranked(self.data, pure, partial(inside_the_ball, wide.model), wide.model.history)
        return next(
            (r for total, r in found if total > wide.log_likelihood + contradicting(r)), None
        )

    def alternative(self) -> tuple[Problem, Model] | None:
        """Give a far likelier model in which stated values are free too, with its problem."""
        problem, wide, optimum = self.problem, self.wide, None
        for _ in range(_MOST_FREED):
            stated = problem.stated()
            if not (best := most_doubted(wide, stated) or self._too_pure(wide, stated)):
                break
            optimum = optimum or maximise(
                Coordinates(self.model, problem.free, self.data), self.data
            )
            rows = list(stated.where("initial")) if best.key == "initial" else [best]
            if best.key == "t1" and not problem.guess.setup.t1:
                rows += stated.where("excited_population")
            start = inside_the_ball(optimum.model, best)
            other = with_freed(problem, start, rows, self.data, self.data)
            seen = [r for r in rows if r == best or score_statistics(other, [r])[r].error < 1]
            if seen != rows:  # to advise the others would leave them undetermined
                rows, other = seen, with_freed(problem, start, seen, self.data, self.data)
            if other.log_likelihood - optimum.log_likelihood < contradicting(best):
                break
            self.gain += other.log_likelihood - optimum.log_likelihood
            problem, optimum = problem.freeing(rows), other
            wide = self._scores(problem, other.model)
        return (problem, optimum.model) if optimum and problem is not self.problem else None
