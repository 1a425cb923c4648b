"""Rotations that differ from lane to lane, as unit quaternions (cos θ/2, n sin θ/2)."""

from typing import TypeAlias

import numpy as np

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.elementary import cos_sin
from blochtrack.qubit.kernels.simd import Pack, full, load, store
from blochtrack.qubit.kernels.vectors import Triple, cross, dot, load3, plus, polar, scale3, store3

Rotation: TypeAlias = tuple[Pack, Triple]


@inline
def load_rotation(array: np.ndarray, row: int, lane: int) -> Rotation:
    """From array[row, (x, y, z, cosine), lane]."""
    return load(array, (row, 3, lane)), load3(array, row, lane)


@inline
def store_rotation(array: np.ndarray, row: int, lane: int, q: Rotation) -> None:
    store(array, (row, 3, lane), q[0])
    store3(array, row, lane, q[1])


@inline
def drive_rotation(rabi: Triple, time: float) -> Rotation:
    """What dr/dt = Ω × r does in that time."""
    if time == 0:
        return full(1.0), (full(0.0), full(0.0), full(0.0))
    speed, axis = polar(rabi)
    cosine, sine = cos_sin(speed * (time / 2))
    return cosine, scale3(sine, axis)


@inline
def compose(second: Rotation, first: Rotation) -> Rotation:
    (a, u), (b, v) = second, first
    return a * b - dot(u, v), plus(plus(cross(u, v), a, v), b, u)


@inline
def inverse(q: Rotation) -> Rotation:
    return 0.0 - q[0], q[1]


@inline
def rotate(q: Rotation, v: Triple) -> Triple:
    twice = scale3(2.0, cross(q[1], v))
    return plus(plus(v, q[0], twice), 1.0, cross(q[1], twice))
