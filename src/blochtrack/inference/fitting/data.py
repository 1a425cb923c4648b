"""The shots that a fit reads: all of them in a stream, or an excerpt that is kept in memory."""

import cmath
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blochtrack import kernels, parallel
from blochtrack.inference.calibration import to_lanes
from blochtrack.inference.checks.diagnostics import Diagnostics
from blochtrack.inference.fitting.model import Model
from blochtrack.parameters import Parameters
from blochtrack.records.record import Record, Span

MAX_ORDER = 16  # of a fitted whitening
STRETCH = 8  # samples, whose scores are summed for the information
_LANES, _BLOCK = 512, 1 << 17  # shots in a batch, and samples × lanes in a block


@dataclass(frozen=True)
class Problem:
    """What is to be fitted."""

    record: Record
    guess: Model
    free: Parameters
    threads: int

    def data(self, size: int | None, history: int = MAX_ORDER) -> "Data":
        return Data(self.record, size, self.threads, max(history, self.guess.order))


class Block(NamedTuple):
    first: int
    samples: int
    raw: list[np.ndarray]  # for each detector [history and samples, I or Q, lane]


def _batched(spans: Sequence[Span]) -> list[list[range]]:
    """The spans' shots, in batches that each fill the lanes."""
    batches: list[list[range]] = [[]]
    for shots in (span.shots for span in spans):
        for part in (shots[i : i + _LANES] for i in range(0, len(shots), _LANES)):
            if sum(map(len, batches[-1])) + len(part) > _LANES:
                batches.append([])
            batches[-1].append(part)
    return batches


class Data:
    """About `size` samples, spread over the record. They are kept unless `size` is None.

    What precedes a shot's time range is not used as history. It tells of the state too, and the
    whitening would grow to exploit that.
    """

    def __init__(self, record: Record, size: int | None, threads: int, history: int) -> None:
        self.record, self.dt, self.threads, self.history = record, record.dt, threads, history
        self.is_whole = size is None or record.lengths.sum() <= 2 * size
        self.spans = [record.whole()] if size is None or self.is_whole else record.excerpt(size)
        self.samples, self.batches = self.spans[0].samples, _batched(self.spans)
        self.shots = [np.concatenate([np.arange(r.start, r.stop) for r in b]) for b in self.batches]
        self.lengths = np.minimum(record.lengths[np.concatenate(self.shots)], self.samples)
        self.count, self.duration = int(self.lengths.sum()), self.samples * self.dt
        self._kept: dict[int, list[Block]] | None = {} if size else None
        self._reading = threading.Lock()

    def _read(self, runs: list[range], first: int, count: int, history: int) -> np.ndarray:
        with self._reading:
            parts = [self.record.raw(Span(run, first, count), history)[0] for run in runs]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _blocks(self, batch: int) -> Iterator[Block]:
        lengths = np.minimum(self.record.lengths[self.shots[batch]], self.samples)
        size = _BLOCK // kernels.lanes_for(len(lengths)) // STRETCH * STRETCH
        for first in range(0, lengths.max(), size):
            count, history = min(size, lengths.max() - first), min(first, self.history)
            values = self._read(self.batches[batch], first, count, history)
            if lengths.min() < first + count:  # zeros would be outliers once they are calibrated
                ended = np.arange(first - history, first + count) >= lengths[:, None]
                values = np.where(ended[:, :, None], values[lengths.argmax(), history], values)
            yield Block(first, count, [to_lanes(channel) for channel in np.moveaxis(values, 2, 0)])

    def blocks(self, batch: int) -> Iterator[Block]:
        if self._kept is not None and batch not in self._kept:
            self._kept[batch] = list(self._blocks(batch))
        for block in self._blocks(batch) if self._kept is None else self._kept[batch]:
            parallel.checkpoint()
            yield block

    @cached_property
    def values(self) -> np.ndarray:
        """The raw values [shot, sample, detector]."""
        return self._read([span.shots for span in self.spans], 0, self.samples, 0)

    @cached_property
    def valid(self) -> np.ndarray:
        return np.asarray(np.arange(self.samples) < self.lengths[:, None])

    @cached_property
    def means(self) -> np.ndarray:
        """Of each detector's raw values. It is complex for I and Q."""
        return np.asarray(self.values[self.valid].mean(axis=0))

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.asarray(self.values[self.valid].std(axis=0))

    def centre(self, k: int, angle: float) -> float:
        return float((self.means[k] * cmath.exp(-1j * angle)).real)

    def centred(self, k: int, angle: float) -> np.ndarray:
        """One quadrature of a detector less its mean, and 0 past a shot's end."""
        values = self.values[:, :, k]
        along = (
            values.real * math.cos(angle) + values.imag * math.sin(angle) if angle else values.real
        )
        return np.asarray((along - self.centre(k, angle)) * self.valid)

    def diagnostics(self, model: Model) -> Diagnostics:
        described = model.calibration, model.setup, model.initial
        return replace(
            Diagnostics.of(self.record, *described, self.threads, self.spans), is_fitted=True
        )
