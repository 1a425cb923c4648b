"""The errors and the weights of all records, and which record is best."""

import json

import pandas as pd

from blochtrack.qubit.config.setups import describe
from blochtrack.support import wording
from blochtrack.support.errors import InputError
from blochtrack.sweep.answers.merging import Results, Row, Tables
from blochtrack.sweep.answers.sentences import by_status
from blochtrack.sweep.jobs.job import Points
from blochtrack.sweep.kinds.readout.plan import ReadoutSpec, ReadoutStudy
from blochtrack.sweep.kinds.record.bundles import title, unbundled, with_exact_labels

_MOST_NAMED = 3  # of the records in doubt, and of those that failed


def _over_the_files(done: list[Row], failed: list[Row], noun: str) -> str:
    usable = [row for row in done if row["status"] != "misfit"]
    count = wording.counted(len(done), noun)
    answer = f"None of {count} can be used."
    if usable:
        best, worst = (pick(usable, key=lambda row: row["error"]) for pick in (min, max))
        answer = f"The best of {count} is {best['title']}. {best['answer']}"
        if len(usable) > 1:
            error = wording.with_error(worst["error"], worst["stderr"])
            answer += f" The worst is {worst['title']}, with {error}."
    answer += by_status(done, "Not usable", _MOST_NAMED)
    if failed:
        answer += f" Skipped {wording.counted(len(failed), noun)}. {_reasons(failed)}"
    return answer


def _reasons(failed: list[Row]) -> str:
    return " ".join(f"{row['title']}: {row['warnings']}" for row in failed[:_MOST_NAMED])


def merge(study: ReadoutStudy, bundles: Results[Points[ReadoutSpec]]) -> Tables:
    results = unbundled(bundles)
    rows = [
        job.labels | json.loads(part["summary"][0]) | {"title": title(job, study.by)}
        for job, part in results
    ]
    done = [row for row in rows if "error" in row]
    failed = [row for row in rows if "error" not in row]
    if not done:
        count = wording.counted(len(rows), "record")
        raise InputError(f"none of the {count} could be read out. {_reasons(failed)}")
    answer = _over_the_files(done, failed, "result" if study.by else "file")
    for (job, _), row in zip(results, rows, strict=True):
        setup = describe({k: v for k, v in job.labels.items() if k != "record"}, study.time_unit)
        sentence = (f"With {setup}: " if setup else "") + row.get("answer", row["warnings"])
        row["answer"] = sentence if study.simulate else answer
    tables: Tables = {}
    for stem in study.tables():
        columns = [job.labels | json.loads(part[stem][0]) for job, part in results if stem in part]
        tables[f"{stem}.parquet"] = pd.concat(map(pd.DataFrame, columns), ignore_index=True)
    summary = pd.DataFrame(rows, columns=list(done[0])).drop(columns="title")
    return tables | {"summary.csv": with_exact_labels(summary, results, study.by)}
