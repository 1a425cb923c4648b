"""A setup's time step, as the list of stages that `kernels.step` carries out.

One step is half the drift, each detector in turn, and the other half. Odd steps take the
detectors in reverse, which makes two steps a Strang splitting of weak order 2.
"""

import math
from typing import NamedTuple

import numpy as np

from blochtrack.model import AXES, Detector, Setup
from blochtrack.model.maps import drift_generator, propagator

STAGE = np.dtype(
    [
        ("has_map", np.int64),
        ("detector", np.int64),  # -1 in the last stage, which only returns to the laboratory frame
        ("row", np.int64),
        ("strength", np.float64),  # dt / tau_meas
        ("damping", np.float64),  # exp(-γ dt)
        ("kappa", np.float64),
    ]
)


class Splitting(NamedTuple):
    stages: np.ndarray  # (parity, stage)
    maps: np.ndarray  # (parity, stage, 4, 4)


def _frame(detector: Detector) -> tuple[np.ndarray, int]:
    """A rotation from the laboratory frame, and the row that then lies along the detector."""
    frame = np.eye(4)
    for row, along in enumerate(AXES.values()):
        if detector.axis == along:
            return frame, row
    axis = np.asarray(detector.axis)
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    first /= np.linalg.norm(first)
    frame[:3, :3] = first, np.cross(axis, first), axis
    return frame, 2


def split(setup: Setup, dt: float, *, reverse: bool = True) -> Splitting:
    count = len(setup.detectors)
    drift = drift_generator(setup)
    half = propagator(drift, dt / 2) if drift.any() else np.eye(4)
    stages, maps = np.zeros((2, count + 1), STAGE), np.zeros((2, count + 1, 4, 4))
    for parity in 0, 1:
        pending = half
        for i, k in enumerate(range(count)[:: -1 if parity and reverse else 1]):
            detector = setup.detectors[k]
            frame, row = _frame(detector)
            maps[parity, i], pending = frame @ pending, frame.T
            strength, damping = dt / detector.tau_meas, math.exp(-detector.gamma * dt)
            stages[parity, i] = 0, k, row, strength, damping, detector.phase_backaction
        maps[parity, count] = half @ pending
    stages["detector"][:, count] = -1
    stages["has_map"] = (maps != np.eye(4)).any(axis=(2, 3))
    return Splitting(stages, maps)
