"""The hidden-level filter as a loop's estimator.

As for the plain filter, the known drives rotate the state before and after a bin's signal is taken
in. In between, the general engine takes the step of the undriven setup.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.loop import Loop, axes_of
from blochtrack.qubit.model.noise import DRIVES
from blochtrack.qubit.simulation.engine import engine_for
from blochtrack.qubit.simulation.level_maps import LevelMaps

_STEPS_AHEAD = 8  # into which a latency is cut


class LevelFilter:
    """The filter of one batch, which starts from the Bloch vectors initial[axis, lane]."""

    def __init__(self, loop: Loop, initial: np.ndarray) -> None:
        self.loop = loop
        self.lanes = initial.shape[1]
        self.engine = engine_for(replace(loop.assumed, rabi=(0, 0, 0)), loop.timing.width)
        self.memory = self.engine.memory(self.engine.states_of(initial, 0.0))
        self.ahead = None
        if loop.looks_ahead:
            step = loop.feedback.latency / _STEPS_AHEAD
            self.ahead = LevelMaps(self.engine.setup, step, np.eye(4))
        self.readout = self._readout(0.0)

    def _readout(self, time: float) -> np.ndarray:
        """Give the rows that sum the levels to a Bloch vector.

        The tracker looks ahead without noise. So these rows hold what each level's noise will do in
        the latency that begins at that time, in the rotating frame of the setup's drive.
        """
        engine = self.engine
        rows = np.tile(np.eye(3, 4), (engine.hidden.count, 1, 1))
        if ahead := self.ahead:
            drive = self.loop.drive_rotation(ahead.step / 2)
            numbers, maps = ahead.drifts(np.zeros(2 * _STEPS_AHEAD, int), drive[None, None], time)
            transitions = list(ahead.transitions(ahead.step))
            rows = rows @ np.linalg.matrix_power(drive.T, 2 * _STEPS_AHEAD)
            for early, late in numbers.reshape(-1, 2)[::-1]:
                for new, old, probabilities in transitions:
                    reached = probabilities[:, None, None] * rows[new]
                    rows = np.zeros_like(rows)
                    np.add.at(rows, old, reached)
                rows = rows @ maps[late, :, 0] @ maps[early, :, 0]
        return np.hstack(list(np.pad(rows @ engine.to_lab, ((0, 0), (0, 0), (0, engine.rows - 4)))))

    def set_qubits(self, lanes: np.ndarray, vectors: np.ndarray) -> None:
        self.memory.state[:, lanes] = self.engine.states_of(vectors, 0.0)

    def _mean_axes(self, tracker: Any, number: int) -> np.ndarray | None:
        """Give the direction [1, detector, axis, lane] of each turned detector's mean axis."""
        if not len(axes := tracker.turning.axes):
            return None
        older, newer = tracker.halves.sum(axis=0)
        mean = older * axes[number % len(axes)] + newer * axes[(number + 1) % len(axes)]
        length = np.linalg.norm(mean, axis=1, keepdims=True)
        usual = axes_of(self.engine.setup)[..., None]
        return np.where(length > 0, mean / np.maximum(length, 1e-300), usual)[None]

    def take_bin(self, tracker: Any, memory: Any, number: int, time: float) -> None:
        """Filter the bin that began at that time, and give the tracker the sum over the levels."""
        engine = self.engine
        state = self.memory.state
        bin_ = tracker, memory.queue, number
        levels = engine.frame, engine.to_lab, state.reshape(engine.hidden.count, engine.rows, -1)
        kernels.loop_levels.drive_levels(*bin_, kernels.loop_estimates.EARLY, *levels)
        axes = self._mean_axes(tracker, number)
        engine.run(self.memory, memory.signals[2:], time, number, axes=axes)
        if self.loop.feedback.delta_t:  # else the drive has come wholly before the signal
            kernels.loop_levels.drive_levels(*bin_, kernels.loop_estimates.LATE, *levels)
        if self.ahead and self.ahead.varies(*DRIVES):
            self.readout = self._readout(time + engine.dt)
        np.matmul(self.readout, state[:, : self.lanes], out=tracker.state[:3])

    def noise(self, time: float) -> np.ndarray:
        """Give the mean noise [name, lane] at the end of the last bin, which is that time."""
        weights = self.engine.populations @ self.memory.state[:, : self.lanes]
        return np.asarray(self.engine.hidden.estimates(weights[None], np.array([time]))[0])
