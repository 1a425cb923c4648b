"""`bayes` on the general engine: with a cavity, an envelope or a factor for each shot."""

import copy
from typing import Any, Self

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.engine import Engine, Memory, Outputs, engine_for, projector

_RUN_LENGTH = 256  # samples, so that a runner never cuts one in two and each knows its time


class General(Estimator):
    """The quantum filter on the engine's step, with the outcomes taken from the record."""

    is_filter = smooths = True

    def check(self, setup: Setup, dt: float) -> None:
        self.engine: Engine = engine_for(setup, dt)

    def prepare(self) -> None:
        _ = self.engine.forward

    def at(self, time: float, dt: float) -> Self:
        clone = copy.copy(self)
        clone.time = time
        clone.dt = dt
        clone.engine = self.engine if dt == self.dt else engine_for(self.setup, dt)
        return clone

    def stretches(self, time: float, count: int) -> list[tuple[range, Self]]:
        runs = (
            range(first, min(first + _RUN_LENGTH, count)) for first in range(0, count, _RUN_LENGTH)
        )
        return [(run, self.at(time + run.start * self.dt, self.dt)) for run in runs]

    def cost(self) -> float:
        return float(self.engine.repeats * (15 + self.engine.levels**4))

    def start_shots(self, initial: np.ndarray, factors: np.ndarray | None, time: float) -> Any:
        return self.engine.memory(self.engine.states_of(initial, time), factors)

    def _run(self, memory: Memory, signal: Signal, **options: Any) -> Outputs:
        step = signal.first * self.engine.repeats
        return self.engine.run(memory, signal.record, self.time, step, **options)

    def update(self, memory: Any, signal: Signal, out: np.ndarray) -> np.ndarray:
        return self._run(memory, signal, states=out).evidence

    def predicting(
        self, memory: Any, signal: Signal, out: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update, and give evidence[sample, lane] and innovations[sample, detector, lane]."""
        samples, count, lanes = signal.record.shape
        outputs = self._run(
            memory, signal, states=out, predicted=kernels.empty(samples, count, 2, lanes)
        )
        mean, variance = np.moveaxis(outputs.predicted, 2, 0)
        variance = np.maximum(variance + np.c_[list(self.setup.tau_meas)] / self.dt, 1e-9)
        return outputs.evidence, np.ascontiguousarray((signal.record - mean) / np.sqrt(variance))

    def past(self, states: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The past quantum state [sample, axis, lane], from two [sample, component, lane]."""
        frame = self.engine.frame
        to_lab = self.engine.to_lab
        shape = (len(states), 4, -1, states.shape[2])
        overlaps = np.einsum("sacl,sbcl->sabl", effects.reshape(shape), states.reshape(shape))
        projectors = [[frame @ projector(sign * n) @ to_lab for n in np.eye(3)] for sign in (1, -1)]
        up, down = np.abs(np.einsum("pxab,sabl->psxl", projectors, overlaps, optimize=True))
        return np.ascontiguousarray((up - down) / (up + down + 1e-280))

    def smoothing(
        self, before: Memory | None, effect: Memory, signal: Signal, ends: np.ndarray
    ) -> np.ndarray | None:
        """Take the effect back to a block's start. Given the state `before`, give past states."""
        samples, _, lanes = signal.record.shape
        if before is None:
            self._run(effect, signal, ends=ends)
            return None
        states, effects = (kernels.empty(samples + 1, self.engine.size, lanes) for _ in range(2))
        states[0] = before.state[:, :lanes]
        self._run(before, signal, history=states[1:])
        self._run(effect, signal, ends=ends, history=effects[1:])
        return self.past(states[:-1], effects[:0:-1])
