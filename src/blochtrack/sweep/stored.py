"""Reading a study's tables, and bringing those of earlier releases up to date."""

from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from blochtrack.support.tables import read_table, stored_stamp
from blochtrack.sweep.folder import read_summary

_ANSWER = {"answer_design": None, "answer_error": nan}
_TRACKING = {"latency": 0.0, "response_time": 0.0, "fidelity_blind": nan, "refined": False}
_STATISTIC = {"step_bias": nan, "upper_limit": nan}
# By kind and table: the columns that figures and answers read, but that not every release wrote.
_ADDED_COLUMNS: dict[str, dict[str, Any]] = {
    "purification": {"summary": {"answer_error": nan}},
    "windows": {"fidelity": _TRACKING, "summary": _ANSWER},
    "binned": {"fidelity": _TRACKING | {"fidelity_exact": nan}, "summary": _ANSWER},
    "feedback": {"fidelity": {"refined": False}, "summary": _ANSWER},
    "statistic": {"statistic": {"index_name": ""}, "summary": _STATISTIC},
    "record": {"fidelity": {"fidelity_blind": nan}},
    "fit": {"summary": {"status": None}},
}


def read_stored_table(folder: Path, kind: str, stem: str) -> pd.DataFrame:
    """Read a table by its file's stem. Columns that it lacks are added, as null or neutral."""
    if stem in ("summary", "solution"):
        main = folder / f"{kind}.parquet"
        has_labels = stored_stamp(main).get("study", {}).get("by")
        table = read_summary(folder / f"{stem}.csv", read_table(main) if has_labels else None)
    else:
        table = read_table(folder / f"{stem}.parquet")
    added = _ADDED_COLUMNS.get(kind, {}).get(stem, {})
    for name, value in added.items():
        if name not in table:  # it goes before the last column, which in a summary is the answer
            table.insert(table.shape[1] - 1, name, value)
    return table
