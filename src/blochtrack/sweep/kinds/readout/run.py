"""One readout. A failure is a result too, so that it does not hold up the others."""

import json
import warnings
from pathlib import Path
from typing import Any

from blochtrack.lab.findings import codes_of
from blochtrack.lab.readout.readout import readout
from blochtrack.lab.readout.result import Readout
from blochtrack.support.errors import FitWarning, InputError
from blochtrack.support.labels import Labels, as_columns
from blochtrack.sweep.jobs.job import Part, Points, from_rows
from blochtrack.sweep.kinds.readout.plan import ReadoutSpec
from blochtrack.sweep.kinds.record.bundles import run_each


def _part(best: Readout | str) -> Part:
    """Give one row: the summary's columns and the two tables, each as JSON."""
    if isinstance(best, str):
        return from_rows([{"summary": json.dumps({"warnings": best})}])
    summary = best._numbers() | {
        "error_ground": best.confusion[0, 1:].sum(),
        "error_excited": best.confusion[1, ::2].sum(),
        "status": best.status,
        "findings": codes_of(best.findings),
        "warnings": " ".join([finding.message for finding in best.findings] + best.notes),
        "answer": best._answer(),
    }
    tables = {"readout": best.table.to_dict("list"), "weights": best.weights.to_dict("list")}
    return from_rows([{k: json.dumps(v) for k, v in ({"summary": summary} | tables).items()}])


def _run_record(spec: ReadoutSpec, *paths: Path) -> list[tuple[Labels, Part]]:
    given: dict[str, Any] = spec.reading.given()
    given |= spec.model_dump(include={"ground", "excited", "second_excited", "by"})
    for key, part in zip(("ground", "excited"), spec.simulated, strict=False):
        given |= {key: part.run().record[:, :, 0], "dt": part.dt, "axes": "shot,time"}
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            result = readout(*paths, **given)
    except InputError as error:
        return [({}, _part(str(error).removeprefix(f"{paths[0]}: " if paths else "")))]
    if not spec.by:
        return [({}, _part(result))]
    pairs = zip(result.labels, result.results, strict=True)
    return [(as_columns(labels), _part(one)) for labels, one in pairs]


def run(spec: Points[ReadoutSpec], *paths: Path) -> Part:
    return run_each(_run_record, spec, paths)


def shared(point: ReadoutSpec) -> object:
    return point.name
