"""A loop's step and its study against others, the bias of that step, and the errors' coverage."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

import blochtrack as bt
from benchmarks.kernel import DT, PAPER, STEPS, bare
from benchmarks.laws import ETA, GAIN, qutip_solver, steer
from benchmarks.measuring import Ratio, best_seconds, one_core
from benchmarks.pipeline import release
from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.batch import start_loop
from blochtrack.qubit.feedback.loop import Loop, on_steps
from blochtrack.sweep.kinds.feedback.run import measure
from blochtrack.sweep.kinds.feedback.steps import schedule
from blochtrack.sweep.sampling.steps import allowed_bias
from blochtrack.sweep.sampling.task import Task

IDEAL = bt.Setup.isotropic(1)
ONE = bt.Setup([bt.Detector("z", 0.2, 0.41)], t_phi=40)
WARM = bt.Setup([bt.Detector("z", 0.3, 0.4)], t1=3, excited_population=0.3)
DRIFTING = bt.Setup([bt.Detector("z", 0.6, 0.6)], (0, 5, 0), noise={"rabi.y": bt.Noise(0.5, 3)})
FLUORESCING = bt.Setup([bt.Fluorescence(axis, 0.3) for axis in "xy"], t1=1)
_ESTIMATORS = {"bayes": None, "kalman": None, "exponential": 0.4, "rectangular": 0.6}
LOOPS = [bt.Feedback("z", "direct", 1.4)] + [
    bt.Feedback("z", law, gain, estimator=name, tau=tau)
    for law, gain in (("steer", 3), ("flip", None))
    for name, tau in _ESTIMATORS.items()
]
BIASED = [
    (PAPER, bt.Feedback("z", "direct", 1.4)),
    (IDEAL, bt.Feedback("z", "direct", 0.5)),
    (ONE, bt.Feedback("x", "direct", 1.56, response_time=0.05)),
    (IDEAL, bt.Feedback("z", "steer", 3)),
    (PAPER, bt.Feedback("z", "steer", 5, estimator="rectangular", tau=0.5)),
    (PAPER, bt.Feedback("z", "flip", threshold=0.2)),
    (WARM, bt.Feedback("-z", "flip", estimator="exponential", tau=0.5)),
    (PAPER, bt.Feedback("z", "direct", 1.4, delta_t=0.2)),
    (IDEAL, bt.Feedback("z", "steer", 4, delta_t=0.3, latency=0.45)),
    (IDEAL, bt.Feedback("z", "flip", delta_t=0.2)),
    (DRIFTING, bt.Feedback("z", "direct", 1, follow_drive=True)),
    (DRIFTING, bt.Feedback("z", "steer", 3, delta_t=0.2, follow_drive=True)),
]
COVERED = [
    (PAPER, bt.Feedback("z", "direct", 1.4)),
    (PAPER, bt.Feedback("z", "steer", 3, delta_t=0.05, latency=0.1)),
    (PAPER, bt.Feedback(law=steer, delta_t=0.1)),
    (WARM, bt.Feedback("-z", "flip", threshold=0.4, delta_t=0.1, latency=0.2)),
    (FLUORESCING, bt.Feedback("x", "direct", 0.7, delta_t=0.1)),
    (DRIFTING, bt.Feedback("z", "direct", 1, delta_t=0.05, follow_drive=True)),
]
_STEERING = {"law": "steer", "gain": [1, 3, 9], "delta_t": 0.05, "latency": 0.1}
STUDIES = [
    ("steer on bins", {"eta": 0.5} | _STEERING, 5),
    ("direct in the limit of narrow bins", {"eta": 0.5, "gain": [0.7, 1.4, 2.8]}, 3),
]
_QUTIP_TIME = 100
_REPEATS = 100


def _closed(feedback: bt.Feedback) -> partial:
    timing = on_steps(feedback, DT)
    batch = start_loop(Loop(PAPER, feedback, timing), np.zeros((3, kernels.LANES)), (1,))
    return partial(batch.means, STEPS // sum(timing.counts))


def speed() -> Iterator[Ratio]:
    for name, timing in {
        "in the limit of narrow bins": {},
        "on bins of 8 steps, with a latency": {"delta_t": 8 * DT, "latency": 10 * DT},
    }.items():
        loops = {f"{f.law} {f.estimator or ''}": _closed(replace(f, **timing)) for f in LOOPS}
        times = best_seconds(20, open=bare(PAPER), **loops)
        print(f"  {name}:", {k: round(t / times["open"], 2) for k, t in times.items()})
        yield Ratio(
            f"dearest closed step / open, {name}", max(times.values()) / times["open"], None, 4
        )


def _study_seconds(study: dict[str, Any], env: dict[str, str]) -> float:
    """Time a study in a process of its own, once that has loaded its kernels."""
    script = (
        "import time, blochtrack as bt\n"
        f"study = {study!r} | {{'kind': 'feedback', 'threads': 1}}\n"
        "bt.run_study(**study, target_stderr=0.01)\n"
        "start = time.process_time()\n"
        "bt.run_study(**study, seed=7)\n"
        "print(time.process_time() - start)"
    )
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, check=True)
    return float(done.stdout)


def against_the_release() -> Iterator[Ratio]:
    with tempfile.TemporaryDirectory() as root:
        sides = release(Path(root)), dict(os.environ)
        for name, study, least in STUDIES:
            pairs = [[_study_seconds(study, env) for env in sides] for _ in range(2)]
            before, now = map(min, zip(*pairs, strict=True))
            print(f"  {name}: {now:.2f} s; version 1.3: {before:.1f} s")
            yield Ratio(f"three points of {name}: 1.3 / now", before / now, least)


def _qutip_overlaps(method: str, dt: float, trajectories: int) -> np.ndarray:
    """Give each trajectory's time average of z under `steer` on the state, after a burn-in."""
    import qutip

    pauli = {"x": qutip.sigmax(), "y": qutip.sigmay(), "z": qutip.sigmaz()}
    state = {n: qutip.SMESolver.ExpectFeedback(pauli[n].to("dense")) for n in "xy"}
    drive = [lambda t, y: GAIN / 2 * np.real(y), lambda t, x: -GAIN / 2 * np.real(x)]
    solver = qutip_solver(drive, state, dt, method)
    solver.options["keep_runs_results"] = True
    times = np.arange(0, _QUTIP_TIME + 0.01, 0.2)
    start = qutip.qeye(2).to("dense") / 2
    done = solver.run(start, times, trajectories, e_ops=[pauli["z"]], seeds=1)
    return np.real(done.runs_expect[0])[:, times > 4].mean(axis=1)


