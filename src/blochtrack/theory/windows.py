"""The exact fidelity of a running window, for three identical orthogonal detectors.

F is linear in the state, so it follows from the Fourier transform (p, q) of the unnormalised state
over the windowed signal. With a window g of age s and tau_meas = 1, from the oldest age to 0,

    p' = -k g q,   q' = k g p - q / eta,   F = (4/π) ∫ (dk/k) q(k) exp(-k² ∫g² ds / 2).
"""

import math
from functools import cache

import numpy as np

from blochtrack.theory.profiles import filtered_profile
from blochtrack.user_code import UserFunction

_SLICES = 96  # of the coarser of two solutions, from which Richardson's rule extrapolates


@cache
def _nodes() -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre for k √(∫g²) from 0 to 10, beyond which the Gaussian is below 1e-21."""
    x, weights = np.polynomial.legendre.leggauss(64)
    return 5 * (x + 1), 5 * weights


def _transform(turns: np.ndarray, decays: np.ndarray) -> np.ndarray:
    """q after slices of constant g, with turns[slice, k] = k g ds and decays[slice] = ds / eta."""
    half = decays[:, None] / 2
    root = np.sqrt(half**2 - turns**2 + 0j) + 1e-30
    slow = np.exp(-(turns**2) / (root + half))  # exp(root - half), without cancellation
    sinhc = (-slow * np.expm1(-2 * root) / (2 * root)).real
    cosh = (slow * (1 + np.exp(-2 * root)) / 2).real
    p, q = np.ones(turns.shape[1]), np.zeros(turns.shape[1])
    for keep_p, keep_q, mix in zip(
        cosh + half * sinhc, cosh - half * sinhc, turns * sinhc, strict=True
    ):
        p, q = keep_p * p - mix * q, mix * p + keep_q * q
    return q


def _fidelity(
    window: str | UserFunction, tau: float, eta: float, response: float, slices: int
) -> float:
    profile = filtered_profile(window, response / tau)
    # The slices crowd towards age 0, where q relaxes on the scale eta whatever tau is.
    shortest, ages = (
        min(tau, eta, max(response, 1e-3 * min(tau, eta)) if response else tau) / 2,
        np.zeros(1),
    )
    for knot in profile.knots:
        stretch = np.linspace(math.log1p((knot * tau - ages[0]) / shortest), 0, slices + 1)
        ages = np.append(ages[0] + shortest * np.expm1(stretch), ages[1:])
    weights = -np.diff(profile.area(ages / tau))
    x, quadrature = _nodes()
    k = x / math.sqrt(profile.power / tau)
    q = _transform(np.outer(weights, k), -np.diff(ages) / eta)
    return float(4 / math.pi * np.sum(quadrature / x * q * np.exp(-(x**2) / 2)))


def isotropic_fidelity(
    window: str | UserFunction, tau: float, eta: float, response: float
) -> float:
    """Compute F, with tau and the response time in units of tau_meas."""
    coarse, fine = (_fidelity(window, tau, eta, response, n) for n in (_SLICES, 2 * _SLICES))
    return (4 * fine - coarse) / 3
