"""A batch of trajectories under a controller."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import NOTHING
from blochtrack.qubit.feedback.levels import LevelFilter
from blochtrack.qubit.feedback.loop import Loop, axes_of
from blochtrack.qubit.feedback.user_law import Caller
from blochtrack.qubit.model import Detector
from blochtrack.qubit.simulation.batch import (
    Batch,
    Maps,
    NoisyBatch,
    maps_for,
    new_batch,
    seeded_generator,
)
from blochtrack.qubit.simulation.paths import NoisePaths
from blochtrack.qubit.simulation.time_grid import MOST_STEPS
from blochtrack.support import parallel

_NOISE_TERMS = 3  # that give control variates
_NOISE_LOOKS = 24  # at them in an average; noise that changes faster averages itself out


def wide_batch(
    maps: Maps, initial: np.ndarray, keys: Sequence[tuple[object, ...]], time: float = 0.0
) -> Batch:
    """Start a batch with the random streams of a usual one for each key, whatever its law."""

    def joined(*stream: str) -> np.ndarray:
        streams = np.hstack([seeded_generator(*key, *stream) for key in keys])
        return streams[:, : initial.shape[1]].copy()

    batch = new_batch(maps, initial, keys[0], time)
    if len(keys) > 1:
        batch.generator[:] = joined()
        if isinstance(batch, NoisyBatch):
            batch.paths = NoisePaths(batch.splitting.setup, joined("noise"))
    return batch


class LoopBatch(Batch):
    """The `open` batch under a controller. Its record ends in the command's rows.

    The controller keeps what it knew in the `earlier` batch, if that had the same loop. A user's
    law sees only the first `shots` lanes.
    """

    tracker: Any
    memory: Any
    closed_at: int  # the step
    closing_time: float

    def __init__(
        self,
        batch: Batch,
        loop: Loop,
        time: float = 0.0,
        earlier: Batch | None = None,
        shots: int | None = None,
        controls: bool = False,
    ) -> None:
        self.open = batch
        self.loop = loop
        self.shots = shots
        self.generator = batch.generator
        if isinstance(batch, NoisyBatch):
            self.quiet = batch.quiet
            self.paths = batch.paths
        else:
            self.quiet = batch
            self.paths = NoisePaths(loop.setup, batch.generator.copy())
        self.state = self.quiet.state
        paths = tuple(map(self._paths_for_step, loop.timing.steps))
        self.qubit = kernels.loop.Qubit(self.state, self.generator, self.quiet.noise, paths)
        self.caller: Caller | None = None
        self.levels: LevelFilter | None = None
        if function := loop.feedback.function:
            rng = np.random.default_rng(self.generator[:, 0])
            self.caller = Caller(function, loop.assumed, loop.feedback.delta_t, rng)
        initial = self.state[:3] / self.state[kernels.P]
        if loop.filters_levels:
            self.levels = LevelFilter(loop, initial)
        if isinstance(earlier, LoopBatch) and earlier.loop.is_like(loop):
            self._take_over(earlier)
            return
        self.tracker = loop.tracker(initial)
        self.memory = loop.memory(initial.shape[1], time, controls)
        self.closed_at = self.quiet.steps
        self.closing_time = time

    def _paths_for_step(self, dt: float) -> Any:
        paths = self.paths.for_kernel(self.loop.setup, dt)
        if self.loop.timing.is_coarse:  # it follows the paths of two fine steps
            return paths._replace(terms=self.paths.for_kernel(self.loop.setup, dt / 2).terms)
        return paths

    def _take_over(self, earlier: "LoopBatch") -> None:
        self.tracker, self.memory = copy.deepcopy((earlier.tracker, earlier.memory))
        self.closed_at = earlier.closed_at - earlier.quiet.steps + self.quiet.steps
        self.closing_time = earlier.closing_time
        if self.levels and earlier.levels:
            self.levels.memory.state[:] = earlier.levels.memory.state
        if self.caller and earlier.caller:
            self.caller.memory = earlier.caller.copy_memory()
            if np.array_equal(self.generator, earlier.generator):  # else another seed branches off
                self.caller.rng = copy.deepcopy(earlier.caller.rng)

    @property
    def has_turned(self) -> bool:
        """Whether the law has ever given axes."""
        return len(self.tracker.turning.axes) > 0

    def set_qubits(self, lanes: np.ndarray, vectors: np.ndarray) -> None:
        """A filter is told, as it is of any first state. A window keeps its past signal."""
        self.open.set_qubits(lanes, vectors)
        if self.levels:
            self.levels.set_qubits(lanes, vectors)
        if not self.loop.feedback.tau:
            self.tracker.state[:, lanes] = kernels.stepped_state(vectors)

    def _evolve(self, steps: int, *saving: Any) -> None:
        """Advance the qubit under the commands in the queue, at most to the end of a bin."""
        clock = self.loop.turned_clock if self.has_turned else self.loop.clock
        now = self.quiet.steps, self.closed_at
        kernels.loop.evolve(self.qubit, clock, self.memory, *now, steps, *saving)
        self.quiet.steps += steps

    def _end_of(self, number: int) -> float:
        width = self.loop.feedback.delta_t or self.loop.timing.width
        return self.closing_time + (number + 1) * width

    def _estimate(self, number: int) -> None:
        """Set `memory.estimate` from the mean signal of that bin, which is `memory.signals[2]`."""
        if self.levels:
            self.levels.take_bin(self.tracker, self.memory, number, self._end_of(number - 1))
        kernels.loop.estimate_bin(self.state, self.tracker, self.memory, number)

    def _command(self, number: int) -> None:
        """Put the command that follows that bin into the queue."""
        if self.caller:
            self._call_law(self.caller, number)
        loop = self.loop
        kernels.loop.command_bin(self.tracker, loop.rule, self.memory, loop.timing.width, number)

    def _noise_estimates(self, time: float, shots: int) -> dict[str, np.ndarray]:
        """An estimator without hidden levels knows only the mean of the noise."""
        setup = self.loop.assumed
        if self.levels:
            return dict(zip(setup.path_names, self.levels.noise(time)[:, :shots], strict=True))
        return {
            name: np.full(shots, sum(term.mean for term in setup.noise.get(name, ())), float)
            for name in setup.path_names
        }

    def _call_law(self, caller: Caller, number: int) -> None:
        feedback, memory = self.loop.feedback, self.memory
        e = memory.estimate[:, : self.shots].copy()
        if feedback.tau:
            e /= np.maximum(np.linalg.norm(e, axis=0), 1e-300)
        u = memory.signals[2, :, : self.shots].copy()
        time = self._end_of(number)
        noise = self._noise_estimates(time, e.shape[1]) if caller.takes_noise else None
        drive, axes = caller(e.T, u.T, time, noise)
        slot = number % len(memory.queue)
        memory.queue[slot, :3, : self.shots] = drive.T
        if axes is not None and not self.has_turned:
            self.tracker = self.loop.turned_tracker(self.tracker)
        if self.has_turned:
            self._set_axes(slot, axes)

    def _set_axes(self, slot: int, axes: np.ndarray | None) -> None:
        """Tell the qubit and the estimator of axes[shot, detector, 3], or of the usual ones."""
        setup = self.loop.setup
        changes = self.memory.queue[slot, 3:].reshape(len(setup.detectors), 3, -1)
        believed = self.tracker.turning.axes[slot]
        changes[:] = 0
        believed[:] = axes_of(self.loop.assumed)[..., None]
        for k, detector in enumerate(setup.detectors):
            if axes is not None and isinstance(detector, Detector):
                believed[k, :, : self.shots] = axes[:, k].T
                changes[k, :, : self.shots] = (axes[:, k] - detector.axis).T

    def _run_bin_by_bin(self, steps: int, states: np.ndarray, record: np.ndarray) -> None:
        per_bin = sum(self.loop.timing.counts)
        every = steps // max(len(states), 1)
        done = 0
        with self.caller.function.environment() if self.caller else nullcontext():
            while done < steps:
                parallel.checkpoint()
                number, place = divmod(self.quiet.steps - self.closed_at, per_bin)
                count = min(per_bin - place, steps - done)
                self._evolve(count, done, every, states, record)
                done += count
                if place + count == per_bin:
                    self._estimate(number)
                    self._command(number)

    def _run(self, steps: int, states: np.ndarray, record: np.ndarray) -> None:
        if self.loop.runs_in_python:
            self._run_bin_by_bin(steps, states, record)
            return
        controller = self.loop.clock, self.tracker, self.loop.rule, self.memory
        now = self.quiet.steps, self.closed_at
        kernels.loop.advance(self.qubit, *controller, *now, steps, states, record)
        self.quiet.steps += steps

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        record.fill(0)
        self._run(every * len(states), states, record)

    def _noise_controls(self) -> np.ndarray:
        """Give the slowest terms of the noise, and their squares, less their stationary means."""
        terms = zip(self.loop.setup.terms, self.paths.values[:, 0], strict=True)
        random = [(term, value) for (_, term), value in terms if term.size and term.kind != "line"]
        controls = []
        for term, value in sorted(random, key=lambda pair: pair[0].rate)[:_NOISE_TERMS]:
            controls += [value - term.share] if term.share else [value, value**2 - 1]
        return np.reshape(controls if len(self.memory.controls) else [], (-1, self.state.shape[1]))

    def means(self, bins: int) -> np.ndarray:
        """Run that many bins, and give the means [row, lane] of t·r, |r|, |Ω|² and any controls."""
        timing = self.loop.timing
        steps = bins * sum(self.loop.timing.counts)
        self.memory.sums.fill(0)
        self.memory.controls.fill(0)
        looks = [self._noise_controls()]
        size = min(-(-steps // _NOISE_LOOKS) if len(looks[0]) else steps, MOST_STEPS)
        for done in range(0, steps, size):
            parallel.checkpoint()
            self._run(min(size, steps - done), NOTHING, NOTHING)
            looks.append(self._noise_controls())
        sums = self.memory.sums / [[timing.width], [1], [1]]
        return np.vstack([sums / bins, self.memory.controls / bins, np.mean(looks, axis=0)])

    def suits(self, splitting: Maps) -> bool:
        return self.open.suits(splitting)

    def continued(self, splitting: Maps) -> Batch:
        """A copy that goes on without the controller."""
        return self.open.continued(splitting)


def start_loop(
    loop: Loop, initial: np.ndarray, key: tuple[object, ...], controls: bool = False
) -> LoopBatch:
    """Close a loop on the Bloch vectors initial[axis, lane] at t = 0."""
    batch = new_batch(maps_for(loop.setup, loop.timing.steps[1]), initial, key)
    return LoopBatch(batch, loop, controls=controls)
