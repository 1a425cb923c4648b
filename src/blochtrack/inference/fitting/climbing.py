"""From a start to the nearest maximum of the likelihood."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from blochtrack.errors import InputError
from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.likelihood import Scorer, Slopes, slopes, totals
from blochtrack.inference.fitting.space import Space
from blochtrack.inference.fitting.trial import Trial

ROUNDS, _STEPS = 8, 7  # the curvature is measured anew in each round of that many steps
_DIFFERENCE = 1e-6
_CLOSE = 0.02  # in log-likelihood, which is a fifth of a standard error


def best_of(
    data: Data, makers: Iterable[Callable[[], Trial]], order: int
) -> list[tuple[float, Trial]]:
    """The trials that are models at all, the likeliest first."""
    scorers = []
    for make in makers:
        with suppress(InputError):
            scorers.append(Scorer(make(), data))
    found = (
        zip(totals(data, scorers, order).tolist(), (s.trial for s in scorers), strict=True)
        if scorers
        else ()
    )
    return sorted(found, key=lambda pair: -pair[0])


def slopes_at(space: Space, x: np.ndarray, data: Data, order: int, method: str = "bayes") -> Slopes:
    scorers, steps = [Scorer(space.trial(x), data, method)], []
    for i, unit in enumerate(np.eye(len(x))):
        scorer, step = scorers[0], _DIFFERENCE  # hemmed in on both sides, it has no slope
        for step in (
            s for s in (_DIFFERENCE, -_DIFFERENCE) if space.low[i] <= x[i] + s <= space.high[i]
        ):
            with suppress(InputError):
                scorer = Scorer(space.trial(x + step * unit), data, method)
                break
        scorers.append(scorer)
        steps.append(step)
    return slopes(data, scorers, np.array(steps), order)


class Summit(NamedTuple):
    space: Space
    x: np.ndarray
    slopes: Slopes

    @property
    def trial(self) -> Trial:
        return self.space.trial(self.x)

    @property
    def on_bound(self) -> np.ndarray:
        return np.asarray((self.x <= self.space.low + 1e-7) | (self.x >= self.space.high - 1e-7))

    @property
    def shortfall(self) -> float:
        """How much the log-likelihood could still gain."""
        gradient = self.slopes.gradient
        held = self.on_bound & ((gradient < 0) == (self.x <= self.space.low + 1e-7))
        information = self.slopes.information[np.ix_(~held, ~held)] + np.eye(int((~held).sum()))
        return float(gradient[~held] @ np.linalg.solve(information, gradient[~held]) / 2)


class _Arrived(Exception):
    """SLSQP would go on for another pass over the record."""


def _round(start: Summit, data: Data, order: int, close: float) -> Summit:
    """SLSQP, in coordinates in which the curvature at the start is the identity that it assumes."""
    space, best = start.space, start
    values, vectors = np.linalg.eigh(start.slopes.information)
    basis = vectors / np.sqrt(np.maximum(values, 0) + 1)

    def point(z: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(start.x + basis @ z, space.low, space.high))

    def loss(z: np.ndarray) -> float:
        if not z.any():
            return 0.0
        found = best_of(data, [partial(space.trial, point(z))], order)
        return min(
            start.slopes.log_likelihood - found[0][0] if found else np.inf, 1e3 * (1 + z @ z)
        )

    def gradient(z: np.ndarray) -> np.ndarray:
        nonlocal best
        try:
            here = (
                Summit(space, x := point(z), slopes_at(space, x, data, order)) if z.any() else start
            )
        except InputError:
            raise _Arrived from None
        if not np.isfinite(here.slopes.information).all():
            raise _Arrived
        if here.slopes.log_likelihood >= best.slopes.log_likelihood:
            best = here
        if best.shortfall < close:
            raise _Arrived
        return np.asarray(-basis.T @ here.slopes.gradient)

    rows, room = (
        np.vstack([basis, -basis]),
        np.concatenate([start.x - space.low, space.high - start.x]),
    )
    rows, room = rows[np.isfinite(room)], room[np.isfinite(room)]
    bounds = (
        [{"type": "ineq", "fun": lambda z: rows @ z + room, "jac": lambda z: rows}]
        if len(room)
        else []
    )
    with suppress(_Arrived):
        options = {"maxiter": _STEPS, "ftol": close / 20}
        minimize(
            loss,
            np.zeros(len(basis)),
            jac=gradient,
            method="SLSQP",
            constraints=bounds,
            options=options,
        )
    return best


def climb(
    space: Space,
    trial: Trial,
    data: Data,
    order: int,
    close: float = _CLOSE,
    rounds: int | None = None,
) -> Summit:
    summit = Summit(space, x := space.point(trial), slopes_at(space, x, data, order))
    for _ in range(ROUNDS if rounds is None else rounds):
        if summit.shortfall < close:
            break
        before, summit = summit, _round(summit, data, order, close)
        if summit.slopes.log_likelihood - before.slopes.log_likelihood < close / 10:
            break
    return summit
