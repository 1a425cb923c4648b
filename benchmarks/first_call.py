"""What one call of `fit` makes of 300 random experiments."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import blochtrack as bt
from benchmarks.experiments import FAULTS, draw
from benchmarks.measuring import Ratio

EXPERIMENTS = 300


class Outcome(NamedTuple):
    what: str
    faults: list[str]
    status: str
    wrong: list[str]  # its values
    is_named: bool  # it has a finding for one of the faults
    seconds: float


def wrong_values(fit: bt.Fit, truth: dict[str, float]) -> list[str]:
    """List the fitted values that are off by more than four errors and 10 %."""
    return [
        f"{name} {value:.3g} for {true:.3g}"
        for name, value, error in fit.table.values
        for key, true in truth.items()
        if f".{name}".endswith(f".{key}") and abs(value - true) > max(4 * error, 0.1 * abs(true))
    ]


def outcome(number: int) -> Outcome:
    name, sizes, drawn = draw(number)
    what = f"{number} {name} { {fault: round(size, 3) for fault, size in sizes.items()} }"
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = bt.fit(drawn.guess, drawn.values, threads=1, **drawn.keywords)
    except bt.InputError:
        return Outcome(what, list(sizes), "refused", [], False, time.process_time() - start)
    codes = [finding.code for finding in fit.findings]
    is_named = any(code in FAULTS[fault].codes for code in codes for fault in sizes)
    wrong = wrong_values(fit, drawn.truth)
    seconds = time.process_time() - start
    return Outcome(f"{what} {codes}", list(sizes), fit.status, wrong, is_named, seconds)


def summary(found: list[Outcome]) -> list[Ratio]:
    sound = [x for x in found if not x.faults]
    faulty = [x for x in found if x.faults]
    silent = [x for x in found if x.status == "ok" and x.wrong]
    usable = [x for x in faulty if x.status in ("ok", "doubtful") and not x.wrong]
    lost = [x for x in faulty if x not in usable and not x.is_named]
    alarms = [x for x in sound if x.status != "ok"]
    print(f"  {len(sound)} are sound. Of {len(faulty)} others, {len(usable)} have right values.")
    for x in {x.what: x for x in (*silent, *lost, *alarms)}.values():
        print(f"  {x.what}: {x.status} {x.wrong}")
    by_kind = [
        sum(fault in x.faults for x in silent) / count
        for fault in FAULTS
        if (count := sum(fault in x.faults for x in found))
    ]
    usual = np.median([x.seconds for x in sound])
    factors = np.array([x.seconds for x in faulty]) / usual
    print(f"  A sound fit takes {usual:.2f} s, and {(factors > 10).sum()} take over 10 times that.")
    return [
        Ratio("a faulty record's fit / a sound one's, in the median", np.median(factors)),
        Ratio("the same, at most", factors.max(), at_most=10),
        Ratio("share that ends in ok with a wrong value", len(silent) / len(found), at_most=0.01),
        Ratio("the same share, for the worst kind of fault", max(by_kind), at_most=0.1),
        Ratio("share of the faulty that are right or named", 1 - len(lost) / len(faulty), 0.9),
        Ratio("share of the sound ones that are ok", 1 - len(alarms) / len(sound), 0.95),
    ]


def run() -> list[Ratio]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return summary(list(pool.map(outcome, range(EXPERIMENTS))))
