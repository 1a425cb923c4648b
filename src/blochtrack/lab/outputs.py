"""The files that `fit`, `track` and `readout` write."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from blochtrack.lab.records.options import named
from blochtrack.lab.records.paths import files_of
from blochtrack.support.errors import InputError, located
from blochtrack.support.files import File, check_picture, replacing
from blochtrack.support.tables import as_text

TABLES = ".parquet", ".csv"
_LONGEST_NAME = 250  # of a file; a longer setup is its content in braces


def _is_same(path: Path, other: Path) -> bool:
    linked = path.exists() and other.exists() and path.samefile(other)
    return linked or path.resolve() == other.resolve()


def _would_join(path: Path, record: Path) -> bool:
    """Whether the record is a folder or a pattern that the file would be part of."""
    matches = not record.exists() and fnmatch(str(path.absolute()), str(record.absolute()))
    return matches or path.parent.resolve() == record.resolve()


def check_outputs(record: Any, setup: Any, **outputs: tuple[File, tuple[str, ...]]) -> None:
    """Refuse to overwrite an input. Each output comes with the endings that it may have."""
    wanted = {flag: (Path(file), endings) for flag, (file, endings) in outputs.items() if file}
    source = Path(record) if wanted and isinstance(record, str | os.PathLike) else None
    with located(source):
        taken = files_of(source) if source else []
    if isinstance(setup, str | os.PathLike) and len(str(setup)) < _LONGEST_NAME:
        taken.append(Path(setup))
    for flag, (path, endings) in wanted.items():
        given = f"{named(flag)} {path}"
        for other in (other for other in taken if _is_same(path, other)):
            raise InputError(f"{given} would overwrite {other}. Choose another name.")
        if source and _would_join(path, source):
            raise InputError(
                f"{given} would become part of the record {source}. Choose another place."
            )
        if path.suffix.lower() not in endings or path.is_dir():
            raise InputError(f"{given} must be a file that ends in {' or '.join(endings)}.")
        taken.append(path)


def draw(module: str, figure: str, path: str | os.PathLike[str], *arguments: Any) -> None:
    """Save what the function `figure` of that module draws from the arguments.

    The module is imported by name, so that no job's code hash covers it.
    """
    check_picture(path)
    style = import_module("blochtrack.support.style")
    with style.applied():
        style.save(getattr(import_module(module), figure)(*arguments), Path(path))


@contextmanager
def table_writer(
    path: Path, labels: np.ndarray, columns: list[str], metadata: dict[str, str]
) -> Iterator[Callable[[dict[str, np.ndarray]], None]]:
    """Yield a function that appends rows to a table of shots, whose labels are of this type."""
    is_csv = path.suffix.lower() == ".csv"
    kind = pa.string() if labels.dtype.kind == "U" else pa.from_numpy_dtype(labels.dtype)
    schema = pa.schema([("shot", kind), *((name, pa.float64()) for name in columns)], metadata)
    with replacing(path) as temporary, temporary.open("wb") as file:
        if is_csv:
            file.write(",".join(schema.names).encode() + b"\n")
            options = pyarrow.csv.WriteOptions(include_header=False)
            writer = pyarrow.csv.CSVWriter(file, schema, write_options=options)
        else:  # states are noise to a compressor
            packed = {"use_dictionary": ["shot"], "compression": {"shot": "snappy", "t": "snappy"}}
            writer = pq.ParquetWriter(file, schema, write_statistics=["shot"], **packed)

        def append(rows: dict[str, np.ndarray]) -> None:
            if is_csv and labels.dtype.kind == "U":
                distinct, which = np.unique(rows["shot"], return_inverse=True)
                rows = rows | {"shot": np.array(list(map(as_text, distinct.tolist())), str)[which]}
            writer.write_table(pa.table(rows, schema=schema))

        with writer:
            yield append
