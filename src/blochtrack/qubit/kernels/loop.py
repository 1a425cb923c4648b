"""The closed loop: the simulator's step, under a drive that a law computes from the record.

The command of a bin waits in a queue for the latency. Unless that is a whole number of bins, the
drive changes within a bin. So a bin has two segments, under the older and the newer command.

A bin has three parts: the qubit evolves, the controller estimates, and it commands. `advance` takes
them in turn for many bins. Each is also a kernel of its own, so that Python can take its place.
"""

import math
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import maximum
from blochtrack.qubit.kernels.loop_axes import (
    enter_frame,
    is_dispersive,
    leave_frame,
    rotation_onto_z,
)
from blochtrack.qubit.kernels.loop_controls import Backaction, add_controls, row_of
from blochtrack.qubit.kernels.loop_estimates import Tracker, estimate, expect
from blochtrack.qubit.kernels.paths import (
    Paths,
    advance_paths,
    advance_paths_twice,
    begin_step,
    end_step,
    save_paths,
)
from blochtrack.qubit.kernels.random import NORMAL, refill
from blochtrack.qubit.kernels.rotations import drive_rotation, load_rotation, rotate, store_rotation
from blochtrack.qubit.kernels.simd import PACK, Pack, load, sqrt, store, where
from blochtrack.qubit.kernels.stages import bloch_vector, normalise, store_vector, vector
from blochtrack.qubit.kernels.step import take_step
from blochtrack.qubit.kernels.vectors import TINY, Triple, affine, cross, dot, plus, scale3, store3

OVERLAP, LENGTH, POWER = range(3)  # the rows of `sums`: ∫t·r dt, and over the bins Σ|r| and Σ|Ω|²
ANGLE_LEFT, BINS_LEFT, MARGIN = range(3)  # the rows of `flip`; MARGIN is that of the last bin


class Qubit(NamedTuple):
    """The true state of a batch, and its sources of noise."""

    state: np.ndarray
    generator: np.ndarray
    noise: np.ndarray
    paths: tuple[Paths, Paths]  # for the steps of each segment


class Clock(NamedTuple):
    """The steps of a bin. Each array has an entry for each segment."""

    counts: np.ndarray
    steps: np.ndarray
    stages: np.ndarray
    maps: np.ndarray
    low_pass: np.ndarray  # the fraction of its memory that a step keeps, and that its mean shows
    target_rotation: np.ndarray  # of the target, in a step
    width: float
    kicks: bool  # whether a step's rotation comes wholly before it, and not half on each side
    is_coarse: bool  # whether a step takes the noise of two
    axes: np.ndarray  # [detector, axis], from which a law turns them; empty until it does
    backaction: Backaction


class Rule(NamedTuple):
    """Ω = gain (e - offset t) × t, or a flip, or what a user's law has given."""

    is_given: bool
    gain: float
    offset: np.ndarray
    flips: bool
    threshold: float
    anticipation: float  # the fraction of its last change by which a margin is carried on
    wait: float  # the bins from one flip's command to the next
    max_rabi: float
    normalises: bool  # whether only the direction of e counts
    look: np.ndarray  # rotates the target from now to the time that e estimates
    carry: np.ndarray  # rotates Ω from then to the middle of the time in which it acts


class Memory(NamedTuple):
    targets: np.ndarray  # the target now, and a direction across it
    queue: np.ndarray  # [bin, row, lane]: Ω, and under a user's law the change of each axis
    signals: np.ndarray  # [the step's, the low-pass's or the bin's, detector, lane]
    flip: np.ndarray
    sums: np.ndarray
    estimate: np.ndarray
    controls: np.ndarray  # [control variate, lane], unless it is empty
    rotation: np.ndarray  # scratch, as are the next
    frames: np.ndarray
    held: np.ndarray


@inline
def _rotate_target(targets: np.ndarray, row: int, rotation: np.ndarray) -> Triple:
    return affine(rotation, row_of(targets, row), 0.0)


@inline
def _flip_speed(rule: Rule, flip: np.ndarray, width: float, margin: Pack, lane: int) -> Pack:
    """The Rabi frequency of the next bin's part of a π pulse. A margin below 0 calls for a flip."""
    soon = margin + rule.anticipation * (margin - load(flip, (MARGIN, lane)))
    wait = maximum(load(flip, (BINS_LEFT, lane)) - 1.0, 0.0)
    begins = where(wait < 0.5, soon, 1.0) < 0.0
    angle = where(begins, math.pi, load(flip, (ANGLE_LEFT, lane)))
    left = maximum(angle - rule.max_rabi * width, 0.0)
    store(flip, (MARGIN, lane), margin)
    store(flip, (BINS_LEFT, lane), where(begins, rule.wait, wait))
    store(flip, (ANGLE_LEFT, lane), left)
    return (angle - left) * (1 / width)


