"""The shots that a fit reads: all of them in a stream, or some that are kept in memory."""

import math
import threading
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from blochtrack import kernels, parallel
from blochtrack.inference.fitting.trial import Trial
from blochtrack.inference.sample import Sample
from blochtrack.whitening import whiten

MAX_ORDER = 16  # of a fitted whitening
SPAN = 8  # samples, whose scores are summed for the information
_LANES, _BLOCK = 512, 1 << 17


class Raw(Protocol):
    """A record before calibration. `records.calibration.Record` is one."""

    dt: float
    rebin: int
    lengths: np.ndarray
    paired: list[bool]
    channel_of: list[int]
    prepared: np.ndarray | None
    outcomes: np.ndarray | None
    outcome_axis: np.ndarray

    def raw(
        self, shots: range, first: int, count: int, history: int = 0
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def rebinned(self, factor: int) -> "Raw": ...


class Block(NamedTuple):
    first: int
    samples: int
    raw: list[np.ndarray]  # for each detector [history and samples, I or Q, lane]


class Data:
    """About `size` samples, spread over the record. They are kept unless `size` is None.

    What precedes a shot's time range is not used as history. It tells of the state too, and the
    whitening would grow to exploit that.
    """

    def __init__(
        self, record: Raw, size: int | None, threads: int, history: int = MAX_ORDER
    ) -> None:
        self.record, self.dt, self.threads, self.history = record, record.dt, threads, history
        total, longest, count = (
            int(record.lengths.sum()),
            int(record.lengths.max()),
            len(record.lengths),
        )
        self.is_whole = size is None or total <= 2 * size
        self.samples, runs = longest, [range(count)]
        if size and not self.is_whole:
            self.samples = min(longest, size // min(count, 8))
            wanted = math.ceil(count * size / np.minimum(record.lengths, self.samples).sum())
            pieces = min(wanted, 16)
            starts = np.linspace(0, count, pieces + 1).astype(int)
            runs = [
                range(a, min(a + math.ceil(wanted / pieces), b))
                for a, b in pairwise(starts)
                if a < b
            ]
        self.batches: list[list[range]] = [[]]
        for part in (run[i : i + _LANES] for run in runs for i in range(0, len(run), _LANES)):
            if sum(map(len, self.batches[-1])) + len(part) > _LANES:
                self.batches.append([])
            self.batches[-1].append(part)
        self.shots = [
            np.concatenate([np.arange(r.start, r.stop) for r in batch]) for batch in self.batches
        ]
        self.lengths = np.minimum(record.lengths[np.concatenate(self.shots)], self.samples)
        self.count = int(self.lengths.sum())
        self._kept: dict[int, list[Block]] | None = {} if size else None
        self._reading = threading.Lock()

    @property
    def duration(self) -> float:
        return self.samples * self.dt

    def _read(self, runs: list[range], first: int, count: int, history: int) -> np.ndarray:
        with self._reading:
            parts = [self.record.raw(run, first, count, history)[0] for run in runs]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _blocks(self, batch: int) -> Iterator[Block]:
        lengths = np.minimum(self.record.lengths[self.shots[batch]], self.samples)
        lanes, longest = kernels.lanes_for(len(lengths)), int(lengths.max())
        size = _BLOCK // lanes // SPAN * SPAN
        for first in range(0, longest, size):
            count = min(size, longest - first)
            values = self._read(self.batches[batch], first, count, min(first, self.history))
            # Zeros past a shot's end or in a spare lane would be outliers once they are calibrated.
            filler, start = values[lengths.argmax(), -count], values.shape[1] - count - first
            if lengths.min() < first + count:
                values[np.arange(values.shape[1]) >= start + lengths[:, None]] = filler
            raw = []
            for k, paired in enumerate(self.record.paired):
                raw.append(kernels.empty(values.shape[1], 1 + paired, lanes))
                raw[k][:, :, len(values) :] = [[filler[k].real], [filler[k].imag]][: 1 + paired]
                parts: Any = values[:, :, k, None]
                kernels.shots.to_lanes(parts.view(float) if paired else parts.real, raw[k])
            yield Block(first, count, raw)

    def blocks(self, batch: int) -> Iterator[Block]:
        if self._kept is not None and batch not in self._kept:
            self._kept[batch] = list(self._blocks(batch))
        for block in self._blocks(batch) if self._kept is None else self._kept[batch]:
            parallel.checkpoint()
            yield block

    def initial(self, trial: Trial, shots: np.ndarray) -> np.ndarray:
        prepared = self.record.prepared
        return np.tile(trial.initial, (len(shots), 1)) if prepared is None else prepared[shots]

    @cached_property
    def values(self) -> np.ndarray:
        """[shot, sample, detector]"""
        return self._read([run for batch in self.batches for run in batch], 0, self.samples, 0)

    @cached_property
    def valid(self) -> np.ndarray:
        return np.asarray(np.arange(self.samples) < self.lengths[:, None])

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each detector's mean, which is complex for I and Q, and spread."""
        values = self.values[self.valid]
        return values.mean(axis=0), values.std(axis=0)

    def projected(self, k: int, angle: float) -> np.ndarray:
        values = self.values[:, :, k]
        return np.asarray(
            values.real * math.cos(angle) + values.imag * math.sin(angle) if angle else values.real
        )

    def calibrated(self, trial: Trial) -> Sample:
        record = np.empty((*self.valid.shape, len(trial.chains)))
        for k, chain in enumerate(trial.chains):
            v = np.pad(
                (self.projected(k, chain.angle) - chain.offset) / chain.gain,
                ((0, 0), (len(chain.whitening), 0)),
            )
            record[:, :, k] = whiten(v, np.zeros(len(v), int), chain.whitening)[0] * self.valid
        return Sample(
            trial.setup,
            self.dt,
            record,
            self.lengths,
            self.initial(trial, np.concatenate(self.shots)),
            self.threads,
        )
