"""Letting Snakemake see that a study's tables are not those of its plan.

Snakemake leaves an output alone if only its inputs are missing, and it may have no record of how
the output was made. But it always runs a job that has a changed input. So each merge has a small
file as an input, its *trigger*, which planning rewrites unless the tables come from this very plan.
The merge leaves a *receipt* beside it, with the tables' fingerprints and the study's answer.
"""

import json
import uuid
from pathlib import Path

from blochtrack.support.code_hash import digest
from blochtrack.support.files import fingerprint, replacing
from blochtrack.workflow.schedule import ScheduledStudy

STATE = Path(".snakemake", "blochtrack")
_FEW_BYTES = 16  # as an editor leaves of an emptied file


def trigger_of(study: ScheduledStudy, folder: Path) -> Path:
    plan = digest(study.description, study.parts, study.code["merge"])
    return STATE / "merges" / digest(str(folder)) / f"{plan}.trigger"


def _receipt(study: ScheduledStudy) -> Path:
    return Path(study.trigger).with_suffix(".json")


def _fingerprints(study: ScheduledStudy, folder: Path) -> list[str]:
    return [fingerprint(folder / name) for name in study.table_files if name.endswith(".parquet")]


def answer_of(study: ScheduledStudy) -> list[str]:
    """Give the lines that close the study, or none unless its present plan has been merged."""
    try:
        return list(json.loads(_receipt(study).read_text())["answer"])
    except (OSError, ValueError):
        return []


def has_tables_of_its_plan(study: ScheduledStudy, folder: Path) -> bool:
    """Whether the tables are as the merge wrote them, and no file has been emptied."""
    files = (folder / name for name in study.table_files + study.figure_files)
    try:
        tables = json.loads(_receipt(study).read_text())["tables"]
        is_whole = all(file.stat().st_size >= _FEW_BYTES for file in files if file.exists())
        return is_whole and tables == _fingerprints(study, folder)
    except (OSError, ValueError):
        return False


def demand_merge(study: ScheduledStudy) -> None:
    _receipt(study).unlink(missing_ok=True)
    with replacing(Path(study.trigger), sync=False) as temporary:
        temporary.write_text(uuid.uuid4().hex)  # Snakemake overlooks a new date on the same text


def forget_merges(study: ScheduledStudy) -> None:
    """Remove the receipts, and the triggers of other plans, since the tables are gone."""
    for path in set(Path(study.trigger).parent.iterdir()) - {Path(study.trigger)}:
        path.unlink(missing_ok=True)


def write_receipt(study: ScheduledStudy, folder: Path, answer: list[str]) -> None:
    with replacing(_receipt(study)) as temporary:
        temporary.write_text(json.dumps({"tables": _fingerprints(study, folder), "answer": answer}))
