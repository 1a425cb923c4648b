"""The estimate that a feedback loop makes when a bin ends.

The drive is known, so an estimator's memory rotates with it, by half a bin before and after it
takes in the bin's signal. A window instead keeps its samples in the rotating frame of the drive, so
that no old sample has to be rotated again.
"""

from typing import NamedTuple

import numpy as np

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.filters import take_sample
from blochtrack.qubit.kernels.rotations import (
    compose,
    drive_rotation,
    inverse,
    load_rotation,
    rotate,
    store_rotation,
)
from blochtrack.qubit.kernels.simd import PACK, full, load
from blochtrack.qubit.kernels.stages import bloch_vector, store_vector, vector
from blochtrack.qubit.kernels.vectors import Triple, affine, load3, plus, store3

SIGNAL, STATE, BAYES, KALMAN, EXPONENTIAL, RECTANGULAR = range(6)
# The rows of `rotations`: the last bin's halves, and all that was ever applied or commanded.
EARLY, LATE, APPLIED, COMMANDED = range(4)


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
    forward: np.ndarray  # the mean evolution without any drive, over half the latency
    state: np.ndarray  # a stepped state: the estimate, or a window's sum
    ring: np.ndarray  # the samples in a rectangular window
    rotations: np.ndarray
    evidence: np.ndarray  # scratch


@inline
def _follow_drive(tracker: Tracker, older: np.ndarray, newer: np.ndarray, half: int) -> None:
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
def _update_window(tracker: Tracker, signal: np.ndarray, number: int, out: np.ndarray) -> None:
    """Take a sample into a window. `out` is its sum, in the rotating frame."""
    ring, (first, second) = tracker.ring, tracker.fading
    leaving, oldest = number % len(ring), (number + 1) % len(ring)
    for lane in range(0, out.shape[1], PACK):
        back = inverse(load_rotation(tracker.rotations, APPLIED, lane))
        new = rotate(back, _project(tracker.weights, signal, lane))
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
    older: np.ndarray,
    newer: np.ndarray,
    number: int,
    out: np.ndarray,
) -> None:
    """Take in the mean `signal` of bin `number`, in which two drives have acted in turn."""
    kind = tracker.kind
    lanes = range(0, out.shape[1], PACK)
    if kind == SIGNAL:
        for lane in lanes:
            store_vector(out, lane, _project(tracker.weights, signal, lane))
        return
    for half in range(2):
        if (kind != STATE or tracker.looks_ahead) and tracker.halves[half].sum() > 0:
            _follow_drive(tracker, older, newer, half)
        if half == LATE or kind == STATE:
            continue
        if kind == BAYES:
            stages = tracker.stages[number & 1]
            maps = tracker.maps[number & 1]
            take_sample(tracker.state, stages, maps, signal, tracker.evidence)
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
            to_come = compose(load_rotation(tracker.rotations, COMMANDED, lane), inverse(applied))
            e = affine(tracker.forward, rotate(to_come, affine(tracker.forward, e, 1.0)), 1.0)
        store_vector(out, lane, e)


@inline
def expect(tracker: Tracker, command: np.ndarray) -> None:
    """Note a drive that will act for a bin."""
    width = tracker.halves.sum()
    for lane in range(0, command.shape[1] if tracker.looks_ahead else 0, PACK):
        rotation = drive_rotation(plus(vector(command, lane), 1.0, tracker.rabi), width)
        total = compose(rotation, load_rotation(tracker.rotations, COMMANDED, lane))
        store_rotation(tracker.rotations, COMMANDED, lane, total)
