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
from blochtrack.sweep.sampling.steps import steps_per_interval, suits_single_precision
from blochtrack.sweep.sampling.task import PointsSpec, Task, stops

EDGES = np.arange(51) / 50  # of the histogram of P
_BATCHES_PER_LOOK, _PILOT_BATCHES = 16, 8
_GAUSSIAN_STEPS = 16  # come first, and smooth the cheaper step's lattice out of the histogram


def _slopes(purity: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Of P and r on the control, at each time where it explains at least a third of the variance.

    They come from trajectories of their own, so the control adds no bias.
    """
    values = np.stack([purity, np.sqrt(purity)], axis=1)
    values, control = (
        values - values.mean(axis=2, keepdims=True),
        control - control.mean(axis=1, keepdims=True),
    )
    shared, spread = (
        np.einsum("tvl,tl->tv", values, control),
        (control**2).sum(axis=1, keepdims=True) + 1e-20,
    )
    return np.ascontiguousarray(
        shared / spread * (3 * shared**2 > spread * (values**2).sum(axis=2))
    )


def run(spec: PointsSpec[Curve]) -> Part:
    task, t_max, t_points = spec.task, spec.points[0].t_max, spec.points[0].t_points
    times = np.array([float(f"{t:.15g}") for t in np.linspace(0, t_max, t_points)])
    steps = steps_per_interval(task, t_max / (t_points - 1))
    dt = t_max / (t_points - 1) / steps
    grid, stream = TimeGrid(task.setup, dt, steps * (t_points - 1)), task.stream(dt)
    states, record = buffers(t_points, len(task.setup.detectors))
    states[0] = np.reshape(task.initial, (3, 1))
    control, slopes = kernels.zeros(t_points, kernels.LANES), np.zeros((t_points, 2))
    is_controlled, batch = has_control(task.setup), new_batch(grid.splitting, task.initial, stream)
    cut = -(-_GAUSSIAN_STEPS // steps) if can_serve(task.setup, dt) else t_points
    fresh, stretches = batch.state.copy(), [(batch, slice(0, cut + 1))]
    if cut < t_points - 1:
        stretches.append((LatticeBatch(batch, suits_single_precision(task, dt)), slice(cut, None)))
    forward = [
        mean_maps(split(task.setup, dt), steps, stepper.outcome_means)[0]
        for stepper, _ in stretches
    ]
    fading = float(np.linalg.norm(forward[0][:3, :3], 2) ** 2)

    def simulate() -> None:
        batch.state[:] = fresh  # the random streams go on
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
    places, errors = kernels.empty(kernels.LANES), []
    for number in count(1):
        simulate()
        kernels.scores.purity(states, control, slopes, number, sums, histogram, places)
        if number % _BATCHES_PER_LOOK == 0:
            moments = Moments.of_groups(number, sums[:, :, 0], sums[:, :, 1])
            errors.append(moments.stderr.max())
            if errors[-1] <= task.own_target:
                break
    part = {"t": times, "dt": np.full(t_points, dt), "trajectories": moments.trajectories[:, 0]}
    for i, name in enumerate(("purity", "length")):
        part |= {name: moments.mean[:, i], f"{name}_squares": moments.squares[:, i]}
    part |= {name: np.full(t_points, value) for name, value in stops(errors).items()}
    return part | {"histogram": histogram} | _exact(task, times, histogram[0] / histogram[0].sum())


def _exact(task: Task, times: np.ndarray, at_start: np.ndarray) -> Part:
    part = {name: np.full(len(times), np.nan) for name in ("purity_exact", "length_exact")}
    part["purity_naive"] = np.full(len(times), np.nan)
    part["probability_exact"] = np.full((len(times), len(at_start)), np.nan)
    if is_isotropic(task.setup) and task.shard == 0:
        from blochtrack.qubit.theory import purity

        eta, start = task.setup.detectors[0].eta, math.hypot(*task.initial)
        exact = purity.fokker_planck(eta, start, times[1:] / task.setup.tau_meas[0], EDGES)
        part["purity_exact"] = np.append(start**2, exact.purity)
        part["length_exact"] = np.append(start, exact.length)
        part["purity_naive"] = purity.naive_purity(eta, start, times / task.setup.tau_meas[0])
        part["probability_exact"] = np.vstack([at_start, exact.probability])
    return part
