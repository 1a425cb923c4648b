"""A part: the table of one or more jobs, with a checksum so that no damaged one is merged.

Columns are built from raw buffers, because pyarrow's own conversion imports pandas, which would
double the time that a job takes to start.
"""

import hashlib
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from blochtrack.support.files import replacing
from blochtrack.support.tables import stamp, stamp_of
from blochtrack.sweep.jobs.job import Part, as_stored


def _checksum(part: Part, rows: dict[str, int]) -> str:
    content = b"".join(name.encode() + part[name].tobytes() for name in sorted(part))
    return hashlib.sha256(content + repr(rows).encode()).hexdigest()


def _column(values: np.ndarray) -> pa.Array:
    if values.dtype.kind == "U":
        return pa.array(values.tolist())
    flat = pa.Array.from_buffers(pa.float64(), values.size, [None, pa.py_buffer(values)])
    return flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, values.shape[1])


def _values(column: pa.Array) -> np.ndarray:
    if pa.types.is_string(column.type):
        return np.array(column.to_pylist())
    if pa.types.is_fixed_size_list(column.type):
        return np.asarray(column.flatten()).reshape(len(column), -1)
    return np.asarray(column)


def write_parts(path: Path, parts: dict[str, Part]) -> None:
    """Write the parts of jobs, by their names. They have the same columns."""
    each = list(parts.values())
    whole = as_stored({name: np.concatenate([part[name] for part in each]) for name in each[0]})
    rows = {job: len(next(iter(part.values()))) for job, part in parts.items()}
    metadata = stamp(rows=rows, checksum=_checksum(whole, rows))
    table = pa.Table.from_arrays(list(map(_column, whole.values())), list(whole), metadata=metadata)
    with replacing(path) as temporary:
        pq.write_table(table, temporary)


def read_parts(path: Path, jobs: list[str]) -> dict[str, Part] | None:
    """Give the part of each of these jobs, or None unless the file is as they wrote it."""
    try:
        table = pq.ParquetFile(path).read(use_threads=False)
        whole = {name: _values(table[name].combine_chunks()) for name in table.column_names}
        rows, checksum = (stamp_of(table)[key] for key in ("rows", "checksum"))
        if checksum == _checksum(whole, rows) and list(rows) == jobs:
            owners = np.repeat(jobs, list(rows.values()))
            return {job: {k: v[owners == job] for k, v in whole.items()} for job in jobs}
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        pass
    return None


def is_whole_archive(path: Path) -> bool:
    """Check the simulated record that jobs share, by the checksums of its format."""
    with suppress(zipfile.BadZipFile, NotImplementedError), zipfile.ZipFile(path) as archive:
        return archive.testzip() is None
    return False
