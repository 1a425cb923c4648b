"""The steady state of the Lindblad equation, which is all that is known without the record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from blochtrack.qubit.model import Setup, joint
from blochtrack.qubit.model.maps import ensemble_generator

_CONSERVED = 1e-11  # of the fastest rate; a slower one counts as 0


def stationary_projection(generator: np.ndarray, start: Sequence[float] | np.ndarray) -> np.ndarray:
    """Project an initial state onto the generator's null space, which gives its time average."""
    left, singular_values, right = np.linalg.svd(generator)
    is_null = singular_values <= _CONSERVED * singular_values[0]
    left = left[:, is_null].T
    right = right[is_null].T
    return np.asarray(right @ np.linalg.solve(left @ right, left @ start))


@lru_cache(maxsize=256)
def mean_state(setup: Setup, initial: tuple[float, ...]) -> np.ndarray:
    """Compute the steady-state Bloch vector (3,). `initial` matters if a component is conserved."""
    start = np.append(initial, 1)
    if not (coupling := joint.coupling_of(setup)):
        return stationary_projection(ensemble_generator(setup), start)[:3]
    detector, cavity, g, levels = coupling
    frame = joint.frame_of(detector.axis)
    drive, shift, loss, _ = joint.generators(levels)
    others = replace(setup, detectors=[d for d in setup.detectors if d is not detector])
    qubit = np.kron(frame @ ensemble_generator(others) @ np.linalg.inv(frame), np.eye(levels**2))
    generator = qubit + g * drive + cavity.chi * shift + cavity.linewidth * loss
    state = stationary_projection(
        generator, joint.joint_states(coupling, frame @ start[:, None], cavity.start)[:, 0]
    )
    return np.asarray(np.kron(np.linalg.inv(frame), joint.trace_of(levels)) @ state)[:3]


def blind_fidelity(setup: Setup, initial: tuple[float, ...]) -> float:
    """Compute the F of the best guess that ignores the record."""
    return round(float(np.linalg.norm(mean_state(setup, initial))), 12)
