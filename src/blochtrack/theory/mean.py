"""The mean state that a setup settles in, which is all that is known without the record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from blochtrack.model import Setup, joint
from blochtrack.model.maps import ensemble_generator

_CONSERVED = 1e-11  # of the fastest rate; a slower one counts as 0


def lasting(change: np.ndarray, start: Sequence[float] | np.ndarray) -> np.ndarray:
    """Give the part of a first state that `change` leaves alone: the mean over all time."""
    left, sizes, right = np.linalg.svd(change)
    still = sizes <= _CONSERVED * sizes[0]
    left, right = left[:, still].T, right[still].T
    return np.asarray(right @ np.linalg.solve(left @ right, left @ start))


@lru_cache(maxsize=256)
def mean_state(setup: Setup, initial: tuple[float, ...]) -> np.ndarray:
    """Compute the Bloch vector's stationary mean. The first state matters if some of it lasts."""
    start = np.append(initial, 1)
    if not (coupling := joint.coupling_of(setup)):
        return lasting(ensemble_generator(setup), start)[:3]
    detector, cavity, g, levels = coupling
    frame, (drive, shift, loss, _) = joint.frame_of(detector.axis), joint.generators(levels)
    others = replace(setup, detectors=[d for d in setup.detectors if d is not detector])
    own = np.kron(frame @ ensemble_generator(others) @ np.linalg.inv(frame), np.eye(levels**2))
    change = own + g * drive + cavity.chi * shift + cavity.linewidth * loss
    state = lasting(change, joint.joined(coupling, frame @ start[:, None], cavity.start)[:, 0])
    return np.asarray(np.kron(np.linalg.inv(frame), joint.trace_of(levels)) @ state)[:3]


def blind_fidelity(setup: Setup, initial: tuple[float, ...]) -> float:
    """Compute the F of the best guess that ignores the record."""
    return round(float(np.linalg.norm(mean_state(setup, initial))), 12)
