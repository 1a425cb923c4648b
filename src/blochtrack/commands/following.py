"""A stored record through an estimator, chunk by chunk."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blochtrack.checks import Vector
from blochtrack.errors import located
from blochtrack.estimators import Estimator
from blochtrack.estimators.runner import Runner
from blochtrack.records.calibration import Chunk, Record


class Followed(NamedTuple):
    """The first row of each array comes before the chunk's first sample."""

    chunk: Chunk
    states: np.ndarray
    past: np.ndarray | None
    innovations: np.ndarray | None
    log_likelihood: np.ndarray

    def last_states(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """The shots that end in this chunk, and their last states."""
        shots, lengths = np.array(self.chunk.shots), self.chunk.lengths
        ends = (lengths > 0) & (record.lengths[shots] == self.chunk.first + lengths)
        return shots[ends], self.states[ends, lengths[ends]]


def _effects(record: Record, chunk: Chunk, runner: Runner) -> dict[int, np.ndarray]:
    """The effects after each chunk, by its first sample. Long shots are read twice."""
    shots, size = chunk.shots, chunk.values.shape[1]
    outcomes = np.zeros(len(shots)) if record.outcomes is None else record.outcomes[shots]
    *earlier, last = range(0, int(record.lengths[shots].max()), size)
    effects, backward = {last: np.outer(outcomes, record.outcome_axis)}, runner.fork()
    for first in reversed(earlier):
        later, backward.samples = record.read(shots, first + size, size), first + size
        effects[first] = backward.smooth(later.values, None, effects[first + size], later.lengths)[
            1
        ]
    return effects


def follow(
    record: Record,
    estimator: Estimator,
    initial: Vector,
    smooth: bool,
    innovations: bool,
    threads: int,
) -> Iterator[Followed]:
    for chunk in record.chunks():
        shots, samples, detectors = chunk.values.shape
        states, past = np.empty((shots, samples + 1, 3)), None
        if chunk.first == 0:
            runner = Runner(estimator, start := record.initial(initial)[chunk.shots], threads)
            effects = _effects(record, chunk, runner) if smooth else {}
        surprises = np.full((shots, samples + 1, detectors), np.nan) if innovations else None
        with located(record.name):
            states[:, 0] = start
            total = runner.feed(
                chunk.values,
                states[:, 1:],
                chunk.lengths,
                innovations=None if surprises is None else surprises[:, 1:],
            )
            if smooth:
                backward = Runner(estimator, start, threads)
                backward.samples = chunk.first
                past, _ = backward.smooth(chunk.values, states, effects[chunk.first], chunk.lengths)
        start = states[:, -1]
        yield Followed(chunk, states, past, surprises, total + chunk.log_jacobian)
