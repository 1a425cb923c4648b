"""A value that the setup states or assumes, and that the record rules out."""

from collections.abc import Iterator

from blochtrack.inference.diagnosis import mean_record, mixed_shots, spectrum
from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.findings import Finding
from blochtrack.parameters import Parameter
from blochtrack.records.options import named

_MOVES = 0.05  # of a stated value, or of the Bloch ball's radius
# Bounds of the bias on correct records, in those units, over the square of the coarseness.
_BIAS, _BIASES = 0.5, {"rabi": 0.15, "initial": 1.5}
_MATTERS, _MISFIT = 0.01, 0.02  # changes of the fidelity


def _has_moved(row: Parameter, old: float, new: float, d: Diagnostics) -> bool:
    """Tell whether a value has moved further than the width of the samples could bias it."""
    least = max(_MOVES, _BIASES.get(row.key, _BIAS) * d.coarseness**2)
    if row.key in ("initial", "axis"):
        return abs(new - old) > least
    return new != old and not abs(new - old) <= least * min(abs(old), abs(new))


def check(d: Diagnostics) -> Iterator[Finding]:
    """Report stated values that the record rules out, unless the better model is a misfit too."""
    if not (d.origin and d.score_tests and (better := d.alternative) and better.origin):
        return
    others = mean_record.findings, mixed_shots.findings, spectrum.check
    if any(finding.misfit for other in others for finding in other(better)):
        return
    old, new, harm = d.origin.model, better.origin.model, d.overconfidence(better)
    freed = better.origin.problem.free.without(d.score_tests.problem.free)
    moved = [row for row in freed if _has_moved(row, old.value(row), new.value(row), d)]
    is_stated = any(old.value(row) != row.quantity.default for row in moved)
    if not moved or not (is_stated or abs(harm) > _MATTERS):
        return
    values = "; ".join(
        f"{r.name} = {old.value(r):.4g}, and asks for about {new.value(r):.3g}" for r in moved
    )
    effect = f" The filter overstates its fidelity by {harm:.2f}." if harm > _MATTERS else ""
    names = ",".join(row.name for row in moved)
    message = (
        f"The record rules out {values}.{effect} Correct the setup, or fit with {named('free')} "
        f"{names}."
    )
    remedy = {"free": [row.name for row in moved]} if d.is_fitted else {}
    yield Finding("contradicted", message, abs(harm) > _MISFIT, remedy)
