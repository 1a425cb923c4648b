"""The exact fidelity of a running window, for three identical orthogonal detectors.

F is linear in the state, so it follows from the Fourier transform (p, q) of the unnormalised state
over the windowed signal. With a window g of age s and tau_meas = 1, from the oldest age to 0,

    p' = -k g q,   q' = k g p - q / eta,   F = (4/π) ∫ (dk/k) q(k) exp(-k² ∫g² ds / 2).
"""

import math
from functools import cache
from typing import Any

import numpy as np

from blochtrack import checks
from blochtrack.errors import InputError, suggest
from blochtrack.theory.profiles import PROFILES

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


def _fidelity(window: str, tau: float, eta: float, response: float, slices: int) -> float:
    profile = PROFILES[window](response / tau)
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


def window_fidelity(
    window: str,
    tau: Any,
    eta: float = 1.0,
    *,
    tau_meas: float = 1.0,
    latency: float = 0.0,
    response_time: float = 0.0,
) -> Any:
    """Compute the exact stationary fidelity of a window (Eq. 9), for the paper's setup.

    Args:
        window: "rectangular" or "exponential".
        tau: the window's length, as a number or an array.
        eta: the efficiency of each of the three detectors.
        tau_meas: their measurement time.
        latency: how late the estimate comes.
        response_time: of a low-pass between the detectors and the window.

    Returns:
        The mean component of the Bloch vector along the estimate, in the shape of `tau`.

    Example:
        >>> round(window_fidelity("exponential", tau=0.6, eta=1.0), 3)
        0.936
    """
    name = str(window).strip().lower()
    if name not in PROFILES:
        raise InputError(f"window {window!r} is unknown. {suggest(window, PROFILES)}")
    eta, tau_meas = checks.efficiency("eta", eta), checks.positive("tau_meas", tau_meas)
    response = checks.not_negative("response_time", response_time) / tau_meas
    fading = math.exp(-checks.not_negative("latency", latency) / (eta * tau_meas))

    def one(value: object) -> float:
        scaled = checks.positive("tau", value) / tau_meas
        coarse, fine = (_fidelity(name, scaled, eta, response, n) for n in (_SLICES, 2 * _SLICES))
        return fading * (4 * fine - coarse) / 3

    if np.ndim(tau) == 0:
        return one(tau)
    return np.reshape([one(value) for value in np.ravel(tau)], np.shape(tau))
