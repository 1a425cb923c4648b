"""The exact fidelity of a feedback loop, where its mean state obeys a closed equation."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import (
    backaction_generator,
    drive_generator,
    ensemble_generator,
    propagator,
)
from blochtrack.qubit.model.setup import cross_matrix
from blochtrack.qubit.theory.mean import stationary_projection


def direct_generator(setup: Setup, gain: float, target: np.ndarray) -> np.ndarray:
    """The mean state's 4×4 generator under Markovian feedback towards the unit vector `target`.

    This is the Wiseman–Milburn master equation for Ω = g Σ (n × t)(u - g n·t / 2) / tau_meas. Each
    detector adds a rotation that is correlated with its back-action, the dephasing by its noise,
    and the constant part of the drive.
    """
    matrix = ensemble_generator(setup)
    for detector, tau in zip(setup.detectors, setup.tau_meas, strict=True):
        axis = np.asarray(detector.axis)
        rotation = gain * np.pad(cross_matrix(np.cross(axis, target)), (0, 1))
        constant = gain * (axis @ target) / 2 * np.eye(4)
        matrix += rotation @ (backaction_generator(detector) + rotation / 2 - constant) / tau
    return matrix


def _floquet_map(
    generator: Callable[[np.ndarray], np.ndarray], setup: Setup, target: np.ndarray
) -> np.ndarray:
    """The map of one Rabi period, and in a fifth row the mean of t·r over it."""
    from scipy.integrate import solve_ivp

    period = math.tau / math.hypot(*setup.rabi)

    def rates(phase: float) -> np.ndarray:
        now = propagator(drive_generator(setup), phase * period)[:3, :3] @ target
        return np.pad(np.vstack([period * generator(now), [*now, 0]]), ((0, 0), (0, 1)))

    solution = solve_ivp(
        lambda phase, flat: (rates(phase) @ flat.reshape(5, 4)).ravel(),
        (0, 1),
        np.eye(5, 4).ravel(),
        "LSODA",
        jac=lambda phase, _: np.kron(rates(phase), np.eye(4)),
        rtol=1e-10,
        atol=1e-12,
    )
    return np.asarray(solution.y[:, -1].reshape(5, 4))


def direct_fidelity(
    setup: Setup, gain: float, target: Sequence[float], initial: Sequence[float], follows: bool
) -> float:
    """The stationary mean of t·r. A gain of 0 gives the open loop.

    The initial state matters only if a component is conserved. A target that `follows` the setup's
    drive makes the equation periodic.
    """
    direction = np.asarray(target, float)
    if not (follows and any(setup.rabi)):
        return float(
            direction
            @ stationary_projection(direct_generator(setup, gain, direction), [*initial, 1])[:3]
        )
    period = _floquet_map(lambda now: direct_generator(setup, gain, now), setup, direction)
    return float(period[4] @ stationary_projection(period[:4] - np.eye(4), [*initial, 1]))


def steered_fidelity(gain: float) -> float:
    """For the paper's setup at eta = 1, with the gain in units of 1 / tau_meas.

    The pure state diffuses on the sphere, and has the density exp(2 G t·r).
    """
    return 2 * gain / 3 if gain < 1e-4 else 1 / math.tanh(2 * gain) - 1 / (2 * gain)
