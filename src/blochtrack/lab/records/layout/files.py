"""A folder or a pattern, whose files follow one another as further shots."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from blochtrack.lab.records.arrays import Spool, slice_view
from blochtrack.lab.records.contents import Variable, check_size
from blochtrack.lab.records.layout.names import Channel
from blochtrack.lab.records.layout.rows import gather
from blochtrack.lab.records.layout.source import Source
from blochtrack.support import progress
from blochtrack.support.errors import InputError

Opener = Callable[[Path], AbstractContextManager[Source]]


class FilesSource(Source):
    """The files are copied to the spool one by one, as there may be too many to keep open."""

    def __init__(self, files: list[Path], opener: Opener, spool: Spool) -> None:
        self.files = files
        self.opener = opener
        with opener(files[0]) as first:
            shared = "channels", "paired", "dt", "contents", "roles", "stride", "swept"
            for name in (*shared, "is_along_shots"):
                setattr(self, name, getattr(first, name))
            note = f"Read {len(files)} files, from {files[0].name} to {files[-1].name}."
            self.notes = [note, *first.notes]
        self.parts: list[tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]] = []
        table = spool.store(self._copy_samples(), self.dtype, (len(self.channels),))
        self.columns = [
            Channel(name, [Variable.of(name, slice_view(table, [slice(None), k]))])
            for k, name in enumerate(self.channels)
        ]
        lengths, starts, labels, extras = zip(*self.parts, strict=True)
        self.lengths, self.starts = map(np.concatenate, (lengths, starts))
        is_one_type = len({part.dtype.kind for part in labels}) == 1
        self.labels = np.concatenate([x if is_one_type else x.astype(str) for x in labels])
        if len(np.unique(self.labels)) < len(self.labels):
            self.labels = np.arange(len(self.labels))
        self.extras = {
            key: np.concatenate([_by_shot(e[key], n) for e, n in zip(extras, lengths, strict=True)])
            for key in extras[0]
        }
        self.offsets = np.cumsum(self.lengths) - self.lengths
        self.first_shots = np.cumsum([0, *map(len, lengths)])

    def _copy_samples(self) -> Iterator[np.ndarray]:
        shots = samples = 0
        with progress.task("Reading files", len(self.files)) as advance:
            for file in self.files:
                with self.opener(file) as source:
                    self._check_alike(source)
                    shots += len(source.lengths)
                    samples += int(source.lengths.sum())
                    check_size(shots, samples)
                    self.parts.append((source.lengths, source.starts, source.labels, source.extras))
                    for rows, numbers, values in source.blocks():
                        yield values[numbers < source.lengths[rows, None]]
                advance(1)

    def _check_alike(self, source: Source) -> None:
        if source.paired != self.paired:
            raise InputError(
                f"its channels {source.channels} are unlike those of {self.files[0].name}. Read "
                "the files apart."
            )
        widths_differ = abs((source.dt or 0) - (self.dt or 0)) > 1e-4 * (self.dt or 0)
        if widths_differ and source.lengths.max() > 1:
            raise InputError(
                f"its sample width is {source.dt}, and that of {self.files[0].name} is {self.dt}. "
                "Read the files apart."
            )

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        firsts = self.offsets[shots.start : shots.stop] + first
        return gather(self.columns, firsts, count, self.dtype)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        number = int(np.searchsorted(self.first_shots, shot, "right")) - 1
        with self.opener(self.files[number]) as source:
            place, why = source.place(shot - int(self.first_shots[number]), sample, channel)
        return f"{self.files[number].name}: {place}", why


def _by_shot(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Flat, with each shot's vector in one piece."""
    return np.ravel(values.T if values.shape == (3, len(lengths)) != (3, 3) else values)
