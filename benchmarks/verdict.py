"""Whether sound records are `ok` and their errors cover, and what harm a fault does unseen."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import blochtrack as bt
from benchmarks.measuring import Ratio
from tests.common import faults
from tests.common.raw_records import CASES, deviations, fitted, raw_record

RECORDS, LARGE_RECORDS, SAMPLES, LARGE_SAMPLES = 100, 20, 200_000, 10_000_000
NAMES = [*CASES, "jumps"]


def sound(name: str, seed: int, samples: int) -> tuple[str, dict[str, float]]:
    """The findings on a record that follows the model, and its deviations in stated errors."""
    if case := CASES.get(name):
        fit = fitted(case, raw_record(case, seed, samples // 200), 1)
        pulls = deviations(case, fit)
    else:
        rng = np.random.default_rng(seed)
        fit = faults.jumps(rng, rng.choice([0.3, 0.6, 1.2, 2.5]), samples).fit()
        rates = fit.rates.set_index("parameter")
        pulls = dict((rates["value"] - np.array([0.25, 0.75]) / 200) / rates["stderr"])
    return " ".join(fit.warnings), pulls


def faulty(make: Any, size: float) -> tuple[str, float]:
    """The code of the first finding, and the harm."""
    made = make(np.random.default_rng(1), size)
    try:
        fit = made.fit()
    except bt.InputError:
        return "refused", 0.0
    return fit.findings[0].code if fit.findings else "ok", made.harm(fit)


def _faults(pool: ProcessPoolExecutor) -> Iterator[Ratio]:
    for make, sizes in faults.SIZES.items():
        found = dict(zip(sizes, pool.map(partial(faulty, make), sizes), strict=True))
        each = (f"{size:g} {code} {harm:+.3f}" for size, (code, harm) in found.items())
        print(f"  {make.__doc__}: {', '.join(each)}", flush=True)
        worst = max((harm for code, harm in found.values() if code == "ok"), default=0)
        yield Ratio(f"{make.__name__}: overstated fidelity while ok", worst, at_most=0.02)


def _share_ok(what: str, found: list[tuple[str, dict[str, float]]]) -> Ratio:
    messages = [f"  {what}, record {n}: {text}\n" for n, (text, _) in enumerate(found) if text]
    print(*messages, sep="", end="", flush=True)
    return Ratio(f"{what}: share that is ok", 1 - len(messages) / len(found), at_least=0.95)


def _sound_records(pool: ProcessPoolExecutor) -> Iterator[Ratio]:
    for name in NAMES:
        found = list(pool.map(partial(sound, name, samples=SAMPLES), range(RECORDS)))
        rms = (pd.DataFrame([pulls for _, pulls in found]) ** 2).mean() ** 0.5
        print(f"  {name}: {rms.round(2).to_dict()}", flush=True)
        yield _share_ok(name, found)
        for word, value in ("least", rms.min()), ("most", rms.max()):
            yield Ratio(f"{name}: rms of deviation / stated error, {word}", value, 0.8, 1.25)
    names = NAMES * (LARGE_RECORDS // len(NAMES))
    large = pool.map(partial(sound, samples=LARGE_SAMPLES), names, range(len(names)))
    yield _share_ok("10⁷ samples", list(large))


def run() -> list[Ratio]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return [*_sound_records(pool), *_faults(pool)]
