"""Simulating a batch of shots, and checking that a statistic treats each by itself."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulator import Simulation, simulate
from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.kinds.statistic.spec import Statistic
from blochtrack.sweep.kinds.statistic.values import call_statistic, check_layout
from blochtrack.sweep.sampling.task import Task

_ROUNDING = 1e-5  # of a name's largest value; a function may work in single precision
_REPEATS = 4  # calls that must agree before a value counts as free of random numbers
_stream = lru_cache(maxsize=16)(Task.stream)  # it takes as long as a small batch


def batch_seed(task: Task, dt: float, number: int) -> int:
    return int(digest(*_stream(task, dt), number), 16)


def simulate_batch(
    task: Task, point: Statistic, dt: float, shots: int, number: int, substeps: int = 1
) -> Simulation:
    return simulate(
        task.setup,
        point.t_max,
        dt / substeps,
        shots=shots,
        seed=batch_seed(task, dt, number),
        initial=task.initial,
        save_every=point.save_every * substeps,
        threads=1,
        feedback=point.feedback,
    )


def copy_shots(run: Simulation, shots: slice = slice(None)) -> Simulation:
    return replace(
        run,
        times=run.times.copy(),
        states=run.states[shots].copy(),
        record=run.record[shots].copy(),
        drive=None if run.drive is None else run.drive[shots].copy(),
        axes=None if run.axes is None else run.axes[shots].copy(),
        noise={name: path[shots].copy() for name, path in run.noise.items()},
    )


def halve_samples(run: Simulation) -> Simulation:
    """Keep every other state, and average the record, the drive and the axes to match."""

    def paired(signal: np.ndarray) -> np.ndarray:
        shots, samples, count = signal.shape
        halves = np.tile(np.eye(count) / 2, (2, 1))  # a product is faster than a short sum
        pairs = signal.reshape(shots * samples // 2, 2 * count) @ halves
        return np.asarray(pairs.reshape(shots, samples // 2, count))

    return replace(
        run,
        times=run.times[::2].copy(),
        states=run.states.take(np.arange(0, len(run.times), 2), axis=1),
        record=paired(run.record),
        drive=None if run.drive is None else paired(run.drive),
        axes=None if run.axes is None else (run.axes[:, ::2] + run.axes[:, 1::2]) / 2,
        noise={name: path[:, ::2].copy() for name, path in run.noise.items()},
    )


def check_independence(function: UserFunction, run: Simulation, setup: Setup) -> None:
    """Refuse a function whose value for a shot changes when the batch is halved and reversed.

    A value that also changes from call to call draws fresh random numbers, and may do so.
    """
    half = slice(None, None, -2)

    def call(shots: slice, seed: int) -> np.ndarray:
        # A function that continues the run gets fresh random numbers from that, too.
        some = replace(copy_shots(run, shots), _batches=(), _seed=seed)
        values = call_statistic(function, some, setup, np.random.default_rng(seed))
        check_layout(function, first.layout, values.layout)
        return values.array

    def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        is_close = (np.abs(one - other) <= tolerance) | (np.isnan(one) & np.isnan(other))
        return np.asarray(~is_close.all(axis=0))

    first = call_statistic(function, copy_shots(run), setup, np.random.default_rng(0))
    tolerance = np.empty(first.array.shape[1])
    for span in first.layout.spans().values():
        tolerance[span] = _ROUNDING * np.fmax.reduce(np.abs(first.array[:, span]), None, initial=0)
    halved = call(half, 1)
    is_dependent = differ(first.array[half], halved)
    for seed in range(2, 2 * _REPEATS, 2):
        if not is_dependent.any():
            return
        is_dependent &= ~differ(first.array, call(slice(None), seed))
        is_dependent &= ~differ(halved, call(half, seed + 1))
    if is_dependent.any():
        raise InputError(
            f"{function} gives a shot another '{first.layout.names[is_dependent.argmax()]}' when "
            "the batch is halved and reordered, so its error would be wrong. If it seeds random "
            "numbers, every batch repeats them: give it the argument `rng`, and draw from that. If "
            "it mixes the shots, as a quantile or a variance does, return each shot's own value "
            "and combine them in `reduce`."
        )
