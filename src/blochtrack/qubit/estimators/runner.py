"""Running one estimator along many shots of a record, a stretch of time after another."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import Estimator, Signal
from blochtrack.qubit.estimators.base import NOTHING
from blochtrack.qubit.estimators.bayes import Bayes
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.estimators.user import UserEstimator, directions
from blochtrack.qubit.estimators.walk import Scoring, Walk, shots_last
from blochtrack.qubit.simulation.batch import in_lanes
from blochtrack.support import checks, parallel
from blochtrack.support.errors import InputError

_SAMPLES = 256  # of a full batch in one call of a kernel
_SINGLE_SHOT_SAMPLES = 1 << 20  # in one call
# From many shots on, a batch of the fast filter is that much wider. It then spends less of its time
# in the interpreter, and its state still fits the first-level cache.
_MANY_SHOTS, _WIDER = 4096, 3
_CAUSALITY_SAMPLES = 4096  # of a few shots, on which a user's estimator must not look ahead
_FEW_SHOTS = 4  # up to which each is faster by itself


def _ends(lengths: np.ndarray | None, shots: slice, lanes: int) -> np.ndarray:
    ends = np.full(lanes, np.inf)
    if lengths is not None:
        ends[: len(lengths[shots])] = lengths[shots]
    return ends


class Controls(NamedTuple):
    """What was done in each sample of a record. Only `General` follows a drive or axes."""

    drive: np.ndarray | None = None  # [shot, sample, 3], which adds to the setup's
    axes: np.ndarray | None = None  # [shot, sample, detector, 3], of unit length
    unseen: np.ndarray | None = None  # [shot, sample] of the samples that are 0 and do not count

    def of(self, shots: slice) -> "Controls":
        return Controls(*(None if values is None else values[shots] for values in self))

    def attach(self, samples: slice, signal: Signal) -> None:
        """Give a signal what was done in these samples."""
        for name, values in self._asdict().items():
            if values is not None:
                setattr(signal, name, shots_last(values[:, samples], signal.record.shape[2]))


_OPEN_LOOP = Controls()


class Runner:
    """The estimator's memory for the shots that start in initial[shot]."""

    def __init__(
        self,
        estimator: Estimator,
        initial: np.ndarray,
        threads: int = 1,
        factors: np.ndarray | None = None,
    ) -> None:
        self.estimator, self.initial, self.threads = estimator, initial, threads
        self.factors = factors  # [shot, factor] for `scale_by`
        is_wide = isinstance(estimator, Bayes) and len(initial) >= _MANY_SHOTS
        self.lanes = kernels.LANES * (_WIDER if is_wide else 1)  # of a batch
        self.samples = 0  # seen so far
        self.shift = 0.0  # of the clock, from samples × dt
        self._past: np.ndarray | None = None  # all samples so far, for a user's estimator
        self._walks: dict[int, Walk] = {}  # by a batch's first shot

    @property
    def time(self) -> float:
        return self.shift + self.samples * self.estimator.dt

    def fork(self) -> Self:
        """A copy that goes on from here by itself."""
        twin = copy.copy(self)
        twin._walks = copy.deepcopy(self._walks)
        return twin

    def _factors(self, batch: int) -> np.ndarray | None:
        return None if self.factors is None else self.factors[batch : batch + self.lanes]

    def _walk(self, batch: int) -> Walk:
        if batch not in self._walks:
            start = in_lanes(self.initial[batch : batch + self.lanes])
            self._walks[batch] = Walk(self.estimator, start, self._factors(batch), self.time)
        return self._walks[batch]

    def noise(self) -> np.ndarray:
        """Give the present estimate of the noise [shot, name], which only `General` has."""
        general = cast(General, self.estimator)
        parts = [
            general.noise_of(self._walk(batch).memory, self.time).T[: self.lanes]
            for batch in range(0, len(self.initial), self.lanes)
        ]
        return np.concatenate(parts)[: len(self.initial)]

    def _stretches(self, count: int, widths: np.ndarray | None) -> list[tuple[range, Estimator]]:
        if widths is None:
            return self.estimator.stretches(self.time, count)
        stretches = []
        time = self.time
        for first, stop in pairwise([0, *np.flatnonzero(np.diff(widths)) + 1, count]):
            estimator = self.estimator.at(time, float(widths[first]))
            stretches += [
                (range(first + run.start, first + run.stop), current)
                for run, current in estimator.stretches(time, stop - first)
            ]
            time += (stop - first) * estimator.dt
        return stretches

    def _blocks(
        self,
        record: np.ndarray,
        stretches: list[tuple[range, Estimator]],
        order: int = 1,
        controls: Controls = _OPEN_LOOP,
        rows: int = 3,
    ) -> Iterator[tuple[slice, Estimator, Signal, np.ndarray]]:
        """One batch's samples in the kernels' layout, each with an array for the estimates."""
        lanes = kernels.lanes_for(len(record))
        size = max(min(_SAMPLES * self.lanes // lanes, record.shape[1]), 1)
        out, block = (kernels.empty(size, n, lanes) for n in (rows, record.shape[2]))
        block[:, :, len(record) :] = 0
        for run, estimator in stretches[::order]:
            for first in range(run.start, run.stop, size)[::order]:
                parallel.checkpoint()
                n = min(size, run.stop - first)
                values = np.require(record[:, first : first + n], float, "A")
                if not kernels.shots.to_lanes(values, block):
                    raise UnusableSample
                when = slice(first, first + n)
                signal = Signal(estimator.setup, estimator.dt, block[:n], self.samples + first)
                controls.attach(when, signal)
                yield when, estimator, signal, out[:n]

    def _follow_one_shot(
        self,
        memory: np.ndarray,
        lane: int,
        record: np.ndarray,
        unseen: np.ndarray,
        stretches: list[tuple[range, Any]],
        states: np.ndarray,
    ) -> float:
        """Filter one shot's record[sample, detector], and give its log-likelihood."""
        total = 0.0
        for run, estimator in stretches:
            for first in range(run.start, min(run.stop, len(record)), _SINGLE_SHOT_SAMPLES):
                when = slice(first, min(first + _SINGLE_SHOT_SAMPLES, run.stop))
                total += estimator.follow_one(
                    memory,
                    lane,
                    self.samples + first,
                    np.require(record[when], float, "A"),
                    unseen[when].copy(),
                    states[when],
                )
        if np.isnan(total):
            raise UnusableSample
        return total

    def _call_user_estimator(
        self,
        estimator: UserEstimator,
        record: np.ndarray,
        states: np.ndarray | None,
        lengths: np.ndarray | None,
    ) -> None:
        """Give a user's estimator each shot from its beginning, and keep the new estimates."""
        if not record.size or states is None:
            return
        ends = np.full(len(record), record.shape[1]) if lengths is None else lengths
        new = np.where(np.arange(record.shape[1])[:, None] < ends[:, None, None], record, 1.0)
        if checks.first_unusable(new):
            raise UnusableSample
        seen = 0 if self._past is None else self._past.shape[1]
        self._past = new if self._past is None else np.concatenate([self._past, new], axis=1)
        if seen < _CAUSALITY_SAMPLES:
            estimator.check_causality(self._past[:_FEW_SHOTS, :_CAUSALITY_SAMPLES])
        states[:] = directions(estimator.estimates(self._past.copy(), seen + ends)[:, seen:])
        self.samples += record.shape[1]

    def feed(
        self,
        record: np.ndarray,
        states: np.ndarray | None,
        lengths: np.ndarray | None = None,
        *,
        widths: np.ndarray | None = None,
        innovations: np.ndarray | None = None,
        ended: np.ndarray | None = None,
        controls: Controls = _OPEN_LOOP,
    ) -> np.ndarray:
        """Filter record[shot, sample, detector] into states[shot, sample, axis] and `innovations`.

        Returns each shot's log-likelihood of its first `lengths` samples; 0 unless it is a filter.
        widths[sample] are the samples' durations, if they are not all the estimator's dt.
        `General` puts its estimate of the noise into any further columns of `states`, and its
        whole state after `lengths` samples into ended[shot, component].
        """
        count = record.shape[1]
        log_likelihood = np.zeros(len(record))
        if isinstance(self.estimator, UserEstimator):
            self._call_user_estimator(self.estimator, record, states, lengths)
            return log_likelihood
        stretches = self._stretches(count, widths) if count else []
        is_plain = innovations is None and isinstance(self.estimator, Bayes)
        is_lean = states is innovations is None and isinstance(self.estimator, Bayes | General)

        def follow(batch: int) -> None:
            shots = slice(batch, batch + self.lanes)
            walk = self._walk(batch)
            if len(record) <= _FEW_SHOTS and is_plain:
                unseen = controls.unseen
                if unseen is None:
                    unseen = np.zeros((len(record), 0), bool)
                for shot, values in enumerate(record):
                    out = np.empty((count, 3)) if states is None else states[shot]
                    end = count if lengths is None else int(lengths[shot])
                    log_likelihood[shot] = self._follow_one_shot(
                        walk.memory, shot, values[:end], unseen[shot, :end], stretches, out
                    )
                    out[end:] = walk.last[0, :, shot] = walk.memory[:3, shot]
                return
            ends = _ends(lengths, shots, walk.last.shape[2])
            totals = np.zeros((1, len(ends)))
            rows = 3 if states is None else states.shape[2]
            blocks = self._blocks(record[shots], stretches, 1, controls.of(shots), rows)
            for when, estimator, signal, out in blocks:
                scoring = Scoring(len(out), ends - when.start, np.nonzero(signal.unseen))
                signal.due = scoring.due
                saved = NOTHING if is_lean else out
                residuals = NOTHING if innovations is None else kernels.empty(*signal.record.shape)
                stops = None if ended is None else scoring.ends
                stretch = range(len(out)), estimator
                evidence = walk.advance(signal, [stretch], saved, residuals, stops)
                if evidence is None:
                    kernels.windows.normalise(out)
                else:
                    scoring.add(signal, evidence, totals)
                if states is not None:
                    kernels.shots.to_shots(out, states[shots, when])
                if innovations is not None:
                    kernels.shots.to_shots(residuals, innovations[shots, when])
            if ended is not None and count:
                ended[shots] = walk.ended.T[: len(ended[shots])]
            log_likelihood[shots] = totals[0, : len(log_likelihood[shots])]

        parallel.each(follow, range(0, len(record), self.lanes), self.threads)
        self.samples += count
        self.shift += 0.0 if widths is None else float((widths - self.estimator.dt).sum())
        return log_likelihood

    def smooth(
        self,
        record: np.ndarray,
        states: np.ndarray | None,
        final: np.ndarray,
        lengths: np.ndarray | None = None,
        widths: np.ndarray | None = None,
        controls: Controls = _OPEN_LOOP,
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Give the past quantum states beside `states`, if given, and the effects at the start.

        `record` is what `feed` would take next, and final[shot] is the effect after it, as
        `Engine.effects_of` takes it, or as an earlier call gave it.
        """
        count = record.shape[1]
        stretches = self._stretches(count, widths) if count else []
        past = None if states is None else np.empty(states.shape)
        effects = np.empty(final.shape)

        def combine(shots: slice, when: slice, out: np.ndarray) -> None:
            if states is not None and past is not None:
                block = kernels.empty(*out.shape)
                block[:, :, len(past[shots]) :] = 0
                kernels.shots.to_lanes(states[shots, when], block)
                kernels.shots.past(block, out)
                kernels.shots.to_shots(out, past[shots, when])

        def follow(batch: int) -> None:
            shots = slice(batch, batch + self.lanes)
            end = in_lanes(final[shots])[None]
            memory = self.estimator.start(end[0])
            ends = _ends(lengths, shots, end.shape[2])
            first = end[0]
            combine(shots, slice(count, count + 1), end.copy())
            blocks = self._blocks(record[shots], stretches, -1, controls.of(shots))
            for when, estimator, signal, out in blocks:
                estimator.retrodict(memory, signal, ends - when.start, end, out)
                first = out[0].copy()
                combine(shots, when, out)
            effects[shots] = first.T[: len(effects[shots])]

        if isinstance(self.estimator, General):
            effects = np.empty((len(final), self.estimator.engine.size))
            follow = partial(
                self._smooth_jointly, record, controls, stretches, lengths, final, past, effects
            )
        parallel.each(follow, range(0, len(record), self.lanes), self.threads)
        return past, effects

    def _smooth_jointly(
        self,
        record: np.ndarray,
        controls: Controls,
        stretches: list[tuple[range, Any]],
        lengths: np.ndarray | None,
        final: np.ndarray,
        past: np.ndarray | None,
        effects: np.ndarray,
        batch: int,
    ) -> None:
        """One batch on the engine, whose past needs the whole states, block by block."""
        shots = slice(batch, batch + self.lanes)
        general = cast(General, self.estimator)
        lanes, count = kernels.lanes_for(len(record[shots])), len(record[shots])
        given = final[shots]
        if final.shape[1] != general.engine.size:
            given = general.engine.effects_of(given)
        blocks = partial(self._blocks, record[shots], stretches, controls=controls.of(shots))
        effect = general.engine.memory(
            np.pad(given.T, ((0, 0), (0, lanes - count)), "edge"), self._factors(batch)
        )
        ends = _ends(lengths, shots, lanes)
        memory = self._walk(batch).memory
        befores = {}
        if past is not None:
            memory = replace(memory, state=memory.state.copy())
            for when, estimator, signal, out in blocks():
                befores[when.start] = replace(memory, state=memory.state.copy())
                estimator.update(memory, signal, out)
            end = (
                stretches[-1][1].time + len(stretches[-1][0]) * stretches[-1][1].dt
                if stretches
                else self.time
            )
            last = general.past(memory.state[None, :, :lanes], effect.state[None, :, :lanes], end)
            kernels.shots.to_shots(last[:, : past.shape[2]].copy(), past[shots, -1:])
        for when, estimator, signal, _ in blocks(-1):
            smoothed = cast(General, estimator).smoothing(
                befores.get(when.start), effect, signal, ends - when.start
            )
            if past is not None and smoothed is not None:
                kernels.shots.to_shots(smoothed[:, : past.shape[2]].copy(), past[shots, when])
        effects[shots] = effect.state[:, :count].T


class UnusableSample(InputError):
    def __init__(self) -> None:
        super().__init__(
            "a calibrated sample is NaN or beyond 1e30. Check the offset and the gain."
        )
