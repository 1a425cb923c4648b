"""The shots of two or three prepared states, in bins of one width and dealt out to folds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blochtrack.lab.likelihood.emissions import Counts, Emission
from blochtrack.lab.records import chain
from blochtrack.lab.records.record import CHUNK_SAMPLES, Record, Span
from blochtrack.support import progress

GROUND, EXCITED, SECOND, NEITHER = 0, 1, 2, -1
STATES = "ground", "excited", "second excited"
PAIRS = {"ge": (GROUND, EXCITED), "gf": (GROUND, SECOND), "ef": (EXCITED, SECOND)}
_MANY = 1000  # shots; with fewer, each counts for the training, and fine weights are mostly noise
_FOLDS, _VALUES = (10, 5), (128, 400)  # for few shots and for many; the values are a shot's
_EVEN, _EARLY = 24, 8  # durations that are spaced evenly, and by a factor


def assignment_error(wrong: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the error from wrong[..., class], and its standard error by Laplace's rule."""
    cautious = (wrong + 1) / (counts + 2)
    variance = (cautious * (1 - cautious) / counts).sum(axis=-1) / counts.shape[-1] ** 2
    return (wrong / counts).mean(axis=-1), np.sqrt(variance)


class Block(NamedTuple):
    rows: slice  # among the shots that are used
    samples: np.ndarray  # [shot, sample, quadrature]
    bins: np.ndarray  # [shot, bin and quadrature], the sums of the samples


@dataclass(frozen=True, eq=False)
class Shots:
    """One record with all classes, or a record for each. All have one channel."""

    records: Sequence[Record]
    classes: Sequence[np.ndarray]  # of each record's shots
    samples: int  # that every shot has
    iq_angle: float | None = None  # of the only quadrature to use
    emission: Emission | None = None  # if the values are counts or bits
    whole: "Shots | None" = None  # if these are two of its classes, they have its folds and bins
    pair: tuple[int, int] = (GROUND, EXCITED)  # those two

    @cached_property
    def labels(self) -> np.ndarray:
        """The class of each shot that is used."""
        return np.concatenate([c[c != NEITHER] for c in self.classes]).astype(np.intp)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=2)

    def of_pair(self, low: int, high: int) -> "Shots":
        """Give two of the classes, as the ground state and the excited one."""
        classes = [np.select([c == low, c == high], PAIRS["ge"], NEITHER) for c in self.classes]
        return replace(self, classes=classes, whole=self, pair=(low, high))

    def without(self, left_out: np.ndarray) -> "Shots":
        """Leave out the shots of this mask over those that are used."""
        every = np.concatenate(self.classes)
        every[np.flatnonzero(every != NEITHER)[left_out]] = NEITHER
        return replace(self, classes=np.split(every, np.cumsum(list(map(len, self.classes)))[:-1]))

    @property
    def are_counts(self) -> bool:
        return isinstance(self.emission, Counts)

    @property
    def are_many(self) -> bool:
        return len((self.whole or self).labels) >= _MANY

    @property
    def fold_count(self) -> int:
        return min(_FOLDS[self.are_many], int((self.whole or self).counts.min()))

    @cached_property
    def ranks(self) -> np.ndarray:
        """A fixed shuffle within each class, so that no pattern of the run can line up with it."""
        if self.whole:
            return self.whole.ranks[np.isin(self.whole.labels, self.pair)]
        ranks = np.empty_like(self.labels)
        rng = np.random.default_rng(0)
        for label, count in enumerate(self.counts):
            ranks[self.labels == label] = rng.permutation(count)
        return ranks

    @cached_property
    def folds(self) -> np.ndarray:
        return self.ranks % self.fold_count

    @cached_property
    def quadratures(self) -> int:
        return 1 + (self.records[0].paired[0] and self.iq_angle is None)

    @property
    def phases(self) -> np.ndarray:
        """The factors that make I + iQ of the quadratures."""
        return np.array([1, 1j])[: self.quadratures]

    @cached_property
    def width(self) -> int:
        """The samples in a bin."""
        return -(-self.samples * self.quadratures // _VALUES[self.are_many])

    @property
    def bins(self) -> int:
        return self.samples // self.width

    @cached_property
    def ends(self) -> np.ndarray:
        """The durations to try, in bins."""
        tried = [*np.linspace(0, self.bins, _EVEN + 1)[1:], *np.geomspace(1, self.bins, _EARLY)]
        return np.unique(np.maximum(np.round(tried), 1).astype(int))

    @cached_property
    def durations(self) -> np.ndarray:
        times = self.ends * self.width * self.records[0].dt
        return np.array([float(f"{time:.12g}") for time in times])

    def blocks(self, purpose: str) -> Iterator[Block]:
        done = 0
        with progress.task(purpose, len(self.labels)) as advance:
            for record, classes in zip(self.records, self.classes, strict=True):
                step = max(CHUNK_SAMPLES // (self.samples * record.rebin + 64), 1)
                for first in range(0, len(classes), step):
                    used = classes[first : first + step] != NEITHER
                    if not (count := int(used.sum())):
                        continue
                    raw, _ = record.raw(Span(range(first, first + len(used)), 0, self.samples))
                    raw = raw if used.all() else raw[used]
                    if self.iq_angle is not None:
                        raw = (raw * np.exp(-1j * self.iq_angle)).real
                    values = bins = np.ascontiguousarray(raw).view(float)
                    if self.width > 1:
                        stop = self.bins * self.width
                        bins = np.add.reduceat(values[:, :stop], range(0, stop, self.width), axis=1)
                    yield Block(slice(done, done + count), values, bins.reshape(count, -1))
                    done += count
                    advance(count)

    def weight_columns(self, weights: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        """Spread the bins' weights over the stored samples. Also give the factor of their scale."""
        record = self.records[0]
        shot = int(np.argmax(self.classes[0] != NEITHER))
        first = int(record.skipped[shot])
        samples = np.arange(record.source.lengths[shot])
        slow = weights.reshape(self.bins, -1) @ self.phases * np.exp(1j * (self.iq_angle or 0))
        slow = np.repeat(slow, self.width * record.rebin) / record.rebin
        slow = chain.adjoint_of_delay(slow, first, len(samples), sum(record.delays) / record.width)
        scale = 1 / float(np.abs(slow).max() or 1)
        slow = slow * scale
        stored = slow * np.exp(2j * np.pi * sum(record.frequencies) * record.width * samples)
        columns = {"t": record.starts[shot] + (samples - first) * record.width, "i": stored.real}
        columns["q"] = stored.imag * record.source.paired[0]
        if record.frequencies:
            columns |= {"i_demodulated": slow.real, "q_demodulated": slow.imag}
        return {name: values + 0.0 for name, values in columns.items()}, scale  # without any -0.0
