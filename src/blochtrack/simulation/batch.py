"""A batch of trajectories that the kernel advances together, and its random stream."""

import copy
import hashlib
from collections.abc import Sequence

import numpy as np

from blochtrack import kernels
from blochtrack.simulation.splitting import Splitting


def seeded_generator(*key: object, lanes: int = kernels.LANES) -> np.ndarray:
    """A xoshiro state for each lane. Different keys give independent streams.

    The states are a hash of the key, so a lane's stream does not depend on the number of lanes.
    """
    digest = hashlib.shake_256(repr(key).encode()).digest(32 * lanes)
    generator = kernels.empty(4, lanes, dtype=np.uint64)
    generator[:] = np.frombuffer(digest, "<u8").reshape(lanes, 4).T
    return generator


class Batch:
    """`initial` is one Bloch vector for LANES trajectories, or an array (3, lanes)."""

    def __init__(
        self, splitting: Splitting, initial: Sequence[float] | np.ndarray, key: tuple[object, ...]
    ) -> None:
        lanes = kernels.LANES if np.ndim(initial) == 1 else np.shape(initial)[1]
        self.splitting = splitting
        self.steps = 0
        self.state = kernels.stepped_state(np.reshape(initial, (3, -1)) + np.zeros(lanes))
        self.generator = seeded_generator(*key, lanes=lanes)
        self.noise = kernels.empty(2, splitting.stages.shape[1] - 1, 2, lanes, dtype=np.float32)

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        """Fill states[sample, axis, lane] and record[sample, detector, lane]."""
        source = self.state, self.generator, self.noise
        kernels.step.advance(*source, *self.splitting, self.steps, every, states, record)
        self.steps += every * len(states)

    def continued(self, splitting: Splitting) -> "Batch":
        """A copy that goes on with these states and random streams."""
        twin = copy.copy(self)
        twin.splitting, twin.state, twin.generator = (
            splitting,
            self.state.copy(),
            self.generator.copy(),
        )
        twin.noise = self.noise.copy()
        if (detectors := splitting.stages.shape[1] - 1) != self.noise.shape[1]:
            twin.noise = kernels.empty(2, detectors, *self.noise.shape[2:], dtype=np.float32)
            twin.steps += twin.steps % 2  # an even step draws anew
        return twin


def buffers(samples: int, detectors: int, lanes: int = kernels.LANES) -> tuple[np.ndarray, ...]:
    """Arrays for `Batch.advance` to fill."""
    return kernels.empty(samples, 3, lanes), kernels.empty(samples, detectors, lanes)


def in_lanes(vectors: np.ndarray) -> np.ndarray:
    """From one batch's vectors (shots, 3) to (3, lanes). Spare lanes hold the centre."""
    lanes = np.zeros((3, kernels.lanes_for(len(vectors))))
    lanes[:, : len(vectors)] = vectors.T
    return lanes
