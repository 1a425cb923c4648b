"""Random numbers: one xoshiro256++ generator per lane, and Box–Muller in float32.

A normal number has 31 bits in its radius, so it ends at MAX_NORMAL. The probability beyond is
3e-11. The polynomials are minimax fits that err by 5e-7 or less.
"""

import math

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.simd import (
    PACK,
    Pack,
    float32_bits,
    float32_from_bits,
    fma,
    load,
    low_half,
    signed_to_float32,
    sqrt,
    store,
)

MAX_NORMAL = math.sqrt(64 * math.log(2))
NORMAL, UNIFORM = 0, 1


@inline
def _rotate(word: Pack, bits: int) -> Pack:
    return (word << bits) | (word >> (64 - bits))


@inline
def xoshiro(a: Pack, b: Pack, c: Pack, d: Pack) -> tuple[Pack, Pack, Pack, Pack, Pack]:
    """The next word and the next state (Blackman and Vigna, 2021)."""
    word = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    return word, a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45)


@inline
def _minus_twice_log(x: Pack) -> Pack:
    root_half = 0x3F3504F3  # the bits of √½: the mantissa is brought into [√½, √2)
    bits = float32_bits(x) + (0x3F800000 - root_half)
    exponent = signed_to_float32((bits >> 23) - 127)
    m = float32_from_bits((bits & 0x007FFFFF) + root_half) - 1.0
    p = fma(fma(fma(m, 0.197907015, -0.322524958), m, 0.345564121), m, -0.398266958)
    p = fma(fma(fma(fma(p, m, 0.499378139), m, -0.66669212), m, 1.0000075), m, -1.99999994)
    return fma(p, m, exponent * (-2 * math.log(2)))


@inline
def _symmetric_uniform(bits: Pack) -> Pack:
    return signed_to_float32(bits) * (2.0**-31 - 2.0**-55)  # strictly inside (-1, 1)


@inline
def _draw_words(generator: np.ndarray, noise: np.ndarray) -> None:
    """The uniform numbers; and in place of each two normal ones, a radius's bits and an angle."""
    for lane in range(0, noise.shape[3], PACK):
        a, b = load(generator, (0, lane)), load(generator, (1, lane))
        c, d = load(generator, (2, lane)), load(generator, (3, lane))
        for detector in range(noise.shape[1]):
            word, a, b, c, d = xoshiro(a, b, c, d)
            store(noise, (0, detector, NORMAL, lane), float32_from_bits(low_half(word >> 32)))
            store(noise, (1, detector, NORMAL, lane), _symmetric_uniform(low_half(word)))
            word, a, b, c, d = xoshiro(a, b, c, d)
            store(noise, (0, detector, UNIFORM, lane), _symmetric_uniform(low_half(word)))
            store(noise, (1, detector, UNIFORM, lane), _symmetric_uniform(low_half(word >> 32)))
        store(generator, (0, lane), a)
        store(generator, (1, lane), b)
        store(generator, (2, lane), c)
        store(generator, (3, lane), d)


@inline
def _radius(bits: Pack) -> Pack:
    """The angle covers half a circle, so one spare bit gives the radius a sign."""
    radius = sqrt(_minus_twice_log(fma(signed_to_float32(bits >> 1), 2.0**-31, 2.0**-32)))
    return float32_from_bits(float32_bits(radius) ^ (bits << 31))


@inline
def _normal_pair(radius: Pack, x: Pack) -> tuple[Pack, Pack]:
    """`x` is the angle in quarter turns."""
    s = x * x
    sine = fma(fma(fma(s, 1.51671704e-4, -4.67414384e-3), s, 0.0796899183), s, -0.64596376)
    cosine = fma(fma(fma(s, 8.58134467e-4, -0.0208105152), s, 0.253650674), s, -1.2336982)
    return radius * fma(cosine, s, 0.999999953), radius * x * fma(sine, s, 1.57079632)


@inline
def refill(generator: np.ndarray, noise: np.ndarray) -> None:
    """Fill noise[parity, detector, NORMAL or UNIFORM, lane] for two steps.

    In one loop, the work would not fit the registers of a CPU without AVX-512.
    """
    _draw_words(generator, noise)
    for detector in range(noise.shape[1]):
        for lane in range(0, noise.shape[3], PACK):
            first = 0, detector, NORMAL, lane
            store(noise, first, _radius(float32_bits(load(noise, first))))
        for lane in range(0, noise.shape[3], PACK):
            first, second = (0, detector, NORMAL, lane), (1, detector, NORMAL, lane)
            u, v = _normal_pair(load(noise, first), load(noise, second))
            store(noise, first, u)
            store(noise, second, v)


@kernel
def draw(generator: np.ndarray, noise: np.ndarray, repeats: int) -> None:
    """The random numbers of 2 * repeats steps and nothing else, for tests and benchmarks."""
    for _ in range(repeats):
        refill(generator, noise)
