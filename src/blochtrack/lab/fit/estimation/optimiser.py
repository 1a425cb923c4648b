"""From a start to the nearest maximum of the likelihood."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import Likelihood, rank_by_likelihood
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.likelihood.scores import Scores, scores
from blochtrack.support.errors import InputError

ROUNDS, _STEPS = 8, 7  # the curvature is measured anew in each round of that many steps
DIFFERENCE = 1e-6
_TOLERANCE = 0.02  # in log-likelihood, which is a fifth of a standard error
_ON_BOUND = 1e-7
_HOPE = 4  # times the predicted gain, which a maximum is taken not to exceed


def scores_at(
    coordinates: Coordinates,
    x: np.ndarray,
    data: Data,
    order: int,
    method: str = "bayes",
    probes: Sequence[Likelihood] = (),
) -> Scores:
    """Give the scores at a point, and after them the differences to each probe.

    A coordinate that is hemmed in on both sides has none.
    """
    centre = Likelihood(coordinates.model(x), data, method)

    def neighbour(i: int) -> tuple[float, Likelihood]:
        for step, model in coordinates.neighbours(x, i, DIFFERENCE):
            with suppress(InputError):
                return step, Likelihood(model, data, method)
        return 1.0, centre

    steps, others = zip(*map(neighbour, range(len(x))), strict=True)
    return scores(data, [centre, *others, *probes], np.array([*steps, *[1] * len(probes)]), order)


class Optimum(NamedTuple):
    """The best point so far."""

    coordinates: Coordinates
    x: np.ndarray
    scores: Scores

    @property
    def model(self) -> Model:
        """Give the model at this point."""
        return self.coordinates.model(self.x)

    @property
    def log_likelihood(self) -> float:
        """Give the log-likelihood at this point."""
        return self.scores.log_likelihood

    @property
    def bounds(self) -> np.ndarray:
        """Mark each coordinate by -1 on its lower bound, +1 on its upper one, and else 0."""
        low, high = self.coordinates.low, self.coordinates.high
        return np.asarray(1 * (self.x >= high - _ON_BOUND) - 1 * (self.x <= low + _ON_BOUND))

    @property
    def distance(self) -> float:
        """Estimate how much the log-likelihood could still gain."""
        inside = self.bounds * self.scores.gradient <= 0
        gradient = self.scores.gradient[inside]
        information = self.scores.information[np.ix_(inside, inside)] + np.eye(len(gradient))
        return float(gradient @ np.linalg.solve(information, gradient) / 2)


class _Arrived(Exception):
    """SLSQP would go on for another pass over the record."""


def _run_slsqp(start: Optimum, data: Data, order: int, tolerance: float) -> Optimum:
    """Run SLSQP in a basis in which the first curvature is the identity that it assumes."""
    from scipy.optimize import minimize  # slow to import, and tracking seldom needs it

    coordinates, best, latest, is_first_try = start.coordinates, start, start, True
    values, vectors = np.linalg.eigh(start.scores.information)
    basis = vectors / np.sqrt(np.maximum(values, 0) + 1)

    def point(z: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(start.x + basis @ z, coordinates.low, coordinates.high))

    def scored(z: np.ndarray) -> Optimum:
        nonlocal latest
        if not np.array_equal(x := point(z), latest.x):
            latest = Optimum(coordinates, x, scores_at(coordinates, x, data, order))
        return latest

    def loss(z: np.ndarray) -> float:
        nonlocal is_first_try
        if not z.any():
            return 0.0
        total = -np.inf
        if is_first_try and not data.is_kept:  # it nearly always stands, and reading is dear
            with suppress(InputError):
                total = np.nan_to_num(scored(z).log_likelihood, nan=-np.inf)
        elif valid := rank_by_likelihood(data, [point(z)], coordinates.model, order):
            total = valid[0][0]
        is_first_try = False
        return float(min(start.log_likelihood - total, 1e3 * (1 + z @ z)))

    def gradient(z: np.ndarray) -> np.ndarray:
        nonlocal best, is_first_try
        here, is_first_try = scored(z) if z.any() else start, True
        if not np.isfinite(here.scores.information).all():
            raise _Arrived
        best = here if here.log_likelihood >= best.log_likelihood else best
        if best.distance < tolerance:
            raise _Arrived
        return np.asarray(-basis.T @ here.scores.gradient)

    room = np.concatenate([start.x - coordinates.low, coordinates.high - start.x])
    rows, room = np.vstack([basis, -basis])[np.isfinite(room)], room[np.isfinite(room)]
    limits = (
        [{"type": "ineq", "fun": lambda z: rows @ z + room, "jac": lambda z: rows}]
        if len(room)
        else []
    )
    with suppress(_Arrived, InputError):
        options = {"maxiter": _STEPS, "ftol": tolerance / 20}
        minimize(
            loss, 0 * start.x, jac=gradient, method="SLSQP", constraints=limits, options=options
        )
    return best


def start_of(coordinates: Coordinates, data: Data, order: int | None = None) -> Optimum:
    """Give the coordinates' base, with its scores."""
    x = coordinates.point(coordinates.base)
    order = coordinates.base.history if order is None else order
    return Optimum(coordinates, x, scores_at(coordinates, x, data, order))


def improve(
    optimum: Optimum,
    data: Data,
    order: int | None = None,
    tolerance: float = _TOLERANCE,
    rounds: int | None = None,
    aim: float = -np.inf,
) -> Optimum:
    """Go on to the nearest maximum, unless that lies far below the log-likelihood `aim`."""
    order = optimum.coordinates.base.history if order is None else order
    for _ in range(ROUNDS if rounds is None else rounds):
        if optimum.distance < tolerance or aim - optimum.log_likelihood > _HOPE * optimum.distance:
            break
        before, optimum = optimum, _run_slsqp(optimum, data, order, tolerance)
        if optimum.log_likelihood - before.log_likelihood < tolerance / 10:
            break
    return optimum


def maximise(
    coordinates: Coordinates, data: Data, order: int | None = None, **options: Any
) -> Optimum:
    """Find the maximum that is nearest to the coordinates' base."""
    return improve(start_of(coordinates, data, order), data, order, **options)
