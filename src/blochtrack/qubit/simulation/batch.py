"""A batch of trajectories that the kernel advances together, and its random stream."""

import copy
import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.engine import Engine, engine_for
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.qubit.simulation.paths import NoisePaths
from blochtrack.qubit.simulation.splitting import Splitting, split


def seeded_generator(*key: object, lanes: int = kernels.LANES) -> np.ndarray:
    """A xoshiro state for each lane. Different keys give independent streams.

    The states are a hash of the key, so a lane's stream does not depend on the number of lanes.
    """
    digest = hashlib.shake_256(repr(key).encode()).digest(32 * lanes)
    generator = kernels.empty(4, lanes, dtype=np.uint64)
    generator[:] = np.frombuffer(digest, "<u8").reshape(lanes, 4).T
    return generator


class NoisyMaps(NamedTuple):
    """The maps of a step of dt without the setup's noise, which each lane adds for itself."""

    quiet: Splitting | Engine
    setup: Setup
    dt: float


Maps: TypeAlias = Splitting | Engine | NoisyMaps
_ENGINE_STEPS = 256  # whose noise is drawn at once


def _count_detectors(maps: Maps) -> int:
    return maps.stages.shape[1] - 1 if isinstance(maps, Splitting) else len(maps.setup.detectors)


class Batch:
    """Quantum trajectories that advance together, one in each lane.

    `initial` is one Bloch vector for LANES trajectories, or an array (3, lanes). `key` seeds them.
    """

    splitting: Any
    steps: int
    state: np.ndarray
    generator: np.ndarray
    noise: np.ndarray

    def __init__(
        self, splitting: Any, initial: Sequence[float] | np.ndarray, key: tuple[object, ...]
    ) -> None:
        lanes = kernels.LANES if np.ndim(initial) == 1 else np.shape(initial)[1]
        self.splitting = splitting
        self.steps = 0
        self.state = kernels.stepped_state(np.reshape(initial, (3, -1)) + np.zeros(lanes))
        self.fresh = self.state.copy()
        self.generator = seeded_generator(*key, lanes=lanes)
        self.noise = kernels.empty(2, _count_detectors(splitting), 2, lanes, dtype=np.float32)

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        """Fill states[sample, axis, lane] and record[sample, detector, lane]."""
        source = (self.state, self.generator, self.noise)
        stages, maps = self.splitting
        kernels.step.advance(*source, stages, maps, self.steps, every, states, record)
        self.steps += every * len(states)

    def restart(self) -> None:
        """Begin new trajectories from the initial states. The random streams go on."""
        self.state[:] = self.fresh

    def noise_controls(self) -> np.ndarray:
        """Give functions [control, lane] of the present noise, whose means are 0."""
        return np.zeros((0, self.generator.shape[1]))

    @staticmethod
    def outcome_means(strength: float, kappa: float) -> tuple[float, float]:
        """The mean factor of the coherence in a step, and an eigenstate's mean signal."""
        return math.exp(-strength * (1 + kappa**2) / 2), 1.0

    def set_maps(self, splitting: Any, time: float) -> None:
        """Take the next steps, which start at that time, with these maps."""
        self.splitting = splitting

    def set_qubits(self, lanes: np.ndarray, vectors: np.ndarray) -> None:
        """Put the qubits of these lanes into the states vectors[axis, lane]."""
        self.state[: kernels.P, lanes] = vectors * self.state[kernels.P, lanes]

    def suits(self, splitting: Maps) -> bool:
        """Whether its states can go on under those maps."""
        return isinstance(splitting, Splitting)

    def take_over(self, earlier: Any) -> None:
        """Go on from what an earlier batch holds beyond its Bloch vectors."""

    def continued(self, splitting: Maps) -> "Batch":
        """A copy that goes on with these states and random streams."""
        clone = copy.copy(self)
        clone.state = self.state.copy()
        clone.generator = self.generator.copy()
        clone.noise = self.noise.copy()
        if (detectors := _count_detectors(splitting)) != self.noise.shape[1]:
            clone.noise = kernels.empty(2, detectors, *self.noise.shape[2:], dtype=np.float32)
            clone.steps += clone.steps % 2  # an even step draws anew
        return clone


class EngineBatch(Batch):
    """A batch on the general engine, whose maps depend on the time."""

    def __init__(self, engine: Engine, initial: Any, key: tuple[object, ...], time: float) -> None:
        super().__init__(engine, initial, key)
        self.time = time
        self.memory = engine.memory(engine.states_of(self.state[:3], time))
        self.state = self.memory.state
        self.fresh = self.state.copy()

    def advance(
        self,
        states: np.ndarray,
        record: np.ndarray,
        every: int = 1,
        drive: np.ndarray | None = None,
    ) -> None:
        engine = self.splitting
        random = (self.generator, self.noise)
        memory = replace(self.memory, state=self.state, setups=[engine.setup])
        engine.run(
            memory,
            record,
            self.time,
            self.steps,
            every=every,
            random=random,
            drive=drive,
            states=states,
        )
        self.steps += every * engine.repeats * len(states)
        self.time += every * engine.dt * len(states)

    def set_maps(self, splitting: Any, time: float) -> None:
        self.splitting, self.time = splitting, time

    def set_qubits(self, lanes: np.ndarray, vectors: np.ndarray) -> None:
        """A cavity keeps its field: ρ becomes the product of the new qubit and Tr_qubit ρ."""
        engine = self.splitting
        joint = self.state[:, lanes].reshape(4, -1, len(lanes))
        field = np.tensordot(engine.to_lab[3], joint, 1)
        qubit = engine.frame @ np.vstack([vectors, np.ones(len(lanes))])
        self.state[:, lanes] = (qubit[:, None] * field).reshape(-1, len(lanes))

    def take_over(self, earlier: Batch) -> None:
        self.state[:] = earlier.state

    def suits(self, splitting: Maps) -> bool:
        engine = self.splitting
        return (
            isinstance(splitting, Engine)
            and splitting.size == engine.size
            and bool((splitting.frame == engine.frame).all())
        )


