"""What a loop adds to the hidden-level filter, whose step is that of the general engine."""

import numpy as np

from blochtrack.qubit.kernels.compiler import kernel
from blochtrack.qubit.kernels.loop_estimates import Tracker, follow_drive
from blochtrack.qubit.kernels.rotations import load_rotation, rotate
from blochtrack.qubit.kernels.simd import PACK, load, store
from blochtrack.qubit.kernels.stages import vector
from blochtrack.qubit.kernels.vectors import affine, dot


@kernel
def drive_levels(
    tracker: Tracker,
    queue: np.ndarray,
    number: int,
    half: int,
    frame: np.ndarray,
    to_lab: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Rotate levels[level, component of `frame`, lane] by the drives of half of bin `number`."""
    follow_drive(tracker, queue[number % len(queue)], queue[(number + 1) % len(queue)], half)
    for level in range(len(levels)):
        state = levels[level]
        for lane in range(0, queue.shape[2], PACK):
            first = vector(state, lane)
            last = load(state, (3, lane))
            p = dot(first, (to_lab[3, 0], to_lab[3, 1], to_lab[3, 2])) + to_lab[3, 3] * last
            r = rotate(load_rotation(tracker.rotations, half, lane), affine(to_lab, first, last))
            for i in range(4):
                row = frame[i, 0], frame[i, 1], frame[i, 2]
                store(state, (i, lane), dot(r, row) + frame[i, 3] * p)
