"""The filter against the simulator, a plain loop, QuTiP and version 1.3, and on two threads."""

import math
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
import qutip

import blochtrack as bt
from benchmarks.kernel import STEPS, bare
from benchmarks.measuring import Ratio, best_seconds, one_core
from benchmarks.pipeline import release
from blochtrack.qubit.kernels import LANES
from blochtrack.support import parallel

SETUP, DT, SAMPLES = bt.Setup.isotropic(0.5), 0.01, 200
SHOTS = 100_000


@numba.njit(error_model="numpy")
def scalar_loop(record: np.ndarray, dt: float, eta: float) -> tuple[np.ndarray, float]:
    """The filter for the paper's setup, as one would write it by hand, with its likelihood."""
    states, r = np.zeros((len(record) + 1, 3)), np.zeros(3)
    damping, total = math.exp(-(1 / eta - 1) / 2 * dt), 0.0
    for step in range(len(record)):
        growth = 1.0
        for i in range(3):
            k = 2 - i if step & 1 else i
            z, rising = r[k], math.exp(record[step, k] * dt)
            cosh, sinh = (rising + 1 / rising) / 2, (rising - 1 / rising) / 2
            growth *= cosh + z * sinh
            scale = 1 / (cosh + z * sinh)
            for j in range(3):
                r[j] *= damping * scale
            r[k] = (sinh + z * cosh) * scale
        total += math.log(growth)
        for j in range(3):
            states[step + 1, j] = r[j]
    return states, total


def _against_qutip() -> float:
    fine, pauli = 0.001, [m().to("dense") for m in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)]
    run = bt.simulate(SETUP, 1000 * fine, fine, shots=4096, seed=1)

    def theirs(method: str) -> np.ndarray:
        options = {"dt": fine, "method": method}
        channels = {"c_ops": [m / 2 for m in pauli], "options": options}
        solver = qutip.SMESolver(0 * pauli[0], [m / 2 for m in pauli], False, **channels)
        start, signal = qutip.qeye(2).to("dense") / 2, run.record[0].T.copy()
        result = solver.run_from_experiment(start, run.times, signal, e_ops=pauli, measurement=True)
        return np.real(result.expect).T

    for method in "euler", "platen":
        assert np.abs(theirs(method) - run.states[0]).max() < 0.1, "the two filters disagree"
    times = best_seconds(
        8,
        ours=lambda: bt.track(SETUP, run.record, fine),
        euler=lambda: theirs("euler"),
        platen=lambda: theirs("platen"),
    )
    ours, best = times["ours"] / len(run.record), min(times["euler"], times["platen"])
    print(f"  per sample: track {ours * 1e6:.1f} ns, run_from_experiment {best * 1e6:.0f} ns")
    return best / ours


def _one_long_shot() -> float:
    record = bt.simulate(SETUP, 10**7 * DT, DT, seed=1).record[0]
    assert np.allclose(
        scalar_loop(record[:999], DT, 0.5)[0], bt.track(SETUP, record[:999], DT).states[0]
    )
    times = best_seconds(
        4, ours=lambda: bt.track(SETUP, record, DT), loop=lambda: scalar_loop(record, DT, 0.5)
    )
    print(
        f"  one long shot: track {times['ours'] * 100:.0f} ns per sample, loop "
        f"{times['loop'] * 100:.0f} ns"
    )
    return times["ours"] / times["loop"]


_TIMED = """
import time, blochtrack as bt
setup = bt.Setup.isotropic(0.5)
record = bt.simulate(setup, 5, 0.01, shots=20_000, seed=1).record
def seconds(check):
    start = time.process_time()
    bt.track(setup, record, 0.01, check=check, threads=1)
    return time.process_time() - start
print(*(min(seconds(check) for _ in range(5)) for check in (True, False)))
"""


def _against_the_release(sides: list[dict[str, str]], where: str) -> Ratio:
    """The CPU time of 20,000 shots of 500 samples, in turns."""

    def seconds(env: dict[str, str]) -> np.ndarray:
        output = subprocess.check_output([sys.executable, "-c", _TIMED], env=env)
        return np.array(output.split(), float)

    ours, theirs = np.min([list(map(seconds, sides)) for _ in range(3)], axis=0)
    print(
        f"  {where}, with and without checks: {ours.round(2)} s; version 1.3: {theirs.round(2)} s"
    )
    return Ratio(f"track with its checks, {where}: 1.3 / now", theirs[0] / ours[0], at_least=1.3)


def _fill(threads: int) -> None:
    """As much as `simulate` writes, with nothing to compute."""
    parallel.each(lambda part: part.fill(1), np.split(np.empty(SHOTS * SAMPLES * 6), 32), threads)


def run() -> list[Ratio]:
    simulate = partial(bt.simulate, SETUP, SAMPLES * DT, DT, shots=SHOTS, seed=1)
    track, step = partial(bt.track, SETUP, simulate().record, DT), bare(SETUP)
    repeats = SHOTS * SAMPLES // (STEPS * LANES)
    with one_core():
        speed, long_shot = _against_qutip(), _one_long_shot()
        times = best_seconds(
            5,
            track=track,
            smooth=partial(track, smooth=True),
            step=lambda: [step() for _ in range(repeats)],
        )
    print(f"  {SHOTS} shots: track {times['track'] / SHOTS / SAMPLES * 1e9:.1f} ns per sample")
    sparse = partial(
        bt.simulate, SETUP, 10 * SAMPLES * DT, DT, shots=SHOTS // 2, seed=1, save_every=100
    )
    calls = {
        "simulate": simulate,
        "simulate, saving each 100th step,": sparse,
        "track": track,
        "filling fresh memory": _fill,
    }
    threads = best_seconds(
        8,
        **{f"{name} {n}": partial(call, threads=n) for name, call in calls.items() for n in (1, 2)},
    )
    with tempfile.TemporaryDirectory() as folder:
        sides = [dict(os.environ), release(Path(folder))]
        gains = [_against_the_release(sides, "threads=1 on all cores")]
        with one_core():
            gains.append(_against_the_release(sides, "on one core"))
    return [
        *gains,
        *(
            Ratio(
                f"{name} on two threads / one",
                threads[f"{name} 1"] / threads[f"{name} 2"],
                at_least=None if calls[name] is _fill else 1.7,
            )
            for name in calls
        ),
        Ratio(
            "a tracked sample of three detectors, with the check / a simulated step",
            times["track"] / times["step"],
            at_most=5,
        ),
        Ratio("tracking with smoothing / tracking", times["smooth"] / times["track"], at_most=2.5),
        Ratio("tracking one shot of 10⁷ samples / a scalar numba loop", long_shot, at_most=1.5),
        Ratio("QuTiP's run_from_experiment / track, per sample", speed, at_least=300),
    ]
