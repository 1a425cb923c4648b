"""The first two moments of a bin's samples, and the Kalman filter that follows from them.

A sample is scaled to x_k = ū_k √(Δ / tau_k), whose noise has the variance 1. With the 4-vector s of
the state before the bin, and the blocks Φ, G and T of one matrix exponential,

    E[s'] = Φ s,    E[x_k s'] = G_k s,    E[x_j x_k] = δ_jk + (T_jk + T_kj) s.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import (
    backaction_generator,
    ensemble_generator,
    rates,
    stationary_mean,
)
from blochtrack.qubit.model.timeline import Pieces
from blochtrack.qubit.theory.binned import backaction_couplings
from blochtrack.support import checks
from blochtrack.support.errors import InputError


class BinMoments(NamedTuple):
    evolution: np.ndarray  # Φ
    first: np.ndarray  # G[k], whose row 3 gives the mean of x_k
    second: np.ndarray  # [j, k], the row that gives the mean of x_j x_k


@lru_cache(maxsize=256)
def bin_moments(pieces: Pieces, delta_t: float) -> BinMoments:
    from scipy.linalg import expm

    couplings = backaction_couplings(pieces[0][1], delta_t)
    count = len(couplings)
    size = 1 + count + count * count
    scale = max(np.abs(couplings).max(initial=0), 1.0)  # keeps the exponential well scaled
    raising = np.zeros((size, 4, size, 4))
    for j, k in product(range(count), repeat=2):
        raising[1 + k, :, 0] = couplings[k] / scale
        raising[1 + count + j * count + k, :, 1 + k] = couplings[j] / scale
    blocks: np.ndarray = np.eye(4 * size, 4)
    for fraction, setup in pieces:
        lindbladian = np.kron(np.eye(size), delta_t * ensemble_generator(setup))
        blocks = expm(fraction * (lindbladian + raising.reshape(lindbladian.shape))) @ blocks
    blocks = blocks.reshape(size, 4, 4)
    ordered = scale**2 * blocks[1 + count :, 3].reshape(count, count, 4)
    second = ordered + ordered.swapaxes(0, 1) + np.eye(count)[:, :, None] * (0, 0, 0, 1)
    return BinMoments(blocks[0], scale * blocks[1 : 1 + count], second)


def check_kalman(setup: Setup) -> None:
    if not setup.detectors:
        raise InputError("the setup has no detector, so there is no signal. Add one.")
    if setup.pulses:
        raise InputError(
            "kalman has constant coefficients, and a setup with pulses is not stationary. Use "
            "bayes, or remove the pulses."
        )
    if rates(setup).conserved:
        reason = "the detectors measure a conserved component, which collapses for good"
    else:
        mean = np.append(stationary_mean(setup), 1)
        changes = [backaction_generator(d) @ mean for d in setup.detectors]
        if any(np.abs(change - change[3] * mean).max() > 1e-9 for change in changes):
            return
        reason = "the qubit relaxes to a state that no detector disturbs"
    raise InputError(
        f"kalman has no stationary filter here, as its gain tends to 0: {reason}. Add a drive or "
        "an excited_population with t1, or use bayes."
    )


def kalman_coefficients(setup: Setup, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the steady-state Kalman filter r ← a @ r + b @ u + c for bins of width dt.

    The shapes are a (3, 3), b (3, detector) and c (3,).
    """
    from scipy.linalg import solve_discrete_are

    check_kalman(setup)
    dt = checks.positive("dt", dt)
    mean = np.append(stationary_mean(setup), 1)
    with np.errstate(all="ignore"):
        evolution, first, second = bin_moments(((1.0, setup),), dt)
        step = evolution[:3, :3]
        observation = first[:, 3, :3]
        signal = first[:, 3] @ mean
        signal_cov = second @ mean - np.outer(signal, signal)
        cross_cov = (first @ mean)[:, :3].T - np.outer(mean[:3], signal)
        try:  # the estimate's covariance is the negative of a Riccati equation's solution
            signal_cov = (signal_cov + signal_cov.T) / 2
            estimate_cov = -solve_discrete_are(
                step.T, observation.T, np.zeros((3, 3)), signal_cov, s=cross_cov, balanced=False
            )
            gain = np.linalg.solve(
                signal_cov - observation @ estimate_cov @ observation.T,
                (cross_cov - step @ estimate_cov @ observation.T).T,
            ).T
        except (ValueError, np.linalg.LinAlgError):
            raise InputError(
                f"kalman cannot be computed for bins of {dt:g}, which lie too far from the setup's "
                "time scales. Check that all times are in one unit."
            ) from None
    affine = evolution[:3] - gain @ first[:, 3]
    return affine[:, :3].copy(), gain * np.sqrt(dt / np.array(setup.tau_meas)), affine[:, 3].copy()
