"""A study's folder: writing its tables and figures, and reading them again."""

import csv
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

from blochtrack.errors import InputError
from blochtrack.output.tables import from_text, stored_stamp, write_tables

if TYPE_CHECKING:
    import pandas as pd

    from blochtrack.studies.planning import StudyPlan
    from blochtrack.studies.reporting.merging import Tables

_TEXT = "record", "name", "status", "findings", "warning", "warnings", "verdict", "answer"


def _listed(folder: Path, table: Path) -> list[str]:
    """Give the files that a table's study wrote. A user's copy of a table is not among them."""
    from blochtrack.studies.config import parse_study

    stamp = stored_stamp(table)
    if stamp.get("study", {}).get("name") == folder.name:
        with suppress(InputError):
            files: list[str] = stamp.get("files") or parse_study(stamp["study"]).files()
            return files if table.name in files else []
    return []


def _earlier_files(folder: Path) -> set[str]:
    from blochtrack.studies.config import STUDIES

    files = {name for table in folder.glob("*.parquet") for name in _listed(folder, table)}
    exports = {f"../{model.export}" for model in STUDIES.values()}
    inside = {name for name in files if (folder / name).resolve().is_relative_to(folder.resolve())}
    return inside | (files & exports)


def replaced(plan: "StudyPlan", folder: Path) -> str:
    """Say so if the folder holds the results of another kind of study, or of another setup."""
    from blochtrack.studies.config import parse_study

    study = plan.study
    for stamp in map(stored_stamp, folder.glob("*.parquet")):
        if stamp.get("study", {}).get("name") != folder.name:
            continue
        with suppress(InputError):
            earlier = parse_study(stamp["study"])
            other = f"the kind {earlier.kind}" if earlier.kind != study.kind else "another setup"
            setups = [getattr(one, "setup", None) for one in (earlier, study)]
            if earlier.kind != study.kind or setups[0] != setups[1]:
                return (
                    f"study '{study.name}' replaces the results of a study with {other} in "
                    f"{folder}. To have both, give them different names."
                )
    return ""


def files_of(plan: "StudyPlan", tables: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*plan.study.files(), *tables]))


def write_merged(plan: "StudyPlan", tables: "Tables", folder: Path) -> None:
    """Write the tables, and remove what the study wrote before and has no longer."""
    files = files_of(plan, tables)
    stale = _earlier_files(folder) - set(files)
    frames = {folder / name: frame for name, frame in tables.items()}
    write_tables(frames, **plan.description, files=files)
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def read_summary(file: Path | IO[str]) -> "pd.DataFrame":
    """Read a summary with its names as they were, also those that look like numbers or formulas."""
    import pandas as pd

    try:
        options = {"keep_default_na": False, "na_values": [""], "dtype": dict.fromkeys(_TEXT, str)}
        summary = pd.read_csv(file, **options)
    except (OSError, ValueError, csv.Error):
        raise InputError(f"{file} is missing or damaged. Run the study again.") from None
    for column in summary.select_dtypes(exclude=["number", "bool"]):
        summary[column] = (
            summary[column].map(from_text, na_action="ignore").astype(summary[column].dtype)
        )
    return summary
