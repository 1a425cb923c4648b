"""The estimate that a feedback loop makes when a bin ends.

The drive is known, so an estimator's memory rotates with it, by half a bin before and after it
takes in the bin's signal. A window instead keeps its samples in the rotating frame of the drive, so
that no old sample has to be rotated again.
"""

import math
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.filters import take_sample
from blochtrack.qubit.kernels.loop_axes import (
    dephase,
    enter_frame,
    is_dispersive,
    leave_frame,
    rotation_onto_z,
)
from blochtrack.qubit.kernels.rotations import (
    compose,
    drive_rotation,
    inverse,
    load_rotation,
    rotate,
    store_rotation,
)
from blochtrack.qubit.kernels.simd import PACK, full, load, store
from blochtrack.qubit.kernels.stages import bloch_vector, store_vector, vector
from blochtrack.qubit.kernels.vectors import Triple, affine, load3, plus, polar, scale3, store3

# With hidden LEVELS, a bin has been filtered before `estimate` is called, which only looks ahead.
SIGNAL, STATE, LEVELS, BAYES, KALMAN, EXPONENTIAL, RECTANGULAR = range(7)
# The rows of `rotations`: the last bin's halves, and all that was ever applied or commanded.
EARLY, LATE, APPLIED, COMMANDED = range(4)


class Turning(NamedTuple):
    """What an estimator knows of the detectors that a law turns. `axes` is empty until one does."""

    axes: np.ndarray  # [bin, detector, axis, lane], in the order of the commands' queue
    rates: np.ndarray  # [detector, (1 / tau_meas, all its dephasing, the unmonitored part)]
    frames: np.ndarray  # scratch, as is the next
    signal: np.ndarray


class Tracker(NamedTuple):
    """An estimator's numbers, and then its memory."""

    kind: int
    rabi: tuple[float, float, float]  # the setup's drive
    halves: np.ndarray  # [early or late, older or newer drive], for how long that acts
    weights: np.ndarray  # [detector], the vector that a signal of 1 adds
    recursion: np.ndarray  # of kalman
    fading: tuple[float, float]  # a window's decay, or the weights of its two oldest samples
    stages: np.ndarray  # of bayes
    maps: np.ndarray
    looks_ahead: bool  # to the time at which its command will begin to act
    forward: np.ndarray  # the mean evolution over half the latency, without drive or turned axes
    turning: Turning
    state: np.ndarray  # a stepped state: the estimate, or a window's sum
    ring: np.ndarray  # the samples in a rectangular window
    rotations: np.ndarray
    evidence: np.ndarray  # scratch


@inline
def follow_drive(tracker: Tracker, older: np.ndarray, newer: np.ndarray, half: int) -> None:
    first, second = tracker.halves[half, 0], tracker.halves[half, 1]
    for lane in range(0, older.shape[1], PACK):
        rotation = drive_rotation(plus(vector(newer, lane), 1.0, tracker.rabi), second)
        if first > 0:
            rotation = compose(
                rotation, drive_rotation(plus(vector(older, lane), 1.0, tracker.rabi), first)
            )
        store_rotation(tracker.rotations, half, lane, rotation)
    if tracker.looks_ahead or tracker.kind >= EXPONENTIAL:
        for lane in range(0, older.shape[1], PACK):
            rotation = load_rotation(tracker.rotations, half, lane)
            total = compose(rotation, load_rotation(tracker.rotations, APPLIED, lane))
            store_rotation(tracker.rotations, APPLIED, lane, total)
    if BAYES <= tracker.kind <= KALMAN:
        for lane in range(0, older.shape[1], PACK):
            rotation = load_rotation(tracker.rotations, half, lane)
            store_vector(tracker.state, lane, rotate(rotation, vector(tracker.state, lane)))


@inline
def _project(weights: np.ndarray, signal: np.ndarray, lane: int) -> Triple:
    total = full(0.0), full(0.0), full(0.0)
    for k in range(len(weights)):
        total = plus(total, load(signal, (k, lane)), (weights[k, 0], weights[k, 1], weights[k, 2]))
    return total


@inline
def _mean_axis(tracker: Tracker, number: int, detector: int, lane: int) -> tuple[Triple, Triple]:
    """A turned detector's mean axis in a bin, and the standard deviation of the two that it had."""
    axes, halves = tracker.turning.axes, tracker.halves
    fraction = (halves[0, 0] + halves[1, 0]) / halves.sum()
    newer = load3(axes[(number + 1) % len(axes)], detector, lane)
    change = plus(load3(axes[number % len(axes)], detector, lane), -1.0, newer)
    return plus(newer, fraction, change), scale3(math.sqrt(fraction * (1 - fraction)), change)


@inline
def _window_sample(tracker: Tracker, signal: np.ndarray, number: int, lane: int) -> Triple:
    if not len(tracker.turning.axes):
        return _project(tracker.weights, signal, lane)
    total = full(0.0), full(0.0), full(0.0)
    for k in range(len(signal)):
        axis, _ = _mean_axis(tracker, number, k, lane)
        total = plus(total, tracker.turning.rates[k, 0] * load(signal, (k, lane)), axis)
    return total


