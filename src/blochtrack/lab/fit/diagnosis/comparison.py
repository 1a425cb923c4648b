"""The one comparison: the likeliest wider model names a fault, until none gains."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from blochtrack.lab.findings import Finding, status_of
from blochtrack.lab.fit.diagnosis import (
    calibration,
    clipping,
    inner_jumps,
    outcomes,
    outliers,
    spectrum,
)
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import EXTENSIONS, UNDER_ANY_CALIBRATION
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension
from blochtrack.lab.likelihood.driver import Driver

# It fits an extension's remedies, once those of the earlier winners have been applied.
Trial = Callable[[Extension, Diagnostics, list[Extension]], Extension]
_LEADING, _BEHIND = 3, 10  # so many are fitted, unless they promise that many times less
_MOST_FAULTS = 4
_FEWEST_SAMPLES = 8


class Verdict(NamedTuple):
    findings: list[Finding]
    notes: list[str]


def _proposed(d: Diagnostics, earlier: list[Extension]) -> list[Extension]:
    """Give the significant extensions, less those that have won and could not be applied."""
    is_calibrated = d.is_fitted or not calibration.check(d)
    modules = EXTENSIONS if is_calibrated else UNDER_ANY_CALIBRATION
    standing = {(x.code, x.advice) for x in earlier if not x.wider}
    found = (x for module in modules for x in module.propose(d))
    return [x for x in found if (x.code, x.advice) not in standing]


def _by_gain(extensions: Iterable[Extension]) -> list[Extension]:
    """Sort them, the likeliest first."""
    return sorted(extensions, key=lambda x: -x.gain)


def _winners(d: Diagnostics, trial: Trial | None, known: list[Extension]) -> list[Extension]:
    """Take the likeliest wider model, and go on from it. A misfit that stays hides all else."""
    winners: list[Extension] = []
    waiting = _by_gain(known or _proposed(d, winners))
    while waiting and len(winners) < _MOST_FAULTS:
        for i, x in enumerate(waiting[:_LEADING]):
            if trial and x.remedies and _BEHIND * x.gain >= max(y.gain for y in waiting):
                waiting[i] = trial(x, d, winners)
        best, *waiting = _by_gain(waiting)
        winners.append(best)
        if best.wider:
            waiting = _by_gain(_proposed(d := best.wider, winners))
        elif best.is_misfit:
            break
    return winners


def judge(d: Diagnostics, trial: Trial | None = None, known: Iterable[Extension] = ()) -> Verdict:
    """Judge a model on an excerpt. A fit brings its `trial`, and what its search has found."""
    if not d.setup.detectors or d.count < _FEWEST_SAMPLES:
        return Verdict([], [])
    findings = list(clipping.check(d))
    if status_of(findings) == "misfit":
        return Verdict(findings, [])
    winners = _winners(d, trial, list(known))
    findings += [x.finding() for x in winners if x.harm >= 1]
    notes = [f"{x.seen} That does next to no harm." for x in winners if x.harm < 1 and x.wider]
    if not any(x.is_misfit and not x.wider for x in winners):
        d = next((x.wider for x in reversed(winners) if x.wider), d)
        findings += calibration.check(d) or [*spectrum.check(d), *inner_jumps.check(d.settled)]
    return Verdict(findings, notes)


def judge_a_pass(driver: Driver) -> list[Finding]:
    """Run the checks that need all shots to have been tracked."""
    return [*outcomes.check(driver), *outliers.check(driver)]
