"""A study's folder: what an earlier study has left in it, and reading its summary."""

import csv
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from blochtrack.qubit.config.fields import validate
from blochtrack.qubit.config.setups import SetupConfig
from blochtrack.support.errors import InputError
from blochtrack.support.labels import label_columns
from blochtrack.support.tables import from_text, stored_stamp, write_tables
from blochtrack.sweep.config.study import Study
from blochtrack.sweep.config.top_level import STUDIES

if TYPE_CHECKING:
    import pandas as pd

    from blochtrack.sweep.answers.merging import Tables

_TEXT = "record", "name", "status", "findings", "warning", "warnings", "verdict", "answer"
_NULLABLE = {"i": "Int64", "b": "boolean"}  # a refused record has no labels


def _stamps(folder: Path) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Yield the study of each table, with its files. A user's copy of a table is left out."""
    for table in folder.glob("*.parquet"):
        stamp = stored_stamp(table)
        keys = stamp.get("study", {})
        if keys.get("name") == folder.name and keys.get("kind") in STUDIES:
            files = stamp.get("files") or STUDIES[keys["kind"]].model_construct(**keys).files()
            if table.name in files:
                yield keys, files


def obsolete_files(study: Study, folder: Path) -> list[str]:
    """List what an earlier study wrote into the folder, and this one does not declare."""
    earlier = {name for _, files in _stamps(folder) for name in files}
    exports = {f"../{model.export}" for model in STUDIES.values()}
    inside = {n for n in earlier if (folder / n).resolve().is_relative_to(folder.resolve())}
    return sorted((inside | (earlier & exports)) - set(study.files()))


def replacement_notice(study: Study, folder: Path) -> str:
    """Say so if the folder holds the results of another kind of study, or of another setup."""
    for earlier, _ in _stamps(folder):
        other = f"the kind {earlier['kind']}" if earlier["kind"] != study.kind else ""
        if not other and "setup" in earlier:
            with suppress(InputError):
                if validate(SetupConfig, earlier["setup"]) != vars(study)["setup"]:
                    other = "another setup"
        if other:
            return (
                f"study '{study.name}' replaces the results of a study with {other} in "
                f"{folder}. To have both, give them different names."
            )
    return ""


def stamp_fields(study: Study, description: dict[str, Any], tables: "Tables") -> dict[str, Any]:
    return description | {"files": list(dict.fromkeys([*study.files(), *tables]))}


def write_merged(tables: "Tables", fields: dict[str, Any], folder: Path) -> None:
    write_tables({folder / name: frame for name, frame in tables.items()}, **fields)


def read_summary(file: Path | IO[str], table: "pd.DataFrame | None" = None) -> "pd.DataFrame":
    """Read a summary with its names as they were, also those that look like numbers or formulas.

    The labels that `by` went through get the types that they have in the study's `table`.
    """
    import pandas as pd

    labels = {}
    if table is not None:
        labels = dict(table.dtypes.filter(label_columns(table.attrs["study"].get("by"))))
    types = {name: _NULLABLE.get(dtype.kind, str) for name, dtype in labels.items()}
    try:
        options = {"keep_default_na": False, "na_values": [""]}
        summary = pd.read_csv(file, dtype=dict.fromkeys(_TEXT, str) | types, **options)
    except (OSError, ValueError, csv.Error):
        raise InputError(f"{file} is missing or damaged. Run the study again.") from None
    for column in summary.select_dtypes(exclude=["number", "bool"]):
        summary[column] = (
            summary[column].map(from_text, na_action="ignore").astype(summary[column].dtype)
        )
    for name, dtype in labels.items():
        if dtype.kind == "f":  # pandas' own parser may miss the last digit
            summary[name] = summary[name].map(float).astype(float)
        elif dtype.kind not in _NULLABLE:
            summary[name] = summary[name].fillna("")
        elif not summary[name].hasnans:
            summary[name] = summary[name].astype(dtype)
    return summary
