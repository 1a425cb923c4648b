"""Experiments on the state alone: its mean, its diffusion, its purity, and Eqs. 4 to 6."""

import itertools
import math

import numpy as np

from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.theory import purity as theory
from blochtrack.qubit.theory.purity import cosine_probability
from blochtrack.sweep.kinds.claims.lab import (
    Lab,
    Value,
    chi_squared,
    decay_rate,
    difference,
    mean,
    purities,
    ratio,
)

SPHERE_TIMES = 0.1, 0.3, 1.0
COSINES = np.linspace(-1, 1, 41)
PURITIES = np.linspace(0, 1, 51)
ETA, START, TIME, STEPS = 0.5, 0.5, 0.15, 200


def ensemble(lab: Lab) -> None:
    lossy = Setup.isotropic(0.5)
    rates = []
    for axis in np.array([0, 0, 1]), np.ones(3) / math.sqrt(3):
        end = lab.simulate(lossy, 0.5, 0.005, initial=axis).states[:, -1]
        rates.append(decay_rate(mean((end * axis).sum(axis=1)), 0.5))
    lab.results["decay"] = rates[0]
    lab.results["decay_anisotropy"] = difference(*rates)
    end = lab.simulate(lossy, 1, 0.01).states[:, -1]
    lab.results["fourth_moment"] = mean((end**4).sum(axis=1) / purities(end) ** 2)

    states = lab.simulate(Setup.isotropic(1), 1, 0.0025, initial=(0, 0, 1), save_every=40).states
    lab.results["impurity"] = np.abs(purities(states) - 1).max(), 0
    cosines = states[:, [round(10 * t) for t in SPHERE_TIMES], 2].T
    exact = [cosine_probability(2 * t, COSINES) for t in SPHERE_TIMES]
    lab.results["variance_rate"] = 2 * np.array(decay_rate(mean(cosines[1]), SPHERE_TIMES[1]))
    lab.results["legendre"] = chi_squared(cosines[1], COSINES, exact[1])
    lab.results["sphere"] = [np.histogram(c.clip(-1, 1), COSINES)[0] / len(c) for c in cosines]
    lab.results["sphere_exact"] = exact


def _purification_rate(lab: Lab, setup: Setup, start: np.ndarray) -> Value:
    """⟨dP⟩/dt in one short step. The term linear in the noise has mean 0, and is taken out."""
    dt = 1e-5
    run = lab.simulate(setup, dt, dt, initial=start)
    signal = np.array([detector.axis for detector in setup.detectors]) @ start
    noise = (run.record[:, 0] - signal) / setup.tau_meas
    linear = 2 * (1 - start @ start) * (noise * signal).sum(axis=1)
    return mean((purities(run.states[:, 1]) - start @ start) / dt - linear)


def _equation_7(eta: float) -> np.ndarray:
    """The probability of each bin, from the formula as the paper prints it."""
    from scipy.integrate import quad  # slow to import, and only one experiment needs it

    def density(p: float) -> float:
        return math.sqrt(p) / (1 - p) ** 3 * math.exp(-p * (1 - eta) / ((1 - p) * eta))

    weights = np.array([quad(density, a, b)[0] for a, b in itertools.pairwise(PURITIES)])
    return np.asarray(weights / weights.sum())


def purity(lab: Lab) -> None:
    lossy = Setup.isotropic(0.5)
    states = lab.simulate(lossy, 4, 0.01, save_every=50).states
    early, late = purities(states[:, 1]), purities(states[:, -1])
    solved = theory.fokker_planck(0.5, 0, np.array([0.5, 10]), PURITIES).probability
    lab.results["fokker_planck"] = chi_squared(early, PURITIES, solved[0])
    lab.results["stationary"] = chi_squared(late, PURITIES, _equation_7(0.5))
    lab.results["limit"] = np.abs(solved[1] - _equation_7(0.5)).sum() / 2, 0
    lab.results["stationary_purity"] = mean(late)

    start = np.array([0.2, 0.4, 0.4])  # P = 0.36
    lab.results["rate"] = _purification_rate(lab, lossy, start)
    cosines, weights = np.polynomial.legendre.leggauss(3)
    tilted = [0.6 * np.array([math.sqrt(1 - c * c), 0, c]) for c in cosines]
    singles = np.array([_purification_rate(lab, Setup([Detector("z")]), r) for r in tilted])
    single = weights @ singles[:, 0] / 2, float(np.linalg.norm(weights * singles[:, 1])) / 2
    lab.results["speed_up"] = ratio(_purification_rate(lab, Setup.isotropic(1), start), single)


def _backaction(r: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """u (1 - r²) - r × (r × u), for vectors along the first axis."""
    return np.asarray(signal - r * (r * signal).sum(axis=0))


def _stratonovich(r: np.ndarray, noise: np.ndarray, dt: float) -> np.ndarray:
    """Heun's rule, which converges to the Stratonovich solution."""
    signal = r * dt + noise
    damping = (1 / ETA - 1) * dt
    first = _backaction(r, signal) - damping * r
    return np.asarray(r + (first + _backaction(r + first, signal) - damping * (r + first)) / 2)


def _ito(r: np.ndarray, noise: np.ndarray, dt: float) -> np.ndarray:
    return np.asarray(r - r * dt / ETA + _backaction(r, noise))


def _radial(r: np.ndarray, noise: np.ndarray, dt: float) -> np.ndarray:
    """The singular drift 1/r is taken implicitly, which keeps r positive."""
    rest = r - r * dt / ETA + (1 - r * r) * noise
    return np.asarray((rest + np.sqrt(rest * rest + 4 * dt)) / 2)


def equations(lab: Lab) -> None:
    """Integrate Eqs. 4 to 6 directly with NumPy, and compare them with the kernel.

    These rules have order 1, so the shots are capped where their bias would begin to show.
    """
    shots = min(lab.shots, 40_000)
    dt = TIME / STEPS
    run = lab.simulate(Setup.isotropic(ETA), TIME, 0.005, initial=(0, 0, START))
    kernel = lab.results["kernel"] = mean(purities(run.states[:, -1]))
    generator = np.random.default_rng(lab.next_seed())
    for name, rule, rows in ("eq4", _stratonovich, 3), ("eq5", _ito, 3), ("eq6", _radial, 1):
        ends = []
        for _ in range(shots // 2000):
            r = np.zeros((rows, 2000))
            r[-1] = START
            for _ in range(STEPS):
                r = rule(r, math.sqrt(dt) * generator.standard_normal(r.shape), dt)
            ends.append(purities(r.T))
        lab.results[name] = difference(mean(np.concatenate(ends)), kernel)