@inline
def _turn_filter(tracker: Tracker, signal: np.ndarray, number: int, detector: int) -> None:
    """Prepare the measurement along a detector's mean axis, and apply its dephasing.

    A bin's mean signal shows only the mean of its two axes. Their difference only dephases.
    """
    turning, state = tracker.turning, tracker.state
    width = tracker.halves.sum()
    for lane in range(0, state.shape[1], PACK):
        mean, deviation = _mean_axis(tracker, number, detector, lane)
        r = dephase(vector(state, lane), mean, turning.rates[detector, 2] * width)
        store_vector(state, lane, dephase(r, deviation, turning.rates[detector, 1] * width))
        length, direction = polar(mean)
        store_rotation(turning.frames, detector, lane, rotation_onto_z(direction))
        store(turning.signal, (detector, lane), length * load(signal, (detector, lane)))


@inline
def _update_filter(tracker: Tracker, signal: np.ndarray, number: int) -> None:
    stages, maps = tracker.stages[number & 1], tracker.maps[number & 1]
    turning, state = tracker.turning, tracker.state
    together = 1 if len(turning.axes) else len(stages)
    for i in range(0, len(stages), together):
        is_turned = len(turning.axes) > 0 and is_dispersive(stages[i])
        if is_turned:
            _turn_filter(tracker, signal, number, stages[i].detector)
            enter_frame(state, turning.frames, stages[i].detector)
        sample = turning.signal if is_turned else signal
        take_sample(state, stages[i : i + together], maps[i:], sample, tracker.evidence)
        if is_turned:
            leave_frame(state, turning.frames, stages[i].detector)


@inline
def _follow_queue(tracker: Tracker, queue: np.ndarray, number: int, e: Triple, lane: int) -> Triple:
    """The mean evolution under each drive and each set of axes that is still to come."""
    turning, halves = tracker.turning, tracker.halves
    for later in range(1, len(queue)):
        time = halves[0, 0] + halves[1, 0] if later == 1 else halves.sum()
        slot = (number + later) % len(queue)
        half = drive_rotation(plus(vector(queue[slot], lane), 1.0, tracker.rabi), time / 2)
        e = rotate(half, e)
        for k in range(len(turning.rates)):
            e = dephase(e, load3(turning.axes[slot], k, lane), turning.rates[k, 1] * time)
        e = rotate(half, e)
    return e


@inline
def _update_window(tracker: Tracker, signal: np.ndarray, number: int, out: np.ndarray) -> None:
    """Take a sample into a window. `out` is its sum, in the rotating frame."""
    ring, (first, second) = tracker.ring, tracker.fading
    leaving, oldest = number % len(ring), (number + 1) % len(ring)
    for lane in range(0, out.shape[1], PACK):
        back = inverse(load_rotation(tracker.rotations, APPLIED, lane))
        new = rotate(back, _window_sample(tracker, signal, number, lane))
        if tracker.kind == EXPONENTIAL:
            total = edged = plus(new, first, vector(tracker.state, lane))
        else:
            old = load3(ring, leaving, lane)
            store3(ring, leaving, lane, new)
            total = plus(plus(vector(tracker.state, lane), 1.0, new), -1.0, old)
            edged = plus(plus(total, first - 1, load3(ring, oldest, lane)), second, old)
        store_vector(tracker.state, lane, total)
        store_vector(out, lane, edged)


@inline
def estimate(
    tracker: Tracker,
    true: np.ndarray,
    signal: np.ndarray,
    queue: np.ndarray,
    number: int,
    out: np.ndarray,
) -> None:
    """Take in the mean `signal` of bin `number`, in which two drives have acted in turn."""
    kind = tracker.kind
    older, newer = queue[number % len(queue)], queue[(number + 1) % len(queue)]
    lanes = range(0, out.shape[1], PACK)
    if kind == SIGNAL:
        for lane in lanes:
            store_vector(out, lane, _project(tracker.weights, signal, lane))
        return
    for half in range(0 if kind == LEVELS else 2):
        if (kind != STATE or tracker.looks_ahead) and tracker.halves[half].sum() > 0:
            follow_drive(tracker, older, newer, half)
        if half == LATE or kind == STATE:
            continue
        if kind == BAYES:
            _update_filter(tracker, signal, number)
        elif kind == KALMAN:
            for lane in lanes:
                kept = affine(tracker.recursion, vector(tracker.state, lane), 1.0)
                new = _project(tracker.weights, signal, lane)
                store_vector(tracker.state, lane, plus(kept, 1.0, new))
        else:
            _update_window(tracker, signal, number, out)
    for lane in lanes:
        applied = load_rotation(tracker.rotations, APPLIED, lane)
        if kind >= EXPONENTIAL:
            e = rotate(applied, vector(out, lane))
        else:
            e = bloch_vector(true, lane) if kind == STATE else vector(tracker.state, lane)
        if tracker.looks_ahead:
            e = affine(tracker.forward, e, 1.0)
            if len(tracker.turning.axes):
                e = _follow_queue(tracker, queue, number, e, lane)
            else:
                commanded = load_rotation(tracker.rotations, COMMANDED, lane)
                e = rotate(compose(commanded, inverse(applied)), e)
            e = affine(tracker.forward, e, 1.0)
        store_vector(out, lane, e)


@inline
def expect(tracker: Tracker, command: np.ndarray) -> None:
    """Note a drive that will act for a bin."""
    width = tracker.halves.sum()
    for lane in range(0, command.shape[1] if tracker.looks_ahead else 0, PACK):
        rotation = drive_rotation(plus(vector(command, lane), 1.0, tracker.rabi), width)
        total = compose(rotation, load_rotation(tracker.rotations, COMMANDED, lane))
        store_rotation(tracker.rotations, COMMANDED, lane, total)
