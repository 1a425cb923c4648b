"""The simulation and the exact values are independent, so each tests the other."""

from dataclasses import replace

import numpy as np

import blochtrack as bt
from blochtrack.qubit.theory.profiles import SHAPES
from blochtrack.sweep.sampling.moments import Moments
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint, measure
from blochtrack.sweep.sampling.task import Task
from tests.common.helpers import random_setup


def test_on_random_setups_the_simulated_values_scatter_about_the_exact_ones():
    pulls = []
    for seed in range(60):
        rng, setup = np.random.default_rng(seed), random_setup(seed, 1 + seed % 3)
        emitting = [bt.Fluorescence((1, rng.normal(), 0), 0.5)] * (seed % 4 == 0)
        setup = replace(setup, detectors=[*setup.detectors, *emitting], excited_population=0.2)
        delays = rng.choice([0, 0.2]), rng.choice([0, 0.1])
        point = WindowPoint(rng.choice(list(SHAPES)).item(), rng.uniform(0.1, 1.5), *delays)
        if seed % 5 < 2:
            point = BinPoint(("direction", "kalman")[seed % 5], rng.uniform(0.05, 0.8), *delays)
        part = measure(task := Task(setup, seed=seed, target_stderr=1e-3), [point])
        found = Moments(part["trajectories"], part["fidelity"], part["fidelity_squares"])
        pulls.append((found.mean - point.exact(task)) / found.stderr)
    assert abs(np.mean(pulls)) < 4 / np.sqrt(60)
    assert abs(np.sqrt(np.mean(np.square(pulls))) - 1) < 3.5 / np.sqrt(120)
