"""Simulating a block of windows."""

import math

import numpy as np

from blochtrack.model import is_isotropic
from blochtrack.studies.jobs.job import Part
from blochtrack.studies.sampling.points import WindowPoint, measure
from blochtrack.studies.sampling.task import PointsSpec, Task
from blochtrack.theory.windows import isotropic_fidelity


def run(spec: PointsSpec[WindowPoint]) -> Part:
    exact = np.array([_exact(spec.task, point) for point in spec.points])
    return measure(spec.task, spec.points) | {"fidelity_exact": exact}


def _exact(task: Task, point: WindowPoint) -> float:
    if not is_isotropic(task.setup):
        return math.nan
    eta, tau_meas = task.setup.detectors[0].eta, task.setup.tau_meas[0]
    fading = math.exp(-point.latency / (eta * tau_meas))
    tau, response = point.tau / tau_meas, point.response_time / tau_meas
    return fading * isotropic_fidelity(point.window, tau, eta, response)
