"""A value that the setup states or assumes, and that the record rules out."""

from collections.abc import Iterator

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import mean_record, spread
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.moments import SLOW
from blochtrack.lab.fit.estimation.significance import charge
from blochtrack.qubit.parameters import Parameter

_MOVES = 0.05  # of a stated value, or of the Bloch ball's radius
# Bounds of the bias on correct records, in those units, over the square of the coarseness.
_BIAS, _BIASES = 0.5, {"rabi": 0.15, "initial": 1.5}


def _has_moved(row: Parameter, old: float, new: float, d: Diagnostics) -> bool:
    """Tell whether a value has moved further than the width of the samples could bias it."""
    least = max(_MOVES, _BIASES.get(row.key, _BIAS) * d.coarseness**2)
    if row.key in ("initial", "axis"):
        return abs(new - old) > least
    return new != old and not abs(new - old) <= least * min(abs(old), abs(new))


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Free the values that the record rules out, unless they only imitate another misfit."""
    if not (d.origin and d.score_tests and (better := d.alternative) and better.origin):
        return
    left = *mean_record.departures(better), *spread.spreads(better)
    has_slow_noise = not better.calibration and better.moments.faults()[SLOW].any()
    if has_slow_noise or any(x.is_misfit for x in left):
        return
    old, new = d.origin.model, better.origin.model
    freed = better.origin.problem.free.without(d.score_tests.problem.free)
    if not (moved := [row for row in freed if _has_moved(row, old.value(row), new.value(row), d)]):
        return
    values = "; ".join(
        f"{r.name} = {old.value(r):.4g}, and asks for about {new.value(r):.3g}" for r in moved
    )
    seen, overstated = f"The record rules out {values}.", d.overconfidence(better)
    if harm.of_wrong_states(max(overstated, 0)) > 1:
        seen += f" The filter overstates its fidelity by {overstated:.2f}."
    is_stated = any(old.value(row) != row.quantity.default for row in moved)
    remedy = Remedy("these values free", {"free": [row.name for row in moved]})
    yield Extension(
        "contradicted",
        seen,
        f"Correct the setup, or fit with {remedy.typed()}.",
        (d.score_tests.gain - charge(d.count, len(freed))) / d.score_tests.data.count,
        max(harm.of_states(d.states[d.valid], better.states[d.valid]), float(is_stated)),
        remedy=remedy.keywords if d.is_fitted else {},
        wider=better,
    )
