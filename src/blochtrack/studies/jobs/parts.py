"""A job's table. It carries its job and a checksum, so a damaged or foreign one is never merged.

Columns are built from raw buffers, because pyarrow's own conversion imports pandas, which would
double the time that a job takes to start.
"""

import hashlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from blochtrack.errors import InputError
from blochtrack.files import replacing
from blochtrack.output.tables import stamp, stamp_of
from blochtrack.studies.jobs.job import Part, Spec, as_stored


def _checksum(part: Part) -> str:
    content = b"".join(name.encode() + part[name].tobytes() for name in sorted(part))
    return hashlib.sha256(content).hexdigest()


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


def write_part(path: Path, part: Part, spec: Spec) -> None:
    part = as_stored(part)
    metadata = stamp(job=spec.to_json(), checksum=_checksum(part))
    table = pa.Table.from_arrays(list(map(_column, part.values())), list(part), metadata=metadata)
    with replacing(path) as temporary:
        pq.write_table(table, temporary)


def read_part(path: Path, spec: Spec) -> Part:
    part, job = read_with_job(path)
    if job != spec.to_json():
        raise _unusable(path, "belongs to another job")
    return part


def read_with_job(path: Path) -> tuple[Part, str]:
    """Give a part, and the spec of the job that wrote it."""
    try:
        table = pq.ParquetFile(path).read(use_threads=False)
        part = {name: _values(table[name].combine_chunks()) for name in table.column_names}
        fields = stamp_of(table)
        if fields["checksum"] == _checksum(part):
            return part, fields["job"]
    except FileNotFoundError:
        raise InputError(f"the part {path} is missing. Run snakemake again.") from None
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        pass
    raise _unusable(path, "is damaged")


def _unusable(path: Path, fault: str) -> InputError:
    return InputError(
        f"the part {path} {fault}, so nothing was merged. Delete that file and run snakemake "
        "again: only its own job is repeated."
    )
