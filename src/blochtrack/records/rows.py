"""Records with a row per sample: text and Parquet. They are spooled to disk once, as numbers."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from blochtrack.errors import InputError, suggest
from blochtrack.records.source import SHOT_NAMES, TIME_NAMES, Source, check_size
from blochtrack.records.text import TextTable, plain
from blochtrack.records.timing import sample_width

# The rows' numbers in the file, values[row, (time, detectors...)], and the rows' shot labels.
Batches: TypeAlias = Iterator[tuple[np.ndarray, np.ndarray, Any]]
MAX_INTERLEAVED_ROWS = 10**8


def find_columns(
    header: Sequence[str], wanted: Sequence[str]
) -> tuple[list[int], int | None, int | None]:
    """The positions of the detectors, the time and the shot."""

    def find(names: Sequence[str]) -> int | None:
        exact = [i for i, cell in enumerate(header) if cell.strip() == names[0]]
        loose = [i for i, cell in enumerate(header) if plain(cell) in map(plain, names)]
        if len(found := exact or loose) > 1:
            first, second = (f"{i + 1} ('{header[i].strip()}')" for i in found[:2])
            raise InputError(f"columns {first} and {second} both fit '{names[0]}'. Rename one.")
        return found[0] if found else None

    columns = []
    for name in wanted:
        if (column := find([name])) is None:
            others = [cell.strip() for cell in header if plain(cell) not in map(plain, wanted)]
            raise InputError(
                f"no column for the detector '{name}' among {[c.strip() for c in header][:20]}. "
                f"Name the columns with channels, or rename the detector. {suggest(name, others)}"
            )
        columns.append(column)
    return columns, find(TIME_NAMES), find(SHOT_NAMES)


def text_batches(table: TextTable, wanted: Sequence[str]) -> tuple[Batches, bool]:
    columns, time, shot = find_columns(table.header or [], wanted)
    return table.batches([*([] if time is None else [time]), *columns], shot), time is not None


def parquet_batches(path: Path, wanted: Sequence[str]) -> tuple[Batches, bool]:
    file = pq.ParquetFile(path)
    check_size(1, file.metadata.num_rows)
    header = file.schema_arrow.names
    columns, time, shot = find_columns(header, wanted)
    names = [header[i] for i in (time, *columns) if i is not None]
    for name in names:
        kind = file.schema_arrow.field(name).type
        if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
            raise InputError(f"column '{name}' holds {kind}, not numbers. Convert it to float.")

    def batches() -> Batches:
        done = 0
        for batch in file.iter_batches(
            1 << 18, columns=names + ([] if shot is None else [header[shot]])
        ):
            values = [batch[name].to_numpy(zero_copy_only=False) for name in names]
            labels = [] if shot is None else batch[header[shot]].to_numpy(zero_copy_only=False)
            yield done + 1 + np.arange(len(batch)), np.column_stack(values).astype(float), labels
            done += len(batch)

    return batches(), time is not None


def _check_labels(labels: np.ndarray, lines: np.ndarray) -> None:
    if labels.dtype.kind not in "iu":
        for line in lines[np.isin(labels.astype(str), ("", "None", "nan"))][:1]:
            raise InputError(f"row {line} has no shot. Give every row its shot.")


def _as_whole_numbers(labels: np.ndarray) -> np.ndarray:
    """Labels such as '3' and 3.0 become 3, if all of them can."""
    try:
        if labels.dtype.kind in "iu":
            return labels.astype(np.int64)
        numbers = np.array([float(str(label).replace(",", ".")) for label in labels])
        if np.all(numbers == np.round(numbers)) and np.abs(numbers).max() < 2**53:
            return numbers.astype(np.int64)
    except ValueError:
        pass
    return labels.astype(str)


class RowSource(Source):
    def __init__(
        self,
        batches: Batches,
        has_time: bool,
        names: Sequence[str],
        dt: float | None,
        stack: ExitStack,
    ) -> None:
        self.names, self.notes = names, []
        self.order: np.ndarray | None = None  # of the rows, if shots are interleaved
        files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(2)]  # noqa: SIM115
        runs, labels, rows = [np.zeros(1, int)], [], 0  # a run of rows has one label
        for lines, values, shots in batches:
            for file, array in zip(files, (lines.astype(np.int64), values), strict=True):
                file.write(np.ascontiguousarray(array).data)
            if len(shots := np.asarray(shots)):
                _check_labels(shots, lines)
                changes = np.flatnonzero(np.append(True, shots[1:] != shots[:-1]))
                runs.append(rows + changes)
                labels.append(shots[changes])
            rows += len(lines)
        if not rows:
            raise InputError("there are no samples below the header. Export the file again.")
        for file in files:
            file.flush()
        self.lines = np.memmap(files[0], np.int64, "r")
        table = np.memmap(files[1], float, "r").reshape(rows, -1)
        self.values = table[:, int(has_time) :]
        self.offsets, self.labels = runs[0], np.zeros(1, int)
        if labels:
            self._group(
                np.concatenate(runs[1:]), _as_whole_numbers(np.concatenate(labels)), has_time
            )
        self.lengths = np.diff(self.offsets, append=rows)
        check_size(len(self.lengths), rows)
        self.starts = np.zeros(len(self.offsets))
        if has_time:
            times = table[:, 0] if self.order is None else table[self.order, 0]
            self.dt = sample_width(times, self.offsets, dt, self._row)
            self.starts = np.array(times[self.offsets])

    def _group(self, offsets: np.ndarray, labels: np.ndarray, has_time: bool) -> None:
        """Find the shots, in the order of their first rows."""
        changed = np.append(True, labels[1:] != labels[:-1])
        self.offsets, self.labels = offsets[changed], labels[changed]
        _, first, which = np.unique(self.labels, return_index=True, return_inverse=True)
        if len(first) == len(self.labels):
            return
        if not has_time or len(self.lines) > MAX_INTERLEAVED_ROWS:
            again = int(np.argmax(first[which] != np.arange(len(which))))
            raise InputError(
                f"{self._row(self.offsets[again])}: shot {self.labels[again]} appears again after "
                "other shots. Sort the rows by shot, or give each shot its own label."
            )
        rank = np.repeat(first[which], np.diff(self.offsets, append=len(self.lines)))
        self.order = np.argsort(rank, kind="stable")
        self.labels = self.labels[np.sort(first)]
        self.offsets = np.searchsorted(rank[self.order], np.sort(first))

    def _row(self, index: int) -> str:
        return f"row {self.lines[index if self.order is None else self.order[index]]}"

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        rows = (self.offsets[shots.start : shots.stop] + first)[:, None] + np.arange(count)
        rows = np.minimum(rows, len(self.values) - 1)
        return np.asarray(self.values[rows if self.order is None else self.order[rows]])

    def place(self, shot: int, sample: int, detector: int) -> str:
        return f"{self._row(self.offsets[shot] + sample)}, column '{self.names[detector]}'"
