"""Detectors that a law has turned, so that each lane measures along an axis of its own.

Their stages are those of detectors along z, and each stage either applies a map or measures. Around
a measurement, the state is rotated so that the lane's axis lies along z.
"""

from typing import Any

import numpy as np

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.elementary import exp_minus
from blochtrack.qubit.kernels.rotations import Rotation, inverse, load_rotation, rotate
from blochtrack.qubit.kernels.simd import PACK, sqrt, where
from blochtrack.qubit.kernels.stages import store_vector, vector
from blochtrack.qubit.kernels.vectors import Triple, dot, plus, polar, scale3


@inline
def rotation_onto_z(n: Triple) -> Rotation:
    """For a unit vector. Below the equator, it begins with half a turn about x."""
    x, y, z = n
    is_below = z < 0.0
    cosine = where(is_below, y, 1.0 + z)
    axis = where(is_below, 1.0 - z, y), where(is_below, 0.0, 0.0 - x), where(is_below, x, 0.0)
    scale = 1.0 / sqrt(cosine * cosine + dot(axis, axis))
    return scale * cosine, scale3(scale, axis)


@inline
def is_dispersive(stage: Any) -> bool:
    return bool(stage.detector >= 0 and not stage.emitting)


@inline
def enter_frame(state: np.ndarray, frames: np.ndarray, detector: int) -> None:
    for lane in range(0, state.shape[1], PACK):
        frame = load_rotation(frames, detector, lane)
        store_vector(state, lane, rotate(frame, vector(state, lane)))


@inline
def leave_frame(state: np.ndarray, frames: np.ndarray, detector: int) -> None:
    for lane in range(0, state.shape[1], PACK):
        frame = load_rotation(frames, detector, lane)
        store_vector(state, lane, rotate(inverse(frame), vector(state, lane)))


@inline
def dephase(r: Triple, axis: Triple, exponent: float) -> Triple:
    """Damp the part of r across the axis by exp(-exponent |axis|²)."""
    length, n = polar(axis)
    kept = exp_minus(exponent * length * length)
    return plus(scale3(kept, r), (1.0 - kept) * dot(n, r), n)
