"""Result tables on disk. Their Parquet metadata has the key `blochtrack`, which holds JSON."""

import json
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from blochtrack import __version__
from blochtrack.support.errors import InputError
from blochtrack.support.files import replacing, together

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_FORMULAS = tuple("=+-@\t\r")  # what a spreadsheet's formula may begin with


def stamp(**fields: Any) -> dict[str, str]:
    versions = {"format_version": FORMAT_VERSION, "package_version": __version__}
    return {"blochtrack": json.dumps(versions | fields)}


def stamp_of(table: pa.Table) -> dict[str, Any]:
    return dict(json.loads(table.schema.metadata[b"blochtrack"]))


def stored_stamp(path: Path) -> dict[str, Any]:
    """Read a table's metadata, which is empty if the file is not one of our tables."""
    try:
        return dict(json.loads(pq.read_schema(path).metadata[b"blochtrack"]))
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        return {}


def as_text(value: object) -> object:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULAS) else value


def from_text(value: object) -> object:
    """Undo `as_text`."""
    is_marked = isinstance(value, str) and value[:1] == "'" and value[1:].startswith(_FORMULAS)
    return str(value)[1:] if is_marked else value


def write_csv(frame: "pd.DataFrame", file: Path | IO[str]) -> None:
    """Write floats with eight digits, but the columns that `attrs["labels"]` names with all."""
    cells = frame.map(as_text)
    for name in frame.attrs.get("labels", ()):
        cells[name] = frame[name].astype(object).map(lambda x: str(as_text(x)), na_action="ignore")
    cells.to_csv(file, index=False, float_format="%.8g")


def arrow_table(frame: "pd.DataFrame", **fields: Any) -> pa.Table:
    """Convert and stamp a table. `pd.read_parquet` finds the same stamp as its `attrs`."""
    metadata = stamp(**fields)
    metadata["PANDAS_ATTRS"] = metadata["blochtrack"]
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(metadata)


def frame_of(table: pa.Table) -> "pd.DataFrame":
    """Convert one of our tables, with its metadata in `attrs`."""
    frame = table.to_pandas()
    frame.attrs = stamp_of(table)
    return frame


def write_tables(frames: "dict[Path, pd.DataFrame | str]", **fields: Any) -> None:
    """Write text, or Parquet or CSV by the ending. None is replaced unless all can be written."""
    with together(*frames):
        for path, frame in frames.items():
            with replacing(path) as temporary:
                if isinstance(frame, str):
                    temporary.write_text(frame, "utf-8")
                elif path.suffix.lower() == ".csv":
                    write_csv(frame, temporary)
                else:
                    pq.write_table(arrow_table(frame, **fields), temporary)


def read_table(path: Path) -> "pd.DataFrame":
    """Read a table just as it was stored, with its metadata in `attrs`."""
    try:
        table = pq.ParquetFile(path).read()
        fields = stamp_of(table)
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is missing or damaged. Delete it and run again.") from None
    if fields["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {fields['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade blochtrack."
        )
    return frame_of(table)
