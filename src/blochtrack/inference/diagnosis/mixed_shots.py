"""Shots that do not follow one model.

If all do, the scores of a shot's stretches are uncorrelated, and so are those of neighbouring
shots. A parameter that varies makes their sums scatter more, by its variance times the square of
their information.
"""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.diagnosis.score_tests import ScoreTests
from blochtrack.inference.findings import Finding
from blochtrack.parameters import Parameter
from blochtrack.records.options import named
from blochtrack.records.record import Record

_SIGMAS = 5
_FEWEST = 60  # shots or groups; the statistic cannot reach its limit with fewer
_GROUPS = 128  # of neighbouring shots, which show a slow change over the run
# The spreads that matter and that make a misfit: of the offset in levels, and else relative.
_SPREADS = {"rabi": (0.05, 0.1), "offset": (0.15, 0.25), "gain": (0.08, 0.15), "t1": (0.5, 1.0)}
_WORDS = {"gain": "the noise of {}", "offset": "the offset of {}"}


def _spread(sums: np.ndarray, squares: np.ndarray) -> float:
    """Estimate a coordinate's spread over the groups, or give 0 unless it is significant."""
    excess = (sums - squares * sums.sum() / (squares.sum() + 1e-300)) ** 2 - squares
    error = math.sqrt(max(len(excess) * excess.var(), 2 * squares @ squares))
    return (
        math.sqrt(excess.sum() / (squares @ squares)) if excess.sum() > _SIGMAS * error > 0 else 0.0
    )


def _spreads(tests: ScoreTests) -> Iterator[tuple[Parameter, float]]:
    """Yield each parameter's relative spread over the shots."""
    wide, shots = tests.wide, tests.wide.scores.by_shot.shape[2]
    starts = [np.arange(shots), np.arange(0, shots, max(shots // _GROUPS, 1))]
    for i, row in enumerate(wide.coordinates.rows):
        if (
            row.key not in _SPREADS
            or row.part == "quiet"
            or (tests.model.emission.is_discrete and not row.is_physical)
        ):
            continue
        spread = max(
            _spread(*np.add.reduceat(wide.scores.by_shot[:, i], s, axis=1)) for s in starts
        )
        if row.key == "offset":
            [k] = row.indices
            yield row, spread * tests.data.spreads[k] / abs(tests.model.quadratures[k].gain)
        elif row.key == "gain" or abs(wide.x[i]) > spread / 10:
            yield row, spread / (1 if row.key == "gain" else abs(wide.x[i]) + 1e-300)


def _swept_by(record: Record) -> str:
    """Give the file's only unused dataset with a number for each shot, or else a placeholder."""
    unused = record.unused_of_each_shot
    return unused[0] if len(unused) == 1 else "NAME"


def findings(d: Diagnostics) -> Iterator[Finding]:
    """Report the parameter that varies most over the shots."""
    tests = d.score_tests if d.is_exact else None
    if not tests or tests.data.filled < _FEWEST:
        return
    found = {row: size for row, size in _spreads(tests) if size > _SPREADS[row.key][0]}
    if not found:
        return
    row = max(found, key=lambda row: found[row] / _SPREADS[row.key][0])
    what = _WORDS[row.key].format(d.names(list(row.indices))) if row.key in _WORDS else row.name
    size = f"{found[row]:.2f} of the signal" if row.key == "offset" else f"{found[row]:.0%}"
    remedy = "If it was swept or has drifted, fit"
    if row.is_physical and d.factors is None:
        remedy = (
            f"If it was swept, give {named('scale_by')} "
            f"{row.name}={_swept_by(tests.problem.record)}"
            ", which names each shot's factor. If it has drifted, fit"
        )
    message = (
        f"The shots do not follow one model: {what} varies by about {size} from one "
        f"{'stretch of time' if tests.data.record.overlap else 'shot'} to another. {remedy} the "
        f"parts one by one, as with a slice in {named('channels')}."
    )
    yield Finding("mixed_shots", message, found[row] > _SPREADS[row.key][1])


def check(d: Diagnostics) -> Iterator[Finding]:
    """Judge the better model if there is one, since a wrong value scatters the scores too."""
    return findings(d.alternative or d)
