"""Finding out how a user's estimator behaves, on a few shots that no result is taken from."""

import math
import time
from typing import Any

import numpy as np

from blochtrack.qubit.estimators.base import signal_weights
from blochtrack.qubit.estimators.own import FADED, Own, directions, off_zero
from blochtrack.qubit.kernels import LANES
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulator import Simulation, simulate
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.sampling import steps
from blochtrack.sweep.sampling.moments import Moments
from blochtrack.sweep.sampling.task import Task

_SHOTS, _SHORTEST, _LONGEST = 16, 256, 2**17  # the last two count bins
_SIXTH_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1]) / -64  # it keeps what alternates
_MOST_NOISE = 4  # of that measurement, against `direction`; a Bayesian filter has about 3
_SCORED = 2**15  # samples over all shots, on which the lattice's bias is measured


def _simulate(task: Task, width: float, samples: int, shots: int) -> Simulation:
    each = steps.LEAST_STEPS_PER_BIN
    options: dict[str, Any] = {"shots": shots, "seed": 0, "threads": 1, "save_every": each}
    return simulate(task.setup, samples * width, width / each, initial=task.initial, **options)


def record_of(
    task: Task, width: float, samples: int = _SHORTEST, shots: int = _SHOTS
) -> np.ndarray:
    return _simulate(task, width, samples, shots).record[:, :samples]


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(one - other, axis=2).mean(axis=0))


def _lasting_above_scatter(apart: np.ndarray, scatter: np.ndarray) -> int:
    """Count the samples that a random estimator remembers, if two runs of it never meet.

    They have forgotten their starts once they stay as near as the runs of two seeds. The fading
    goes on unseen, at the same rate.
    """
    *_, earlier, later = (part.mean() for part in np.array_split(apart, 4))
    if earlier > 1.2 * later or later > 1.2 * scatter[len(scatter) // 2 :].mean():
        return len(apart)
    seen = np.argmax(apart <= later) + 1
    return math.ceil(seen * math.log(FADED) / math.log(min(later, 0.3)))


def _memory(task: Task, own: Own) -> tuple[float, float]:
    """Find the time after which the estimate has forgotten its past, and its usual length.

    It compares the estimates after a stretch of the record with those after nearly no signal.
    """
    samples = _SHORTEST
    while True:
        u = record_of(task, own.dt, 2 * samples)
        fresh = u.copy()
        fresh[:, :samples] = 1e-3 * u[::-1, :samples]
        usual = own.estimates(u.copy(), rng=np.random.default_rng(0))[:, samples:]
        apart = _distance(directions(usual), own.directions_for(fresh)[:, samples:])
        lasting = np.flatnonzero(apart > FADED).max(initial=-1) + 1
        if lasting > samples // 2 and own.is_random:
            scatter = _distance(directions(usual), own.directions_for(u, 1)[:, samples:])
            lasting = _lasting_above_scatter(apart, scatter)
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


def _lattice_biases(task: Task, own: Own, lattice_steps: int, memory: float) -> Moments:
    """Measure what the cheaper step's lattice does to its F, and to that of `direction`.

    A threshold or an ADC aliases with that lattice. The bias is the part of the score that
    alternates as a record on the lattice is moved by half its spacing at a time, and a sixth
    difference picks that part out. The moves vary a little, lest an ADC's levels match them.
    """
    settling = math.ceil(memory / own.dt / 2)
    samples = max(_SHORTEST // 2, settling)
    run = _simulate(task, own.dt, settling + samples, max(_SCORED // samples, _SHOTS))
    spacing = np.sqrt(3 * np.array(task.setup.tau_meas) / own.dt / lattice_steps)
    u = np.round(run.record[:, : settling + samples] / spacing) * spacing
    states = run.states[:, 1 + settling : 1 + settling + samples]
    rng = np.random.default_rng(0)
    move = rng.choice([-1, 1], u.shape) * rng.uniform(0.4, 0.6, u.shape) * spacing
    off_zero(u)
    scores = np.zeros((2, len(u)))
    for n, weight in enumerate(_SIXTH_DIFFERENCE, -3):
        moved = u + n * move
        both = own.directions_for(moved), directions(moved @ signal_weights(task.setup))
        scores += [weight * np.einsum("stx,stx->s", e[:, settling:], states) for e in both]
    return Moments.of(scores / samples)


def nanoseconds(task: Task, own: Own) -> float:
    """Time it for each sample of each shot. Earlier calls have compiled what it needs."""
    u = record_of(task, own.dt, _SHORTEST, LANES)
    start = time.perf_counter()
    own.estimates(u)
    return (time.perf_counter() - start) * 1e9 / math.prod(u.shape[:2])


def traits_of(task: Task, own: Own) -> Traits:
    """Find all that a point's value depends on. What cannot be scored is refused."""
    own.check_for_study(record_of(task, own.dt))
    memory, size = _memory(task, own)
    if memory > _SHORTEST * own.dt / 4:  # it may not have started within the first check
        own.check_causality(record_of(task, own.dt, 4 * round(memory / own.dt), 4))
    traits = own.function.traits._replace(memory=memory, scale=size, is_smooth=False, bias=0.0)
    if lattice_steps := steps.lattice_steps_per_bin(task, own.dt):
        measured = _lattice_biases(task, own, lattice_steps, memory)
        (bias, usual), (error, usual_error) = np.abs(measured.mean), measured.stderr
        allowed = steps.allowed_bias(task)
        # A jump makes the measurement noisy, and then its small result would prove nothing.
        is_clear = error <= max(allowed / 2, _MOST_NOISE * usual_error)
        if is_clear and bias - 2 * error <= max(allowed, usual):
            return traits._replace(is_smooth=True, bias=float(bias + 2 * error))
    return traits


def probe_window(function: UserFunction) -> list[np.ndarray]:
    return [function.real_array(function(age=np.geomspace(1e-3, 1e3, 500)), "the weights")]


def probe_estimator(function: UserFunction, setup: Setup, width: float) -> list[np.ndarray]:
    """Give its estimates for a little noise of the record's size."""
    noise = np.random.default_rng(0).normal(size=(4, _SHORTEST // 2, len(setup.detectors)))
    u = noise * np.sqrt(1 + np.array(setup.tau_meas) / width)
    return [Own(function, setup, width).estimates(u)]
