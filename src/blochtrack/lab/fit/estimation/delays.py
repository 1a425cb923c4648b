"""The value and the error of a delay between detectors, from the likelihood to each side.

A delay moves the noise too, so its likelihood has a kink at the top and is rough between samples.
Its gradient then gives neither the place nor the error. But the likelihood falls alike on both
sides. So the delay lies where the difference D = L(delay + h) - L(delay - h) vanishes. For a kink
as for a parabola, D has the variance 2h |D'|. The samples that enter and leave at a shot's ends add
to that, which the scatter of the shots shows.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import build
from blochtrack.qubit.parameters import Parameter

_REACHES = 1, 2, 4  # h in samples; it grows until the likelihood clearly falls
_MOST_MOVES = 4  # by h / 2, away from where the search ended


class Delay(NamedTuple):
    value: float
    stderr: float


def _evidence(problem: Problem, model: Model, delays: list[float], lengths: np.ndarray) -> Any:
    """Give each shot's log-likelihood over that of plain noise, which would swamp a difference."""
    record, setup = model.labels.applied_to(problem.record), model.setup
    record = replace(record, delays=tuple(delays), kept=lengths * record.rebin, outcomes=None)
    estimator, strengths = build("bayes", setup, record.dt), record.dt / np.array(setup.tau_meas)
    driver = Driver(record, model.calibration, estimator, model.initial, problem.threads)
    totals = np.zeros(len(lengths))
    for span in record.spans(kernels.LANES):
        chunk = model.calibration.read(record, span, problem.threads)
        totals[span.rows] += driver.log_likelihood(chunk)
        totals[span.rows] += np.einsum("stk,stk->sk", chunk.values, chunk.values) @ strengths / 2
    return totals


def _balance_sides(problem: Problem, model: Model, k: int, reach: float) -> Delay | None:
    """Find where the two sides balance, or None if they do not nearby."""
    record, step = problem.record, reach / 2
    latest = [*model.delays[:k], model.delays[k] + (_MOST_MOVES + 3) * step, *model.delays[k + 1 :]]
    lengths = replace(record, delays=tuple(latest)).lengths

    # Under too short a delay the first samples hold no signal, and only that side would lose.
    first = np.minimum(lengths, math.ceil(2 * reach / record.dt))

    @cache
    def evidence(steps: int) -> Any:
        delays = list(model.delays)
        delays[k] += steps * step
        return _evidence(problem, model, delays, lengths) - _evidence(problem, model, delays, first)

    centre, tried = 0, set()
    while abs(centre) <= _MOST_MOVES and lengths.any():
        tried.add(centre)
        before, here, after = (
            evidence(centre + n + 2) - evidence(centre + n - 2) for n in (-1, 0, 1)
        )
        slope, shots = (after - before).sum() / 2, (before + here + after) / 3
        mean = shots.sum()
        onward = centre + (1 if mean > 0 else -1)
        if slope < 0 and (abs(mean) <= -slope / 2 or (onward in tried and abs(mean) <= -slope)):
            variance = max(2 * reach / step * -slope, len(shots) * shots.var())
            value = model.delays[k] + (centre - mean / slope) * step
            return Delay(float(value), float(step * math.sqrt(variance) / -slope))
        if onward in tried:
            break
        centre = onward
    return None


def balanced_delays(problem: Problem, model: Model) -> dict[Parameter, Delay]:
    """Place each free delay between detectors. One that cannot be placed has an infinite error.

    A lone detector is only late against the drive's clock. That leaves its likelihood smooth.
    """
    delays: dict[Parameter, Delay] = {}
    if len(model.quadratures) == 1:
        return delays
    for row in problem.free.of_parts("delay"):
        delays[row] = Delay(model.value(row), math.inf)
        for reach in (samples * problem.record.dt for samples in _REACHES):
            delay = _balance_sides(problem, model, row.indices[0], reach)
            if delay and delay.stderr < reach / 2:
                delays[row] = delay._replace(value=max(delay.value, problem.record.earliest))
                break
    return delays
