"""Whether the errors hold for outcomes, wrong labels and counts.

The records come from a few lines of NumPy that share no code with the package. The tests use them
too.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

import blochtrack as bt
from benchmarks.measuring import Ratio, one_core
from benchmarks.pipeline import release
from tests.common.experiments import Z, calibration, counts, ramsey

Trial = tuple[Any, dict[str, Any], dict[str, float]]  # the record, the fit's keywords, the truth
_TIMED = """
import timeit, blochtrack as bt
paper, z = bt.Setup.isotropic(0.5), bt.Setup([bt.Detector("z")])
shots = bt.simulate(paper, 2, 0.01, shots=20_000, seed=1).record
jumping = bt.Setup([bt.Detector("z", 1)], t1=200, excited_population=0.2)
trace = 5 + 2 * bt.simulate(jumping, 1e6, 0.5, seed=1, save_every=2, initial=(0, 0, -1)).record
calls = lambda: bt.track(paper, shots, 0.01), lambda: bt.fit(z, trace, 1)
print([min(timeit.repeat(call, number=1, repeat=3)) for call in calls])
"""


def ramsey_sequence(rng: Generator) -> Trial:
    tau, eta, shift, error = rng.uniform([0.35, 0.3, -2.5, 0.01], [0.7, 0.6, 2.5, 0.05])
    arrays = ramsey(rng, 12_000, tau, eta, shift, error)
    keywords = {"outcomes": arrays["result"], "outcome_axis": arrays["basis"], "dt": arrays["dt"]}
    keywords |= {"outcome_error": error, "initial": (1, 0, 0), "free": "eta,rabi.z"}
    return arrays["uz"], keywords, {"eta": eta, "rabi.z": shift, "detectors.uz.tau_meas": tau}


def wrong_labels(rng: Generator) -> Trial:
    t1, wrong = rng.uniform([400, 0.015], [1500, 0.05])
    arrays = calibration(rng, 6000, t1, wrong)
    keywords = {"initial": np.outer(2 * arrays["state"] - 1, (0, 0, 1)), "dt": 1}
    return arrays["uz"], keywords, {"t1": t1, "preparation_error": wrong}


def photon_counts(rng: Generator) -> Trial:
    t1, hot, bright = rng.uniform([100, 0.15, 0.4], [300, 0.35, 4])
    truth = {"t1": t1, "excited_population": hot, "gain.uz": 0.47 * bright}
    return counts(rng, t1, hot, 0.06 * bright, bright, 100_000), {"dt": 1}, truth


def _deviations(trial: Callable[[Generator], Trial], records: int) -> list[Ratio]:
    scores, sound = [], 0
    for seed in range(records):
        record, keywords, truth = trial(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore"):
            fit = bt.fit(Z, record, **keywords)
        found = fit.table.set_index("parameter").reindex(list(truth))
        scores.append((found["value"] - list(truth.values())) / found["stderr"])
        sound += fit.status == "ok"
    print(f"  {trial.__name__}: {sound} of {records} are ok", flush=True)
    sizes = np.sqrt(np.mean(np.square(scores), axis=0))
    return [
        Ratio(f"{trial.__name__}: rms of the deviation of {name} / its error", size, 0.75, 1.3)
        for name, size in zip(truth, sizes, strict=True)
    ]


def _against_the_release() -> list[Ratio]:
    """Time `track` and a fit of jumps in turns with the earlier release, each at its best."""
    with tempfile.TemporaryDirectory() as folder, one_core():
        sides = release(Path(folder), "03c0ee5"), dict(os.environ)
        command = [sys.executable, "-c", _TIMED]
        times = [
            [json.loads(subprocess.check_output(command, env=env, cwd=folder)) for env in sides]
            for _ in range(3)
        ]
    before, now = np.min(times, axis=0)
    print(f"  track and the fit of jumps: {now.round(2)} s; version 1.2: {before.round(2)} s")
    names = "track on 20,000 shots", "a fit of 10⁶ samples of jumps"
    return [
        Ratio(f"{n}: now / 1.2", x, at_most=1.25) for n, x in zip(names, now / before, strict=True)
    ]


def run() -> list[Ratio]:
    trials = ramsey_sequence, wrong_labels, photon_counts
    ratios = [ratio for trial in trials for ratio in _deviations(trial, 50)]
    return [*ratios, *_against_the_release()]
