"""The stochastic master equation as the stages of a time step, which `kernels.step` carries out.

One step is half the Lindblad drift, each detector's Kraus operator in turn, and the other half. Odd
steps take the detectors in reverse, which makes two steps a Strang splitting of weak order 2.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.model import AXES, AnyDetector, Detector, Setup
from blochtrack.qubit.model.maps import drift_generator, evolution
from blochtrack.qubit.model.timeline import Pieces, pieces

STAGE = np.dtype(
    [
        ("has_map", np.int64),
        ("detector", np.int64),  # -1 in the last stage, which only returns to the laboratory frame
        ("row", np.int64),
        ("emitting", np.int64),  # whether the detector collects fluorescence
        ("strength", np.float64),  # dt / tau_meas
        ("damping", np.float64),  # exp(-γ dt), or √(1 - q) where q of the excitation is emitted
        ("coupling", np.float64),  # √q
        ("kappa", np.float64),
    ]
)


class Splitting(NamedTuple):
    stages: np.ndarray  # (parity, stage)
    maps: np.ndarray  # (parity, stage, 4, 4)

    def averages(self) -> np.ndarray:
        """Give the maps ahead of each stage that turn an outcome of 0 into the mean over all."""
        averages = np.tile(np.eye(4), (*self.stages.shape, 1, 1))
        for stage, matrix in zip(self.stages.ravel(), averages.reshape(-1, 4, 4), strict=True):
            if stage["emitting"]:  # the ground state gains what was emitted
                matrix += stage["coupling"] ** 2 * np.outer([0, 0, -1, 1], [0, 0, 1, 1]) / 2
            else:
                across = [row for row in range(3) if row != stage["row"]]
                matrix[across] *= math.exp(-stage["strength"] * (1 + stage["kappa"] ** 2) / 2)
        return averages


def _frame(detector: AnyDetector) -> tuple[np.ndarray, int]:
    """A rotation from the laboratory frame, and the row that then lies along the detector."""
    frame = np.eye(4)
    for row, along in enumerate(AXES.values()):
        if detector.axis == along:
            return frame, row
    axis = np.asarray(detector.axis)
    if not isinstance(detector, Detector):  # z has to stay
        frame[:2, :2] = axis[:2], (-axis[1], axis[0])
        return frame, 0
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    first /= np.linalg.norm(first)
    frame[:3, :3] = first, np.cross(axis, first), axis
    return frame, 2


def split(setup: Setup, dt: float, *, time: float = 0.0, reverse: bool = True) -> Splitting:
    """Build the stages of the step from `time` to `time + dt`."""
    return _split(pieces(setup, time, dt / 2), pieces(setup, time + dt / 2, dt / 2), dt, reverse)


@lru_cache(maxsize=512)
def _split(early: Pieces, late: Pieces, dt: float, reverse: bool) -> Splitting:
    setup = early[0][1]
    count = len(setup.detectors)
    first = evolution(drift_generator, early, dt / 2)
    second = first if late == early else evolution(drift_generator, late, dt / 2)
    stages, maps = np.zeros((2, count + 1), STAGE), np.zeros((2, count + 1, 4, 4))
    frames = list(map(_frame, setup.detectors))
    for parity in 0, 1:
        pending = first
        for i, k in enumerate(range(count)[:: -1 if parity and reverse else 1]):
            detector = setup.detectors[k]
            strength = dt / setup.tau_meas[k]
            frame, row = frames[k]
            maps[parity, i] = frame @ pending
            pending = frame.T
            if isinstance(detector, Detector):
                numbers = 0, strength, math.exp(-detector.gamma * dt), 0.0
            else:
                numbers = 1, strength, math.exp(-strength / 2), math.sqrt(-math.expm1(-strength))
            stages[parity, i] = 0, k, row, *numbers, detector.phase_backaction
        maps[parity, count] = second @ pending
    stages["detector"][:, count] = -1
    stages["has_map"] = (maps != np.eye(4)).any(axis=(2, 3))
    return Splitting(stages, maps)


def mean_maps(
    splitting: Splitting, steps: int, means: Callable[[float, float], tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """From a state to the mean state after an even number of steps, and to their mean signals.

    For a dispersive detector both are exact for the steps as they are taken. From its strength and
    κ, `means` gives the mean factor of the part of r across its axis, and an eigenstate's mean
    signal. Fluorescence draws an outcome with two exact moments, so its map errs by dt³ in a step.
    """
    detectors = splitting.stages.shape[1] - 1
    total = np.eye(4 + detectors)  # the further rows add up the signals
    for stage, before in zip(
        splitting.stages.ravel(), splitting.maps.reshape(-1, 4, 4), strict=True
    ):
        total[:4] = before @ total[:4]
        if (k := stage["detector"]) < 0:
            continue
        if stage["emitting"]:
            signal = stage["coupling"] / math.sqrt(stage["strength"])
            total[4 + k] += signal / steps * total[stage["row"]]
            total[:2] *= stage["damping"]
            total[2] -= stage["coupling"] ** 2 * (total[2] + total[3])
        else:
            coherence, signal = means(stage["strength"], stage["kappa"])
            total[4 + k] += signal / steps * total[stage["row"]]
            total[:3][np.arange(3) != stage["row"]] *= stage["damping"] * coherence
    total = np.linalg.matrix_power(total, steps // 2)[:, :4]
    return total[:4].copy(), total[4:].copy()
