"""Records from a few lines of NumPy that share no code with the package."""

import numpy as np


def levels(rng, t1, hot, samples, shots=1, first=None):
    """z[shot, sample] of a qubit that jumps between the samples, with t1 in samples."""
    fresh = rng.random((shots, samples)) < -np.expm1(-1 / t1)
    drawn = rng.random((shots, samples)) < hot
    fresh[:, 0] = True
    if first is not None:
        drawn[:, 0] = first
    last = np.maximum.accumulate(fresh * np.arange(samples), axis=1)
    return 2.0 * np.take_along_axis(drawn, last, axis=1) - 1


def ramsey(rng, shots, tau, eta, shift, error=0.0, samples=25, dt=0.02):
    """A weak z measurement of +x and then tomography, by the closed form for a QND measurement."""
    z = rng.choice([-1.0, 1.0], (shots, 1))
    u = z + rng.normal(0, np.sqrt(tau / dt), (shots, samples))
    time, y = samples * dt, u.sum(axis=1) * dt / tau
    across = np.exp(-time * (1 / eta - 1) / (2 * tau)) / np.cosh(y)
    final = np.c_[across * np.cos(shift * time), across * np.sin(shift * time), np.tanh(y)]
    basis = rng.integers(3, size=shots)
    result = rng.random(shots) < (1 + final[np.arange(shots), basis]) / 2
    result ^= rng.random(shots) < error
    return {"uz": 300 + 40 * u, "dt": dt, "basis": basis, "result": result}


def calibration(rng, shots, t1, wrong, noise=2.0, samples=60):
    """Shots of the two states, of which some began opposite to their label."""
    label = np.arange(shots) % 2
    first = label ^ (rng.random(shots) < wrong)
    # Half a sample passes before the first level counts.
    first &= rng.random(shots) < np.exp(-0.5 / t1)
    z = levels(rng, t1, 0, samples, shots, first)
    return {"uz": 10 + 3 * (z + rng.normal(0, noise, z.shape)), "dt": 1, "state": label}


def counts(rng, t1, hot, dark, bright, samples):
    return rng.poisson(np.where(levels(rng, t1, hot, samples) > 0, bright, dark))
