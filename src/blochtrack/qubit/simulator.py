"""Trajectories and their records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.batch import LoopBatch, wide_batch
from blochtrack.qubit.feedback.controller import Feedback, law_for
from blochtrack.qubit.feedback.loop import (
    Loop,
    axes_of,
    batch_lanes,
    check_memory,
    command_rows,
    on_steps,
    whole_steps,
)
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.batch import Batch, NoisyBatch, in_lanes
from blochtrack.qubit.simulation.time_grid import MOST_STEPS, TimeGrid
from blochtrack.qubit.simulation.trajectories import Trajectories, by_axis, by_name
from blochtrack.support import checks, parallel, wording
from blochtrack.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MAX_STEPS = 1e13  # over all shots: half a day on one core
_BLOCK_SAMPLES = 256


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """The result of `simulate`.

    Attributes:
        times: (n + 1,)
        states: (shots, n + 1, 3), the Bloch vectors at `times`.
        record: (shots, n, detectors), the mean signal between saved times.
        drive: (shots, n, 3), the mean Ω that the feedback applied between saved times, or None.
        axes: (shots, n, detectors, 3), each detector's mean axis between saved times, or None
            unless your own law has turned them.
        noise: for each noisy name, its path (shots, n + 1) at `times`. With leakage, "leakage" is 1
            while a qubit has leaked, and else 0.
    """

    times: np.ndarray
    states: np.ndarray
    record: np.ndarray
    _batches: Sequence[Batch] = ()
    _seed: int | None = None
    drive: np.ndarray | None = None
    _last_states: np.ndarray | None = None  # as the batches hold them, to tell an edit of `states`
    noise: dict[str, np.ndarray] = field(default_factory=dict)
    axes: np.ndarray | None = None

    def __repr__(self) -> str:
        shots, samples, detectors = self.record.shape
        return (
            f"Simulation({shots} shots, {samples} samples of {detectors} detectors, "
            f"t = {self.times[0]:g} to {self.times[-1]:g})"
        )

    def _edited_shots(self) -> np.ndarray:
        """Tell for each shot whether its last state is no longer the simulated one."""
        last = self.states[:, -1]
        if self._last_states is None or len(self._last_states) < len(last):
            return np.ones(len(last), bool)
        return np.asarray((last != self._last_states[: len(last)]).any(axis=1))

    def _trajectories(self) -> Trajectories:
        shots, samples, _ = self.record.shape
        each_shot = np.arange(shots), np.zeros(shots), self.times, np.full(shots, samples)
        return Trajectories(*each_shot, by_axis(self.states) | by_name(self.noise))

    def to_pandas(self) -> "pd.DataFrame":
        """The states as a table with the columns shot, t, x, y and z."""
        return self._trajectories().to_pandas()

    def to_xarray(self) -> "xr.Dataset":
        """The states as a Dataset of x, y and z over shot and t."""
        return self._trajectories().to_xarray()


def simulate(
    setup: Setup,
    t_max: float,
    dt: float,
    *,
    shots: int | None = None,
    seed: int | None = None,
    initial: Sequence[float] | np.ndarray | Simulation = (0, 0, 0),
    save_every: int = 1,
    threads: int | None = None,
    feedback: Feedback | None = None,
) -> Simulation:
    """Run trajectories. `api.simulating` describes the arguments."""
    t_max, dt = checks.positive("t_max", t_max), checks.positive("dt", dt)
    earlier = initial if isinstance(initial, Simulation) else None
    shots = checks.whole(
        "shots", (len(earlier.states) if earlier else 1) if shots is None else shots
    )
    every = checks.whole("save_every", save_every)
    threads = parallel.count_threads(threads)
    if earlier and shots != len(earlier.states):
        raise InputError(
            f"initial is a run of {len(earlier.states)} shots, not {shots}. Leave shots out."
        )
    if isinstance(initial, np.ndarray) and initial.shape[1:] == (3,) and len(initial) != shots:
        raise InputError(
            f"initial has the first states of {wording.counted(len(initial), 'shot')}, but shots "
            f"is {shots}. Give shots={len(initial)}."
        )
    seed = earlier._seed if earlier and seed is None else seed
    seed = checks.whole("seed", np.random.SeedSequence().entropy if seed is None else seed, 0)

    loop = None if feedback is None else _make_loop(setup, feedback, dt)
    ratio = whole_steps("t_max", t_max, dt) if loop else t_max / dt
    full_steps = math.floor(ratio * (1 + 1e-12))
    rest = t_max - full_steps * dt if ratio - full_steps > 1e-12 * ratio else 0.0
    samples = -(-(full_steps + (rest > 0)) // every)
    channels = len(setup.detectors) + (3 if loop else 0)  # the drive is saved beside the signals
    turned = command_rows(setup, loop.feedback) - 3 if loop else 0
    rows_of_state = 3 + len(setup.path_names)  # the noise is saved beside the states
    checks.fits_in_memory(
        f"The output of {shots} shots with {samples + 1:.6g} saved times",
        8.0 * (samples + 1) * (shots * (rows_of_state + channels + turned) + 1),
        "Raise save_every, or lower shots or t_max.",
    )
    if (steps := ratio * max(shots, kernels.WIDTH)) > MAX_STEPS:
        raise InputError(
            f"{shots} shots of t_max / dt = {ratio:.3g} steps cost as much as "
            f"{wording.past(steps, 'steps', MAX_STEPS)}. Raise dt, or lower shots or t_max."
        )

    start = checks.bloch_vectors("initial", earlier.states[:, -1] if earlier else initial, shots)
    is_edited = earlier._edited_shots() if earlier else np.zeros(shots, bool)
    origin = float(earlier.times[-1]) if earlier else 0.0
    times = origin + np.append(np.arange(samples) * float(every) * dt, t_max)
    states = np.empty((shots, samples + 1, rows_of_state))
    record = np.empty((shots, samples, channels))
    changes = np.zeros((shots, samples, turned))  # of the axes; it takes no memory until written
    grid = TimeGrid(setup, dt, full_steps, origin, rest)
    width = batch_lanes(setup, loop.feedback) if loop else kernels.LANES
    if earlier and earlier._batches:
        width = earlier._batches[0].generator.shape[1]

    def run(first: int) -> Batch:
        rows = slice(first, first + width)
        before = earlier._batches[first // width] if earlier and earlier._batches else None
        before = before if before and before.suits(grid.splitting) else None
        if before and earlier and seed == earlier._seed:
            batch = before.continued(grid.splitting)
        else:
            firsts = range(first, min(first + width, shots), kernels.LANES)
            keys = [(seed, shot, origin) if earlier else (seed, shot) for shot in firsts]
            batch = wide_batch(grid.splitting, in_lanes(start[rows]), keys, origin)
            if before:
                batch.take_over(before)
        batch = LoopBatch(batch, loop, origin, before, len(start[rows])) if loop else batch
        if before and len(lanes := np.flatnonzero(is_edited[rows])):
            batch.set_qubits(lanes, start[rows][lanes].T)
        states[rows, 0, :3] = start[rows]
        if isinstance(batch, NoisyBatch | LoopBatch):
            states[rows, 0, 3:] = batch.paths.present(setup).T[: len(start[rows])]
        _fill(grid, batch, every, states[rows, 1:], record[rows], changes[rows])
        return batch

    batches = parallel.each(run, range(0, shots, width), threads)
    signals = record[..., : len(setup.detectors)]
    drive = record[..., -3:] if loop else None
    axes = None
    if any(map(_has_turned, batches)):
        axes = changes.reshape(shots, samples, -1, 3)
        axes += axes_of(setup)
    noise = {name: states[..., row] for row, name in enumerate(setup.path_names, 3)}
    states = states[..., :3]
    last = states[:, -1].copy()
    return Simulation(times, states, signals, batches, seed, drive, last, noise, axes)


def _has_turned(batch: Batch) -> bool:
    return isinstance(batch, LoopBatch) and batch.has_turned


def _make_loop(setup: Setup, feedback: object, dt: float) -> Loop:
    if not isinstance(feedback, Feedback):
        raise InputError(
            f"feedback must be a Feedback, such as Feedback('z', 'direct', 1), not {feedback!r}."
        )
    law_for(setup, feedback)
    timing = on_steps(feedback, dt)
    check_memory(setup, feedback, timing)
    return Loop(setup, feedback, timing)


def _fill(
    grid: TimeGrid,
    batch: Batch,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
    changes: np.ndarray,
) -> None:
    """Advance by `every` steps for each sample of the three arrays [shot, sample, component]."""
    _, samples, channels = record.shape
    lanes = batch.generator.shape[1]
    most = _BLOCK_SAMPLES * kernels.LANES // max(lanes, kernels.LANES)
    size = max(min(most, MOST_STEPS // every, samples), 1)
    state_block = kernels.empty(size, states.shape[2], lanes)
    record_block = kernels.empty(size, channels + changes.shape[2], lanes)
    for first in range(0, samples, size):
        n = min(size, samples - first)
        grid.advance(batch, first * every, state_block[:n], record_block[:n], every)
        kernels.shots.to_shots(state_block, states[:, first : first + n])
        kernels.shots.to_shots(record_block, record[:, first : first + n])
        if _has_turned(batch):
            kernels.shots.to_shots(record_block[:, channels:].copy(), changes[:, first : first + n])
