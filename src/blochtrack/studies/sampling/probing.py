"""Finding out how a user's estimator behaves, on a few shots that no result is taken from."""

import math
import time
from typing import Any

import numpy as np

from blochtrack.errors import InputError
from blochtrack.estimators.base import signal_weights
from blochtrack.estimators.own import FADED, Own, directions
from blochtrack.kernels import LANES
from blochtrack.model import Setup
from blochtrack.simulator import simulate
from blochtrack.studies.sampling import steps
from blochtrack.studies.sampling.task import Task
from blochtrack.user_code import Traits, UserFunction

_SHOTS, _SHORTEST, _LONGEST = 16, 256, 2**17  # the last two count bins
_SIXTH_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1])
# Times the roughness of `direction`. Up to here no bias showed at an error of 1e-4, while a
# threshold is 60 times as rough and had a bias of 5e-3.
_ROUGHEST = 2.5


def record_of(
    task: Task, width: float, samples: int = _SHORTEST, shots: int = _SHOTS
) -> np.ndarray:
    each = steps.LEAST_STEPS_PER_BIN
    options: dict[str, Any] = {"shots": shots, "seed": 0, "threads": 1, "save_every": each}
    run = simulate(task.setup, samples * width, width / each, initial=task.initial, **options)
    return run.record[:, :samples]


def _memory(task: Task, own: Own) -> tuple[float, float]:
    """Find the time after which the estimate has forgotten its past, and its usual length.

    It compares the estimates after a stretch of the record with those after nearly no signal.
    """
    samples = _SHORTEST
    while True:
        u = record_of(task, own.dt, 2 * samples)
        fresh = u.copy()
        fresh[:, :samples] = 1e-3 * u[::-1, :samples]
        usual, other = (own.estimates(x)[:, samples:] for x in (u, fresh))
        apart = np.linalg.norm(directions(usual) - directions(other), axis=2).mean(axis=0)
        lasting = np.flatnonzero(apart > FADED).max(initial=-1) + 1
        size = float(np.abs(usual[:, samples // 2 :]).mean())
        if size and lasting <= samples // 2:
            return float(lasting * own.dt), size
        if samples >= _LONGEST and not size:
            raise InputError(f"{own.function} gives only zeros, which have no direction to score.")
        if samples >= _LONGEST:
            raise InputError(
                f"{own.function} still remembers its start after {_LONGEST // 2} bins of "
                f"{own.dt:g}, so it has no stationary fidelity here. Let it forget, widen delta_t, "
                "or score it on whole shots in a record study."
            )
        samples = min(4 * samples, _LONGEST)


def _is_smooth(task: Task, own: Own, lattice_steps: int) -> bool:
    """Whether the cheaper step's lattice harms it about as little as it does `direction`.

    A threshold or a coarse ADC would alias with that lattice. So the record is moved by half its
    spacing at a time, and the directions' sixth differences are compared.
    """
    u = record_of(task, own.dt, _SHORTEST // 2, LANES)
    spacing = np.sqrt(3 * np.array(task.setup.tau_meas) / own.dt / lattice_steps)
    move = np.random.default_rng(0).choice([-0.5, 0.5], u.shape) * spacing
    records = [u + n * move for n in range(-3, 4)]
    plain = [directions(x @ signal_weights(task.setup)) for x in records]
    found = [directions(own.estimates(x)) for x in records]
    theirs, ours = (np.abs(np.tensordot(_SIXTH_DIFFERENCE, x, 1)).mean() for x in (found, plain))
    return bool(theirs <= _ROUGHEST * ours)


def nanoseconds(task: Task, own: Own) -> float:
    """Time it for each sample of each shot. Earlier calls have compiled what it needs."""
    u = record_of(task, own.dt, _SHORTEST, LANES)
    start = time.perf_counter()
    own.estimates(u)
    return (time.perf_counter() - start) * 1e9 / math.prod(u.shape[:2])


def traits_of(task: Task, own: Own) -> Traits:
    """Find all that a point's value depends on. What cannot be scored is refused."""
    own.check_causality(record_of(task, own.dt))
    memory, size = _memory(task, own)
    if memory > _SHORTEST * own.dt / 4:  # it may not have started within the first check
        own.check_causality(record_of(task, own.dt, 4 * round(memory / own.dt), 4))
    lattice_steps = steps.lattice_steps_per_bin(task, own.dt)
    is_smooth = bool(lattice_steps) and _is_smooth(task, own, lattice_steps)
    return own.function.traits._replace(memory=memory, scale=size, is_smooth=is_smooth)


def probe_window(function: UserFunction) -> list[np.ndarray]:
    return [function.real_array(function(age=np.geomspace(1e-3, 1e3, 500)), "the weights")]


def probe_estimator(function: UserFunction, setup: Setup, width: float) -> list[np.ndarray]:
    """Give its estimates for a little noise of the record's size."""
    noise = np.random.default_rng(0).normal(size=(4, _SHORTEST // 2, len(setup.detectors)))
    u = noise * np.sqrt(1 + np.array(setup.tau_meas) / width)
    return [Own(function, setup, width).estimates(u)]