def in_fine_steps(
    advance: Callable[[int], tuple[np.ndarray, np.ndarray]],
    states: np.ndarray,
    record: np.ndarray,
    every: int,
) -> None:
    """Fill a batch's arrays from a function that gives the states and signals of so many steps."""
    samples = max(_ENGINE_STEPS // every, 1)
    record.fill(0)
    for first in range(0, len(states), samples):
        block = slice(first, first + samples)
        count = len(states[block])
        for done in range(0, every, _ENGINE_STEPS):
            steps = min(_ENGINE_STEPS, every - done)
            fine_states, signals = advance(count * steps)
            record[block] += signals.reshape(count, steps, *record.shape[1:]).sum(axis=1) / every
        states[block] = fine_states[steps - 1 :: steps, : states.shape[1]]


class NoisyBatch(Batch):
    """A batch under noise, around a `quiet` one. Further rows of `states` get the noise's paths."""

    def __init__(self, maps: NoisyMaps, initial: Any, key: tuple[object, ...], time: float) -> None:
        self.splitting = maps
        self.quiet = new_batch(maps.quiet, initial, key, time)
        self.generator = self.quiet.generator
        lanes = self.generator.shape[1]
        self.paths = NoisePaths(maps.setup, seeded_generator(*key, "noise", lanes=lanes))

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        quiet = self.quiet
        if isinstance(quiet, EngineBatch):
            in_fine_steps(partial(self._on_the_engine, quiet), states, record, every)
            return
        (stages, maps), setup, dt = self.splitting
        source = quiet.state, quiet.generator, quiet.noise
        noise = self.paths.for_kernel(setup, dt), kernels.empty(*record.shape[1:])
        kernels.paths.advance(*source, stages, maps, *noise, quiet.steps, every, states, record)
        quiet.steps += every * len(states)

    def _on_the_engine(self, quiet: EngineBatch, steps: int) -> tuple[np.ndarray, np.ndarray]:
        _, setup, dt = self.splitting
        paths = self.paths.for_kernel(setup, dt)
        lanes = self.generator.shape[1]
        means = kernels.empty(steps, *paths.means.shape)
        saved = kernels.empty(steps, len(setup.path_names), lanes)
        kernels.paths.draw(paths, means, saved)
        states, signals = buffers(steps, len(setup.detectors), lanes)
        offset = kernels.paths.OFFSET
        quiet.advance(states, signals, drive=means[:, :offset])
        return np.hstack([states, saved]), signals + means[:, [offset]] + means[:, offset + 1 :]

    def restart(self) -> None:
        self.quiet.restart()
        self.paths = NoisePaths(self.splitting.setup, self.paths.generator)

    def noise_controls(self) -> np.ndarray:
        return self.paths.deviations(self.splitting.setup)

    def set_maps(self, splitting: Any, time: float) -> None:
        self.splitting = splitting
        self.quiet.set_maps(splitting.quiet, time)

    def set_qubits(self, lanes: np.ndarray, vectors: np.ndarray) -> None:
        self.quiet.set_qubits(lanes, vectors)
        self.paths.leaked[lanes] = 0

    def suits(self, splitting: Maps) -> bool:
        return (
            isinstance(splitting, NoisyMaps)
            and self.quiet.suits(splitting.quiet)
            and self.paths.suits(splitting.setup)
        )

    def take_over(self, earlier: Any) -> None:
        self.quiet.take_over(earlier.quiet)
        self.paths.take_over(earlier.paths)

    def continued(self, splitting: Any) -> Batch:
        clone = copy.copy(self)
        clone.quiet = self.quiet.continued(splitting.quiet)
        clone.generator = clone.quiet.generator
        clone.paths = copy.deepcopy(self.paths)
        return clone


def maps_for(setup: Setup, dt: float, time: float = 0.0) -> Maps:
    """The maps of a step from `time` on: the fast kernel's if possible, else the engine's."""
    quiet = setup.without_noise()
    maps = engine_for(quiet, dt) if needs_engine(quiet) else split(quiet, dt, time=time)
    return NoisyMaps(maps, setup, dt) if setup.path_names else maps


def new_batch(maps: Maps, initial: Any, key: tuple[object, ...], time: float = 0.0) -> Batch:
    if isinstance(maps, NoisyMaps):
        return NoisyBatch(maps, initial, key, time)
    if isinstance(maps, Engine):
        return EngineBatch(maps, initial, key, time)
    return Batch(maps, initial, key)


def buffers(samples: int, detectors: int, lanes: int = kernels.LANES) -> tuple[np.ndarray, ...]:
    """Arrays for `Batch.advance` to fill."""
    return kernels.empty(samples, 3, lanes), kernels.empty(samples, detectors, lanes)


def in_lanes(vectors: np.ndarray) -> np.ndarray:
    """From one batch's vectors (shots, 3) to (3, lanes). Spare lanes hold the centre."""
    lanes = np.zeros((3, kernels.lanes_for(len(vectors))))
    lanes[:, : len(vectors)] = vectors.T
    return lanes
