"""The simulator: each detector in turn draws its outcome exactly, and updates the state."""

import math
from typing import Any

import numpy as np

from blochtrack.qubit.kernels import OUTCOME, P
from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import PADE_RANGE
from blochtrack.qubit.kernels.random import MAX_NORMAL, NORMAL, UNIFORM, refill
from blochtrack.qubit.kernels.simd import PACK, load, sqrt, store, to_float64, where
from blochtrack.qubit.kernels.stages import (
    apply,
    bloch_vector,
    collapse,
    collapse_weakly,
    emit,
    normalise,
    phase_backaction,
    rows_of,
)
from blochtrack.qubit.kernels.vectors import store3


@inline
def _draw_outcome(
    state: np.ndarray, stage: Any, noise: np.ndarray, signal: np.ndarray, every: int, adding: bool
) -> None:
    """Sample y exactly, and put its part of the mean signal in `signal`."""
    row, strength = stage.row, stage.strength
    spread = math.sqrt(strength)
    weight = 1 / (strength * every)
    for lane in range(0, state.shape[1], PACK):
        z, p = load(state, (row, lane)), load(state, (P, lane))
        upward = to_float64(load(noise, (UNIFORM, lane))) * p < z  # probability (1 + z/p) / 2
        y = where(upward, strength, -strength) + spread * to_float64(load(noise, (NORMAL, lane)))
        store(state, (OUTCOME, lane), y)
        store(signal, (lane,), load(signal, (lane,)) + weight * y if adding else weight * y)


@inline
def _fluoresce(
    state: np.ndarray, stage: Any, noise: np.ndarray, signal: np.ndarray, every: int, adding: bool
) -> None:
    """Draw X with the mean and variance of its exact density. The sample is X √(tau_meas / dt)."""
    root = stage.coupling
    weight = 1 / (math.sqrt(stage.strength) * every)
    if root > 0.5:
        normalise(state)
    for lane in range(0, state.shape[1], PACK):
        scale = root / load(state, (P, lane))
        mean = scale * load(state, (stage.row, lane))
        variance = 1.0 + root * (root + scale * load(state, (2, lane))) - mean * mean
        x = mean + sqrt(variance) * to_float64(load(noise, (NORMAL, lane)))
        store(state, (OUTCOME, lane), root * x)
        store(signal, (lane,), load(signal, (lane,)) + weight * x if adding else weight * x)
    for lane in range(0, state.shape[1], PACK):
        emit(state, stage, lane, load(state, (OUTCOME, lane)))


@inline
def take_step(
    state: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    noise: np.ndarray,
    signal: np.ndarray,
    every: int,
    adding: bool,
) -> None:
    """The stages of one parity. signal[detector] gets their part of a mean over `every` steps."""
    for i in range(len(stages)):
        stage = stages[i]
        if stage.has_map:
            apply(state, maps[i])
        k = stage.detector
        if k < 0:
            continue
        if stage.emitting:
            _fluoresce(state, stage, noise[k], signal[k], every, adding)
            continue
        _draw_outcome(state, stage, noise[k], signal[k], every, adding)
        if stage.strength + MAX_NORMAL * math.sqrt(stage.strength) <= PADE_RANGE:
            rows = rows_of(stage)
            damping = stage.damping
            for lane in range(0, state.shape[1], PACK):
                collapse_weakly(state, rows, damping, lane, load(state, (OUTCOME, lane)))
        else:
            normalise(state)
            collapse(state, stage)
        phase_backaction(state, stage, stage.kappa)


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
            odd = step & 1
            if not odd:
                refill(generator, noise)
            take_step(state, stages[odd], maps[odd], noise[odd], record[sample], every, within > 0)
            step += 1
            if step & 7 == 0:  # by step number, so that saving cannot change a trajectory
                normalise(state)
        for lane in range(0, state.shape[1], PACK):
            store3(states, sample, lane, bloch_vector(state, lane))
