"""The shots that a fit reads: all of them in a stream, or an excerpt that is kept in memory."""

import cmath
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.likelihood.calibration import (
    Calibration,
    spread_forward,
    to_lanes,
    without_missing,
)
from blochtrack.lab.likelihood.emissions import Emission
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.records.record import Record, Span
from blochtrack.qubit import kernels
from blochtrack.support import parallel

MAX_ORDER = 16  # of a fitted whitening
STRETCH = 8  # samples, whose scores are summed for the information
_LANES, _SAMPLES = 512, 256  # shots in a batch, and samples in a block of a full one
_MANY, _WIDE = 8192, 752  # from so many shots on, wider batches let threads wait less for the GIL
_SEGMENT_LANES, _SEGMENT_BLOCK = 64, 8192  # so that a batch of segments is one read of the file


class Block(NamedTuple):
    first: int
    samples: int
    raw: list[np.ndarray]  # for each detector [history and samples, I or Q, lane]
    glitches: tuple[np.ndarray, ...]  # the samples and the lanes that they spoil
    missing: np.ndarray | None  # [shot, history and samples] of what was not seen

    def left_out(self, order: int) -> tuple[np.ndarray, ...]:
        """List the samples and the lanes that a whitening of that order cannot use."""
        if self.missing is None:
            return self.glitches
        spoilt = spread_forward(self.missing, order)[:, -self.samples :]
        spoilt[self.glitches[::-1]] = True
        return np.nonzero(spoilt)[::-1]


def _form_batches(record: Record, spans: Sequence[Span], lanes: int) -> list[list[range]]:
    """Give the spans' shots, in batches that fill the lanes. Later segments have their own."""
    fitting = _SAMPLES // (spans[0].samples + STRETCH)  # short shots fill a block together
    size, batches = _SEGMENT_LANES if record.overlap else lanes * max(fitting, 1), []
    for low, high in (0, record.heads), (record.heads, len(record.lengths)):
        filled = size
        for shots in (range(max(s.shots.start, low), min(s.shots.stop, high)) for s in spans):
            for part in (shots[i : i + size] for i in range(0, len(shots), size)):
                if filled + len(part) > size:
                    batches.append([part])
                    filled = len(part)
                else:
                    batches[-1].append(part)
                    filled += len(part)
    return batches


