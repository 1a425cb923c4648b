"""Simulating a block of windows."""

import math

import numpy as np

from blochtrack.model import is_isotropic
from blochtrack.studies.jobs import Part
from blochtrack.studies.probes import WindowPoint, measure
from blochtrack.studies.task import PointsSpec, Task
from blochtrack.theory.windows import window_fidelity


def run(spec: PointsSpec[WindowPoint]) -> Part:
    exact = np.array([_exact(spec.task, point) for point in spec.points])
    return measure(spec.task, spec.points) | {"fidelity_exact": exact}


def _exact(task: Task, point: WindowPoint) -> float:
    if not is_isotropic(task.setup):
        return math.nan
    detector = task.setup.detectors[0]
    return float(window_fidelity(point.window, point.tau, detector.eta, tau_meas=detector.tau_meas))
