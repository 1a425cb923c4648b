"""Rao's score test of many wider models, in one pass over the data.

A held parameter is tested by its gradient. That vanishes where the likelihood is even, as in a
detuning or in the size of a noise. Such a model is tested by a probe, a finite step towards it.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.optimiser import DIFFERENCE, Optimum, scores_at
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import Likelihood
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameter
from blochtrack.support.errors import InputError

_TRADING = 1.3  # by that factor a value's error grows, once what trades against it is free
_CLEAR = 4  # errors above 0, from which a rate is well determined
_VAGUE = 0.5  # an error of a coordinate, or of a probe's step, from which it is undetermined


class ScoreStatistic(NamedTuple):
    """What widening a model would bring, while its free parameters follow."""

    gain: float  # in log-likelihood
    step: float  # to the maximum, in the coordinate or in multiples of the probe's
    is_determined: bool
    rivals: list[Parameter]  # the qubit's free values that it trades against
    is_separable: bool  # so that it and they stay determined once it is free


def score_statistic(wide: Optimum, i: int, free: Iterable[Parameter]) -> ScoreStatistic:
    """Test the score number i, which is that of a probe if it comes after the coordinates'."""
    rows = wide.coordinates.rows
    gradient = wide.scores.gradient
    information = wide.scores.information
    others = [j for j in map(rows.index, free) if j != i and not wide.bounds[j]]
    inverse = np.linalg.inv(information[np.ix_(others, others)] + np.eye(len(others)))
    follow = inverse @ information[others, i]
    score = gradient[i] - follow @ gradient[others]
    curvature = max(information[i, i] - follow @ information[others, i], 0) + 1
    if i >= len(rows):  # a finite step has also paid half its curvature
        score = max(score + information[i, i] / 2, 0)
        least = gradient[i]
        max_stderr = math.sqrt(_VAGUE)
    else:  # a jump that the model forbids gains much within the very first step
        score *= wide.bounds[i] * score <= 0
        least = abs(gradient[i]) * DIFFERENCE * bool(score)
        max_stderr = min(wide.coordinates.each[i].max_stderr, _VAGUE)
    growths = np.sqrt(1 + follow**2 / curvature / inverse.diagonal())
    errors = growths * np.sqrt(inverse.diagonal())
    rivals = {
        j: error
        for j, growth, error in zip(others, growths, errors, strict=True)
        if growth > _TRADING and rows[j].is_physical and rows[j].part not in ("noise", "leakage")
    }
    each = wide.coordinates.each
    is_determined = curvature**-0.5 < max_stderr
    limits = {j: wide.x[j] / _CLEAR if each[j].is_rate else each[j].max_stderr / 2 for j in rivals}
    return ScoreStatistic(
        float(np.nan_to_num(max(score**2 / curvature / 2, least))),
        float(score / curvature),
        is_determined,
        [rows[j] for j in rivals],
        is_determined and all(rivals[j] < limits[j] for j in rivals),
    )


def run_score_tests(
    wide: Coordinates, free: list[Parameter], probes: Mapping[Any, Model], data: Data
) -> dict[Any, ScoreStatistic]:
    """Give a statistic for each coordinate that is not free, and for each probe."""
    likelihoods = {}
    for key, model in probes.items():
        with suppress(InputError):  # this setup cannot have it
            likelihoods[key] = Likelihood(model, data)
    x = wide.point(wide.base)
    scores = scores_at(wide, x, data, wide.base.history, probes=list(likelihoods.values()))
    return {
        key: score_statistic(Optimum(wide, x, scores), i, free)
        for i, key in enumerate([*wide.rows, *likelihoods])
        if key not in free
    }
