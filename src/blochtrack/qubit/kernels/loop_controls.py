"""Control variates for the fidelity of any loop.

A step's normal numbers have the mean 0 whatever came before. So has their product with any function
of the state ahead of the step, under any law. The functions here are those that F follows most. To
first order, the numbers ξ move the state by δ = w - (w·r) r + v × r. The innovation of the signal
is w = Σ ξ n √(dt / tau_meas), and v is the part of the back-action that only rotates.
"""

from typing import NamedTuple

import numpy as np

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.random import NORMAL
from blochtrack.qubit.kernels.simd import PACK, full, load, store, to_float64
from blochtrack.qubit.kernels.stages import bloch_vector, vector
from blochtrack.qubit.kernels.vectors import Triple, cross, dot, plus

CONTROLS = 8


class Backaction(NamedTuple):
    """What a detector's normal number adds to w and to v."""

    spreads: np.ndarray  # [segment, detector], √(dt / tau_meas)
    axes: np.ndarray  # [detector, axis]
    turns: np.ndarray  # likewise, its part of v
    kappas: np.ndarray  # [detector], by which that follows a change of the axis


@inline
def row_of(array: np.ndarray, row: int) -> tuple[float, float, float]:
    return array[row, 0], array[row, 1], array[row, 2]


@inline
def _innovations(
    backaction: Backaction, segment: int, noise: np.ndarray, changes: np.ndarray, lane: int
) -> tuple[Triple, Triple]:
    w = v = full(0.0), full(0.0), full(0.0)
    for k in range(len(backaction.axes)):
        both = load(noise, (0, k, NORMAL, lane)) + load(noise, (1, k, NORMAL, lane))
        size = backaction.spreads[segment, k] * to_float64(both)
        w = plus(w, size, row_of(backaction.axes, k))
        v = plus(v, size, row_of(backaction.turns, k))
        if len(changes):
            change = vector(changes[3 * k :], lane)
            w = plus(w, size, change)
            v = plus(v, size * backaction.kappas[k], change)
    return w, v


@inline
def add_controls(
    state: np.ndarray,
    backaction: Backaction,
    segment: int,
    noise: np.ndarray,
    changes: np.ndarray,
    targets: np.ndarray,
    leaked: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the controls of the next two steps to out[control, lane].

    `changes` are those of turned axes, or empty. `targets` has the target and a direction across.
    """
    target = row_of(targets, 0)
    across = row_of(targets, 1)
    third = cross(target, across)
    for lane in range(0, state.shape[1], PACK):
        w, v = _innovations(backaction, segment, noise, changes, lane)
        r = bloch_vector(state, lane)
        overlap = dot(r, target)
        along = dot(w, r)
        delta = plus(plus(cross(v, r), 1.0 - load(leaked, (lane,)), w), 0.0 - along, r)
        towards = dot(delta, target)
        outwards = dot(delta, r)
        fed_back = along - overlap * dot(w, target)  # what a law makes of the signal's noise
        controls = (
            towards,
            outwards,
            fed_back,
            overlap * towards,
            overlap * outwards,
            overlap * fed_back,
            dot(delta, across),
            dot(delta, third),
        )
        for row in range(CONTROLS):
            store(out, (row, lane), load(out, (row, lane)) + controls[row])
