"""exp, log, cos and sin of float64 packs, good to about 1e-13, without calls or branches."""

import math

from blochtrack.qubit.kernels.compiler import inline
from blochtrack.qubit.kernels.simd import Pack, float64_bits, float64_from_bits, where

PADE_RANGE = 2.25  # of |y| in `pade`; the relative error is 2.2e-16 |y|^15
_LN2 = math.log(2)
_ROUND = 1.5 * 2.0**52  # adding it rounds to an integer, which lands in the lowest bits


@inline
def maximum(a: Pack, b: Pack) -> Pack:
    return where(b < a, a, b)


@inline
def pade(y: Pack, square: Pack) -> tuple[Pack, Pack]:
    """(even, odd) with exp(y) = (even + odd) / (even - odd), given square = y²."""
    even = ((square * (1 / 308880) + 5 / 3432) * square + 3 / 26) * square + 1.0
    odd = ((square * (1 / 17297280) + 1 / 11440) * square + 5 / 312) * square + 0.5
    return even, odd * y


@inline
def exp_minus(y: Pack) -> Pack:
    """exp(-y) for y ≥ 0. It stops at exp(-300), whose square is still a normal number."""
    y = where(y < 300.0, y, 300.0)
    halvings = y * (1 / _LN2) + _ROUND
    rest = y - (halvings - _ROUND) * _LN2
    even, odd = pade(rest, rest * rest)
    return float64_from_bits((1023 - float64_bits(halvings)) << 52) * (even - odd) / (even + odd)


@inline
def cos_sin(angle: Pack) -> tuple[Pack, Pack]:
    """The cosine and sine, with cos² + sin² = 1 to rounding at any angle."""
    half_turns = angle * (1 / math.pi) + _ROUND
    rest = angle - (half_turns - _ROUND) * math.pi
    even, odd = pade(rest, 0.0 - rest * rest)
    scale = 1.0 / (even * even + odd * odd)
    scale = float64_from_bits(float64_bits(scale) ^ (float64_bits(half_turns) << 63))
    return (even * even - odd * odd) * scale, 2.0 * even * odd * scale


@inline
def log(x: Pack) -> Pack:
    """The logarithm of a positive normal number."""
    root_half = 0x3FE6A09E667F3BCD  # the bits of √½: the mantissa is brought into [√½, √2)
    bits = float64_bits(x) + (0x3FF0000000000000 - root_half)
    exponent = float64_from_bits((bits >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    mantissa = float64_from_bits((bits & 0x000FFFFFFFFFFFFF) + root_half)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    series = (((q * (1 / 17) + 1 / 15) * q + 1 / 13) * q + 1 / 11) * q + 1 / 9
    series = (((series * q + 1 / 7) * q + 1 / 5) * q + 1 / 3) * q + 1.0
    return exponent * _LN2 + 2.0 * s * series
