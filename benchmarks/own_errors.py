"""Whether the errors of a user's own functions hold, on studies whose answers are known.

It also times smooth statistics in turns with the last release.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize
from scipy.stats import norm

import blochtrack as bt
from benchmarks.measuring import Ratio
from benchmarks.pipeline import release
from blochtrack.qubit.theory.exact.fidelity import linear_fidelity
from blochtrack.qubit.theory.exact.weights import of_window

EACH = 25  # studies of a family
Z = {"detectors": [{"axis": "z"}]}  # artanh z then has the drift ±1 and the diffusion 1
ALONG_X = Z | {"initial": [1, 0, 0]}  # the mean of x decays at the rate 1/2
Rng = np.random.Generator


class Drawn(NamedTuple):
    value: float
    error: float
    truth: float


def _study(rng: Rng, **keys: Any) -> bt.StudyResult:
    return bt.run_study(seed=int(rng.integers(2**31)), threads=1, **keys)


def _statistic(
    rng: Rng, truth: float, function: Any, t_max: float, target: float, **keys: Any
) -> Drawn:
    keys |= {"simulate": {"t_max": t_max}, "target_stderr": target * rng.uniform(1, 3)}
    row = _study(rng, **{"kind": "statistic", "function": function, "setup": Z} | keys).table.iloc[
        0
    ]
    return Drawn(row["mean"], row["stderr"], truth)


def smooth_mean(rng: Rng) -> Drawn:
    t = rng.uniform(0.5, 4)
    mean = 2 * (1 - np.exp(-t / 2)) / t
    function, truth = [
        (lambda run: run.states[:, -1, 0], np.exp(-t / 2)),
        (lambda run: run.states[:, :, 0].mean(axis=1), mean),
        (lambda run: run.states[:, 1:, 0].sum(axis=1) * run.times[1], mean * t),
        (lambda run, rng: rng.random(len(run.states)) < run.states[:, -1, 0], np.exp(-t / 2)),
    ][rng.integers(4)]
    return _statistic(rng, truth, function, t, 0.001, setup=ALONG_X)


def first_passage(rng: Rng) -> Drawn:
    level = rng.uniform(0.3, 0.95)
    a = np.arctanh(level)
    setup, truth = [(Z, a * level), ({}, (a / np.tanh(2 * a) - 0.5) / 2)][rng.integers(2)]

    def passage(run: bt.Simulation) -> np.ndarray:
        reached = np.einsum("stx,stx->st", run.states, run.states) >= level**2
        return np.where(reached.any(axis=1), run.times[reached.argmax(axis=1)], np.nan)

    return _statistic(rng, truth, passage, 12 * truth, 0.008 * truth, setup=setup)


def _crossed(level: float, t: float) -> float:
    """Give the probability that z has reached the level by then, from the method of images."""
    a, drifts = np.arctanh(level), np.array([1, -1])
    direct, mirrored = (norm.cdf((sign * drifts * t - a) / np.sqrt(t)) for sign in (1, -1))
    return float(np.mean(direct + np.exp(2 * drifts * a) * mirrored))


def crossing_probability(rng: Rng) -> Drawn:
    level, t = rng.uniform(0.4, 0.97), rng.uniform(0.3, 3)

    def crossed(run: bt.Simulation) -> np.ndarray:
        return np.asarray(run.states[:, :, 2].max(axis=1) >= level)

    return _statistic(rng, _crossed(level, t), crossed, t, 0.002)


def window_with_jumps(rng: Rng) -> Drawn:
    start, lobe = rng.uniform(0.05, 0.4), rng.uniform(-0.5, 0.5)
    window = [
        lambda age: 1.0 * (age < 1),
        lambda age: np.exp(-age) * (age < 1 + start),
        lambda age: (age > start) * (age < 1),
        lambda age: np.where(age < 1, 1, lobe) * (age < 1 + start),
    ][rng.integers(4)]
    keys = {"window": window, "tau": rng.uniform(0.2, 2), "eta": rng.uniform(0.4, 1)}
    row = _study(rng, kind="windows", target_stderr=4e-4, **keys).table.iloc[0]
    return Drawn(row["fidelity"], row["stderr"], row["fidelity_exact"])


def quantised_estimator(rng: Rng) -> Drawn:
    """Each is a sum of comparators, and one comparator is a linear estimator with an offset."""
    setup, width = bt.Setup.isotropic(rng.uniform(0.4, 1)), rng.uniform(0.1, 1)
    threshold = 10 ** rng.uniform(-2.5, 0)
    box = of_window(setup, "rectangular", width)
    comparator = box._replace(basis=box.basis * [0, 0, 1], offset=np.array([0, 0, -threshold]))
    one = linear_fidelity(setup, (0, 0, 0), comparator)
    estimator, truth = [
        (lambda u: np.where(u > threshold, 1, -1), np.sqrt(3) * one),
        (lambda u: np.sign(u) * (np.abs(u) > threshold) * [0, 0, 1], one),
    ][rng.integers(2)]
    keys = {"algorithm": estimator, "delta_t": width, "setup": setup}
    row = _study(rng, kind="binned", target_stderr=4e-4, **keys).table.iloc[0]
    return Drawn(row["fidelity"], row["stderr"], truth)


def quantile(rng: Rng) -> Drawn:
    t, p, level = rng.uniform(0.3, 1.5), rng.uniform(0.3, 0.9), rng.uniform(0.5, 0.8)

    def passage(run: bt.Simulation) -> np.ndarray:
        reached = run.states[:, :, 2] >= level
        return np.where(reached.any(axis=1), run.times[reached.argmax(axis=1)], 10.0)

    def below(z: float) -> float:
        return float(norm.cdf((np.arctanh(z) + np.array([t, -t])) / np.sqrt(t)).mean())

    function, distribution, p = [
        (lambda run: run.states[:, -1, 2], below, p),
        (lambda run: run.states[:, :, 2].max(axis=1), lambda z: 1 - _crossed(z, t), p),
        (passage, lambda time: _crossed(level, time), p * _crossed(level, min(t, 0.9))),
    ][rng.integers(3)]
    truth = brentq(lambda x: distribution(x) - p, -0.999 * (distribution is below) + 1e-6, 0.99999)

    def reduce(values: dict[str, np.ndarray]) -> float:
        return float(np.quantile(*values.values(), p))

    return _statistic(
        rng, truth, function, t, 0.01 if function is passage else 0.005, reduce=reduce
    )


def ratio(rng: Rng) -> Drawn:
    t, level = rng.uniform(0.5, 3), rng.uniform(0.4, 0.8)

    def coherence(run: bt.Simulation) -> dict[str, Any]:
        return {"x": pd.DataFrame(run.states[:, :, 0], columns=run.times)}

    def rate(values: dict[str, Any]) -> float:
        means = values["x"].to_numpy().mean(axis=0)
        return float(-np.polyfit(values["x"].columns, np.log(means), 1)[0])

    def ends(run: bt.Simulation) -> dict[str, Any]:
        return {"a": run.states[:, -1, 0], "b": run.states[:, len(run.times) // 2, 0]}

    def crossings(run: bt.Simulation) -> dict[str, Any]:
        highest = run.states[:, :, 2].max(axis=1)
        return {"a": highest >= 0.9, "b": highest >= level}

    def quotient(values: dict[str, Any]) -> float:
        return float(values["a"].mean() / values["b"].mean())

    function, reduce, truth = [
        (coherence, rate, 0.5),
        (ends, quotient, np.exp(-t / 4)),
        (crossings, quotient, _crossed(0.9, t) / _crossed(level, t)),
    ][rng.integers(3)]
    return _statistic(rng, truth, function, t, 0.006, reduce=reduce, setup=ALONG_X)


def stretched(age: np.ndarray, power: float) -> np.ndarray:
    return np.asarray(np.exp(-(age**power)))


@cache
def _best_fidelity(eta: float) -> float:
    def loss(x: np.ndarray) -> float:
        return -float(bt.window_fidelity(stretched, x[0], eta, parameters={"power": x[1]}))

    return -float(minimize(loss, [0.5, 1.0], method="Nelder-Mead", options={"xatol": 1e-2}).fun)


def joint_maximum(rng: Rng) -> Drawn:
    eta = float(rng.choice([0.4, 0.7, 1]))
    tau = np.array([0.15, 0.5, 1.6]) * rng.uniform(0.7, 1.4)
    power = np.array([0.7, 1.6, 3.5]) * rng.uniform(0.9, 1.2)
    keys = {"window": stretched, "tau": tau, "parameters": {"power": power}, "eta": eta}
    row = _study(rng, kind="windows", refine=0.1, target_stderr=1e-3, **keys).summary.iloc[0]
    return Drawn(row["answer_fidelity"], row["answer_error"], _best_fidelity(eta))


FAMILIES: tuple[Callable[[Rng], Drawn], ...] = (
    smooth_mean,
    first_passage,
    crossing_probability,
    window_with_jumps,
    quantised_estimator,
    quantile,
    ratio,
    joint_maximum,
)


def pulls_of(family: Callable[[Rng], Drawn], count: int = EACH, seed: int = 0) -> np.ndarray:
    """Give each study's deviation in its own errors. One without an error counts as a miss."""
    start = time.process_time()
    rngs = (np.random.default_rng([seed, n, *family.__name__.encode()]) for n in range(count))
    value, error, truth = np.array([family(rng) for rng in rngs]).T
    pulls = np.nan_to_num((value - truth) / error, nan=np.inf)
    print(
        f"  {family.__name__:22} {np.mean(np.abs(pulls) < 2):4.0%} within two errors, mean "
        f"{pulls.mean():+.2f}, rms {np.sqrt(np.mean(pulls**2)):.2f}, largest "
        f"{np.abs(pulls).max():.1f}, {time.process_time() - start:.0f} s",
        flush=True,
    )
    return pulls


