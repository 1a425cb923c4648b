"""The studies' step, in which a detector has the three outcomes y = 0 and ±a.

`simulation.lattice` has the method. Eq. 2 is divided by the factor of the part across the axis, so
that only the component along it and p change. One random word serves three detectors.
"""

from typing import Any

import numpy as np

from blochtrack.kernels import P
from blochtrack.kernels.compiler import inline, kernel
from blochtrack.kernels.random import xoshiro
from blochtrack.kernels.simd import PACK, Pack, absolute, float64_from_bits, load, store, where
from blochtrack.kernels.stages import apply, bloch_vector, normalise, rows_of
from blochtrack.kernels.vectors import store3

_BITS = 21  # for each outcome
_TOP = (2**_BITS - 1) << (52 - _BITS)  # of a mantissa
_ONE = 0x3FF0000000000000 | 1 << (51 - _BITS)  # and half a step, for a symmetric grid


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
def _measure(
    state: np.ndarray, row: int, rule: Any, words: np.ndarray, third: int, lane: int
) -> tuple[Pack, Pack]:
    """Draw an outcome and update the state. Returns whether y ≠ 0, and its factor of p in z."""
    spread, edge, odd, even, quiet = rule
    word = load(words, (lane,))
    bits = word >> 12 if third == 0 else word << (9 if third == 1 else 30)
    level = float64_from_bits(bits & _TOP | _ONE) * spread - 1.5 * spread
    z, p = load(state, (row, lane)), load(state, (P, lane))
    clicks = absolute(level) < edge
    odd = where(clicks, where(level * p < z, odd, -odd), 0.0)
    even = where(clicks, even, quiet)
    store(state, (row, lane), even * z + odd * p)
    store(state, (P, lane), even * p + odd * z)
    return clicks, odd


@inline
def _detect(
    state: np.ndarray,
    stage: Any,
    own: Any,
    words: np.ndarray,
    third: int,
    signal: np.ndarray,
    every: int,
    adding: bool,
) -> None:
    rule, row = (own.spread, own.edge, own.odd, own.even, own.quiet), stage.row
    weight = own.signal / every
    if stage.kappa == 0:
        for lane in range(0, state.shape[1], PACK):
            u = weight * _measure(state, row, rule, words, third, lane)[1]
            store(signal, (lane,), load(signal, (lane,)) + u if adding else u)
        return
    _, a, b = rows_of(stage)
    for lane in range(0, state.shape[1], PACK):
        clicks, odd = _measure(state, row, rule, words, third, lane)
        store(signal, (lane,), load(signal, (lane,)) + weight * odd if adding else weight * odd)
        cosine, sine = where(clicks, own.cosine, 1.0), own.sine * odd
        first, second = load(state, (a, lane)), load(state, (b, lane))
        store(state, (a, lane), cosine * first - sine * second)
        store(state, (b, lane), sine * first + cosine * second)


@kernel
def advance_cheaply(
    state: np.ndarray,
    generator: np.ndarray,
    words: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    outcomes: np.ndarray,
    step: int,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    """What `step.advance` does. `words` has room for the random words of eight steps."""
    for sample in range(states.shape[0]):
        for within in range(every):
            parity, adding = step & 1, within > 0
            if step & 7 == 0:
                _refill(generator, words)
            for i in range(stages.shape[1]):
                stage = stages[parity, i]
                if stage.has_map:
                    apply(state, maps[parity, i])
                k = stage.detector
                if k < 0:
                    continue
                own, drawn, signal = outcomes[k], words[k // 3 * 8 + (step & 7)], record[sample, k]
                if k % 3 == 0:  # as a constant, the third is a single shift
                    _detect(state, stage, own, drawn, 0, signal, every, adding)
                elif k % 3 == 1:
                    _detect(state, stage, own, drawn, 1, signal, every, adding)
                else:
                    _detect(state, stage, own, drawn, 2, signal, every, adding)
            step += 1
            if step & 7 == 0:
                normalise(state)
        for lane in range(0, state.shape[1], PACK):
            store3(states, sample, lane, bloch_vector(state, lane))
