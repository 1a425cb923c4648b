"""Raw, coloured records of three experiments, and how far a fit lands from their truth."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import blochtrack as bt

DT, T_MAX, WHITENING, GAIN, OFFSET = 0.02, 4, (0.7, -0.2), 40.0, 2048.0


class Case(NamedTuple):
    setup: bt.Setup
    guess: bt.Setup  # 30 % off in the drive, and a factor of 2 in tau_meas
    initial: tuple[float, float, float]
    truth: dict[str, float]  # of what is free
    angles: tuple[float, ...] = ()


_DRIVEN = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0), t1=60)
_THERMAL = bt.Setup([bt.Detector("z", 0.3)], t1=3, excited_population=0.2)
_HETERODYNE = bt.Setup([bt.Fluorescence("x", 0.3), bt.Fluorescence("y", 0.3)], (0, 3, 0), t1=0.7)
CASES = {
    "driven": Case(
        _DRIVEN,
        replace(_DRIVEN, detectors=[bt.Detector("z", 1.2)], rabi=(0, 3.5, 0)),
        (0, 0, 1),
        {"rabi.y": 5, "detectors.uz.eta": 0.4},
    ),
    "thermal": Case(
        _THERMAL,
        bt.Setup([bt.Detector("z", 0.15)], t1=6, excited_population=0.1),
        (0, 0, 0),
        {"t1": 3, "excited_population": 0.2},
        (2.2,),
    ),
    "heterodyne": Case(
        _HETERODYNE,
        replace(_HETERODYNE, detectors=[bt.Fluorescence(a, 0.15) for a in "xy"], rabi=(0, 3.9, 0)),
        (0, 0, 1),
        {"rabi.y": 3, "eta": 0.3},
        (1.0, 1 + math.pi / 2),
    ),
}


def raw_record(case: Case, seed: int, shots: int) -> np.ndarray:
    u = bt.simulate(
        case.setup, T_MAX, DT / 4, shots=shots, seed=seed, initial=case.initial, save_every=4
    ).record
    values = u[:, :, 0]
    if case.angles:
        noise = np.random.default_rng(seed).normal(
            0, math.sqrt(case.setup.tau_meas[0] / DT), values.shape
        )
        values = (values + 1j * (u[:, :, 1] if u.shape[2] > 1 else noise)) * np.exp(
            1j * case.angles[0]
        )
    return OFFSET + GAIN * lfilter([1 - sum(WHITENING)], [1, *np.negative(WHITENING)], values)


def fitted(case: Case, raw: np.ndarray, threads: int | None = None) -> bt.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bt.FitWarning)
        return bt.fit(
            case.guess, raw, DT, initial=case.initial, free=list(case.truth), threads=threads
        )


def deviations(case: Case, fit: bt.Fit) -> dict[str, float]:
    """Of each parameter from its truth, in stated errors."""
    truth = dict(case.truth)
    for k, detector in enumerate(case.setup.detectors):
        own = {"gain": GAIN, "offset": OFFSET * math.cos(case.angles[k] if case.angles else 0)}
        own |= {"iq_angle": case.angles[k]} if case.angles else {}
        truth |= {f"{key}.{detector.name}": value for key, value in own.items()}
        truth |= {f"whitening.{detector.name}.{j}": a for j, a in enumerate(WHITENING, 1)}
        if isinstance(detector, bt.Detector):
            truth[f"detectors.{detector.name}.tau_meas"] = detector.tau_meas
    table = fit.table.set_index("parameter")
    assert np.isfinite(table["stderr"][list(truth)]).all(), table
    return {
        key: (table["value"][key] - value) / table["stderr"][key] for key, value in truth.items()
    }
