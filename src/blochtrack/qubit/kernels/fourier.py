"""The Fourier transform of the state over a linear estimate, with a wave vector k in each lane.

`exact.fidelity` has the method. A complex 4-vector is a pair of its real and imaginary parts.
"""

from typing import Any

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.simd import PACK, absolute, anywhere, full, load, store

_TAYLOR, _REPEATS = 2.0, 4  # the largest norm of a series, and the most that are applied in a row
_NEGLIGIBLE = 1e-10  # of a term


@inline
def _column(array: np.ndarray, first: int) -> Any:
    a, b = load(array, (first, 0)), load(array, (first + 1, 0))
    return a, b, load(array, (first + 2, 0)), load(array, (first + 3, 0))


@inline
def _put(array: np.ndarray, first: int, x: Any) -> None:
    for i in range(4):
        store(array, (first + i, 0), x[0][i])
        store(array, (first + 4 + i, 0), x[1][i])


@inline
def _plus(a: Any, factor: Any, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@inline
def _times(matrix: np.ndarray, x: Any) -> Any:
    """Apply a matrix whose column j has its real part from row 8 j on, and then its imaginary."""
    re = im = full(0.0), full(0.0), full(0.0), full(0.0)
    for j in range(4):
        real, imaginary = _column(matrix, 8 * j), _column(matrix, 8 * j + 4)
        re = _plus(_plus(re, x[0][j], real), 0.0 - x[1][j], imaginary)
        im = _plus(_plus(im, x[1][j], real), x[0][j], imaginary)
    return re, im


@inline
def _taylor_series(matrix: np.ndarray, fraction: float, x: Any) -> Any:
    """exp(fraction × matrix) x"""
    term = x
    zero = (full(0.0), full(0.0), full(0.0), full(0.0))
    for order in range(1, 30):
        re, im = _times(matrix, term)
        term = _plus(zero, fraction / order, re), _plus(zero, fraction / order, im)
        x = _plus(x[0], 1.0, term[0]), _plus(x[1], 1.0, term[1])
        size = full(0.0)
        for i in range(4):
            size = size + absolute(term[0][i]) + absolute(term[1][i])
        if not anywhere(_NEGLIGIBLE * fraction < size):
            break
    return x


@inline
def _exponential(work: np.ndarray, parts: int, x: Any) -> Any:
    """exp(work[0]) x by scaling and squaring. The matrix over `parts` has a small norm."""
    if parts <= _REPEATS:
        for _ in range(parts):
            x = _taylor_series(work[0], 1.0 / parts, x)
        return x
    power, squared = work[1], work[2]
    for j in range(4):
        unit = (
            full(1.0 * (j == 0)),
            full(1.0 * (j == 1)),
            full(1.0 * (j == 2)),
            full(1.0 * (j == 3)),
        )
        _put(power, 8 * j, _taylor_series(work[0], 1.0 / parts, (unit, _plus(unit, -1.0, unit))))
    while parts > _REPEATS:
        for j in range(4):
            column = _column(power, 8 * j), _column(power, 8 * j + 4)
            _put(squared, 8 * j, _times(power, column))
        power, squared, parts = squared, power, parts // 2
    for _ in range(parts):
        x = _times(power, x)
    return x


@kernel
def transform(
    generator: np.ndarray,
    widths: np.ndarray,
    couplings: np.ndarray,
    start: np.ndarray,
    k: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Apply exp(widths[s] generator + i Σ_a k[a] couplings[s, a]) to `start`, slice after slice.

    out[:4] gets the real part and out[4:] the imaginary. `work` has the shape (3, 32, PACK).
    """
    for lane in range(0, k.shape[1], PACK):
        kx, ky, kz = load(k, (0, lane)), load(k, (1, lane)), load(k, (2, lane))
        re = full(start[0]), full(start[1]), full(start[2]), full(start[3])
        x = re, _plus(re, -1.0, re)
        for s in range(len(widths)):
            parts = 1
            c = couplings[s]
            for j in range(4):
                norm = full(0.0)
                for i in range(4):
                    real = full(widths[s] * generator[i, j])
                    imaginary = kx * c[0, i, j] + ky * c[1, i, j] + kz * c[2, i, j]
                    store(work, (0, 8 * j + i, 0), real)
                    store(work, (0, 8 * j + 4 + i, 0), imaginary)
                    norm = norm + absolute(real) + absolute(imaginary)
                while parts < 2**60 and anywhere(_TAYLOR * parts < norm):
                    parts *= 2
            x = _exponential(work, parts, x)
        for i in range(4):
            store(out, (i, lane), x[0][i])
            store(out, (4 + i, lane), x[1][i])


@kernel
def relax(inputs: np.ndarray, decays: np.ndarray, out: np.ndarray) -> None:
    """Follow inputs[cell, component] with a low-pass. out[cell] is its output before the cell."""
    out[0] = 0.0
    for cell in range(len(decays) - 1):
        for i in range(inputs.shape[1]):
            out[cell + 1, i] = inputs[cell, i] + (out[cell, i] - inputs[cell, i]) * decays[cell]
