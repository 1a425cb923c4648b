"""Experiments that a few lines of NumPy simulate, and a check of their fits."""

from typing import Any

import numpy as np
from numpy.random import Generator

import blochtrack as bt

Z = bt.Setup([bt.Detector("z")])


def levels(
    rng: Generator, t1: float, hot: float, samples: int, shots: int = 1, first: Any = None
) -> np.ndarray:
    """Draw z[shot, sample] of a qubit that jumps between the samples, with t1 in samples."""
    fresh = rng.random((shots, samples)) < -np.expm1(-1 / t1)
    drawn = rng.random((shots, samples)) < hot
    fresh[:, 0] = True
    if first is not None:
        drawn[:, 0] = first
    last = np.maximum.accumulate(fresh * np.arange(samples), axis=1)
    return 2.0 * np.take_along_axis(drawn, last, axis=1) - 1


def ramsey(
    rng: Generator, shots: int, tau: float, eta: float, shift: float, error: float = 0.0
) -> dict[str, Any]:
    """Measure z of the state +x weakly and end in tomography, by the closed form for QND."""
    samples, dt = 25, 0.02
    z = rng.choice([-1.0, 1.0], (shots, 1))
    u = z + rng.normal(0, np.sqrt(tau / dt), (shots, samples))
    time, y = samples * dt, u.sum(axis=1) * dt / tau
    across = np.exp(-time * (1 / eta - 1) / (2 * tau)) / np.cosh(y)
    final = np.c_[across * np.cos(shift * time), across * np.sin(shift * time), np.tanh(y)]
    basis = rng.integers(3, size=shots)
    result = rng.random(shots) < (1 + final[np.arange(shots), basis]) / 2
    result ^= rng.random(shots) < error
    return {"uz": 300 + 40 * u, "dt": dt, "basis": basis, "result": result}


def calibration(rng: Generator, shots: int, t1: float, wrong: float) -> dict[str, Any]:
    """Draw shots of the two states, of which some began opposite to their label."""
    label = np.arange(shots) % 2
    first = label ^ (rng.random(shots) < wrong)
    first &= rng.random(shots) < np.exp(-0.5 / t1)  # the first level is that after half a sample
    z = levels(rng, t1, 0, 60, shots, first)
    return {"uz": 10 + 3 * (z + rng.normal(0, 2, z.shape)), "dt": 1, "state": label}


def counts(
    rng: Generator, t1: float, hot: float, dark: float, bright: float, samples: int
) -> np.ndarray:
    return rng.poisson(np.where(levels(rng, t1, hot, samples) > 0, bright, dark))