def against_qutip() -> Iterator[Ratio]:
    """Both reach a bias and an error of 2e-4. QuTiP's bias has the order 1, as its drive lags."""
    study = {"kind": "feedback", "eta": ETA, "law": "steer", "gain": GAIN, "threads": 1}
    exact = bt.run_study(**study, target_stderr=1e-4).table["fidelity"].item()
    seeds = count(1)
    ours = best_seconds(3, ours=lambda: bt.run_study(**study, seed=next(seeds)))["ours"]
    needed = []
    for method, dt in ("euler", 0.025), ("rouchon", 0.1), ("platen", 0.1):
        start = time.process_time()
        overlaps = _qutip_overlaps(method, dt, 400)
        taken = time.process_time() - start
        bias, error = overlaps.mean() - exact, overlaps.std() / math.sqrt(len(overlaps))
        if not math.isfinite(bias):
            continue
        least = max(abs(bias) - 2 * error, 2e-4)  # so that noise cannot count against it
        needed.append(taken * (error / 2e-4) ** 2 * least / 2e-4)
        print(f"  {method}: bias {bias:.4f} ± {error:.4f} at dt = {dt}, so {needed[-1]:.3g} s")
    print(f"  ours: {ours:.2f} s")
    yield Ratio("QuTiP / ours for a loop's F at equal error", min(needed) / ours)


def _bias(setup: bt.Setup, feedback: bt.Feedback) -> float:
    """Measured at about four times the step, or eight under noise, and scaled down as dt²."""
    factor, error = (8, 5e-4) if setup.is_noisy else (4, 1e-4)
    task = Task(setup, target_stderr=2e-4)
    fine = schedule(task, feedback)
    coarse = schedule(replace(task, dt=factor * fine.timing.steps[1]), feedback)
    exacting = replace(task, target_stderr=error)
    first, second = (
        measure(exacting, feedback, plan).total.moments().mean[0] for plan in (coarse, fine)
    )
    growth = (coarse.timing.steps[1] / fine.timing.steps[1]) ** 2
    share = abs(first - second) / (growth - 1) / allowed_bias(task)
    print(f"  {feedback.law:7} {feedback.estimator or '':12} {feedback.delta_t:<4g} {share:.2f}")
    return share


def bias() -> Iterator[Ratio]:
    worst = max(_bias(*case) for case in BIASED)
    yield Ratio("largest bias of a loop's step / half the target", worst, at_most=1)


def coverage() -> Iterator[Ratio]:
    """Compare short runs, whose weights of the controls are the least sure, with their mean."""
    scores = []
    for setup, feedback in COVERED:
        task = Task(setup, target_stderr=1e-3)
        plan = schedule(task, feedback)
        runs = (measure(replace(task, seed=n), feedback, plan) for n in range(_REPEATS))
        means, errors, settled = np.transpose(
            [(x.total.moments().mean[0], x.errors[-1], x.is_settled(task)) for x in runs]
        )
        scores.append((means - means.mean()) / errors * math.sqrt(_REPEATS / (_REPEATS - 1)))
        print(
            f"  {feedback.law!s:7} {feedback.delta_t:<4g} rms {scores[-1].std():.2f} errors, "
            f"{_REPEATS - settled.sum():.0f} false alarms"
        )
    within = float(np.mean(np.abs(scores) < 1.96))
    yield Ratio("loops within their 95 % interval, in %", 100 * within, 93, 97)


def run() -> list[Ratio]:
    with one_core():
        ratios = [*speed(), *against_the_release(), *against_qutip()]
    return [*ratios, *bias(), *coverage()]
