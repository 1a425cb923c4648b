"""Running one experiment. Its part has one row, with a list of numbers for each finding."""

import numpy as np

from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.kinds.claims.dynamics import ensemble, equations, purity
from blochtrack.sweep.kinds.claims.lab import Lab
from blochtrack.sweep.kinds.claims.monitoring import algorithms, signals, windows
from blochtrack.sweep.kinds.claims.plan import Experiment

_EXPERIMENTS = {f.__name__: f for f in (ensemble, equations, purity, windows, algorithms, signals)}


def run(spec: Experiment) -> Part:
    lab = Lab(spec.name, spec.seed, spec.target_stderr)
    _EXPERIMENTS[lab.name](lab)
    return {name: np.array(value, float).reshape(1, -1) for name, value in lab.results.items()}
