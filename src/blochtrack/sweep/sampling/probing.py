"""Finding out how a user's estimator behaves, on a few shots that no result is taken from."""

import math
import time
from typing import Any

import numpy as np

from blochtrack.qubit.estimators.base import signal_weights
from blochtrack.qubit.estimators.user import FADED, UserEstimator, directions, nudge_off_zero
from blochtrack.qubit.kernels import LANES
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulator import Simulation, simulate
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.sampling import steps
from blochtrack.sweep.sampling.moments import Moments
from blochtrack.sweep.sampling.task import Task

_SHOTS = 16
_SHORTEST, _LONGEST = 256, 2**17  # bins
_SIXTH_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1]) / -64  # it keeps what alternates
_MOST_NOISE = 4  # of that measurement, against `direction`; a Bayesian filter has about 3
_BIAS_SAMPLES = 2**15  # samples over all shots, on which the lattice's bias is measured


def _simulate(task: Task, width: float, samples: int, shots: int) -> Simulation:
    each = steps.LEAST_STEPS_PER_BIN
    options: dict[str, Any] = {"shots": shots, "seed": 0, "threads": 1, "save_every": each}
    return simulate(task.setup, samples * width, width / each, initial=task.initial, **options)


def record_of(
    task: Task, width: float, samples: int = _SHORTEST, shots: int = _SHOTS
) -> np.ndarray:
    """Simulate u[shot, sample, detector] in bins of that width, with a fixed seed."""
    return _simulate(task, width, samples, shots).record[:, :samples]


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(one - other, axis=2).mean(axis=0))


def _memory_above_noise(apart: np.ndarray, scatter: np.ndarray) -> int:
    """Count the samples that a random estimator remembers, if two runs of it never meet.

    They have forgotten their starts once they stay as near as the runs of two seeds. The fading
    goes on unseen, at the same rate.
    """
    *_, earlier, later = (part.mean() for part in np.array_split(apart, 4))
    if earlier > 1.2 * later or later > 1.2 * scatter[len(scatter) // 2 :].mean():
        return len(apart)
    seen = np.argmax(apart <= later) + 1
    return math.ceil(seen * math.log(FADED) / math.log(min(later, 0.3)))


def _measure_memory(task: Task, estimator: UserEstimator) -> tuple[float, float]:
    """Find the time after which the estimate has forgotten its past, and its usual length.

    It compares the estimates after a stretch of the record with those after nearly no signal.
    """
    samples = _SHORTEST
    while True:
        u = record_of(task, estimator.dt, 2 * samples)
        fresh = u.copy()
        fresh[:, :samples] = 1e-3 * u[::-1, :samples]
        usual = estimator.estimates(u.copy(), rng=np.random.default_rng(0))[:, samples:]
        apart = _distance(directions(usual), estimator.directions_for(fresh)[:, samples:])
        lasting = np.flatnonzero(apart > FADED).max(initial=-1) + 1
        if lasting > samples // 2 and estimator.is_random:
            scatter = _distance(directions(usual), estimator.directions_for(u, 1)[:, samples:])
            lasting = _memory_above_noise(apart, scatter)
        size = float(np.abs(usual[:, samples // 2 :]).mean())
        if size and lasting <= samples // 2:
            return float(lasting * estimator.dt), size
        if samples >= _LONGEST and not size:
            raise InputError(
                f"{estimator.function} gives only zeros, which have no direction to score."
            )
        if samples >= _LONGEST:
            raise InputError(
                f"{estimator.function} still remembers its start after {_LONGEST // 2} bins of "
                f"{estimator.dt:g}, so it has no stationary fidelity here. Let it forget, widen "
                "delta_t, or score it on whole shots in a record study."
            )
        samples = min(4 * samples, _LONGEST)


def _lattice_biases(
    task: Task, estimator: UserEstimator, lattice_steps: int, memory: float
) -> Moments:
    """Measure what the cheaper step's lattice does to its F, and to that of `direction`.

    A threshold or an ADC aliases with that lattice. The bias is the part of the score that
    alternates as a record on the lattice is moved by half its spacing at a time, and a sixth
    difference picks that part out. The moves vary a little, lest an ADC's levels match them.
    """
    settling = math.ceil(memory / estimator.dt / 2)
    samples = max(_SHORTEST // 2, settling)
    run = _simulate(task, estimator.dt, settling + samples, max(_BIAS_SAMPLES // samples, _SHOTS))
    spacing = np.sqrt(3 * np.array(task.setup.tau_meas) / estimator.dt / lattice_steps)
    u = np.round(run.record[:, : settling + samples] / spacing) * spacing
    states = run.states[:, 1 + settling : 1 + settling + samples]
    rng = np.random.default_rng(0)
    move = rng.choice([-1, 1], u.shape) * rng.uniform(0.4, 0.6, u.shape) * spacing
    nudge_off_zero(u)
    scores = np.zeros((2, len(u)))
    for n, weight in enumerate(_SIXTH_DIFFERENCE, -3):
        moved = u + n * move
        both = estimator.directions_for(moved), directions(moved @ signal_weights(task.setup))
        scores += [weight * np.einsum("stx,stx->s", e[:, settling:], states) for e in both]
    return Moments.of(scores / samples)


def nanoseconds(task: Task, estimator: UserEstimator) -> float:
    """Time it for each sample of each shot. Earlier calls have compiled what it needs."""
    u = record_of(task, estimator.dt, _SHORTEST, LANES)
    start = time.perf_counter()
    estimator.estimates(u)
    return (time.perf_counter() - start) * 1e9 / math.prod(u.shape[:2])


def traits_of(task: Task, estimator: UserEstimator) -> Traits:
    """Find all that a point's value depends on. What cannot be scored is refused."""
    estimator.check_for_study(record_of(task, estimator.dt))
    memory, size = _measure_memory(task, estimator)
    if memory > _SHORTEST * estimator.dt / 4:  # it may not have started within the first check
        estimator.check_causality(
            record_of(task, estimator.dt, 4 * round(memory / estimator.dt), 4)
        )
    traits = estimator.function.traits._replace(
        memory=memory, scale=size, is_smooth=False, bias=0.0
    )
    if lattice_steps := steps.lattice_steps_per_bin(task, estimator.dt):
        measured = _lattice_biases(task, estimator, lattice_steps, memory)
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
    return [UserEstimator(function, setup, width).estimates(u)]
