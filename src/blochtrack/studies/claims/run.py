"""Running one experiment. Its part has one row, with a list of numbers for each finding."""

from typing import Any

import numpy as np

from blochtrack.studies.claims.dynamics import ensemble, purity
from blochtrack.studies.claims.equations import equations
from blochtrack.studies.claims.lab import Lab
from blochtrack.studies.claims.monitoring import algorithms, signals, windows
from blochtrack.studies.parts import Part

_EXPERIMENTS = {f.__name__: f for f in (ensemble, equations, purity, windows, algorithms, signals)}


def run(spec: dict[str, Any]) -> Part:
    lab = Lab(spec["experiment"], spec["seed"], spec["target_stderr"])
    _EXPERIMENTS[lab.name](lab)
    return {name: np.array(value, float).reshape(1, -1) for name, value in lab.found.items()}
