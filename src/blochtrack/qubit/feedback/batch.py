"""A batch of trajectories under a controller."""

import copy
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import NOTHING
from blochtrack.qubit.feedback.loop import Loop, axes_of, runs_in_python
from blochtrack.qubit.feedback.user_law import Caller
from blochtrack.qubit.model import Detector
from blochtrack.qubit.simulation.batch import Batch, seeded_generator
from blochtrack.qubit.simulation.time_grid import MOST_STEPS
from blochtrack.support import parallel


def joined_generator(keys: Iterable[tuple[object, ...]]) -> np.ndarray:
    """Give a wide batch the random streams of several usual ones, whatever its law."""
    return np.hstack([seeded_generator(*key) for key in keys])


class LoopBatch(Batch):
    """A batch that goes on from `batch` under a controller. Its record ends in the command's rows.

    The controller keeps what it knew in the `earlier` batch, if that had the same loop. A user's
    law sees only the first `shots` lanes.
    """

    loop: Loop
    tracker: Any
    memory: Any
    caller: Caller | None
    closed_at: int  # the step
    closing_time: float

    def __init__(
        self,
        batch: Batch,
        loop: Loop,
        time: float = 0.0,
        earlier: Batch | None = None,
        shots: int | None = None,
    ) -> None:
        vars(self).update(vars(batch), loop=loop, caller=None)
        self.shots = shots
        if function := loop.feedback.function:
            rng = np.random.default_rng(self.generator[:, 0])
            self.caller = Caller(function, loop.assumed, loop.feedback.delta_t, rng)
        if isinstance(earlier, LoopBatch) and earlier.loop.is_like(loop):
            self._take_over(earlier)
            return
        initial = self.state[:3] / self.state[kernels.P]
        self.tracker = loop.tracker(initial)
        self.memory = loop.memory(initial.shape[1], time)
        self.closed_at = self.steps
        self.closing_time = time

    def _take_over(self, earlier: "LoopBatch") -> None:
        self.tracker, self.memory = copy.deepcopy((earlier.tracker, earlier.memory))
        self.closed_at = earlier.closed_at - earlier.steps + self.steps
        self.closing_time = earlier.closing_time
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
        super().set_qubits(lanes, vectors)
        if not self.loop.feedback.tau:
            self.tracker.state[:, lanes] = kernels.stepped_state(vectors)

    def _evolve(self, steps: int, *saving: Any) -> None:
        """Advance the qubit under the commands in the queue, at most to the end of a bin."""
        source = self.state, self.generator, self.noise
        clock = self.loop.turned_clock if self.has_turned else self.loop.clock
        kernels.loop.evolve(*source, clock, self.memory, self.steps, self.closed_at, steps, *saving)
        self.steps += steps

    def _estimate(self, number: int) -> None:
        """Set `memory.estimate` from the mean signal of that bin, which is `memory.signals[2]`."""
        kernels.loop.estimate_bin(self.state, self.tracker, self.memory, number)

    def _command(self, number: int) -> None:
        """Put the command that follows that bin into the queue."""
        if self.caller:
            self._call_law(self.caller, number)
        loop = self.loop
        kernels.loop.command_bin(self.tracker, loop.rule, self.memory, loop.timing.width, number)

    def _call_law(self, caller: Caller, number: int) -> None:
        feedback, memory = self.loop.feedback, self.memory
        e = memory.estimate[:, : self.shots].copy()
        if feedback.tau:
            e /= np.maximum(np.linalg.norm(e, axis=0), 1e-300)
        u = memory.signals[2, :, : self.shots].copy()
        drive, axes = caller(e.T, u.T, self.closing_time + (number + 1) * feedback.delta_t)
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
                number, place = divmod(self.steps - self.closed_at, per_bin)
                count = min(per_bin - place, steps - done)
                self._evolve(count, done, every, states, record)
                done += count
                if place + count == per_bin:
                    self._estimate(number)
                    self._command(number)

    def _run(self, steps: int, states: np.ndarray, record: np.ndarray) -> None:
        if runs_in_python(self.loop.setup, self.loop.feedback):
            self._run_bin_by_bin(steps, states, record)
            return
        source = self.state, self.generator, self.noise
        controller = self.loop.clock, self.tracker, self.loop.rule, self.memory
        kernels.loop.advance(
            *source, *controller, self.steps, self.closed_at, steps, states, record
        )
        self.steps += steps

    def advance(self, states: np.ndarray, record: np.ndarray, every: int = 1) -> None:
        record.fill(0)
        self._run(every * len(states), states, record)

    def means(self, bins: int) -> np.ndarray:
        """Run that many bins, and give the means of t·r, |r| and |Ω|² over them as (3, lanes)."""
        timing = self.loop.timing
        steps = bins * sum(self.loop.timing.counts)
        self.memory.sums.fill(0)
        for done in range(0, steps, MOST_STEPS):
            parallel.checkpoint()
            self._run(min(MOST_STEPS, steps - done), NOTHING, NOTHING)
        return np.asarray(self.memory.sums / [[bins * timing.width], [bins], [bins]])

    def continued(self, splitting: Any) -> Batch:
        """A copy that goes on without the controller."""
        plain = object.__new__(Batch)
        vars(plain).update({key: vars(self)[key] for key in Batch.__annotations__})
        return plain.continued(splitting)