@inline
def _command(rule: Rule, memory: Memory, width: float, out: np.ndarray) -> None:
    target, across = (
        _rotate_target(memory.targets, 0, rule.look),
        _rotate_target(memory.targets, 1, rule.look),
    )
    offset = affine(rule.offset, target, 0.0)
    for lane in range(0, out.shape[1], PACK):
        e = vector(memory.estimate, lane)
        if rule.flips:
            # Unlike a cosine, this margin passes through 0 smoothly under a single detector.
            margin = dot(e, target) + rule.threshold
            if rule.normalises:
                margin = dot(e, target) + rule.threshold * sqrt(dot(e, e))
            rabi = scale3(_flip_speed(rule, memory.flip, width, margin, lane), across)
        else:
            if rule.normalises:
                e = scale3(1.0 / sqrt(dot(e, e) + TINY), e)
            rabi = scale3(rule.gain, cross(plus(e, -1.0, offset), target))
            if rule.is_given:
                rabi = vector(out, lane)
            if rule.max_rabi < math.inf:
                rabi = scale3(rule.max_rabi / maximum(sqrt(dot(rabi, rabi)), rule.max_rabi), rabi)
        store_vector(out, lane, affine(rule.carry, rabi, 0.0))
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
def _rotate_state(state: np.ndarray, rotation: np.ndarray) -> None:
    for lane in range(0, state.shape[1], PACK):
        store_vector(state, lane, rotate(load_rotation(rotation, 0, lane), vector(state, lane)))


@inline
def _filter_signal(
    signals: np.ndarray, low_pass: np.ndarray, fraction: float, is_first: bool
) -> None:
    """Pass a step's signal through the low-pass, into the bin's mean."""
    keep = low_pass[0]
    shown = low_pass[1]
    earlier = 0.0 if is_first else 1.0
    for k in range(signals.shape[1]):
        for lane in range(0, signals.shape[2], PACK):
            u = load(signals, (0, k, lane))
            if shown:
                lag = load(signals, (1, k, lane)) - u
                store(signals, (1, k, lane), u + keep * lag)
                u = u + shown * lag
            store(signals, (2, k, lane), earlier * load(signals, (2, k, lane)) + fraction * u)


@inline
def _score(
    state: np.ndarray, memory: Memory, target_rotation: np.ndarray, dt: float, ends: bool
) -> None:
    targets, sums = memory.targets, memory.sums
    target = _rotate_target(targets, 0, target_rotation)
    targets[0, 0], targets[0, 1], targets[0, 2] = target
    targets[1, 0], targets[1, 1], targets[1, 2] = _rotate_target(targets, 1, target_rotation)
    for lane in range(0, state.shape[1], PACK):
        r = bloch_vector(state, lane)
        store(sums, (OVERLAP, lane), load(sums, (OVERLAP, lane)) + dt * dot(r, target))
        if ends:
            store(sums, (LENGTH, lane), load(sums, (LENGTH, lane)) + sqrt(dot(r, r)))


@inline
def _add(source: np.ndarray, fraction: float, record: np.ndarray) -> None:
    for row in range(len(source)):
        for lane in range(0, source.shape[1], PACK):
            total = load(record, (row, lane)) + fraction * load(source, (row, lane))
            store(record, (row, lane), total)


@inline
def _begin_segment(clock: Clock, memory: Memory, command: np.ndarray, dt: float) -> None:
    """Set the rotations of a command's drive and axes."""
    for lane in range(0, command.shape[1], PACK):
        rotation = drive_rotation(vector(command, lane), dt if clock.kicks else dt / 2)
        store_rotation(memory.rotation, 0, lane, rotation)
    for k in range(len(clock.axes)):
        usual = row_of(clock.axes, k)
        for lane in range(0, command.shape[1], PACK):
            axis = plus(vector(command[3 + 3 * k :], lane), 1.0, usual)
            store_rotation(memory.frames, k, lane, rotation_onto_z(axis))


@inline
def _measure(
    state: np.ndarray, clock: Clock, memory: Memory, segment: int, odd: int, drawn: np.ndarray
) -> None:
    """The simulator's step, along the axes to which a law may have turned the detectors."""
    stages, maps = clock.stages[segment, odd], clock.maps[segment, odd]
    together = 1 if len(clock.axes) else len(stages)
    for i in range(0, len(stages), together):
        is_turned = len(clock.axes) > 0 and is_dispersive(stages[i])
        if is_turned:
            enter_frame(state, memory.frames, stages[i].detector)
        take_step(state, stages[i : i + together], maps[i:], drawn, memory.signals[0], 1, False)
        if is_turned:
            leave_frame(state, memory.frames, stages[i].detector)


