"""The stepping kernel: Eq. 2 for one detector after the other, for any list of detectors.

A state is state[(x, y, z, p), lane], and its Bloch vector is (x, y, z) / p. Leaving it
unnormalised merges the divisions of several steps into one. `simulation.splitting` turns a setup
into `stages[parity, i]` and `maps[parity, i]`: stage i applies its map, if it has one, and then
measures the component `row` of the state. Each part of a stage is a short loop of its own,
because the CPU then overlaps the long chains of dependent operations of several packs.
"""

import math
from typing import Any

import numpy as np

from blochtrack.kernels import EVIDENCE, OUTCOME, P
from blochtrack.kernels.compiler import inline, kernel
from blochtrack.kernels.elementary import PADE_RANGE, cos_sin, log, maximum, pade
from blochtrack.kernels.random import MAX_NORMAL, NORMAL, UNIFORM, refill
from blochtrack.kernels.simd import PACK, absolute, full, load, store, to_float64, where
from blochtrack.kernels.vectors import Triple, bayes_rule, dot, mapped, scaled, store3

_FLUSH = 1e-100  # adding and subtracting it keeps a decaying component from going subnormal


@inline
def _vector(state: np.ndarray, lane: int) -> Triple:
    return load(state, (0, lane)), load(state, (1, lane)), load(state, (2, lane))


@inline
def _bloch_vector(state: np.ndarray, lane: int) -> Triple:
    return scaled(1.0 / load(state, (P, lane)), _vector(state, lane))


@inline
def _apply(state: np.ndarray, matrix: np.ndarray) -> None:
    for lane in range(0, state.shape[1], PACK):
        x, y, z = mapped(matrix, _vector(state, lane), load(state, (P, lane)))
        store(state, (0, lane), x)
        store(state, (1, lane), y)
        store(state, (2, lane), z)


@inline
def _normalise(state: np.ndarray) -> None:
    for lane in range(0, state.shape[1], PACK):
        r = _bloch_vector(state, lane)
        # A run of unlikely outcomes magnifies rounding, so take back what has left the ball.
        x, y, z = scaled(1.5 - 0.5 * maximum(dot(r, r), 1.0), r)
        store(state, (0, lane), x + _FLUSH - _FLUSH)
        store(state, (1, lane), y + _FLUSH - _FLUSH)
        store(state, (2, lane), z + _FLUSH - _FLUSH)
        store(state, (P, lane), full(1.0))


@inline
def _rows(stage: Any) -> tuple[int, int, int]:
    """The row along the detector's axis, then the two across it in right-handed order."""
    return stage.row, (stage.row + 1) % 3, (stage.row + 2) % 3


@inline
def _draw_outcome(
    state: np.ndarray, stage: Any, noise: np.ndarray, signal: np.ndarray, every: int, adding: bool
) -> None:
    """Sample y exactly, and put its share of the mean signal in `signal`."""
    row, strength = stage.row, stage.strength
    spread, weight = math.sqrt(strength), 1 / (strength * every)
    for lane in range(0, state.shape[1], PACK):
        z, p = load(state, (row, lane)), load(state, (P, lane))
        upward = to_float64(load(noise, (UNIFORM, lane))) * p < z  # probability (1 + z/p) / 2
        y = where(upward, strength, -strength) + spread * to_float64(load(noise, (NORMAL, lane)))
        store(state, (OUTCOME, lane), y)
        store(signal, (lane,), load(signal, (lane,)) + weight * y if adding else weight * y)


@inline
def _collapse_finely(state: np.ndarray, stage: Any) -> None:
    """Eq. 2 without a division, for |y| ≤ PADE_RANGE."""
    (along, a, b), damping = _rows(stage), 2 * stage.damping
    for lane in range(0, state.shape[1], PACK):
        y = load(state, (OUTCOME, lane))
        even, odd = pade(y, y * y)
        grow, shrink = even + odd, even - odd  # their ratio is exp(y)
        z, p = load(state, (along, lane)), load(state, (P, lane))
        up, down = (p + z) * (grow * grow), (p - z) * (shrink * shrink)
        factor = grow * shrink * damping
        first, second = load(state, (a, lane)), load(state, (b, lane))
        store(state, (along, lane), up - down)
        store(state, (P, lane), up + down)
        store(state, (a, lane), first * factor)
        store(state, (b, lane), second * factor)