@dataclass(eq=False)
class Data:
    """Spans of a record.

    What precedes a shot's time range is not used as history. It tells of the state too, and the
    whitening would grow to exploit that.
    """

    record: Record
    spans: list[Span]
    is_whole: bool
    is_kept: bool  # in memory
    threads: int
    history: int  # the most that a whitening may need
    steady: bool  # whether the signal was on before the shots began
    screen: Screen | None
    emission: Emission  # whose strays are left out
    is_aligned: bool  # whether the record has applied all but a fraction of each fitted delay

    def __post_init__(self) -> None:
        self.dt, self.samples = self.record.dt, self.spans[0].samples
        is_wide = not self.is_kept and sum(len(span.shots) for span in self.spans) >= _MANY
        self.lanes = _WIDE if is_wide else _LANES
        self.batches = _form_batches(self.record, self.spans, self.lanes)
        self.shots = [np.concatenate([np.arange(r.start, r.stop) for r in b]) for b in self.batches]
        self.lengths = np.minimum(self.record.lengths[np.concatenate(self.shots)], self.samples)
        self.count, self.duration = int(self.lengths.sum()), self.samples * self.dt
        self.filled = np.count_nonzero(self.lengths)  # the shots that have a sample
        self._kept: dict[int, list[Block]] = {}
        self._left_out: dict[tuple[int, int], tuple[np.ndarray, ...]] = {}
        self._reading = threading.Lock()

    def unscored(self, shots: Any, order: int) -> Any:
        """Give the first samples of shots that lack their history, or repeat an earlier segment."""
        return np.maximum(order, self.record.overlap * (shots >= self.record.heads))

    def _read(
        self, runs: list[range], first: int, count: int, history: int, checked: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Read raw values, and mark those that are missing if any may be."""
        with self._reading:
            parts = [self.record.raw(Span(run, first, count), history, checked)[0] for run in runs]
        values = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return without_missing(values) if self.record.skips_missing else (values, None)

    def _mark_spoilt(self, values: np.ndarray, valid: np.ndarray, first: int) -> np.ndarray:
        """Mark [shot, sample] of the strays, and of the glitches with what they may spoil."""
        far = self.screen.far(values, min(first, self.history), first) if self.screen else None
        spoilt = np.zeros_like(valid)
        if far is not None:
            spoilt = spread_forward(far & valid, 0 if self.emission.is_discrete else self.history)
        if (strays := self.emission.strays(values[:, -valid.shape[1] :, 0])) is not None:
            spoilt = spoilt | strays
        return np.asarray(spoilt & valid)

    def _blocks(self, batch: int) -> Iterator[Block]:
        """Read a batch of shots block by block, in the kernels' layout."""
        lengths = np.minimum(self.record.lengths[self.shots[batch]], self.samples)
        size = self.lanes * _SAMPLES // kernels.lanes_for(len(lengths)) // STRETCH * STRETCH
        size = _SEGMENT_BLOCK if self.record.overlap else size
        for first in range(0, lengths.max(), size):
            count, history = min(size, lengths.max() - first), min(first, self.history)
            is_new = (key := (batch, first)) not in self._left_out
            values, missing = self._read(self.batches[batch], first, count, history, is_new)
            if lengths.min() < first + count:  # zeros would be outliers once they are calibrated
                ended = np.arange(first - history, first + count) >= lengths[:, None]
                missing = None if missing is None else missing & ~ended
                values = np.where(ended[:, :, None], values[lengths.argmax(), history], values)
            if is_new:
                valid = np.arange(first, first + count) < lengths[:, None]
                self._left_out[key] = np.divmod(
                    np.flatnonzero(self._mark_spoilt(values, valid, first)), count
                )[::-1]
            raw = [to_lanes(channel) for channel in np.moveaxis(values, 2, 0)]
            yield Block(first, count, raw, self._left_out[key], missing)

    def blocks(self, batch: int) -> Iterator[Block]:
        """Yield a batch's blocks, from memory if they are kept."""
        if self.is_kept and batch not in self._kept:
            self._kept[batch] = list(self._blocks(batch))
        for block in self._kept[batch] if self.is_kept else self._blocks(batch):
            parallel.checkpoint()
            yield block

    @cached_property
    def _all(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Read all the values, and mark the missing ones."""
        return self._read([span.shots for span in self.spans], 0, self.samples, 0)

    @property
    def values(self) -> np.ndarray:
        """Give the raw values [shot, sample, detector]."""
        return self._all[0]

    def unseen(self, order: int = 0) -> np.ndarray:
        """Mark [shot, sample] of what is missing, or needs that for a whitening of this order."""
        if (missing := self._all[1]) is None:
            return np.zeros_like(self.inside)
        return np.asarray(spread_forward(missing, order) & self.inside)

    @cached_property
    def inside(self) -> np.ndarray:
        """Mark [shot, sample] of what lies within a shot."""
        return np.asarray(np.arange(self.samples) < self.lengths[:, None])

    @cached_property
    def valid(self) -> np.ndarray:
        """Mark [shot, sample] of what lies within a shot, and is not left out."""
        return np.asarray(
            self.inside & ~self._mark_spoilt(self.values, self.inside, 0) & ~self.unseen()
        )

    @cached_property
    def valid_fractions(self) -> np.ndarray:
        """Give each sample number's share of all that is valid."""
        return np.asarray(self.valid.sum(axis=0) / self.valid.sum())

    def _by_detector(self) -> Iterator[np.ndarray]:
        """Yield each detector's valid raw values."""
        return (values[self.valid] for values in np.moveaxis(self.values, 2, 0))

    @cached_property
    def means(self) -> np.ndarray:
        """Give the mean of each detector's raw values. It is complex for I and Q."""
        return np.array([values.mean() for values in self._by_detector()])

    @cached_property
    def spreads(self) -> np.ndarray:
        """Give the standard deviation of each detector's raw values."""
        return np.array([values.std() for values in self._by_detector()])

    def deviations(self) -> np.ndarray:
        """Give the raw values less their means, and 0 where they are not valid."""
        return np.asarray((self.values - self.means) * self.valid[:, :, None])

    def turns(self) -> bool:
        """Tell whether there may be a carrier, which wider bins would pass off as a slow drive."""
        if self.values.dtype.kind != "c" or self.record.shares_channel:
            return False
        for channel in np.moveaxis(self.deviations(), 2, 0):
            line = spectra.one_sided_line(channel, self.lengths)
            is_slow = line and abs(line.frequency) * self.samples < spectra.FEW_TURNS
            if is_slow or (line and spectra.turns(channel, self.valid, self.lengths)):
                return True
        return False

    def as_record(self, values: np.ndarray) -> Record:
        """Give a record of these shots that has other values[shot, sample, detector]."""
        values = np.where(self.unseen()[:, :, None], np.nan, values)
        return self.record.with_values(np.concatenate(self.shots), values)

    def centre(self, k: int, angle: float) -> float:
        """Give the mean of one quadrature of a detector."""
        return float((self.means[k] * cmath.exp(-1j * angle)).real)

    def centred(self, k: int, angle: float) -> np.ndarray:
        """Give one quadrature of a detector less its mean, and 0 past a shot's end."""
        values = self.values[:, :, k]
        along = (
            values.real * math.cos(angle) + values.imag * math.sin(angle) if angle else values.real
        )
        return np.asarray((along - self.centre(k, angle)) * self.valid)

    def calibrated(self, calibration: Calibration) -> np.ndarray:
        """Compute u[shot, sample, detector], which is 0 past a shot's end."""
        u = calibration.apply(self.values, 0, self.threads)
        calibration.integrate(u, self.dt)
        return u if self.inside.all() else u * self.inside[:, :, None]
