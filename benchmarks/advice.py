"""What becomes of 300 random experiments, if each finding's remedy is followed.

It uses only the public API, so with an earlier release on the path it measures that release.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import blochtrack as bt
from benchmarks.experiments import FAULTS, Drawn, draw
from benchmarks.measuring import Ratio

EXPERIMENTS, _FITS = 300, 3


class Outcome(NamedTuple):
    what: str
    is_sound: bool
    is_harmful: bool  # the first fit was refused, a misfit, or had a wrong value
    status: str  # of the last fit
    wrong: list[str]  # its values
    is_named: bool  # some fit had a finding for one of the faults
    seconds: float


def wrong_values(fit: bt.Fit, truth: dict[str, float]) -> list[str]:
    """List the fitted values that are off by more than four errors and 10 %."""
    return [
        f"{name} {value:.3g} for {true:.3g}"
        for name, value, error in fit.table.values
        for key, true in truth.items()
        if f".{name}".endswith(f".{key}") and abs(value - true) > max(4 * error, 0.1 * true)
    ]


def followed(drawn: Drawn) -> list[bt.Fit]:
    """Fit, add the remedies, and fit again. A refusal ends the list."""
    fits, keywords = [], drawn.keywords
    for _ in range(_FITS):
        try:
            with warnings.catch_warnings(action="ignore"):
                fits.append(bt.fit(drawn.guess, drawn.values, threads=1, **keywords))
        except bt.InputError:
            break
        if not (remedies := [f.remedy for f in fits[-1].findings if getattr(f, "remedy", None)]):
            break
        for remedy in remedies:
            free = [*keywords.get("free", []), *remedy.get("free", [])]
            keywords = keywords | remedy | {"free": free}
    return fits


def outcome(number: int) -> Outcome:
    name, sizes, drawn = draw(number)
    start = time.perf_counter()
    fits = followed(drawn)
    seconds = time.perf_counter() - start
    codes = [[finding.code for finding in fit.findings] for fit in fits]
    what = f"{number} {name} { {fault: round(size, 3) for fault, size in sizes.items()} } {codes}"
    if not fits:
        return Outcome(what, not sizes, True, "refused", [], False, seconds)
    is_harmful = fits[0].status == "misfit" or bool(wrong_values(fits[0], drawn.truth))
    is_named = any(code in FAULTS[f].codes for own in codes for code in own for f in sizes)
    wrong = wrong_values(fits[-1], drawn.truth)
    return Outcome(what, not sizes, is_harmful, fits[-1].status, wrong, is_named, seconds)


def run() -> list[Ratio]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = list(pool.map(outcome, range(EXPERIMENTS)))
    sound = [x for x in found if x.is_sound]
    harmful = [x for x in found if x.is_harmful and not x.is_sound]
    silent = [x for x in found if x.status == "ok" and x.wrong]
    lost = [x for x in harmful if not x.is_named and (x.wrong or x.status in ("misfit", "refused"))]
    alarms = [x for x in sound if x.status != "ok"]
    print(f"  {len(sound)} are sound and {len(harmful)} are harmful.")
    for x in {x.what: x for x in (*silent, *lost, *alarms)}.values():
        print(f"  {x.what}: {x.status} {x.wrong}")
    return [
        Ratio("share that ends in ok with a wrong value", len(silent) / len(found), at_most=0.02),
        Ratio("share of the harmful that end rightly or named", 1 - len(lost) / len(harmful), 0.9),
        Ratio("share of the sound ones that are ok", 1 - len(alarms) / len(sound), 0.95),
    ]
