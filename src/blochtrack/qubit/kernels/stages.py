"""The parts of a step, which the simulator and the filter share.

A state is state[(x, y, z, p), lane], and its Bloch vector is (x, y, z) / p. Leaving it
unnormalised merges the divisions of several steps into one. `simulation.splitting` turns a setup
into `stages[parity, i]` and `maps[parity, i]`: stage i applies its map, if it has one, and then
measures the component `row` of the state. Each part of a stage is a short loop of its own,
because the CPU then overlaps the long chains of dependent operations of several packs.
"""

from typing import Any

import numpy as np

from blochtrack.qubit.kernels import EVIDENCE, OUTCOME, P
from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.elementary import cos_sin, maximum, pade
from blochtrack.qubit.kernels.simd import PACK, Pack, full, load, store
from blochtrack.qubit.kernels.vectors import Triple, affine, bayes_rule, dot, scale3

_FLUSH = 1e-100  # adding and subtracting it keeps a decaying component from going subnormal


@inline
def vector(state: np.ndarray, lane: int) -> Triple:
    return load(state, (0, lane)), load(state, (1, lane)), load(state, (2, lane))


@inline
def store_vector(state: np.ndarray, lane: int, v: Triple) -> None:
    store(state, (0, lane), v[0])
    store(state, (1, lane), v[1])
    store(state, (2, lane), v[2])


@inline
def bloch_vector(state: np.ndarray, lane: int) -> Triple:
    return scale3(1.0 / load(state, (P, lane)), vector(state, lane))


@inline
def apply(state: np.ndarray, matrix: np.ndarray) -> None:
    for lane in range(0, state.shape[1], PACK):
        store_vector(state, lane, affine(matrix, vector(state, lane), load(state, (P, lane))))


@inline
def normalise_by(state: np.ndarray, lane: int, scale: Pack) -> None:
    """One pack, whose p is 1 / scale."""
    r = scale3(scale, vector(state, lane))
    # A run of unlikely outcomes magnifies rounding, so take back what has left the ball.
    x, y, z = scale3(1.5 - 0.5 * maximum(dot(r, r), 1.0), r)
    store(state, (0, lane), x + _FLUSH - _FLUSH)
    store(state, (1, lane), y + _FLUSH - _FLUSH)
    store(state, (2, lane), z + _FLUSH - _FLUSH)
    store(state, (P, lane), full(1.0))


@inline
def normalise(state: np.ndarray) -> None:
    for lane in range(0, state.shape[1], PACK):
        normalise_by(state, lane, 1.0 / load(state, (P, lane)))


@inline
def rows_of(stage: Any) -> tuple[int, int, int]:
    """The row along the detector's axis, then the two across it in right-handed order."""
    return stage.row, (stage.row + 1) % 3, (stage.row + 2) % 3


@inline
def collapse_weakly(
    state: np.ndarray, rows: tuple[int, int, int], damping: float, lane: int, y: Pack
) -> Pack:
    """Eq. 2 without a division, for |y| ≤ PADE_RANGE. Returns half the factor that p gains too."""
    along, a, b = rows
    even, odd = pade(y, y * y)
    grow, shrink = even + odd, even - odd  # their ratio is exp(y)
    z, p = load(state, (along, lane)), load(state, (P, lane))
    up, down = (p + z) * (grow * grow), (p - z) * (shrink * shrink)
    factor = grow * shrink * (2 * damping)
    first, second = load(state, (a, lane)), load(state, (b, lane))
    store(state, (along, lane), up - down)
    store(state, (P, lane), up + down)
    store(state, (a, lane), first * factor)
    store(state, (b, lane), second * factor)
    return grow * shrink


@inline
def collapse(state: np.ndarray, stage: Any) -> None:
    """The informational back-action, Eq. 2, for any y at p = 1. It sets the row EVIDENCE too."""
    along, a, b = rows_of(stage)
    damping = stage.damping
    for lane in range(0, state.shape[1], PACK):
        y, z = load(state, (OUTCOME, lane)), load(state, (along, lane))
        first, second = load(state, (a, lane)), load(state, (b, lane))
        z, factor, evidence = bayes_rule(y, z, first * first + second * second)
        store(state, (along, lane), z)
        store(state, (a, lane), first * factor * damping)
        store(state, (b, lane), second * factor * damping)
        store(state, (EVIDENCE, lane), evidence)


@inline
def phase_backaction(state: np.ndarray, stage: Any, kappa: float) -> None:
    """The phase back-action: a rotation about the axis by κ y."""
    _, a, b = rows_of(stage)
    if kappa != 0:
        for lane in range(0, state.shape[1], PACK):
            cosine, sine = cos_sin(kappa * load(state, (OUTCOME, lane)))
            first, second = load(state, (a, lane)), load(state, (b, lane))
            store(state, (a, lane), cosine * first - sine * second)
            store(state, (b, lane), sine * first + cosine * second)


@inline
def emit(state: np.ndarray, stage: Any, lane: int, w: Pack) -> None:
    """The Kraus operator diag(√(1 - q), 1) + w σ₋ of fluorescence; √(1 - q) is the damping."""
    along, keep = stage.row, stage.damping
    a, z, p = load(state, (along, lane)), load(state, (2, lane)), load(state, (P, lane))
    excited = 0.5 * (p + z)
    ground = p - excited + w * (a + w * excited)
    store(state, (along, lane), keep * (a + 2.0 * w * excited))
    store(state, (1 - along, lane), keep * load(state, (1 - along, lane)))
    store(state, (2, lane), keep * keep * excited - ground)
    store(state, (P, lane), keep * keep * excited + ground)
