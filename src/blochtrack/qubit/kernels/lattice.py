"""The studies' step, in which a detector has the three outcomes y = 0 and ±a.

`simulation.lattice` has the method. Eq. 2 is divided by the factor of the part across the axis, so
that only the component along it and p change. Two random words of 32 bits serve three detectors.

The step works in the precision of the array `work`, and gives double precision in either case. A
signal is summed as a count of clicks, which single precision holds exactly.
"""

from typing import Any

import numpy as np

from blochtrack.qubit.kernels import P
from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import maximum
from blochtrack.qubit.kernels.random import xoshiro
from blochtrack.qubit.kernels.simd import (
    PACK,
    Pack,
    absolute,
    cast,
    fma,
    load,
    signed_to_float32,
    store,
    where,
)
from blochtrack.qubit.kernels.stages import apply, rows_of, store_vector, vector
from blochtrack.qubit.kernels.vectors import dot, scale3

_COUNTS = P + 1  # the row of `work` with the first detector's count
_FLUSH = 1e-25  # adding and subtracting it keeps a decaying component from going subnormal


@inline
def _refill(generator: np.ndarray, words: np.ndarray) -> None:
    for lane in range(0, words.shape[1], PACK):
        a, b = load(generator, (0, lane)), load(generator, (1, lane))
        c, d = load(generator, (2, lane)), load(generator, (3, lane))
        for row in range(len(words)):
            word, a, b, c, d = xoshiro(a, b, c, d)
            store(words, (row, lane), word)
        store(generator, (0, lane), a)
        store(generator, (1, lane), b)
        store(generator, (2, lane), c)
        store(generator, (3, lane), d)


@inline
def _uniform(halves: np.ndarray, third: int, lane: int) -> Pack:
    """Draw uniformly from ±2³¹. The third detector gets the lowest 11 bits of the other two."""
    if third < 2:
        return signed_to_float32(load(halves, (third, lane)))
    first, second = load(halves, (0, lane)), load(halves, (1, lane))
    return signed_to_float32(first << 21 | second << 21 >> 11 | 512)


@inline
def _measure(
    work: np.ndarray, row: int, count: int, rule: Any, uniform: Pack, lane: int
) -> tuple[Pack, Pack]:
    """Update the state by an outcome. Returns whether y ≠ 0, and its sign."""
    spread, edge, odd, even, quiet, one = rule
    level = cast(uniform, work) * spread
    z, p = load(work, (row, lane)), load(work, (P, lane))
    clicks = absolute(level) < edge
    sign = where(clicks, where(level * p < z, one, -one), one - one)
    odd = sign * odd
    even = where(clicks, even, quiet)
    store(work, (row, lane), fma(even, z, odd * p))
    store(work, (P, lane), fma(even, p, odd * z))
    store(work, (count, lane), load(work, (count, lane)) + sign)
    return clicks, sign


@inline
def _detect(work: np.ndarray, stage: Any, outcome: Any, halves: np.ndarray, third: int) -> None:
    rule = outcome.spread, outcome.edge, outcome.odd, outcome.even, outcome.quiet, outcome.one
    row, a, b = rows_of(stage)
    count = _COUNTS + stage.detector
    if stage.kappa == 0:
        for lane in range(0, work.shape[1], PACK):
            _measure(work, row, count, rule, _uniform(halves, third, lane), lane)
        return
    for lane in range(0, work.shape[1], PACK):
        clicks, sign = _measure(work, row, count, rule, _uniform(halves, third, lane), lane)
        cosine = where(clicks, outcome.cosine, outcome.one)
        sine = outcome.sine * sign
        first, second = load(work, (a, lane)), load(work, (b, lane))
        store(work, (a, lane), cosine * first - sine * second)
        store(work, (b, lane), sine * first + cosine * second)


@inline
def _normalise(work: np.ndarray) -> None:
    for lane in range(0, work.shape[1], PACK):
        p = load(work, (P, lane))
        r = scale3(1.0 / p, vector(work, lane))
        # A run of unlikely outcomes magnifies rounding, so take back what has left the ball.
        x, y, z = scale3(1.5 - 0.5 * maximum(dot(r, r), 1.0), r)
        store_vector(work, lane, (x + _FLUSH - _FLUSH, y + _FLUSH - _FLUSH, z + _FLUSH - _FLUSH))
        store(work, (P, lane), p - p + 1.0)


@inline
def _copy_state(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(P + 1):
        for lane in range(0, source.shape[1], PACK):
            store(target, (row, lane), cast(load(source, (row, lane)), target))


@inline
def _save(
    work: np.ndarray, outcomes: np.ndarray, every: int, state: np.ndarray, signal: np.ndarray
) -> None:
    """Give the Bloch vector and the mean signal, and begin to count anew."""
    for lane in range(0, work.shape[1], PACK):
        x, y, z = scale3(1.0 / load(work, (P, lane)), vector(work, lane))
        store_vector(state, lane, (cast(x, state), cast(y, state), cast(z, state)))
    for k in range(len(outcomes)):
        weight = outcomes[k].signal / every
        for lane in range(0, work.shape[1], PACK):
            count = load(work, (_COUNTS + k, lane))
            store(signal, (k, lane), weight * cast(count, signal))
            store(work, (_COUNTS + k, lane), count - count)


def _advance(
    state: np.ndarray,
    generator: np.ndarray,
    words: np.ndarray,
    halves: np.ndarray,
    work: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    outcomes: np.ndarray,
    step: int,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    """What `step.advance` does.

    `words` has room for the random words of eight steps, and `halves` is the same memory.
    """
    _copy_state(state, work)
    for sample in range(states.shape[0]):
        for _ in range(every):
            parity = step & 1
            if step & 7 == 0:
                _refill(generator, words)
            for i in range(stages.shape[1]):
                stage = stages[parity, i]
                if stage.has_map:
                    apply(work, maps[parity, i])
                k = stage.detector
                if k < 0:
                    continue
                outcome = outcomes[k]
                uniform = halves[k // 3 * 8 + (step & 7)]
                if k % 3 == 0:  # as a constant, the third leaves no branch in the loop
                    _detect(work, stage, outcome, uniform, 0)
                elif k % 3 == 1:
                    _detect(work, stage, outcome, uniform, 1)
                else:
                    _detect(work, stage, outcome, uniform, 2)
            step += 1
            if step & 7 == 0:
                _normalise(work)
        _save(work, outcomes, every, states[sample], record[sample])
    _copy_state(work, state)


# A kernel is compiled for the types of its first call.
advance_in_single, advance_in_double = kernel(_advance), kernel(_advance)
