"""Three-vectors of packs, and Eq. 2 in a form that holds for any outcome."""

from typing import TypeAlias

import numpy as np

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.elementary import cos_sin, exp_minus, maximum
from blochtrack.qubit.kernels.simd import Pack, absolute, load, sqrt, store, where

Triple: TypeAlias = tuple[Pack, Pack, Pack]
TINY = 1e-280  # added to a square before dividing by its root


@inline
def load3(array: np.ndarray, row: int, lane: int) -> Triple:
    """The vector array[row, :, lane]."""
    return load(array, (row, 0, lane)), load(array, (row, 1, lane)), load(array, (row, 2, lane))


@inline
def store3(array: np.ndarray, row: int, lane: int, v: Triple) -> None:
    store(array, (row, 0, lane), v[0])
    store(array, (row, 1, lane), v[1])
    store(array, (row, 2, lane), v[2])


@inline
def dot(a: Triple, b: Triple) -> Pack:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def scale3(factor: Pack, v: Triple) -> Triple:
    return factor * v[0], factor * v[1], factor * v[2]


@inline
def plus(a: Triple, factor: Pack, b: Triple) -> Triple:
    """a + factor * b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def where3(condition: Pack, a: Triple, b: Triple) -> Triple:
    return where(condition, a[0], b[0]), where(condition, a[1], b[1]), where(condition, a[2], b[2])


@inline
def polar(v: Triple) -> tuple[Pack, Triple]:
    """The length and the direction. The zero vector has the direction zero."""
    length = sqrt(dot(v, v) + TINY)
    return length, scale3(1.0 / length, v)


@inline
def affine(matrix: np.ndarray, v: Triple, p: Pack) -> Triple:
    """The first three rows of a 4×4 matrix, applied to (v, p)."""
    x, y, z = v
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3] * p,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3] * p,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3] * p,
    )


@inline
def rotate_about(v: Triple, rotation: Triple) -> Triple:
    """Rodrigues' formula: rotate v right-handedly about `rotation`, by its length."""
    angle, n = polar(rotation)
    cosine, sine = cos_sin(angle)
    return plus(plus(scale3(cosine, v), sine, cross(n, v)), (1.0 - cosine) * dot(n, v), n)


@inline
def bayes_rule(y: Pack, z: Pack, across_squared: Pack) -> tuple[Pack, Pack, Pack]:
    """The quantum Bayes rule, Eq. 2, for a state with the component z along the detector's axis.

    Returns the new z, the factor for the part across the axis, and exp(-|y|) (cosh y + z sinh y).
    """
    larger = 1.0 + absolute(z)
    # Near a pole 1 - |z| is lost to rounding, and an outlier would magnify the loss until the
    # state left the ball. The part across the axis still knows the least it can be.
    smaller = maximum(1.0 - absolute(z), across_squared / larger)
    weight = exp_minus(absolute(y))
    up = where(z < 0.0, smaller, larger) * where(y < 0.0, weight * weight, 1.0)
    down = where(z < 0.0, larger, smaller) * where(y < 0.0, 1.0, weight * weight)
    scale = 1.0 / (up + down)
    return (up - down) * scale, 2.0 * weight * scale, 0.5 * (up + down)
