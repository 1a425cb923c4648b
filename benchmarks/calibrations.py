"""The readout of whole calibration files: its time, its memory, and its errors and false alarms."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, command, one_core
from tests.common.calibrations import (
    _NUMBER,
    blips,
    by_rule,
    noise,
    states_by_weights,
    three_clouds,
)

RECORDS, CALIBRATIONS = 100, 200
QUBITS, POWERS, SHOTS = 20, 10, 2000


def _trial(seed: int) -> dict[str, float]:
    """Give (stated - fresh) / stderr of each kind of rule, and the false alarms."""
    warnings.simplefilter("ignore", bt.FitWarning)
    rng = np.random.default_rng(seed)
    (values, state), (fresh, true) = (three_clouds(rng, n, 10) for n in (3000, 60_000))
    best = bt.readout(values, prepared=state, dt=1)
    found = {
        "three states": (best.error - np.mean(states_by_weights(best, fresh) != true)) / best.stderr
    }
    state, true = np.arange(SHOTS) % 2, np.arange(40_000) % 2
    for name, draw in {
        "quadratic": lambda x: (2 * x + (1 + 2 * x) * noise(rng, len(x)))[:, None],
        "peak": lambda x: blips(rng, x),
    }.items():
        best = bt.readout(draw(state), prepared=state, axes="shot,time")
        [message] = (finding.message for finding in best.findings if finding.code == "nonlinear")
        stated, stderr = map(float, re.findall(_NUMBER, message.partition("only")[2])[:2])
        found[name] = (stated - np.mean(by_rule(message, draw(true)) != true)) / stderr
    best = bt.readout(rng.uniform(1, 7) * state + noise(rng, SHOTS), prepared=state)
    codes = {finding.code for finding in best.findings}
    return found | {code: code in codes for code in ("nonlinear", "extra_level")}


def honesty() -> Iterator[Ratio]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = pd.DataFrame(pool.map(_trial, range(RECORDS)))
    for name in "three states", "quadratic", "peak":
        yield Ratio(f"{name}: mean of (stated - fresh) / stderr", found[name].mean(), -0.3, 0.3)
        yield Ratio(f"{name}: its rms", (found[name] ** 2).mean() ** 0.5, 0.7, 1.3)
    for code in "nonlinear", "extra_level":
        yield Ratio(f"false alarms of {code} in {RECORDS}", found[code].sum(), at_most=2)


def _causes_trial(seed: int) -> dict[str, float]:
    """Give by how much the causes of the error are off, on two Gaussian clouds of random sizes."""
    warnings.simplefilter("ignore", bt.FitWarning)
    rng = np.random.default_rng(seed)
    state = np.arange(2 * round(10 ** rng.uniform(3, 4))) % 2
    distance, hot, success = rng.uniform([3, 0, 0.1], [10, 0.05, 0.99])
    is_excited = rng.random(len(state)) < np.where(state, success, hot)
    points = (distance * is_excited + noise(rng, len(state))) * np.exp(7j * rng.random())
    best = bt.readout(points, prepared=state)
    return {
        "overlap": abs(best.overlap - norm.sf(distance / 2)),
        "excited_population": abs(best.excited_population - hot),
        "pulse_success": abs(best.pulse_success - is_excited[1::2].mean()),
        "extra_level": any(finding.code == "extra_level" for finding in best.findings),
    }


def causes() -> Iterator[Ratio]:
    found = pd.DataFrame(map(_causes_trial, range(CALIBRATIONS)))
    alarms = 100 * found.pop("extra_level").mean()
    yield Ratio("false alarms of extra_level in 100, with faulty preparations", alarms, at_most=2)
    for name, misses in found.items():
        yield Ratio(f"{name}: fraction within 0.01", (misses < 0.01).mean(), at_least=0.95)
    yield Ratio(
        "the overlap and the population at once",
        (found.iloc[:, :2] < 0.01).all(axis=1).mean(),
        at_least=0.95,
    )


def _scikit_learn(path: Path) -> None:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.mixture import GaussianMixture
    from sklearn.model_selection import cross_val_score

    with np.load(path) as file:
        sets = np.concatenate([file["g"], file["e"]], axis=2).reshape(-1, SHOTS, 1).view(float)
    for points in sets:
        cross_val_score(LinearDiscriminantAnalysis(), points, np.arange(SHOTS) >= SHOTS // 2, cv=5)
        for count in 2, 3:
            GaussianMixture(count, random_state=0).fit(points).bic(points)


def whole_file() -> Iterator[Ratio]:
    rng, powers = np.random.default_rng(1), np.linspace(0.5, 1, POWERS)
    g, e = noise(rng, 2, QUBITS, POWERS, SHOTS // 2)
    e += np.outer(rng.uniform(3, 6, QUBITS), powers)[:, :, None]
    options = {"ground": "g", "excited": "e", "axes": "qubit,power,shot", "by": "qubit,power"}
    with tempfile.TemporaryDirectory() as folder, one_core():
        np.savez(path := Path(folder, "run.npz"), g=g, e=e, power=powers)
        times = best_seconds(
            2, ours=lambda: bt.readout(path, **options), peer=lambda: _scikit_learn(path)
        )
        flags = (f"--{key}={value}" for key, value in options.items())
        _, peak, _ = command(Path(folder), "readout", "run.npz", *flags, "--out", "readout.yaml")
    print(f"  seconds each: { {k: round(t / QUBITS / POWERS, 4) for k, t in times.items()} }")
    yield Ratio("scikit-learn's loop / ours", times["peer"] / times["ours"], at_least=1)
    yield Ratio(f"GB for {QUBITS} qubits at {POWERS} powers", peak, at_most=1)


def run() -> list[Ratio]:
    return [*whole_file(), *causes(), *honesty()]
