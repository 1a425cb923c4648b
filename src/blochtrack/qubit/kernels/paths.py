"""Paths of the classical noise and of leakage, and what they do to a qubit in a step.

The noise's mean over a step acts for half the step before the plain step and half after it, which
keeps the Strang splitting of second order. `simulation.paths` prepares the numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit.kernels import P
from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import exp_minus, pade
from blochtrack.qubit.kernels.random import NORMAL, UNIFORM, refill
from blochtrack.qubit.kernels.rotations import drive_rotation, load_rotation, rotate, store_rotation
from blochtrack.qubit.kernels.simd import (
    PACK,
    Pack,
    absolute,
    cast,
    full,
    load,
    store,
    to_float64,
    where,
)
from blochtrack.qubit.kernels.stages import bloch_vector, normalise, store_vector, vector
from blochtrack.qubit.kernels.step import take_step
from blochtrack.qubit.kernels.vectors import TINY, Triple, cross, dot, plus, scale3, store3

GAUSSIAN, LINE, TELEGRAPH = range(3)
# The rows of `means` after the drive's three. Each detector's own offset follows the common one.
RATE_UP, RATE_DOWN, OFFSET = 3, 4, 5


class Paths(NamedTuple):
    """The noise of a batch, and the numbers for its next steps."""

    terms: np.ndarray  # of `simulation.paths.TERM`
    leakage: np.ndarray  # of `Leakage.transitions` for half a step, or empty
    leaked_signals: np.ndarray  # [detector, the mean or the standard deviation of a sample]
    dt: float
    turns: bool  # whether a term acts on the drive
    relaxes: bool  # on a rate
    shifts: bool  # on an offset
    values: np.ndarray  # [term, 2, lane], per unit of size; a line keeps its cosine and its sine
    leaked: np.ndarray  # [lane], 1 or 0
    generator: np.ndarray
    random: np.ndarray  # [2, each term and then leakage, NORMAL or UNIFORM, lane]
    means: np.ndarray  # [parameter, lane], over the step
    rotation: np.ndarray  # of half the step: a quaternion q, and below it 2 / |q|²


@inline
def _uniform(random: np.ndarray, which: int, term: int, lane: int) -> Pack:
    """Between 0 and 1. It is finest near 0, where a rare event is decided."""
    return absolute(to_float64(load(random, (which, term, UNIFORM, lane))))


@inline
def _advance_term(term: Any, j: int, values: np.ndarray, random: np.ndarray, lane: int) -> Pack:
    """Take one term through a step, and give its mean over the step."""
    old = load(values, (j, 0, lane))
    if term.kind == GAUSSIAN:  # the exact joint distribution of the new value and the mean
        new = term.keep * old + term.change * to_float64(load(random, (0, j, NORMAL, lane)))
        rest = term.rest * to_float64(load(random, (1, j, NORMAL, lane)))
        mean = term.weight * (old + new) + rest
    elif term.kind == LINE:
        sine = load(values, (j, 1, lane))
        new = term.keep * old - term.change * sine
        store(values, (j, 1, lane), term.keep * sine + term.change * old)
        mean = term.weight * old + term.rest * sine
    else:  # two half steps, after each of which it is on with the probability change + keep × old
        middle = where(_uniform(random, 0, j, lane) < term.change + term.keep * old, 1.0, 0.0)
        new = where(_uniform(random, 1, j, lane) < term.change + term.keep * middle, 1.0, 0.0)
        mean = term.weight * middle + term.rest
    store(values, (j, 0, lane), new)
    return mean


@inline
def advance_paths(paths: Paths) -> None:
    """Draw the noise of the next step, and set its `means`."""
    refill(paths.generator, paths.random)
    means = paths.means
    for j in range(len(paths.terms)):
        term = paths.terms[j]
        for lane in range(0, means.shape[1], PACK):
            mean = _advance_term(term, j, paths.values, paths.random, lane)
            if term.adds:
                mean = mean + load(means, (term.row, lane))
            store(means, (term.row, lane), mean)


@inline
def _relax(r: Triple, p: Pack, means: np.ndarray, lane: int, time: float) -> Triple:
    """Solve the rate equations for the rates up and down in `means`."""
    up = load(means, (RATE_UP, lane))
    down = load(means, (RATE_DOWN, lane))
    coherence = exp_minus((up + down) * (time / 2))
    stationary = p * (up - down) / (up + down + TINY)
    z = stationary + coherence * coherence * (r[2] - stationary)
    return coherence * r[0], coherence * r[1], z


@inline
def _leak(paths: Paths, state: np.ndarray, half: int) -> None:
    """Half a step of the quantum jumps to and from the third level."""
    leaving, returning, coherence = paths.leakage[0], paths.leakage[1], paths.leakage[2]
    for lane in range(0, state.shape[1], PACK):
        x, y, z = bloch_vector(state, lane)
        uniform = _uniform(paths.random, half, len(paths.terms), lane)
        lost = leaving * 0.5 * (1.0 + z)
        was_leaked = 0.5 < load(paths.leaked, (lane,))
        leaked = where(uniform < where(was_leaked, returning, lost), 1.0, 0.0)
        leaked = where(was_leaked, 1.0 - leaked, leaked)
        kept = where(was_leaked, 0.0, 1.0 - leaked)
        z = where(was_leaked, 1.0 - leaked, kept * (z - lost))
        store_vector(state, lane, (kept * coherence * x, kept * coherence * y, z))
        store(state, (P, lane), 1.0 - kept * lost)
        store(paths.leaked, (lane,), leaked)


@inline
def _turn(paths: Paths, state: np.ndarray) -> None:
    """Half a step of the noise on the drive."""
    for lane in range(0, state.shape[1], PACK):
        cosine, axis = load_rotation(paths.rotation, 0, lane)
        r = vector(state, lane)
        across = scale3(load(paths.rotation, (1, 0, lane)), cross(axis, r))
        store_vector(state, lane, plus(plus(r, cosine, across), 1.0, cross(axis, across)))


@inline
def _relax_state(paths: Paths, state: np.ndarray) -> None:
    """Half a step of the noise on the rates."""
    for lane in range(0, state.shape[1], PACK):
        p = load(state, (P, lane))
        store_vector(state, lane, _relax(vector(state, lane), p, paths.means, lane, paths.dt / 2))


@inline
def advance_paths_twice(paths: Paths, first: np.ndarray) -> None:
    """Draw two steps of the `terms` as one step of twice their length. `first` is scratch."""
    means = paths.means
    for half in range(2):
        advance_paths(paths)
        for row in range(len(means)):
            for lane in range(0, means.shape[1], PACK):
                mean = load(means, (row, lane))
                store(first, (row, lane), 0.5 * (mean + load(first, (row, lane))) if half else mean)
                store(means, (row, lane), load(first, (row, lane)))
        for lane in range(0, means.shape[1] if len(paths.leakage) else 0, PACK):
            one = _uniform(paths.random, 0, len(paths.terms), lane)
            other = _uniform(paths.random, 1, len(paths.terms), lane)
            least = where(one < other, one, other)  # so that both see the same jumps
            store(first, (len(means) + half, lane), least * (2.0 - least))
    for half in range(2 if len(paths.leakage) else 0):
        for lane in range(0, means.shape[1], PACK):
            uniform = cast(load(first, (len(means) + half, lane)), paths.random)
            store(paths.random, (half, len(paths.terms), UNIFORM, lane), uniform)


@inline
def begin_step(paths: Paths, state: np.ndarray) -> None:
    """Let the noise that has been drawn for a step act for the first half."""
    for lane in range(0, state.shape[1] if paths.turns else 0, PACK):
        angle = scale3(paths.dt / 2, vector(paths.means, lane))
        square = dot(angle, angle)
        cosine, sine = pade(full(1.0), 0.0 - square)  # of half the angle, the sine divided by it
        store_rotation(paths.rotation, 0, lane, (cosine, scale3(sine, angle)))
        store(paths.rotation, (1, 0, lane), 2.0 / (cosine * cosine + square * sine * sine))
    if len(paths.leakage):
        _leak(paths, state, 0)
    if paths.relaxes:
        _relax_state(paths, state)
    if paths.turns:
        _turn(paths, state)


@inline
def end_step(paths: Paths, state: np.ndarray, drawn: np.ndarray, signal: np.ndarray) -> None:
    """Let it act for the second half, and on the signal[detector, lane] that `drawn` has given."""
    if paths.turns:
        _turn(paths, state)
    if paths.relaxes:
        _relax_state(paths, state)
    for k in range(len(signal) if len(paths.leakage) else 0):
        mean, spread = paths.leaked_signals[k, 0], paths.leaked_signals[k, 1]
        for lane in range(0, signal.shape[1], PACK):
            shown = mean + spread * to_float64(load(drawn, (k, NORMAL, lane)))
            is_qubit = load(paths.leaked, (lane,)) < 0.5
            store(signal, (k, lane), where(is_qubit, load(signal, (k, lane)), shown))
    if len(paths.leakage):
        _leak(paths, state, 1)
    for k in range(len(signal) if paths.shifts else 0):
        for lane in range(0, signal.shape[1], PACK):
            offset = load(paths.means, (OFFSET, lane)) + load(paths.means, (OFFSET + 1 + k, lane))
            store(signal, (k, lane), load(signal, (k, lane)) + offset)


@inline
def save_paths(paths: Paths, out: np.ndarray) -> None:
    """Put the present noise into out[name, lane], unless that has no rows."""
    for j in range(len(paths.terms) if len(out) else 0):
        term = paths.terms[j]
        for lane in range(0, out.shape[1], PACK):
            value = term.size * load(paths.values, (j, 0, lane))
            if term.adds:
                value = value + load(out, (term.name, lane))
            store(out, (term.name, lane), value)
    for lane in range(0, out.shape[1] if len(out) and len(paths.leakage) else 0, PACK):
        store(out, (len(out) - 1, lane), load(paths.leaked, (lane,)))


@kernel
def advance(
    state: np.ndarray,
    generator: np.ndarray,
    noise: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    paths: Paths,
    signal: np.ndarray,
    step: int,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    """As `step.advance`, under noise. Rows of `states` past the third get the paths."""
    for sample in range(states.shape[0]):
        for within in range(every):
            odd = step & 1
            if not odd:
                refill(generator, noise)
            advance_paths(paths)
            begin_step(paths, state)
            take_step(state, stages[odd], maps[odd], noise[odd], signal, 1, False)
            end_step(paths, state, noise[odd], signal)
            step += 1
            if step & 7 == 0:
                normalise(state)
            for k in range(len(signal)):
                for lane in range(0, signal.shape[1], PACK):
                    part = load(signal, (k, lane)) * (1 / every)
                    total = part + load(record, (sample, k, lane)) if within else part
                    store(record, (sample, k, lane), total)
        for lane in range(0, state.shape[1], PACK):
            store3(states, sample, lane, bloch_vector(state, lane))
        save_paths(paths, states[sample, 3:])


@kernel
def draw(paths: Paths, means: np.ndarray, saved: np.ndarray) -> None:
    """Draw means[step, parameter, lane], and the noise saved[step, name, lane] after each step."""
    for step in range(len(means)):
        advance_paths(paths)
        for row in range(means.shape[1]):
            for lane in range(0, means.shape[2], PACK):
                store(means, (step, row, lane), load(paths.means, (row, lane)))
        save_paths(paths, saved[step])


@kernel
def to_matrices(
    means: np.ndarray, time: float, frame: np.ndarray, to_lab: np.ndarray, out: np.ndarray
) -> None:
    """Give what a drive, and any rates after it in means[step], do in that time.

    out[step, 4 row + column, lane] is that map on the components of `frame`.
    """
    for step in range(len(means)):
        for lane in range(0, means.shape[2], PACK):
            rotation = drive_rotation(vector(means[step], lane), time)
            for j in range(4):
                p = full(to_lab[3, j])
                r = full(to_lab[0, j]), full(to_lab[1, j]), full(to_lab[2, j])
                if means.shape[1] > RATE_DOWN:
                    r = rotate(rotation, _relax(r, p, means[step], lane, time / 2))
                    r = _relax(r, p, means[step], lane, time / 2)
                else:
                    r = rotate(rotation, r)
                for i in range(4):
                    row = frame[i, 0], frame[i, 1], frame[i, 2]
                    store(out, (step, 4 * i + j, lane), dot(r, row) + frame[i, 3] * p)
