"""The step against its own parts, a plain scalar loop, and the code that wraps it."""

import math
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from unittest import mock

import llvmlite.binding
import numba
import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import ALGORITHMS, USUAL
from blochtrack.qubit.simulation.batch import Batch, buffers
from blochtrack.qubit.simulation.lattice import LatticeBatch
from blochtrack.qubit.simulation.splitting import split
from blochtrack.qubit.theory.purity import stationary
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint, measure
from blochtrack.sweep.sampling.task import Task

PAPER = bt.Setup.isotropic(0.5)
TILTED = [bt.Detector(axis, 1, 0.5) for axis in ((1, 0.1, 0.2), (0, 1, 0.3), (0.2, 0, 1))]
GENERAL = bt.Setup(TILTED, rabi=(0, 1, 0), t1=20, t_phi=30)
HETERODYNE = bt.Setup(
    [bt.Fluorescence(axis, 0.3) for axis in "xy"], (0, 1, 0), t1=2, excited_population=0.05
)
DT, STEPS = 0.025, 4000


@numba.njit(error_model="numpy")
def scalar_loop(generator: np.random.Generator, steps: int, dt: float, eta: float) -> float:
    """The same scheme as one would first write it. Returns the mean purity."""
    r, total = np.zeros(3), 0.0
    spread, damping = math.sqrt(dt), math.exp(-(1 / eta - 1) / 2 * dt)
    for step in range(steps):
        for i in range(3):
            k = 2 - i if step & 1 else i
            z = r[k]
            y = (dt if 2 * generator.random() - 1 < z else -dt) + spread * generator.normal()
            growth = math.exp(y)
            cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
            scale = 1 / (cosh + z * sinh)
            for j in range(3):
                r[j] *= damping * scale
            r[k] = (sinh + z * cosh) * scale
        total += r[0] * r[0] + r[1] * r[1] + r[2] * r[2]
    return total / steps


def bare(setup: bt.Setup, lattice: bool = False) -> Callable[[], None]:
    batch = Batch(split(setup, DT), (0, 0, 0), (1,))
    batch = LatticeBatch(batch, is_single=True) if lattice else batch
    return partial(batch.advance, *buffers(1, len(setup.detectors)), STEPS)


def step_nanoseconds() -> float:
    return best_seconds(300, step=bare(PAPER))["step"] / STEPS / kernels.LANES * 1e9


def _without_avx512() -> float:
    features = llvmlite.binding.get_host_cpu_features()
    kept = ",".join(
        ("+" if on and "512" not in name else "-") + name for name, on in features.items()
    )
    script = "from benchmarks.kernel import step_nanoseconds as f; print(f())"
    environment = os.environ | {"NUMBA_CPU_FEATURES": kept}
    return float(subprocess.check_output([sys.executable, "-c", script], env=environment))


def _controls(points: list) -> float:
    """The time to the same error by plain means, over that with the control variates.

    The plain means still pay for computing the controls.
    """
    job = partial(measure, Task(PAPER, target_stderr=2e-4), points)

    def plain() -> None:
        with mock.patch.object(costs, "has_control", return_value=False):
            job()

    times = best_seconds(2, controlled=job, plain=plain)
    return times["plain"] / times["controlled"]


def _latencies() -> float:
    task, ratios = Task(PAPER, target_stderr=3e-4), []
    windows = [WindowPoint("exponential", tau) for tau in np.geomspace(0.05, 3, 20)]
    for points in windows, [BinPoint(name, width) for name in ALGORITHMS for width in (0.1, 0.5)]:
        five = [
            replace(point, latency=latency)
            for point in points
            for latency in (0, 0.05, 0.1, 0.2, 0.4)
        ]
        times = best_seconds(
            3, one=partial(measure, task, points), five=partial(measure, task, five)
        )
        ratios.append(times["five"] / times["one"])
    return max(ratios)


def run() -> list[Ratio]:
    batch, generator = Batch(split(PAPER, DT), (0, 0, 0), (1,)), np.random.default_rng(1)
    total, simulate = STEPS * kernels.LANES, partial(bt.simulate, PAPER, seed=1, save_every=100)
    with one_core():
        purity = scalar_loop(generator, 10**7, DT, 0.5)
        assert abs(purity - stationary(0.5).purity[0]) < 1.5e-3, "the scalar loop is wrong"
        times = best_seconds(
            100,
            step=bare(PAPER),
            lattice=bare(PAPER, lattice=True),
            random=lambda: kernels.random.draw(batch.generator, batch.noise, STEPS // 2),
            general=bare(GENERAL),
            heterodyne=bare(HETERODYNE),
            scalar=lambda: scalar_loop(generator, total, DT, 0.5),
            simulate=partial(simulate, STEPS * DT, DT, shots=kernels.LANES),
            short_shots=partial(simulate, STEPS * DT / 8, DT, shots=8 * kernels.LANES),
            many_shots=partial(simulate, STEPS * DT, DT, shots=10 * kernels.LANES),
        )
        times["many_shots"] /= 10
        nanoseconds = {name: time / total * 1e9 for name, time in times.items()}
        nanoseconds["step without AVX-512"] = _without_avx512()
        windows = _controls([WindowPoint("exponential", tau) for tau in np.geomspace(0.02, 3, 40)])
        bins = _controls([BinPoint(name, width) for name in USUAL for width in (0.1, 0.3, 1)])
        latencies = _latencies()
    for name, value in nanoseconds.items():
        print(f"  {name:22} {value:6.2f} ns per step and trajectory")
    ratio = {name: value / nanoseconds["step"] for name, value in nanoseconds.items()}
    return [
        Ratio("scalar numba loop / step", ratio["scalar"], at_least=4),
        Ratio("step / the studies' step with three outcomes", 1 / ratio["lattice"], at_least=2),
        Ratio("step / its random numbers", 1 / ratio["random"]),
        Ratio("driven, relaxing, tilted step / the paper's", ratio["general"], at_most=2),
        Ratio(
            "two fluorescence detectors, heat and a drive / the paper's step",
            ratio["heterodyne"],
            at_most=2,
        ),
        Ratio("five latencies / one, the dearer of windows and binned", latencies, at_most=2),
        Ratio("simulate, saving 40 of 4,000 steps / bare kernel", ratio["simulate"], at_most=1.3),
        Ratio("the same with 1,280 shots in place of 128", ratio["many_shots"]),
        Ratio("simulate, saving 5 of 500 steps / bare kernel", ratio["short_shots"]),
        Ratio("plain means / control variates, for 40 windows", windows),
        Ratio("plain means / control variates, for three bin widths", bins),
        Ratio("step without AVX-512 / with all that this CPU has", ratio["step without AVX-512"]),
    ]