_TIMED = """
import time, numpy as np, blochtrack as bt
def seconds(function, t_max, target, **keys):
    start = time.process_time()
    bt.run_study(kind="statistic", function=function, simulate={"t_max": t_max}, threads=1,
                 target_stderr=target, **keys)
    return time.process_time() - start
def last(run): return run.states[:, -1, 2]
def mean(run): return (run.states[:, :, 2] ** 2).mean(axis=1)
def curve(run): return run.states[:, :, 2]
seconds(last, 1, 0.01)
driven = {"detectors": [{"axis": "z"}], "rabi": [0, 2, 0], "initial": [0, 0, 1]}
print(seconds(last, 2, 1e-3), seconds(mean, 2, 3e-4), seconds(curve, 3, 2e-3, setup=driven))
"""


def _time_ratios() -> list[Ratio]:
    def seconds(env: dict[str, str]) -> np.ndarray:
        output = subprocess.check_output([sys.executable, "-c", _TIMED], env=env)
        return np.array(output.split(), float)

    with tempfile.TemporaryDirectory() as folder:
        sides = dict(os.environ), release(Path(folder))
        ours, theirs = np.min([list(map(seconds, sides)) for _ in range(3)], axis=0)
    return [
        Ratio(f"time of {name} / version 1.3's {before:.2f} s", now / before, at_most=2)
        for name, now, before in zip(
            ("a last state", "a time average", "a curve"), ours, theirs, strict=True
        )
    ]


def run() -> list[Ratio]:
    pulls = np.abs(np.concatenate([pulls_of(family) for family in FAMILIES]))
    return [
        Ratio(f"share of {len(pulls)} studies within two errors", np.mean(pulls < 2), 0.92),
        Ratio("largest deviation, in errors", pulls.max(), at_most=5),
        *_time_ratios(),
    ]
