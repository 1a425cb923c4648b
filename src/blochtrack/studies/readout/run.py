"""One readout. A failure is a result too, so that it does not hold up the others."""

import json
import warnings
from pathlib import Path
from typing import Any

from blochtrack.api.readout import readout
from blochtrack.errors import FitWarning, InputError
from blochtrack.inference.findings import codes_of
from blochtrack.studies.jobs.job import Part, Points, from_rows
from blochtrack.studies.readout.spec import ReadoutSpec
from blochtrack.studies.sampling.bundles import run_each


def _one(spec: ReadoutSpec, *paths: Path) -> Part:
    """One row: the summary's columns and the two tables, each as JSON."""
    given: dict[str, Any] = spec.reading.given() | {"ground": spec.ground, "excited": spec.excited}
    for key, part in zip(("ground", "excited"), spec.simulated, strict=False):
        given |= {key: part.run().record[:, :, 0], "dt": part.dt, "axes": "shot,time"}
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            best = readout(*paths, **given)
    except InputError as error:
        reason = str(error).removeprefix(f"{paths[0]}: " if paths else "")
        return from_rows([{"summary": json.dumps({"warnings": reason})}])
    summary = best._numbers() | {
        "error_ground": best.confusion[0, 1],
        "error_excited": best.confusion[1, 0],
        "status": best.status,
        "findings": codes_of(best.findings),
        "warnings": " ".join([finding.message for finding in best.findings] + best.notes),
        "answer": best._answer(),
    }
    tables = {"readout": best.table.to_dict("list"), "weights": best.weights.to_dict("list")}
    return from_rows([{k: json.dumps(v) for k, v in ({"summary": summary} | tables).items()}])


def run(spec: Points[ReadoutSpec], *paths: Path) -> Part:
    return run_each(_one, spec, paths)


def shared(point: ReadoutSpec) -> object:
    return point.name
