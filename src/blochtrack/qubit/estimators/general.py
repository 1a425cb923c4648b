"""`bayes` on the general engine: with noise, a cavity, an envelope or a drive for each shot."""

import copy
from typing import Any, Self

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.engine import Engine, Memory, Outputs, engine_for, projector

_RUN_LENGTH = 256  # samples, so that a runner never cuts one in two and each knows its time


class General(Estimator):
    """The quantum filter on the engine's step, with the outcomes taken from the record.

    Where an array for the estimates has rows past x, y and z, they get the mean of the noise, in
    the order of `Setup.path_names`. That of leakage is the probability of having leaked.
    """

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
        hidden = self.engine.hidden.count
        return float(self.engine.repeats * (10 + hidden * (5 + self.engine.levels**4)))

    def bytes_per_lane(self) -> float:
        return 24.0 * self.engine.size

    def start(self, initial: np.ndarray) -> Any:
        return self.start_shots(initial, None, self.time)

    def start_shots(self, initial: np.ndarray, factors: np.ndarray | None, time: float) -> Any:
        return self.engine.memory(self.engine.states_of(initial, time), factors)

    def _run(self, memory: Memory, signal: Signal, **options: Any) -> Outputs:
        step = signal.first * self.engine.repeats
        options |= {"drive": signal.drive, "axes": signal.axes, "unseen": signal.unseen}
        return self.engine.run(memory, signal.record, self.time, step, **options)

    def _filter(self, memory: Memory, signal: Signal, out: np.ndarray, **options: Any) -> Outputs:
        samples, rows, lanes = out.shape
        if rows == 3:
            return self._run(memory, signal, states=out, **options)
        weights = kernels.empty(samples, self.engine.hidden.count + 1, lanes)
        outputs = self._run(memory, signal, states=out, weights=weights, **options)
        times = self.time + np.arange(1, samples + 1) * self.dt
        out[:, 3:] = self.engine.hidden.estimates(weights, times)
        return outputs

    def update(self, memory: Any, signal: Signal, out: np.ndarray) -> np.ndarray:
        return self._filter(memory, signal, out).evidence

    def predicting(
        self, memory: Any, signal: Signal, out: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update, and give evidence[sample, lane] and innovations[sample, detector, lane]."""
        samples, count, lanes = signal.record.shape
        outputs = self._filter(
            memory, signal, out, predicted=kernels.empty(samples, count, 2, lanes)
        )
        mean, variance = np.moveaxis(outputs.predicted, 2, 0)
        variance = np.maximum(variance + np.c_[list(self.setup.tau_meas)] / self.dt, 1e-9)
        return outputs.evidence, np.ascontiguousarray((signal.record - mean) / np.sqrt(variance))

    def noise_of(self, memory: Memory, time: float) -> np.ndarray:
        """The mean of the noise [name, lane] in that memory, at that time."""
        weights = self.engine.populations @ memory.state
        return np.asarray(self.engine.hidden.estimates(weights[None], np.array([time]))[0])

    def unwatched(
        self, vectors: np.ndarray, factors: np.ndarray | None, samples: int, back: bool
    ) -> np.ndarray:
        """Take whole states [shot, component] through unseen samples, or effects back."""
        lanes = kernels.lanes_for(len(vectors))
        padded = np.pad(vectors.T, ((0, 0), (0, lanes - len(vectors))), "edge")
        memory = self.engine.memory(padded, factors)
        for run, estimator in self.stretches(self.time, samples)[:: -1 if back else 1]:
            record = kernels.zeros(len(run), len(self.setup.detectors), lanes)
            signal = Signal(self.setup, self.dt, record, run.start)
            signal.unseen = kernels.zeros(len(run), lanes) + 1
            estimator._run(memory, signal, ends=np.full(lanes, np.inf) if back else None)
        return memory.state[:, : len(vectors)].T

    def forecasting(
        self, memory: Any, signal: Signal, out: np.ndarray, latencies: list[float]
    ) -> list[np.ndarray]:
        """Update, and give the mean states [sample, axis, lane] each latency after the samples.

        These allow for the noise that has been learnt. It needs a setup without a cavity.
        """
        samples, _, lanes = out.shape
        history = kernels.empty(samples, self.engine.size, lanes)
        self._filter(memory, signal, out, history=history)
        history /= (self.engine.populations[:-1].sum(axis=0) @ history)[:, None]
        times = self.time + np.arange(1, samples + 1) * self.dt
        return [self.engine.hidden.forecast(latency, times) @ history for latency in latencies]

    def past(self, states: np.ndarray, effects: np.ndarray, time: float) -> np.ndarray:
        """The past quantum state and the smoothed noise [sample, row, lane], from that time on.

        `states` and `effects` are [sample, component, lane].
        """
        engine = self.engine
        samples, _, lanes = states.shape
        states, effects = (x.reshape(samples, -1, engine.rows, lanes) for x in (states, effects))
        joint_states, joint_effects = (
            x[:, :, : engine.joint_size].reshape(samples, -1, 4, engine.levels**2, lanes)
            for x in (states, effects)
        )
        overlaps = np.einsum("shacl,shbcl->sabl", joint_effects, joint_states)
        projectors = [
            [engine.frame @ projector(sign * n) @ engine.to_lab for n in np.eye(3)]
            for sign in (1, -1)
        ]
        up, down = np.abs(np.einsum("pxab,sabl->psxl", projectors, overlaps, optimize=True))
        outside = slice(engine.joint_size, None)
        leaked = np.einsum("shrl,shrl->sl", effects[:, :, outside], states[:, :, outside])[:, None]
        past = (up - down) / (up + down + leaked + 1e-280)
        if not self.setup.path_names:
            return np.ascontiguousarray(past)
        weights = np.abs(np.einsum("shrl,shrl->shl", effects, states))
        weights = np.hstack([weights, leaked]) / (weights.sum(axis=1, keepdims=True) + 1e-280)
        times = time + np.arange(samples) * self.dt
        return np.hstack([past, engine.hidden.estimates(weights, times)])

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
        return self.past(states[:-1], effects[:0:-1], self.time)
