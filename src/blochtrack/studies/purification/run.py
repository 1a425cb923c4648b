"""Simulating the purity of fresh trajectories, until its mean is known well at every time."""

import math
from itertools import count

import numpy as np

from blochtrack import kernels
from blochtrack.model import is_isotropic
from blochtrack.simulation.batch import Batch, buffers
from blochtrack.simulation.course import Course
from blochtrack.studies.jobs import Part
from blochtrack.studies.moments import Moments
from blochtrack.studies.purification.spec import Curve
from blochtrack.studies.steps import steps_per_interval
from blochtrack.studies.task import PointsSpec, Task

EDGES = np.arange(51) / 50  # of the histogram of P
_BATCHES_PER_LOOK = 16


def run(spec: PointsSpec[Curve]) -> Part:
    task, t_max, t_points = spec.task, spec.points[0].t_max, spec.points[0].t_points
    times = np.array([float(f"{t:.15g}") for t in np.linspace(0, t_max, t_points)])
    steps = steps_per_interval(task, t_max / (t_points - 1))
    dt = t_max / (t_points - 1) / steps
    course, stream = Course(task.setup, dt, steps * (t_points - 1)), task.stream(dt)
    states, record = buffers(t_points, len(task.setup.detectors))
    states[0] = np.reshape(task.initial, (3, 1))
    sums = kernels.zeros(t_points, 2, 2, kernels.LANES)
    histogram = np.zeros((t_points, len(EDGES) - 1), np.int64)
    for number in count(1):
        batch = Batch(course.splitting, task.initial, (*stream, number))
        course.advance(batch, 0, states[1:], record[1:], steps)
        kernels.scores.purity(states, number, sums, histogram)
        if number % _BATCHES_PER_LOOK == 0:
            moments = Moments.of_groups(number, sums[:, :, 0], sums[:, :, 1])
            if moments.stderr.max() <= task.own_target:
                break
    part = {"t": times, "dt": np.full(t_points, dt), "trajectories": moments.trajectories[:, 0]}
    for i, name in enumerate(("purity", "length")):
        part |= {name: moments.mean[:, i], f"{name}_squares": moments.squares[:, i]}
    return part | {"histogram": histogram} | _exact(task, times, histogram[0] / histogram[0].sum())


def _exact(task: Task, times: np.ndarray, at_start: np.ndarray) -> Part:
    part = {name: np.full(len(times), np.nan) for name in ("purity_exact", "length_exact")}
    part["purity_naive"] = np.full(len(times), np.nan)
    part["probability_exact"] = np.full((len(times), len(at_start)), np.nan)
    if is_isotropic(task.setup) and task.shard == 0:
        from blochtrack.theory import purity

        eta, start = task.setup.detectors[0].eta, math.hypot(*task.initial)
        exact = purity.fokker_planck(eta, start, times[1:] / task.setup.tau_meas[0], EDGES)
        part["purity_exact"] = np.append(start**2, exact.purity)
        part["length_exact"] = np.append(start, exact.length)
        part["purity_naive"] = purity.naive_purity(eta, start, times / task.setup.tau_meas[0])
        part["probability_exact"] = np.vstack([at_start, exact.probability])
    return part
