"""The one walk of a batch of shots through an estimator, block by block in the kernels' layout.

A fit takes many models through each block, and a `Runner` takes one through a caller's arrays.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import (
    ALL_SEEN,
    NOTHING,
    Estimator,
    Signal,
    log_density_of_zero,
)
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.model.timeline import pieces
from blochtrack.qubit.theory.linear import bin_moments

Stretches = Sequence[tuple[range, Estimator]]
Places = tuple[np.ndarray, ...]  # samples, and their lanes


def shots_last(values: np.ndarray, lanes: int) -> np.ndarray:
    """Turn values[shot, ...] into [..., lane]. Spare lanes repeat the last shot."""
    block = kernels.empty(*values.shape[1:], lanes)
    block[..., : len(values)] = np.moveaxis(values, 0, -1)
    block[..., len(values) :] = values[-1, ..., None]
    return block


class Scoring:
    """The samples of a block that count: from `first` until ends[lane], but for those `left_out`.

    Each `span` samples make one term of the log-likelihood.
    """

    def __init__(
        self, samples: int, ends: np.ndarray, left_out: Places, first: int = 0, span: int = 2**62
    ) -> None:
        self.ends = ends
        self.left_out = left_out
        self.first = first
        self.span = span
        self.edges = np.append(np.arange(0, samples, span), samples).clip(first)
        cuts = np.concatenate([self.edges, ends, left_out[0], left_out[0] + 1])
        is_cut = np.zeros(samples + 2, bool)
        is_cut[cuts.clip(0, samples + 1).astype(int)] = True
        self.due = is_cut[1:-1]  # a `Signal.due` with which the evidence can be cut there

    @cached_property
    def unseen(self) -> np.ndarray:
        """Give what is left out as a `Signal.unseen`."""
        if not len(self.left_out[0]):
            return ALL_SEEN
        unseen = kernels.zeros(len(self.due), len(self.ends))
        unseen[self.left_out] = 1
        return unseen

    def counts(self) -> np.ndarray:
        """Count the samples of each [term, lane]."""
        counts = np.diff(np.minimum(self.edges[:, None], self.ends), axis=0)
        samples, lanes = self.left_out
        np.subtract.at(counts, (samples // self.span, lanes), samples >= self.first)
        return counts

    def add(
        self, signal: Signal, evidence: np.ndarray, terms: np.ndarray, log_jacobian: float = 0.0
    ) -> None:
        """Add the log density of the samples to terms[term, lane]. Those left out must be 0."""
        constant = log_density_of_zero(signal.setup, signal.dt) + log_jacobian
        evidence[self.left_out] = -constant
        halves = np.array([signal.dt / tau / 2 for tau in signal.setup.tau_meas])
        kernels.shots.add_likelihood(
            evidence, signal.record, halves, constant, self.first, self.ends, self.span, terms
        )


def _cut(stretches: Stretches, ends: np.ndarray) -> Iterator[tuple[range, Estimator]]:
    """Cut the stretches ahead of these samples."""
    for run, estimator in stretches:
        cuts = np.unique(ends[(ends > run.start) & (ends < run.stop)]).astype(int).tolist()
        for first, stop in pairwise([run.start, *cuts, run.stop]):
            time = estimator.time + (first - run.start) * estimator.dt
            yield range(first, stop), estimator.at(time, estimator.dt)


class Walk:
    """An estimator's memory of shots that begin at `time` in the states initial[axis, lane]."""

    def __init__(
        self, estimator: Estimator, initial: np.ndarray, factors: np.ndarray | None, time: float
    ) -> None:
        self.memory = estimator.start_shots(initial, factors, time)
        self.last = initial[None].copy()  # the estimate before the next block
        self.ended = np.empty((0, initial.shape[1]))  # [component, lane], see `advance`

    def advance(
        self,
        signal: Signal,
        stretches: Stretches,
        states: np.ndarray = NOTHING,
        innovations: np.ndarray = NOTHING,
        ends: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """Take a block, and give a filter's evidence[sample, lane].

        It fills states[sample, axis, lane] and innovations[sample, detector, lane], unless they
        are empty. Innovations need the states, and so does any method but `bayes`. Given
        ends[lane], which only `General` takes, it keeps the whole states at those as `ended`.
        """
        parts: list[Any] = []
        if ends is not None:
            stretches = list(_cut(stretches, ends))
            if not len(self.ended):
                self.ended = self.memory.state[:, : len(ends)].copy()
        for run, estimator in stretches:
            when = slice(run.start, run.stop)
            part = signal.during(when)
            if len(innovations) and isinstance(estimator, General):
                evidence, innovations[when] = estimator.predicting(self.memory, part, states[when])
                parts.append(evidence)
            else:
                parts.append(estimator.update(self.memory, part, states[when]))
                if len(innovations):
                    self._standardise(estimator, part, states[when], innovations[when])
            if ends is not None:
                lanes = np.flatnonzero(ends == run.stop)
                self.ended[:, lanes] = self.memory.state[:, lanes]
        if len(states):
            self.last[0] = states[-1, :3]
        return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts)

    def _standardise(
        self, estimator: Estimator, signal: Signal, states: np.ndarray, innovations: np.ndarray
    ) -> None:
        """Compute the innovations from the exact moments of a sample, given the state before it."""
        setup = estimator.setup
        dt = estimator.dt
        _, first, second = bin_moments(pieces(setup, estimator.time, dt), dt)
        moments = np.stack([first[:, 3], np.einsum("kkx->kx", second)], axis=1)
        scales = np.sqrt(dt / np.array(setup.tau_meas))
        kernels.filters.innovations(
            self.last, states, np.ascontiguousarray(moments), scales, signal.record, innovations
        )
