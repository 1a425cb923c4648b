"""The closed loop: the simulator's step, under a drive that a law computes from the record.

The command of a bin waits in a queue for the latency. Unless that is a whole number of bins, the
drive changes within a bin. So a bin has two segments, under the older and the newer command.
"""

import math
from typing import NamedTuple

import numpy as np

from blochtrack.kernels.compiler import inline, kernel
from blochtrack.kernels.elementary import maximum
from blochtrack.kernels.loop_estimates import Tracker, estimate, expect
from blochtrack.kernels.random import NORMAL, refill
from blochtrack.kernels.rotations import driven, load_rotation, rotated, store_rotation
from blochtrack.kernels.simd import PACK, Pack, load, sqrt, store, where
from blochtrack.kernels.stages import bloch_vector, normalise, store_vector, vector
from blochtrack.kernels.step import take_step
from blochtrack.kernels.vectors import TINY, Triple, cross, dot, mapped, plus, scaled, store3

OVERLAP, LENGTH, POWER = range(3)  # the rows of `sums`: ∫t·r dt, and over the bins Σ|r| and Σ|Ω|²
TO_TURN, TO_WAIT, MARGIN = range(3)  # the rows of `flip`: an angle, a number of bins, the last one


class Clock(NamedTuple):
    """The steps of a bin. Each array has an entry for each segment."""

    counts: np.ndarray
    steps: np.ndarray
    stages: np.ndarray
    maps: np.ndarray
    low_pass: np.ndarray  # the share of its memory that a step keeps, and that its mean shows
    turning: np.ndarray  # of the target, in a step
    width: float
    kicks: bool  # whether a step's rotation comes wholly before it, and not half on each side
    is_coarse: bool  # whether a step takes the noise of two


class Rule(NamedTuple):
    """Ω = gain (e - offset t) × t, or else a flip."""

    gain: float
    offset: np.ndarray
    flips: bool
    threshold: float
    anticipation: float  # the share of its last change by which a margin is carried on
    wait: float  # the bins from one flip's command to the next
    most: float
    normalises: bool  # whether only the direction of e counts
    look: np.ndarray  # turns the target from now to the time of which e speaks
    carry: np.ndarray  # turns Ω from then to the middle of the time in which it acts


class Memory(NamedTuple):
    aims: np.ndarray  # the target now, and a direction across it
    queue: np.ndarray  # [bin, axis, lane]
    signals: np.ndarray  # [the step's, the low-pass's or the bin's, detector, lane]
    flip: np.ndarray
    sums: np.ndarray
    turn: np.ndarray  # scratch, as is the next
    estimate: np.ndarray


@inline
def _aim(aims: np.ndarray, row: int, turn: np.ndarray) -> Triple:
    return mapped(turn, (aims[row, 0], aims[row, 1], aims[row, 2]), 0.0)


@inline
def _flipping(rule: Rule, flip: np.ndarray, width: float, margin: Pack, lane: int) -> Pack:
    """The speed of the next bin's turn. A margin below 0 calls for a flip."""
    soon = margin + rule.anticipation * (margin - load(flip, (MARGIN, lane)))
    wait = maximum(load(flip, (TO_WAIT, lane)) - 1.0, 0.0)
    begins = where(wait < 0.5, soon, 1.0) < 0.0
    angle = where(begins, math.pi, load(flip, (TO_TURN, lane)))
    left = maximum(angle - rule.most * width, 0.0)
    store(flip, (MARGIN, lane), margin)
    store(flip, (TO_WAIT, lane), where(begins, rule.wait, wait))
    store(flip, (TO_TURN, lane), left)
    return (angle - left) * (1 / width)


@inline
def _command(rule: Rule, memory: Memory, width: float, out: np.ndarray) -> None:
    target, across = _aim(memory.aims, 0, rule.look), _aim(memory.aims, 1, rule.look)
    offset = mapped(rule.offset, target, 0.0)
    for lane in range(0, out.shape[1], PACK):
        e = vector(memory.estimate, lane)
        if rule.flips:
            # Unlike a cosine, this margin passes through 0 smoothly under a single detector.
            margin = dot(e, target) + rule.threshold
            if rule.normalises:
                margin = dot(e, target) + rule.threshold * sqrt(dot(e, e))
            rabi = scaled(_flipping(rule, memory.flip, width, margin, lane), across)
        else:
            if rule.normalises:
                e = scaled(1.0 / sqrt(dot(e, e) + TINY), e)
            rabi = scaled(rule.gain, cross(plus(e, -1.0, offset), target))
            if rule.most < math.inf:
                rabi = scaled(rule.most / maximum(sqrt(dot(rabi, rabi)), rule.most), rabi)
        store_vector(out, lane, mapped(rule.carry, rabi, 0.0))
        store(memory.sums, (POWER, lane), load(memory.sums, (POWER, lane)) + dot(rabi, rabi))


