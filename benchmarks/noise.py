"""What noise adds to a step and to a sample of the filter, and what control variates save."""

from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import Signal, build
from blochtrack.qubit.model.levels import Levels
from blochtrack.qubit.simulation.batch import Batch, NoisyBatch, buffers, maps_for, new_batch
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint, measure
from blochtrack.sweep.sampling.task import Task

DRIVEN = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0), t1=60)
DT = 0.02
DRIFT = {"rabi.z": bt.Noise(0.5, 20)}
FILTERED = {
    "a Gaussian term on the drive": DRIFT,
    "a Gaussian term on the offset": {"offset": bt.Noise(0.2, 20, levels=5)},
    "a line on the offset": {"offset": bt.Noise(0.6, kind="line", frequency=0.7)},
    "a line on the drive": {"rabi.z": bt.Noise(0.6, kind="line", frequency=0.7)},
    "a telegraph on a rate": {"rate_up": bt.Noise(0.05, 500, "telegraph", share=0.1)},
    "a drift and a line": DRIFT | {"offset": bt.Noise(0.6, kind="line", frequency=0.7)},
}


def step_ratio(setup: bt.Setup) -> float:
    def steps(setup: bt.Setup) -> partial[None]:
        batch = new_batch(maps_for(setup, DT), (0, 0, 0), (1,))
        return partial(batch.advance, *buffers(1, len(setup.detectors)), 4000)

    times = best_seconds(15, plain=steps(setup), noisy=steps(replace(setup, noise=DRIFT)))
    return times["noisy"] / times["plain"]


def filter_ratio(setup: bt.Setup) -> float:
    """Both give the states and the likelihood, for the same block of a full batch."""
    run = bt.simulate(setup, 256 * DT, DT, shots=kernels.LANES, seed=1)
    out, record = buffers(256, 1)
    record[:] = np.moveaxis(run.record, 0, -1)

    def samples(setup: bt.Setup) -> partial[object]:
        bayes = build("bayes", setup, DT)
        memory = bayes.start(np.zeros((3, kernels.LANES)))
        return partial(bayes.update, memory, Signal(setup, DT, record, 0), out)

    times = best_seconds(30, plain=samples(DRIVEN), noisy=samples(setup))
    return times["noisy"] / times["plain"]


def variance_gain(setup: bt.Setup) -> float:
    """A trajectory's variance without the control variates over that with them, on average."""
    points = [WindowPoint("exponential", 0.5), BinPoint("bayes_sequential", 0.1)]
    job = partial(measure, Task(setup, target_stderr=4e-4), points)
    controlled = job()
    with (
        mock.patch.object(costs, "has_control", return_value=False),
        mock.patch.object(NoisyBatch, "noise_controls", Batch.noise_controls),
    ):
        plain = job()
    before, after = (row["fidelity_squares"] / row["trajectories"] for row in (plain, controlled))
    return float(np.mean(before / after))


def run() -> list[Ratio]:
    setups = {name: replace(DRIVEN, noise=noise) for name, noise in FILTERED.items()}
    setups["leakage"] = replace(DRIVEN, leakage=bt.Leakage(0.03, 10, 1.3))
    with one_core():
        ratios = [
            Ratio(f"a step with noise on the drive / the plain one, {name}", ratio, at_most=3)
            for name, ratio in (
                ("one detector", step_ratio(DRIVEN)),
                ("three detectors", step_ratio(bt.Setup.isotropic(0.5))),
            )
        ]
        for name, setup in setups.items():
            levels = Levels(setup).count + setup.leaks
            text = f"the filter with {name}, K = {levels} / the plain one"
            ratios.append(Ratio(text, filter_ratio(setup), at_most=2 * levels))
    heterodyne = bt.Setup([bt.Fluorescence(axis, 0.3) for axis in "xy"], (0, 1, 0), t1=1)
    drifting = replace(DRIVEN, noise={"rabi.y": bt.Noise(1, 20)})
    for name, setup in ("fluorescence", heterodyne), ("a drifting drive", drifting):
        ratios.append(Ratio(f"the control variates' gain under {name}", variance_gain(setup)))
    return ratios