@inline
def _collapse(state: np.ndarray, stage: Any) -> None:
    """Eq. 2 for any y, on a state with p = 1. Leaves the evidence of `bayes_rule` in its row."""
    (along, a, b), damping = _rows(stage), stage.damping
    for lane in range(0, state.shape[1], PACK):
        y, z = load(state, (OUTCOME, lane)), load(state, (along, lane))
        first, second = load(state, (a, lane)), load(state, (b, lane))
        z, factor, evidence = bayes_rule(y, z, first * first + second * second)
        store(state, (along, lane), z)
        store(state, (a, lane), first * factor * damping)
        store(state, (b, lane), second * factor * damping)
        store(state, (EVIDENCE, lane), evidence)


@inline
def _turn(state: np.ndarray, stage: Any) -> None:
    """The phase back-action: a turn about the axis by κ y."""
    (_, a, b), kappa = _rows(stage), stage.kappa
    if kappa != 0:
        for lane in range(0, state.shape[1], PACK):
            cosine, sine = cos_sin(kappa * load(state, (OUTCOME, lane)))
            first, second = load(state, (a, lane)), load(state, (b, lane))
            store(state, (a, lane), cosine * first - sine * second)
            store(state, (b, lane), sine * first + cosine * second)


@kernel
def advance(
    state: np.ndarray,
    generator: np.ndarray,
    noise: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    step: int,
    every: int,
    states: np.ndarray,
    record: np.ndarray,
) -> None:
    """Simulate from step number `step` on, and save after each `every` steps.

    Fills states[sample, axis, lane] and the mean signal record[sample, detector, lane].
    """
    for sample in range(states.shape[0]):
        for within in range(every):
            parity = step & 1
            if parity == 0:
                refill(generator, noise)
            for i in range(stages.shape[1]):
                stage = stages[parity, i]
                if stage.has_map:
                    _apply(state, maps[parity, i])
                k = stage.detector
                if k < 0:
                    continue
                _draw_outcome(state, stage, noise[parity, k], record[sample, k], every, within > 0)
                if stage.strength + MAX_NORMAL * math.sqrt(stage.strength) <= PADE_RANGE:
                    _collapse_finely(state, stage)
                else:
                    _normalise(state)
                    _collapse(state, stage)
                _turn(state, stage)
            step += 1
            if step & 7 == 0:  # by step number, so that saving cannot change a trajectory
                _normalise(state)
        for lane in range(0, state.shape[1], PACK):
            store3(states, sample, lane, _bloch_vector(state, lane))


@kernel
def condition(
    state: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    step: int,
    record: np.ndarray,
    states: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """The same step with the outcomes read from `record`.

    evidence[sample, lane] becomes Σ log(cosh y + z sinh y) over the detectors.
    """
    for sample in range(states.shape[0]):
        parity = (step + sample) & 1
        evidence[sample] = 0.0
        for i in range(stages.shape[1]):
            stage = stages[parity, i]
            if stage.has_map:
                _apply(state, maps[parity, i])
            k = stage.detector
            if k < 0:
                continue
            for lane in range(0, state.shape[1], PACK):
                store(state, (OUTCOME, lane), stage.strength * load(record, (sample, k, lane)))
            _collapse(state, stage)
            _turn(state, stage)
            for lane in range(0, state.shape[1], PACK):
                gain = log(load(state, (EVIDENCE, lane))) + absolute(load(state, (OUTCOME, lane)))
                store(evidence, (sample, lane), load(evidence, (sample, lane)) + gain)
        for lane in range(0, state.shape[1], PACK):
            store3(states, sample, lane, _vector(state, lane))
