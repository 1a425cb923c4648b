"""The table of fitted values, each fitted setup, and how the parameters vary."""

import re
from collections import Counter

import numpy as np
import pandas as pd
from scipy.stats import chi2

from blochtrack.qubit.config.setups import describe
from blochtrack.support import wording
from blochtrack.support.errors import InputError
from blochtrack.support.labels import in_words, label_columns
from blochtrack.sweep.answers.merging import Results, Row, Tables
from blochtrack.sweep.answers.sentences import by_status
from blochtrack.sweep.jobs.job import Job, Points
from blochtrack.sweep.kinds.fit.plan import FitSpec, FitStudy
from blochtrack.sweep.kinds.record.bundles import title, unbundled, with_exact_labels

_MOST_REASONS, _MOST_NAMED = 3, 10  # in the answer


def _reported_rows(study: FitStudy, table: pd.DataFrame) -> pd.DataFrame:
    """The physical parameters if there are any, and else the calibration."""
    physical = table["parameter"].isin(["eta", *study.setup.parameters().by_name])
    return table[physical] if physical.any() else table


def _drift_in_words(name: str, rows: pd.DataFrame, time_unit: str | None) -> str:
    rows = rows[np.isfinite(rows["stderr"]) & (rows["stderr"] > 0)]
    if rows.empty:
        return f"{name} is not determined"
    weights = rows["stderr"] ** -2
    mean, error = np.average(rows["value"], weights=weights), weights.sum() ** -0.5
    chi_squared = ((rows["value"] - mean) ** 2 * weights).sum()
    if len(rows) > 1 and chi2.sf(chi_squared, len(rows) - 1) < 1e-3:
        typical = rows["stderr"].median()
        low, high = (wording.rounded(x, typical) for x in rows["value"].agg(["min", "max"]))
        return f"{name} drifts between {low} and {wording.with_unit(high, name, time_unit)}"
    value = wording.with_unit(wording.with_error(mean, error), name, time_unit)
    return f"{name} = {value} in all" if len(rows) > 1 else f"{name} = {value}"


def _precision_in_words(study: FitStudy, labels: Row, rows: pd.DataFrame) -> str:
    assert study.simulate
    errors = [
        f"{name} to +/- {wording.with_unit(f'{error:.2g}', name, study.time_unit)}"
        if np.isfinite(error)
        else f"not {name}"
        for name, error in zip(rows["parameter"], rows["stderr"], strict=True)
    ]
    setup = describe({k: v for k, v in labels.items() if k != "record"}, study.time_unit)
    opening = f"With {setup}, " if setup else ""
    return f"{opening}{study.simulate.shots} simulated shots determine {', '.join(errors)}."


def _over_the_files(study: FitStudy, table: pd.DataFrame, columns: list[str]) -> str:
    """Say for each label how its parameters vary."""
    groups = list(table.groupby(columns, sort=False)) if columns else [((), table)]
    sentences = []
    for labels, fits in groups[:_MOST_NAMED]:
        drifts = "; ".join(
            _drift_in_words(str(name), rows[rows["is_trusted"]], study.time_unit)
            for name, rows in _reported_rows(study, fits).groupby("parameter", sort=False)
        )
        place = in_words(dict(zip(columns, labels, strict=True)))
        sentences.append(f"with {place}, {drifts}" if place else drifts)
    more = ". The table has the other labels" if len(groups) > _MOST_NAMED else ""
    return ". And ".join(sentences) + more


def _file_names(jobs: list[Job], columns: list[str]) -> list[str]:
    """Without the records' endings, unless two would then be the same. The labels follow."""
    whole, stems = [], []
    for job in jobs:
        name = job.spec.name
        labels = "".join(f"-{job.labels.get(key, '')}" for key in columns)
        whole.append(re.sub(r"[^\w.+-]+", "_", name + labels))
        stems.append(re.sub(r"[^\w.+-]+", "_", (name.rpartition(".")[0] or name) + labels))
    counts = Counter(stem.casefold() for stem in stems)
    return [
        f"setups/{stem if counts[stem.casefold()] == 1 else f'{n}-{name}'}.yaml"
        for n, (stem, name) in enumerate(zip(stems, whole, strict=True), 1)
    ]


def merge(study: FitStudy, bundles: Results[Points[FitSpec]]) -> Tables:
    results = unbundled(bundles)
    by = label_columns(study.by)
    noun = "result" if study.by else "file"
    tables: Tables = {}
    columns = ["record", "parameter", "value", "stderr", *(["true"] if study.simulate else [])]
    frames: list[pd.DataFrame] = []
    summary: list[Row] = []
    files = _file_names([job for job, _ in results], by)
    for (job, part), file in zip(results, files, strict=True):
        verdict = str(part["verdict"][0])
        fitted = bool(part["parameter"][0])
        row: Row = job.labels | {
            "fitted": fitted,
            "status": str(part["status"][0]) if fitted else "",
            "findings": str(part["findings"][0]) if fitted else "",
            "verdict": verdict,
            "warnings": "",
            "answer": f"{title(job, study.by)} was not fitted: {verdict}",
        }
        if fitted:
            values = pd.DataFrame(job.labels | {key: part[key] for key in columns if key in part})
            frames.append(values)
            tables[file] = str(part["setup"][0])
            row["warnings"] = str(part["warnings"][0])
            if study.simulate:
                reported = _reported_rows(study, values)
                row["answer"] = _precision_in_words(study, job.labels, reported)
        if study.simulate and row["findings"]:
            row["answer"] += f" The fit is {row['status']}: {row['findings']}."
        summary.append(row)
    failed = [row["answer"] for row in summary if not row["fitted"]]
    reasons = " ".join(failed[:_MOST_REASONS])
    if not frames:
        count = wording.counted(len(failed), "record")
        raise InputError(f"none of the {count} could be fitted. {reasons}")
    if len(failed) > _MOST_REASONS:
        reasons += " The summary has the others."
    table = pd.concat(frames, ignore_index=True)
    titles = [{"title": title(job, study.by)} for job, _ in results]
    fits = [row | name for row, name in zip(summary, titles, strict=True) if row["fitted"]]
    is_trusted = np.repeat([row["status"] != "misfit" for row in fits], list(map(len, frames)))
    drifts = _over_the_files(study, table.assign(is_trusted=is_trusted), by)
    answer = f"Fitted {len(frames)} of {wording.counted(len(results), noun)}: {drifts}."
    answer += by_status(fits, "The model does not fit", _MOST_NAMED)
    if failed:
        answer += f" Skipped {wording.counted(len(failed), noun)}. {reasons}"
    for row in () if study.simulate else summary:
        row["answer"] = answer
    tables["fit.parquet"] = table
    return tables | {"summary.csv": with_exact_labels(pd.DataFrame(summary), results, study.by)}
