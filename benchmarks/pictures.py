"""The front page's picture and those of docs/findings.md, drawn into benchmarks/output/."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import blochtrack as bt
from benchmarks.measuring import OUTPUT, Ratio
from blochtrack.support import style
from tests.common import faults


def trajectory() -> None:
    """A driven qubit, tracked from bins of ten steps and without knowing its first state."""
    qubit = bt.Setup([bt.Detector("z", tau_meas=0.4, eta=0.6)], rabi=(0, 4, 0))
    shot = bt.simulate(qubit, 8, 0.005, seed=1, initial=(0, 0, 1))
    record = shot.record.reshape(1, -1, 10, 1).mean(axis=2)
    tracked = bt.track(qubit, record, 0.05, method="optimal", check=False)
    with style.applied():
        figure = Figure((8, 2.1), layout="constrained")
        left, right = figure.subplots(1, 2, sharex=True)
        left.stairs(record.ravel(), tracked.times, baseline=None, color="0.45", lw=0.8)
        left.set(xlabel="time (µs)", ylabel="signal u", title="What the detector gives")
        right.plot(shot.times, shot.states[0, :, 2], color=style.INK, lw=0.8, label="true")
        right.plot(tracked.times, tracked.states[0, :, 2], color=style.PALETTE[1], label="tracked")
        right.set(xlabel="time (µs)", ylabel="z", title="What the qubit did", ylim=(-1.05, 1.05))
        figure.legend(loc="outside right center")
        style.save(figure, OUTPUT / "trajectory.png")


def run() -> list[Ratio]:
    (folder := OUTPUT / "findings").mkdir(parents=True, exist_ok=True)
    trajectory()
    for make, sizes in faults.SIZES.items():
        if make in (faults.drift, faults.mapping_error, faults.delay):
            continue
        made, path = make(np.random.default_rng(1), sizes[-1]), folder / f"{make.__name__}.png"
        fit = made.fit(hold="noise,leakage,envelope,noise_ratio,demodulate")  # to show the fault
        print(f"  {fit.warnings[0]}", flush=True)
        if make is faults.outcomes:
            with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
                bt.track(fit, made.raw, validation=path, **made.options)
        else:
            fit.plot(path)
        Image.open(path).convert("RGB").quantize(96).save(path)  # a third of the size
    return []
