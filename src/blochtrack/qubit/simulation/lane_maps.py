"""Maps that differ from lane to lane, as [sample, 4 row + column, lane] in the engine's frame."""

import math

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Setup, joint
from blochtrack.qubit.model.setup import cross_matrix


def kicks(drive: np.ndarray, time: float, frame: np.ndarray) -> np.ndarray:
    """Give what drive[sample, 3, lane] does in that time. Two more rows are rates up and down."""
    maps = kernels.empty(len(drive), 16, drive.shape[2])
    to_lab = np.linalg.inv(frame)
    kernels.paths.to_matrices(np.ascontiguousarray(drive), time, frame, to_lab, maps)
    return maps


def turns(setup: Setup, axes: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """For each detector, rotate its unit axes[sample, detector, 3, lane] onto the stated one."""
    rotations = []
    for detector, turned in zip(setup.detectors, axes.swapaxes(0, 1), strict=True):
        stated = np.asarray(detector.axis)
        normal = -cross_matrix(stated) @ turned
        sine = np.sqrt((normal**2).sum(axis=1, keepdims=True))
        angle = np.arctan2(sine, (stated @ turned)[:, None])
        across = joint.frame_of(stated)[2, :3, None] * math.sqrt(2)  # serves if the two oppose
        normal = np.where(sine > 1e-9, normal / np.maximum(sine, 1e-9), across)
        rotations.append(kicks(angle * normal, 1.0, frame))
    return np.array(rotations)


def preceded_by(rotations: np.ndarray, turns: np.ndarray, detectors: int) -> np.ndarray:
    """Put a rotation ahead of each detector's turn, if there is any. It is reversed afterwards.

    One that undoes the first half of a kick so moves all of that kick behind the measurement.
    """
    if not len(turns):
        return np.array([rotations] * detectors)
    samples, _, lanes = rotations.shape
    first, second = rotations.reshape(samples, 4, 4, lanes), turns.reshape(-1, samples, 4, 4, lanes)
    return np.einsum("ksabl,sbcl->ksacl", second, first, order="C").reshape(turns.shape)
