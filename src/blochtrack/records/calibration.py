"""A user's file as calibrated chunks of samples, whatever its format."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from blochtrack.checks import first_unusable
from blochtrack.errors import InputError, located
from blochtrack.records import containers
from blochtrack.records.arrays import ArraySource
from blochtrack.records.decoding import check_readable
from blochtrack.records.options import Reading
from blochtrack.records.rows import RowSource, parquet_batches, text_batches
from blochtrack.records.source import Source
from blochtrack.records.text import TextTable

CHUNK_SAMPLES = 1 << 20
MAX_MATRIX_BYTES = 2e9  # of text without a header, which is read into memory


class Chunk(NamedTuple):
    """Either whole shots, or one stretch of a few long ones."""

    shots: range
    first: int  # the number of the first sample
    values: np.ndarray  # [shot, sample, detector], 0 past a shot's end
    lengths: np.ndarray  # within this chunk


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    with located(path):
        try:
            yield
        except (
            OSError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            pa.ArrowException,
        ) as error:
            if getattr(error, "errno", None) == 28:
                raise InputError("no space to unpack it. Point TMPDIR to a larger disk.") from None
            reason = str(error).splitlines()[0][:120] if str(error) else "it ends early"
            raise InputError(
                f"the file is truncated or damaged ({reason}). Copy it again."
            ) from None


def _matrix(table: TextTable, wanted: Sequence[str], options: Reading) -> np.ndarray:
    if not options.axes and (table.above or table.width != len(wanted)):
        above = f" The line above the numbers is {table.above[:80]!r}." if table.above else ""
        raise InputError(
            f"no header names the detectors {', '.join(wanted)}.{above} Name the columns with "
            f"channels or, if its {table.width} columns are a bare matrix, state axes such as "
            "time,shot or time,detector."
        )
    if table.path.stat().st_size > MAX_MATRIX_BYTES:
        raise InputError(f"text without a header ends at {MAX_MATRIX_BYTES / 1e9:g} GB. Use HDF5.")
    if not options.axes:
        table.notes.append(f"There is no header, so the columns were read as {', '.join(wanted)}.")
    return np.concatenate([values for _, values, _ in table.batches(range(table.width))])


def _open(path: Path, names: Sequence[str], options: Reading, stack: ExitStack) -> Source:
    check_readable(path)
    with path.open("rb") as file:
        head = file.read(2056)
    dt = options.dt and options.dt / options.time_scale
    if head.startswith(b"\x93NUMPY"):
        return ArraySource(containers.npy_datasets(path), names, options, dt)
    if head.startswith(b"PK"):
        return ArraySource(containers.npz_datasets(path, stack), names, options, dt)
    if any(head[start:].startswith(b"\x89HDF") for start in (0, 512, 1024, 2048)):
        return ArraySource(containers.hdf5_datasets(path, stack), names, options, dt)
    wanted, table = options.channels or names, None
    if len(wanted) != len(names):
        raise InputError(
            f"channels names {len(wanted)} columns for {len(names)} detectors. Match them."
        )
    if not head.startswith(b"PAR1"):
        table = TextTable(path, wanted, options)
    source: Source
    has_time = False
    if table and table.header is None:
        matrix = _matrix(table, wanted, options)
        stated = replace(options, axes=options.axes or ["time", "detector"])
        source = ArraySource({"matrix": lambda: matrix}, names, stated, dt)
    elif options.axes or options.lengths:
        raise InputError("axes and lengths are for arrays, but this is a table. Leave them out.")
    else:
        batches, has_time = text_batches(table, wanted) if table else parquet_batches(path, wanted)
        source = RowSource(batches, has_time, wanted, dt, stack)
    source.notes += table.notes if table else []
    if table and table.empty_row and not has_time:
        source.notes.append(
            f"Skipped empty rows between samples, first at row {table.empty_row}. If they "
            "stand for missing samples or start a new shot, the states after them are wrong: add "
            "a column t or shot."
        )
    return source


class Record:
    """Lengths, times and samples are those after the time range and the rebinning."""

    def __init__(self, path: Path, source: Source, names: Sequence[str], options: Reading) -> None:
        self.path, self.source, self.rebin = path, source, options.rebin
        for key in "offset", "gain":
            if len(getattr(options, key)) not in (1, len(names)):
                raise InputError(
                    f"{key} has {len(getattr(options, key))} values for the {len(names)} detectors "
                    f"{', '.join(names)}. Give one for all, or one for each."
                )
        self.offset, self.gain = np.array(options.offset), np.array(options.gain)
        width = options.dt or (source.dt and float(f"{source.dt * options.time_scale:.15g}"))
        if not width:
            raise InputError("the file does not give the sample width. Give dt, or add a column t.")
        self.dt = width * self.rebin
        starts = source.starts * options.time_scale

        def samples_before(time: float | None, otherwise: np.ndarray) -> np.ndarray:
            if time is None:
                return otherwise
            return np.clip(np.ceil((time - starts) / width - 1e-6), 0, source.lengths.max()).astype(
                int
            )

        self._skipped = samples_before(options.t_start, 0 * source.lengths)
        ends = np.minimum(samples_before(options.t_stop, source.lengths), source.lengths)
        self.lengths = np.maximum(ends - self._skipped, 0) // self.rebin
        self.starts = starts + self._skipped * width
        if not self.lengths.any():
            raise InputError(
                f"no samples are left of shots that run from t = {starts.min():g} to "
                f"{(starts + source.lengths * width).max():g}. Check t_start, t_stop and rebin."
            )

    def read(self, shots: range, first: int, count: int) -> Chunk:
        chosen = slice(shots.start, shots.stop)
        lengths = np.clip(self.lengths[chosen] - first, 0, count)
        origin = self._skipped[chosen] + first * self.rebin
        with _reading(self.path):
            values = self.source.read(shots, origin, count * self.rebin)
            if lengths.min() < count:
                values[np.arange(count * self.rebin) >= lengths[:, None] * self.rebin] = self.offset
            if index := first_unusable(values):
                place = self.source.place(shots[index[0]], origin[index[0]] + index[1], index[2])
                shown = "empty or NaN" if np.isnan(values[index]) else f"{values[index]:g}"
                raise InputError(
                    f"{place}: the value is {shown}. Mend it, end the shot before it or set "
                    "t_stop. If an array's shots are padded with NaN, give lengths as nan."
                )
        if self.rebin > 1:
            values = values.reshape(len(shots), count, self.rebin, -1).mean(axis=2)
        if self.offset.any() or (self.gain != 1).any():
            values = (values - self.offset) / self.gain
        return Chunk(shots, first, values, lengths)

    def chunks(self, together: int = 1) -> Iterator[Chunk]:
        """All samples. Long shots come `together` at a time, which is faster but mixes rows."""
        size, start = max(CHUNK_SAMPLES // self.rebin, 1), 0
        while start < len(self.lengths):
            longest = np.maximum.accumulate(self.lengths[start : start + 2**15])
            count = int(np.sum(longest * np.arange(1, len(longest) + 1) <= size))
            shots = range(start, start + min(max(count, together), len(longest)))
            samples = int(longest[len(shots) - 1])
            stretch = max(size // len(shots), 1)
            for first in range(0, samples, stretch):
                yield self.read(shots, first, min(stretch, samples - first))
            start = shots.stop

    def excerpt(self, shots: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The values and lengths of as many shots as `shots`, in up to 16 runs that start there."""
        runs = [
            range(run[0], run[0] + len(run)) for run in np.array_split(shots, min(len(shots), 16))
        ]
        chunks = [self.read(run, 0, samples) for run in runs]
        values, lengths = (np.concatenate([chunk[i] for chunk in chunks]) for i in (2, 3))
        return values[lengths > 0], lengths[lengths > 0]


@contextmanager
def open_record(path: Path, names: Sequence[str], options: Reading) -> Iterator[Record]:
    with ExitStack() as stack:
        with _reading(path):
            if not names:
                raise InputError("the setup has no detector to read. Add one.")
            record = Record(path, _open(path, names, options, stack), names, options)
        yield record
