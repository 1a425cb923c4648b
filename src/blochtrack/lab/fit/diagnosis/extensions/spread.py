"""Shots that do not follow one model.

If all do, the scores of a shot's stretches are uncorrelated, and so are those of neighbouring
shots. A parameter that varies makes their sums scatter more, by its variance times the square of
their information.
"""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.score_tests import ScoreTests
from blochtrack.lab.fit.estimation.significance import net_gain
from blochtrack.lab.records.options import named
from blochtrack.qubit.parameters import Parameter

_FEWEST = 60  # shots or groups; the statistic cannot reach its limit with fewer
_GROUPS = 128  # of neighbouring shots, which show a slow change over the run
# The spreads that do a harm of 1: of the offset in levels, and else relative.
_SPREADS = {"rabi": 0.05, "offset": 0.15, "gain": 0.08, "t1": 0.5}
_MOST_DATASETS = 3
_WORDS = {"gain": "the noise of {}", "offset": "the offset of {}"}


def _spread(sums: np.ndarray, squares: np.ndarray) -> tuple[float, float]:
    """Give what a coordinate's spread over the groups gains by the score test, and its size."""
    excess = (sums - squares * sums.sum() / (squares.sum() + 1e-300)) ** 2 - squares
    variance = max(len(excess) * excess.var(), 2 * squares @ squares)
    if excess.sum() <= 0 or not variance:
        return 0.0, 0.0
    return excess.sum() ** 2 / variance / 2, math.sqrt(excess.sum() / (squares @ squares))


def _spreads(tests: ScoreTests) -> Iterator[tuple[Parameter, float, float]]:
    """Yield each parameter's net gain, and its relative spread over the shots."""
    wide, shots = tests.wide, tests.wide.scores.by_shot.shape[2]
    starts = [np.arange(shots), np.arange(0, shots, max(shots // _GROUPS, 1))]
    for i, row in enumerate(wide.coordinates.rows):
        if (
            row.key not in _SPREADS
            or row.part == "quiet"
            or (tests.model.emission.is_discrete and not row.is_physical)
        ):
            continue
        gain, spread = max(
            _spread(*np.add.reduceat(wide.scores.by_shot[:, i], s, axis=1)) for s in starts
        )
        if not (gain := net_gain(gain, tests.data.count, 1, 2 * len(_SPREADS))):
            continue
        if row.key == "offset":
            [k] = row.indices
            yield row, gain, spread * tests.data.spreads[k] / abs(tests.model.quadratures[k].gain)
        elif row.key == "gain" or abs(wide.x[i]) > spread / 10:
            yield row, gain, spread / (1 if row.key == "gain" else abs(wide.x[i]) + 1e-300)


def spreads(d: Diagnostics) -> Iterator[Extension]:
    """Propose the parameter that varies most, with the datasets that may have swept it."""
    tests = d.score_tests if d.is_exact else None
    if not (tests and tests.data.filled >= _FEWEST and (found := list(_spreads(tests)))):
        return
    row, gain, size = max(found, key=lambda each: each[2] / _SPREADS[each[0].key])
    what = _WORDS[row.key].format(d.names(list(row.indices))) if row.key in _WORDS else row.name
    amount = f"{size:.2f} of the signal" if row.key == "offset" else f"{size:.0%}"
    seen = (
        f"The shots do not follow one model: {what} varies by about {amount} from one "
        f"{'stretch of time' if tests.data.record.overlap else 'shot'} to another."
    )
    advice, remedies = f"Fit the parts one by one, as with a slice in {named('channels')}.", []
    if row.is_physical and d.factors is None:
        advice += (
            f" If it was swept, name each shot's factor by {named('scale_by')} {row.name}=NAME."
        )
        remedies = [
            Remedy(f"a sweep of {row.name}", {"scale_by": f"{row.name}={name}", "free": [row.name]})
            for name in tests.problem.record.unused_of_each_shot[:_MOST_DATASETS]
        ]
    yield Extension("mixed_shots", seen, advice, gain, size / _SPREADS[row.key], tuple(remedies))


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Judge the better model if there is one, since a wrong value scatters the scores too."""
    return spreads(d.alternative or d)
