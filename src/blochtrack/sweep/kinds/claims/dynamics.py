"""Experiments on the state alone: its mean, its diffusion and its purity."""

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


def ensemble(lab: Lab) -> None:
    found, lossy = lab.found, Setup.isotropic(0.5)
    rates = []
    for axis in np.array([0, 0, 1]), np.ones(3) / math.sqrt(3):
        end = lab.simulate(lossy, 0.5, 0.005, initial=axis).states[:, -1]
        rates.append(decay_rate(mean((end * axis).sum(axis=1)), 0.5))
    found["decay"], found["decay_anisotropy"] = rates[0], difference(*rates)
    end = lab.simulate(lossy, 1, 0.01).states[:, -1]
    found["fourth_moment"] = mean((end**4).sum(axis=1) / purities(end) ** 2)

    states = lab.simulate(Setup.isotropic(1), 1, 0.0025, initial=(0, 0, 1), save_every=40).states
    found["impurity"] = np.abs(purities(states) - 1).max(), 0
    cosines = states[:, [round(10 * t) for t in SPHERE_TIMES], 2].T
    exact = [cosine_probability(2 * t, COSINES) for t in SPHERE_TIMES]
    found["variance_rate"] = 2 * np.array(decay_rate(mean(cosines[1]), SPHERE_TIMES[1]))
    found["legendre"] = chi_squared(cosines[1], COSINES, exact[1])
    found["sphere"] = [np.histogram(c.clip(-1, 1), COSINES)[0] / len(c) for c in cosines]
    found["sphere_exact"] = exact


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
    found, lossy = lab.found, Setup.isotropic(0.5)
    states = lab.simulate(lossy, 4, 0.01, save_every=50).states
    early, late = purities(states[:, 1]), purities(states[:, -1])
    solved = theory.fokker_planck(0.5, 0, np.array([0.5, 10]), PURITIES).probability
    found["fokker_planck"] = chi_squared(early, PURITIES, solved[0])
    found["stationary"] = chi_squared(late, PURITIES, _equation_7(0.5))
    found["limit"] = np.abs(solved[1] - _equation_7(0.5)).sum() / 2, 0
    found["stationary_purity"] = mean(late)

    start = np.array([0.2, 0.4, 0.4])  # P = 0.36
    found["rate"] = _purification_rate(lab, lossy, start)
    cosines, weights = np.polynomial.legendre.leggauss(3)
    tilted = [0.6 * np.array([math.sqrt(1 - c * c), 0, c]) for c in cosines]
    singles = np.array([_purification_rate(lab, Setup([Detector("z")]), r) for r in tilted])
    single = weights @ singles[:, 0] / 2, float(np.linalg.norm(weights * singles[:, 1])) / 2
    found["speed_up"] = ratio(_purification_rate(lab, Setup.isotropic(1), start), single)