@inline
def _take_step(
    qubit: Qubit, clock: Clock, memory: Memory, command: np.ndarray, segment: int, odd: int
) -> None:
    """The drive acts outermost, then the classical noise, and the detectors in the middle."""
    state = qubit.state
    paths = qubit.paths[segment]
    is_noisy = len(paths.terms) + len(paths.leakage) > 0
    _draw(qubit.generator, qubit.noise, odd, clock.is_coarse)
    drawn = qubit.noise[0 if clock.is_coarse else odd]
    _rotate_state(state, memory.rotation)
    if is_noisy:
        if clock.is_coarse:
            advance_paths_twice(paths, memory.held)
        else:
            advance_paths(paths)
        begin_step(paths, state)
    if len(memory.controls) and not odd:
        changes = command[3 : 3 + 3 * len(clock.axes)]
        source = state, clock.backaction, segment, qubit.noise, changes
        add_controls(*source, memory.targets, paths.leaked, memory.controls)
    _measure(state, clock, memory, segment, odd, drawn)
    if is_noisy:
        end_step(paths, state, drawn, memory.signals[0])
    if not clock.kicks:
        _rotate_state(state, memory.rotation)


@inline
def _evolve(
    qubit: Qubit,
    clock: Clock,
    memory: Memory,
    step: int,
    number: int,
    first: int,
    steps: int,
    saved: int,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    state = qubit.state
    queue, signals = memory.queue, memory.signals
    detectors = signals.shape[1]
    for done in range(steps):
        place = first + done
        segment = 0 if place < clock.counts[0] else 1
        dt = clock.steps[segment]
        command = queue[(number + segment) % len(queue)]
        if done == 0 or place == clock.counts[0]:
            _begin_segment(clock, memory, command, dt)
        _take_step(qubit, clock, memory, command, segment, (step + done) & 1)
        if (step + done + 1) & 7 == 0:
            normalise(state)
        _filter_signal(signals, clock.low_pass[segment], dt / clock.width, place == 0)
        ends = place + 1 == clock.counts[0] + clock.counts[1]
        _score(state, memory, clock.target_rotation[segment], dt, ends)
        if len(states):
            sample, within = divmod(saved + done, every)
            _add(signals[0], 1 / every, record[sample])
            _add(command[: 3 + 3 * len(clock.axes)], 1 / every, record[sample, detectors:])
            if within + 1 == every:
                for lane in range(0, state.shape[1], PACK):
                    store3(states, sample, lane, bloch_vector(state, lane))
                save_paths(qubit.paths[segment], states[sample, 3:])


@inline
def _estimate(state: np.ndarray, tracker: Tracker, memory: Memory, number: int) -> None:
    estimate(tracker, state, memory.signals[2], memory.queue, number, memory.estimate)


@inline
def _enqueue(tracker: Tracker, rule: Rule, memory: Memory, width: float, number: int) -> None:
    older = memory.queue[number % len(memory.queue)]  # it has served, and makes room
    _command(rule, memory, width, older)
    expect(tracker, older)


@kernel
def evolve(
    qubit: Qubit,
    clock: Clock,
    memory: Memory,
    step: int,
    closed_at: int,
    steps: int,
    saved: int,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    """As `advance`, without the controller, and at most to the end of a bin.

    `states` and `record` have a sample for `every` steps, and already hold `saved` steps.
    """
    number, place = divmod(step - closed_at, clock.counts.sum())
    source = qubit, clock, memory
    _evolve(*source, step, number, place, steps, saved, every, states, record)


@kernel
def estimate_bin(state: np.ndarray, tracker: Tracker, memory: Memory, number: int) -> None:
    """Set `memory.estimate`, now that bin `number` has ended."""
    _estimate(state, tracker, memory, number)


@kernel
def command_bin(tracker: Tracker, rule: Rule, memory: Memory, width: float, number: int) -> None:
    """Put the command that follows bin `number` into the queue, or limit one that is given."""
    _enqueue(tracker, rule, memory, width, number)


@kernel
def advance(
    qubit: Qubit,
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
    command of each interval are added to record[sample]. Rows of `states` past the third get the
    paths of the noise.
    """
    per_bin = clock.counts.sum()
    number, place = divmod(step - closed_at, per_bin)
    every = steps // max(len(states), 1)
    source = qubit, clock, memory
    done = 0
    while done < steps:
        count = min(per_bin - place, steps - done)
        _evolve(*source, step + done, number, place, count, done, every, states, record)
        done += count
        if place + count == per_bin:
            _estimate(qubit.state, tracker, memory, number)
            _enqueue(tracker, rule, memory, clock.width, number)
        number += 1
        place = 0
