"""The stepping kernel: Eq. 2 for one detector after the other, for any list of detectors.

A state is state[(x, y, z, p), lane], and its Bloch vector is (x, y, z) / p. Leaving it
unnormalised merges the divisions of several steps into one. `blochtrack.splitting` turns a setup
into `stages[parity, i]` and `maps[parity, i]`: stage i applies its map, if it has one, and then
measures the component `row` of the state.
"""

import math
from typing import Any

import numpy as np

from blochtrack.kernels import WIDTH
from blochtrack.kernels.compiler import inline, kernel
from blochtrack.kernels.elementary import PADE_RANGE, cos_sin, log, pade
from blochtrack.kernels.random import MAX_NORMAL, NORMAL, UNIFORM, refill
from blochtrack.kernels.simd import Pack, absolute, full, load, store, to_float64, where
from blochtrack.kernels.vectors import Triple, bayes_rule, mapped, scaled, store3

P = 3
_FLUSH = 1e-100  # adding and subtracting it keeps a decaying component from going subnormal


@inline
def _vector(state: np.ndarray, lane: int) -> Triple:
    return load(state, (0, lane)), load(state, (1, lane)), load(state, (2, lane))


@inline
def _bloch_vector(state: np.ndarray, lane: int) -> Triple:
    return scaled(1.0 / load(state, (P, lane)), _vector(state, lane))


@inline
def _apply(state: np.ndarray, matrix: np.ndarray) -> None:
    for lane in range(0, state.shape[1], WIDTH):
        x, y, z = mapped(matrix, _vector(state, lane), load(state, (P, lane)))
        store(state, (0, lane), x)
        store(state, (1, lane), y)
        store(state, (2, lane), z)


@inline
def _normalise(state: np.ndarray) -> None:
    for lane in range(0, state.shape[1], WIDTH):
        x, y, z = _bloch_vector(state, lane)
        store(state, (0, lane), x + _FLUSH - _FLUSH)
        store(state, (1, lane), y + _FLUSH - _FLUSH)
        store(state, (2, lane), z + _FLUSH - _FLUSH)
        store(state, (P, lane), full(1.0))


@inline
def _store_across(
    state: np.ndarray, rows: tuple[int, int, int], lane: int, factor: Pack, y: Pack, kappa: float
) -> None:
    """Scale the part across the axis, and turn it by the phase back-action."""
    a, b = load(state, (rows[1], lane)) * factor, load(state, (rows[2], lane)) * factor
    if kappa != 0:
        cosine, sine = cos_sin(kappa * y)
        a, b = cosine * a - sine * b, sine * a + cosine * b
    store(state, (rows[1], lane), a)
    store(state, (rows[2], lane), b)


@inline
def _collapse_finely(
    state: np.ndarray, rows: tuple[int, int, int], lane: int, y: Pack, damping: float, kappa: float
) -> None:
    """Eq. 2 without a division, for |y| ≤ PADE_RANGE."""
    even, odd = pade(y, y * y)
    grow, shrink = even + odd, even - odd  # their ratio is exp(y)
    z, p = load(state, (rows[0], lane)), load(state, (P, lane))
    up, down = (p + z) * (grow * grow), (p - z) * (shrink * shrink)
    store(state, (rows[0], lane), up - down)
    store(state, (P, lane), up + down)
    _store_across(state, rows, lane, grow * shrink * (2 * damping), y, kappa)


@inline
def _collapse(
    state: np.ndarray, rows: tuple[int, int, int], lane: int, y: Pack, damping: float, kappa: float
) -> Pack:
    """Eq. 2 for any y, on a state with p = 1. Returns the evidence of `bayes_rule`."""
    a, b = load(state, (rows[1], lane)), load(state, (rows[2], lane))
    z, factor, evidence = bayes_rule(y, load(state, (rows[0], lane)), a * a + b * b)
    store(state, (rows[0], lane), z)
    _store_across(state, rows, lane, factor * damping, y, kappa)
    return evidence


@inline
def _rows(stage: Any) -> tuple[int, int, int]:
    """The row along the detector's axis, then the two across it in right-handed order."""
    return stage.row, (stage.row + 1) % 3, (stage.row + 2) % 3


@inline
def _measure(
    state: np.ndarray, stage: Any, noise: np.ndarray, signal: np.ndarray, every: int, adding: bool
) -> None:
    """Draw one detector's outcome y, collapse the state, and put the outcome in `signal`."""
    rows, strength, damping, kappa = _rows(stage), stage.strength, stage.damping, stage.kappa
    spread, weight = math.sqrt(strength), 1 / (strength * every)
    fine = strength + MAX_NORMAL * spread <= PADE_RANGE
    if not fine:
        _normalise(state)
    for lane in range(0, state.shape[1], WIDTH):
        z, p = load(state, (rows[0], lane)), load(state, (P, lane))
        upward = to_float64(load(noise, (UNIFORM, lane))) * p < z  # probability (1 + z/p) / 2
        y = where(upward, strength, -strength) + spread * to_float64(load(noise, (NORMAL, lane)))
        store(signal, (lane,), load(signal, (lane,)) + weight * y if adding else weight * y)
        if fine:
            _collapse_finely(state, rows, lane, y, damping, kappa)
        else:
            _collapse(state, rows, lane, y, damping, kappa)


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
                if k >= 0:
                    _measure(state, stage, noise[parity, k], record[sample, k], every, within > 0)
            step += 1
            if step & 7 == 0:  # by step number, so that saving cannot change a trajectory
                _normalise(state)
        for lane in range(0, state.shape[1], WIDTH):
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
            if stage.detector < 0:
                continue
            rows = _rows(stage)
            for lane in range(0, state.shape[1], WIDTH):
                y = stage.strength * load(record, (sample, stage.detector, lane))
                gain = log(_collapse(state, rows, lane, y, stage.damping, stage.kappa))
                store(evidence, (sample, lane), load(evidence, (sample, lane)) + gain + absolute(y))
        for lane in range(0, state.shape[1], WIDTH):
            store3(states, sample, lane, _vector(state, lane))
