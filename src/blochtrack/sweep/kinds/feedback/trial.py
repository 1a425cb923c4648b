"""Trying a user's law: in a short loop, and on fixed inputs."""

import math
import time
from dataclasses import replace

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.batch import start_loop
from blochtrack.qubit.feedback.controller import Feedback, assumed_setup
from blochtrack.qubit.feedback.loop import Loop, axes_of, batch_lanes
from blochtrack.qubit.feedback.user_law import Caller
from blochtrack.qubit.model import Setup
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import Traits
from blochtrack.sweep.kinds.feedback.steps import schedule
from blochtrack.sweep.sampling.task import Task

_PROBED_BINS = 1, 2, 3, 4, 5, 6, 30, 200, 1500  # a law may change with the time
_PROBED_SHOTS = 13
_TRIED_BINS = 64
_PARTS = 16  # of a pilot run, of which that with the strongest drive counts
_ROUNDING = 1e-5  # of a command's largest number; a law may work in single precision


def _inputs(setup: Setup, delta_t: float, seed: int) -> np.ndarray:
    """Make [bin, shot, the estimate and then the signals], each of its usual size."""
    rng = np.random.default_rng(seed)
    shape = len(_PROBED_BINS), _PROBED_SHOTS
    spreads = np.sqrt(1 + np.array(setup.tau_meas) / delta_t)
    signals = spreads * rng.normal(size=(*shape, len(spreads)))
    return np.dstack([rng.uniform(-0.57, 0.57, (*shape, 3)), signals])


def _commands(setup: Setup, feedback: Feedback, inputs: np.ndarray, seed: int) -> np.ndarray:
    """Give the law's commands [bin, shot, number], with the loop open."""
    assert feedback.function
    caller = Caller(feedback.function, setup, feedback.delta_t, np.random.default_rng(seed))
    commands = np.empty((*inputs.shape[:2], 1 + len(setup.detectors), 3))
    for number, given, out in zip(_PROBED_BINS, inputs.copy(), commands, strict=True):
        noise = dict.fromkeys(setup.path_names, given[:, 0] ** 2)
        drive, axes = caller(given[:, :3], given[:, 3:], number * feedback.delta_t, noise)
        out[:, 0] = drive
        out[:, 1:] = axes_of(setup) if axes is None else axes
    return np.nan_to_num(commands.reshape(*inputs.shape[:2], -1))


def probe_law(setup: Setup, feedback: Feedback) -> list[np.ndarray]:
    """A closed loop would magnify the rounding, in which a cluster's CPUs differ."""
    assumed = assumed_setup(setup, feedback)
    commands = _commands(assumed, feedback, _inputs(assumed, feedback.delta_t, 0), 0)
    return [commands[..., :3], commands[..., 3:]]


def _check_independence(setup: Setup, feedback: Feedback) -> None:
    """Refuse a law whose command for a shot follows the other shots, unless it is random."""
    assumed = assumed_setup(setup, feedback)
    inputs, others = (_inputs(assumed, feedback.delta_t, seed) for seed in (0, 1))
    others[:, ::2] = inputs[:, ::2]
    try:
        first, again, beside_others = (
            _commands(assumed, feedback, given, seed)
            for given, seed in ((inputs, 0), (inputs, 1), (others, 0))
        )
    except InputError:  # no loop need ever give it these inputs
        return
    change = np.abs(first - beside_others)[:, ::2].max()
    if np.array_equal(first, again) and change > _ROUNDING * np.abs(first).max():
        raise InputError(
            f"{feedback.law} gives a shot another command when the other shots change, but a "
            "controller sees only its own qubit. Look for a sum, a mean or a norm that lacks "
            "axis=1."
        )


def _pilot(task: Task, feedback: Feedback, bins: int, lanes: int) -> float:
    """Run a loop on the steps that its qubit alone would need, and give its drive's rms."""
    timing = schedule(task, with_speed(feedback, 0.0)).timing
    starts = np.reshape(task.initial, (3, 1)) + np.zeros(lanes)
    batch = start_loop(Loop(task.setup, feedback, timing), starts, ("pilot",))
    parts = min(_PARTS, bins)
    return math.sqrt(max(batch.means(-(-bins // parts))[2].mean() for _ in range(parts)))


def with_speed(feedback: Feedback, speed: float) -> Feedback:
    function = feedback.function
    return replace(feedback, law=function.with_traits(speed=speed)) if function else feedback


def with_measured_speed(task: Task, feedback: Feedback, duration: float) -> Feedback:
    """The step has to resolve the drive, and only running a user's law shows how strong that is."""
    if not feedback.function:
        return feedback
    bins = math.ceil(duration / feedback.delta_t)
    return with_speed(feedback, _pilot(task, feedback, bins, kernels.LANES))


def try_law(task: Task, feedback: Feedback, duration: float = math.inf) -> Traits:
    assert feedback.function
    bins = math.ceil(min(_TRIED_BINS, duration / feedback.delta_t))
    lanes = batch_lanes(task.setup, feedback)
    _pilot(task, feedback, 1, lanes)  # the first call may compile
    start = time.perf_counter()
    speed = _pilot(task, feedback, bins, lanes)
    nanoseconds = (time.perf_counter() - start) * 1e9 / (bins * lanes)
    _check_independence(task.setup, feedback)
    return feedback.function.traits._replace(
        nanoseconds=nanoseconds, speed=speed, uses_estimate=feedback.uses_estimate
    )
