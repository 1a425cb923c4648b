"""The table of fitted values, each fitted setup, and how the parameters vary."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from blochtrack import wording
from blochtrack.config.setups import describe
from blochtrack.errors import InputError
from blochtrack.studies.fit.config import FitStudy
from blochtrack.studies.fit.spec import FitSpec
from blochtrack.studies.jobs.job import Points
from blochtrack.studies.reporting.merging import Results, Row, Tables
from blochtrack.studies.sampling.bundles import unbundled

_MOST_REASONS = 3  # in the answer
_COLUMNS = {"record": str, "parameter": str, "value": float, "stderr": float}


def _shown(study: FitStudy, table: pd.DataFrame) -> pd.DataFrame:
    """The physical parameters if there are any, and else the calibration."""
    physical = table["parameter"].isin(["eta", *study.setup.parameters().by_name])
    return table[physical] if physical.any() else table


def _drift(name: str, rows: pd.DataFrame, time_unit: str | None) -> str:
    rows = rows[np.isfinite(rows["stderr"]) & (rows["stderr"] > 0)]
    if rows.empty:
        return f"{name} is not determined"
    weights = rows["stderr"] ** -2
    mean, error = np.average(rows["value"], weights=weights), weights.sum() ** -0.5
    if (
        len(rows) > 1
        and chi2.sf(((rows["value"] - mean) ** 2 * weights).sum(), len(rows) - 1) < 1e-3
    ):
        low, high = (
            wording.rounded(value, rows["stderr"].median())
            for value in rows["value"].agg(["min", "max"])
        )
        return f"{name} drifts between {low} and {wording.with_unit(high, name, time_unit)}"
    value = wording.with_unit(wording.with_error(mean, error), name, time_unit)
    return f"{name} = {value} in all" if len(rows) > 1 else f"{name} = {value}"


def _precision(study: FitStudy, labels: Row, rows: pd.DataFrame) -> str:
    assert study.simulate
    errors = [
        f"{name} to +/- {wording.with_unit(f'{error:.2g}', name, study.time_unit)}"
        if np.isfinite(error)
        else f"not {name}"
        for name, error in zip(rows["parameter"], rows["stderr"], strict=True)
    ]
    place = describe(
        {key: value for key, value in labels.items() if key != "record"}, study.time_unit
    )
    return (
        f"{f'With {place}, ' if place else ''}{study.simulate.shots} simulated shots determine "
        f"{', '.join(errors)}."
    )


def _file_names(records: list[str]) -> list[str]:
    """Without the records' endings, unless two would then be the same."""
    whole = [re.sub(r"[^\w.+-]+", "_", record) for record in records]
    stems = [name.rpartition(".")[0] or name for name in whole]
    counts = Counter(stem.casefold() for stem in stems)
    return [
        f"setups/{stem if counts[stem.casefold()] == 1 else f'{n}-{name}'}.yaml"
        for n, (stem, name) in enumerate(zip(stems, whole, strict=True), 1)
    ]


def merge(study: FitStudy, bundles: Results[Points[FitSpec]]) -> Tables:
    results = unbundled(bundles)
    tables: Tables = {}
    columns = _COLUMNS | ({"true": float} if study.simulate else {})
    frames: list[pd.DataFrame] = []
    summary: list[Row] = []
    for (job, part), file in zip(
        results, _file_names([job.spec.name for job, _ in results]), strict=True
    ):
        verdict, fitted = str(part["verdict"][0]), bool(part["parameter"][0])
        row: dict[str, Any] = job.labels | {
            "fitted": fitted,
            "status": str(part["status"][0]) if fitted else "",
            "findings": str(part["findings"][0]) if fitted else "",
            "verdict": verdict,
            "warnings": "",
            "answer": f"{job.spec.name} was not fitted: {verdict}",
        }
        if fitted:
            frames.append(
                pd.DataFrame(job.labels | {key: part[key] for key in columns if key in part})
            )
            tables[file], row["warnings"] = str(part["setup"][0]), str(part["warnings"][0])
            row["answer"] = (
                _precision(study, job.labels, _shown(study, frames[-1])) if study.simulate else ""
            )
        if study.simulate and row["findings"]:
            row["answer"] += f" The fit is {row['status']}: {row['findings']}."
        summary.append(row)
    failed = [row["answer"] for row in summary if not row["fitted"]]
    reasons = " ".join(failed[:_MOST_REASONS]) + " The summary has the others." * (
        len(failed) > _MOST_REASONS and bool(frames)
    )
    if not frames:
        raise InputError(
            f"none of the {wording.counted(len(failed), 'record')} could be fitted. {reasons}"
        )
    table = pd.concat(frames, ignore_index=True)
    trusted = [row["record"] for row in summary if row["status"] != "misfit"]
    drifts = "; ".join(
        _drift(str(name), rows[rows["record"].isin(trusted)], study.time_unit)
        for name, rows in _shown(study, table).groupby("parameter", sort=False)
    )
    poor = [f"{r['record']} ({r['findings']})" for r in summary if r["status"] == "misfit"]
    answer = f"Fitted {len(frames)} of {wording.counted(len(results), 'file')}: {drifts}."
    doubtful = [f"{r['record']} ({r['findings']})" for r in summary if r["status"] == "doubtful"]
    for what, names in (
        ("The model does not fit", poor),
        ("In doubt", doubtful),
    ):
        answer += f" {what}: {', '.join(names[:10])}{' and more' * (len(names) > 10)}." * bool(
            names
        )
    answer += f" Skipped {wording.counted(len(failed), 'file')}. {reasons}" * bool(failed)
    for row in () if study.simulate else summary:
        row["answer"] = answer
    return tables | {"fit.parquet": table, "summary.csv": pd.DataFrame(summary)}
