"""The paper's Eqs. 4 to 6, each integrated directly with NumPy, apart from the kernel."""

import math

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.sweep.kinds.claims.lab import Lab, difference, mean, purities

ETA, START, TIME, STEPS = 0.5, 0.5, 0.15, 200


def _backaction(r: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """u (1 - r²) - r × (r × u), for vectors along the first axis."""
    return np.asarray(signal - r * (r * signal).sum(axis=0))


def _stratonovich(r: np.ndarray, noise: np.ndarray, dt: float) -> np.ndarray:
    """Heun's rule, which converges to the Stratonovich solution."""
    signal, damping = r * dt + noise, (1 / ETA - 1) * dt
    first = _backaction(r, signal) - damping * r
    return np.asarray(r + (first + _backaction(r + first, signal) - damping * (r + first)) / 2)


def _ito(r: np.ndarray, noise: np.ndarray, dt: float) -> np.ndarray:
    return np.asarray(r - r * dt / ETA + _backaction(r, noise))


def _radial(r: np.ndarray, noise: np.ndarray, dt: float) -> np.ndarray:
    """The singular drift 1/r is taken implicitly, which keeps r positive."""
    rest = r - r * dt / ETA + (1 - r * r) * noise
    return np.asarray((rest + np.sqrt(rest * rest + 4 * dt)) / 2)


def equations(lab: Lab) -> None:
    """These rules have order 1, so the shots are capped where their bias would begin to show."""
    shots, dt = min(lab.shots, 40_000), TIME / STEPS
    run = lab.simulate(Setup.isotropic(ETA), TIME, 0.005, initial=(0, 0, START))
    kernel = lab.found["kernel"] = mean(purities(run.states[:, -1]))
    generator = np.random.default_rng(lab.next_seed())
    for name, rule, rows in ("eq4", _stratonovich, 3), ("eq5", _ito, 3), ("eq6", _radial, 1):
        ends = []
        for _ in range(shots // 2000):
            r = np.zeros((rows, 2000))
            r[-1] = START
            for _ in range(STEPS):
                r = rule(r, math.sqrt(dt) * generator.standard_normal(r.shape), dt)
            ends.append(purities(r.T))
        lab.found[name] = difference(mean(np.concatenate(ends)), kernel)