@inline
def _draw(generator: np.ndarray, noise: np.ndarray, odd: int, is_coarse: bool) -> None:
    """A coarse step follows the same Wiener path as two fine ones with the same generator."""
    if is_coarse or not odd:
        refill(generator, noise)
    for k in range(noise.shape[1] if is_coarse else 0):
        for lane in range(0, noise.shape[3], PACK):
            both = load(noise, (0, k, NORMAL, lane)) + load(noise, (1, k, NORMAL, lane))
            store(noise, (0, k, NORMAL, lane), both * math.sqrt(0.5))


@inline
def _turn(state: np.ndarray, turn: np.ndarray) -> None:
    for lane in range(0, state.shape[1], PACK):
        store_vector(state, lane, rotated(load_rotation(turn, 0, lane), vector(state, lane)))


@inline
def _listen(signals: np.ndarray, low_pass: np.ndarray, share: float, is_first: bool) -> None:
    """Pass a step's signal through the low-pass, into the bin's mean."""
    keep, shown, earlier = low_pass[0], low_pass[1], 0.0 if is_first else 1.0
    for k in range(signals.shape[1]):
        for lane in range(0, signals.shape[2], PACK):
            u = load(signals, (0, k, lane))
            lag = load(signals, (1, k, lane)) - u
            store(signals, (1, k, lane), u + keep * lag)
            mean = earlier * load(signals, (2, k, lane)) + share * (u + shown * lag)
            store(signals, (2, k, lane), mean)


@inline
def _score(state: np.ndarray, memory: Memory, turning: np.ndarray, dt: float, ends: bool) -> None:
    aims, sums = memory.aims, memory.sums
    target = _aim(aims, 0, turning)
    aims[0, 0], aims[0, 1], aims[0, 2] = target
    aims[1, 0], aims[1, 1], aims[1, 2] = _aim(aims, 1, turning)
    for lane in range(0, state.shape[1], PACK):
        r = bloch_vector(state, lane)
        store(sums, (OVERLAP, lane), load(sums, (OVERLAP, lane)) + dt * dot(r, target))
        if ends:
            store(sums, (LENGTH, lane), load(sums, (LENGTH, lane)) + sqrt(dot(r, r)))


@inline
def _add(source: np.ndarray, share: float, record: np.ndarray) -> None:
    for row in range(len(source)):
        for lane in range(0, source.shape[1], PACK):
            store(
                record, (row, lane), load(record, (row, lane)) + share * load(source, (row, lane))
            )


@kernel
def advance(
    state: np.ndarray,
    generator: np.ndarray,
    noise: np.ndarray,
    clock: Clock,
    tracker: Tracker,
    rule: Rule,
    memory: Memory,
    step: int,
    closed_at: int,
    steps: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    """Take `steps` steps from step number `step` on, in a loop that was closed at `closed_at`.

    Unless it is empty, `states` is filled at even intervals. The mean signals and then the mean
    drive of each interval are added to record[sample].
    """
    per_bin, queue, signals = clock.counts.sum(), memory.queue, memory.signals
    number, place = divmod(step - closed_at, per_bin)
    every, detectors = steps // max(len(states), 1), signals.shape[1]
    for done in range(steps):
        segment = 0 if place < clock.counts[0] else 1
        dt, odd, ends = clock.steps[segment], (step + done) & 1, place + 1 == per_bin
        drive = queue[(number + segment) % len(queue)]
        if done == 0 or place == segment * clock.counts[0]:
            for lane in range(0, state.shape[1], PACK):
                turn = driven(vector(drive, lane), dt if clock.kicks else dt / 2)
                store_rotation(memory.turn, 0, lane, turn)
        _draw(generator, noise, odd, clock.is_coarse)
        drawn = noise[0 if clock.is_coarse else odd]
        _turn(state, memory.turn)
        stages, maps = clock.stages[segment, odd], clock.maps[segment, odd]
        take_step(state, stages, maps, drawn, signals[0], 1, False)
        if not clock.kicks:
            _turn(state, memory.turn)
        if (step + done + 1) & 7 == 0:
            normalise(state)
        _listen(signals, clock.low_pass[segment], dt / clock.width, place == 0)
        _score(state, memory, clock.turning[segment], dt, ends)
        if len(states):
            sample = done // every
            _add(signals[0], 1 / every, record[sample])
            _add(drive, 1 / every, record[sample, detectors:])
            for lane in range(0, state.shape[1] if (done + 1) % every == 0 else 0, PACK):
                store3(states, sample, lane, bloch_vector(state, lane))
        place += 1
        if ends:
            older, newer = queue[number % len(queue)], queue[(number + 1) % len(queue)]
            estimate(tracker, state, signals[2], older, newer, number, memory.estimate)
            _command(rule, memory, clock.width, older)  # it has served, and makes room
            expect(tracker, older)
            number, place = number + 1, 0
