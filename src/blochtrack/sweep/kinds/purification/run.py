"""Simulating the purity of fresh trajectories, until its mean is known well at every time."""

import math
from itertools import count

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import is_isotropic
from blochtrack.qubit.simulation.batch import buffers, new_batch
from blochtrack.qubit.simulation.lattice import LatticeBatch, can_serve
from blochtrack.qubit.simulation.splitting import mean_maps, split
from blochtrack.qubit.simulation.time_grid import TimeGrid
from blochtrack.sweep.jobs.costs import has_control
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.kinds.purification.plan import Curve
from blochtrack.sweep.sampling.moments import Moments
from blochtrack.sweep.sampling.steps import (
    fewest_trajectories,
    steps_per_interval,
    suits_single_precision,
)
from blochtrack.sweep.sampling.task import PointsSpec, Task, stops

EDGES = np.arange(51) / 50  # of the histogram of P
_BATCHES_PER_CHECK, _PILOT_BATCHES = 16, 8
_GAUSSIAN_STEPS = 16  # come first, and smooth the cheaper step's lattice out of the histogram


def _slopes(purity: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Regress P and r on the control variate, at each time where it explains a third or more.

    Both are [time, shot], from a pilot run, so the control variate adds no bias.
    """
    values = np.stack([purity, np.sqrt(purity)], axis=1)
    values = values - values.mean(axis=2, keepdims=True)
    control = control - control.mean(axis=1, keepdims=True)
    covariance = np.einsum("tvl,tl->tv", values, control)
    variance = (control**2).sum(axis=1, keepdims=True) + 1e-20
    is_useful = 3 * covariance**2 > variance * (values**2).sum(axis=2)
    return np.ascontiguousarray(np.where(is_useful, covariance / variance, 0.0))


def run(spec: PointsSpec[Curve]) -> Part:
    task = spec.task
    t_max, t_points = spec.points[0].t_max, spec.points[0].t_points
    times = np.array([float(f"{t:.15g}") for t in np.linspace(0, t_max, t_points)])
    steps = steps_per_interval(task, t_max / (t_points - 1))
    dt = t_max / (t_points - 1) / steps
    grid = TimeGrid(task.setup, dt, steps * (t_points - 1))
    stream = task.stream(dt)
    states, record = buffers(t_points, len(task.setup.detectors))
    states[0] = np.reshape(task.initial, (3, 1))
    control = kernels.zeros(t_points, kernels.LANES)
    slopes = np.zeros((t_points, 2))
    is_controlled = has_control(task.setup)
    batch = new_batch(grid.splitting, task.initial, stream)
    fewest = fewest_trajectories(task, t_max)
    cut = -(-_GAUSSIAN_STEPS // steps) if can_serve(task.setup, dt) else t_points
    stretches = [(batch, slice(0, cut + 1))]
    if cut < t_points - 1:
        stretches.append((LatticeBatch(batch, suits_single_precision(task, dt)), slice(cut, None)))
    forward = [
        mean_maps(split(task.setup, dt), steps, stepper.outcome_means)[0]
        for stepper, _ in stretches
    ]
    fading = float(np.linalg.norm(forward[0][:3, :3], 2) ** 2)

    def simulate() -> None:
        batch.restart()
        for (stepper, span), mean in zip(stretches, forward, strict=True):
            grid.advance(stepper, span.start * steps, states[span][1:], record[span][1:], steps)
            if is_controlled:
                kernels.scores.surprises(states[span], mean, fading, control[span])

    if is_controlled:
        pilot = []
        for _ in range(_PILOT_BATCHES):
            simulate()
            pilot.append((np.einsum("txl,txl->tl", states, states), control.copy()))
        slopes = _slopes(*np.concatenate(pilot, axis=2))
    sums = kernels.zeros(t_points, 2, 2, kernels.LANES)
    histogram = np.zeros((t_points, len(EDGES) - 1), np.int64)
    places = kernels.empty(kernels.LANES)
    errors = []
    for number in count(1):
        simulate()
        kernels.scores.purity(states, control, slopes, number, sums, histogram, places)
        if number % _BATCHES_PER_CHECK == 0 and number * kernels.LANES >= fewest:
            moments = Moments.of_groups(number, sums[:, :, 0], sums[:, :, 1])
            errors.append(moments.stderr.max())
            if errors[-1] <= task.shard_target:
                break
    part = {"t": times, "dt": np.full(t_points, dt), "trajectories": moments.trajectories[:, 0]}
    for i, name in enumerate(("purity", "length")):
        part |= {name: moments.mean[:, i], f"{name}_squares": moments.squares[:, i]}
    part |= {name: np.full(t_points, value) for name, value in stops(errors).items()}
    return part | {"histogram": histogram} | _exact(task, times, histogram[0] / histogram[0].sum())


def _exact(task: Task, times: np.ndarray, at_start: np.ndarray) -> Part:
    names = "purity_exact", "length_exact", "purity_naive"
    part = {name: np.full(len(times), np.nan) for name in names}
    part["probability_exact"] = np.full((len(times), len(at_start)), np.nan)
    if is_isotropic(task.setup) and task.shard == 0:
        from blochtrack.qubit.theory import purity

        eta = task.setup.detectors[0].eta
        start = math.hypot(*task.initial)
        exact = purity.fokker_planck(eta, start, times[1:] / task.setup.tau_meas[0], EDGES)
        part["purity_exact"] = np.append(start**2, exact.purity)
        part["length_exact"] = np.append(start, exact.length)
        part["purity_naive"] = purity.naive_purity(eta, start, times / task.setup.tau_meas[0])
        part["probability_exact"] = np.vstack([at_start, exact.probability])
    return part
