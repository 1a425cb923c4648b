"""The files that a command writes."""

from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from blochtrack.errors import InputError, located
from blochtrack.files import replacing
from blochtrack.output.tables import as_text
from blochtrack.records.paths import files_of

TABLES, PICTURES = (".parquet", ".csv"), (".png", ".pdf", ".svg")


def check_outputs(
    record: Path, setup: str | None, **outputs: tuple[Path | None, tuple[str, ...]]
) -> None:
    """Each output is named by its flag, with the endings that it may have."""
    with located(record):
        taken = [*files_of(record), *([Path(setup)] if setup and len(setup) < 250 else [])]
    for flag, (path, endings) in outputs.items():
        if path is None:
            continue
        for other in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise InputError(f"--{flag} {path} would overwrite {other}. Choose another name.")
        if path.parent.resolve() == record.resolve() or (
            not record.exists() and fnmatch(str(path.absolute()), str(record.absolute()))
        ):
            raise InputError(
                f"--{flag} {path} would become part of the record {record}. Choose another place."
            )
        if path.suffix.lower() not in endings or path.is_dir():
            raise InputError(f"--{flag} {path} must be a file that ends in {' or '.join(endings)}.")
        taken.append(path)


@contextmanager
def writing(
    path: Path, labels: np.ndarray, columns: list[str], metadata: dict[str, str]
) -> Iterator[Any]:
    """Yield a function that appends rows: the shots' numbers, then the other columns."""
    is_csv = path.suffix.lower() == ".csv"
    if is_csv and labels.dtype.kind == "U":
        labels = np.array(list(map(as_text, labels.tolist())))
    kind = pa.string() if labels.dtype.kind == "U" else pa.int64()
    schema = pa.schema([("shot", kind), *((name, pa.float64()) for name in columns)], metadata)
    with replacing(path) as temporary, temporary.open("wb") as file:
        if is_csv:
            file.write(",".join(schema.names).encode() + b"\n")
            options = pyarrow.csv.WriteOptions(include_header=False)
            writer = pyarrow.csv.CSVWriter(file, schema, write_options=options)
        else:  # states are noise to a compressor
            packed = {"use_dictionary": ["shot"], "compression": {"shot": "snappy", "t": "snappy"}}
            writer = pq.ParquetWriter(file, schema, write_statistics=["shot"], **packed)
        with writer:
            yield lambda shots, *rest: writer.write_table(
                pa.table([labels[shots], *rest], schema=schema)
            )
