"""One fit. A failure is a result too, so that it does not hold up the others."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.lab.findings import codes_of
from blochtrack.lab.fit.fitting import fit
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.layout.selecting import with_labels
from blochtrack.lab.records.opening import labels_of
from blochtrack.qubit.parameters import Parameters
from blochtrack.support.errors import FitWarning, InputError
from blochtrack.support.labels import Labels, as_columns
from blochtrack.sweep.jobs.job import Part, Points, from_rows
from blochtrack.sweep.kinds.fit.plan import FitSpec
from blochtrack.sweep.kinds.record.bundles import run_each


def _refusal(error: InputError, *paths: Path) -> Part:
    reason = str(error).removeprefix(f"{paths[0]}: " if paths else "")
    return from_rows([{"parameter": "", "verdict": reason}])


def _fit_selection(spec: FitSpec, labels: Labels, *paths: Path) -> Part:
    setup, initial = spec.guess.setup, spec.guess.initial
    reading = with_labels(spec.reading, labels).given()
    record: Any = spec.simulated.run().record if spec.simulated else paths[0]
    reading |= {"dt": spec.simulated.dt} if spec.simulated else {}
    options = spec.model_dump(include={"free", "hold", "calibrate"})
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            fitted = fit(setup, record, initial=initial, threads=1, **options, **reading)
    except InputError as error:
        return _refusal(error, *paths)
    model = Model.of(setup, initial)
    truth = {row.name: model.value(row) for row in model.numbers(Parameters.of_fit(setup))}
    columns = {
        "status": fitted.status,
        "findings": codes_of(fitted.findings),
        "verdict": fitted.verdict,
        "warnings": " ".join(fitted.warnings + fitted.notes),
        "setup": replace(fitted, _source=spec.name)._text(),
    }
    true = [
        truth.get(name, 0.0) if spec.simulated and not name.endswith(".time") else np.nan
        for name in fitted.table["parameter"]
    ]
    return from_rows(fitted.table.assign(true=true, **columns).to_dict("records"))


def _run_record(spec: FitSpec, *paths: Path) -> list[tuple[Labels, Part]]:
    try:
        each = labels_of(paths[0], spec.by, spec.reading) if spec.by else [{}]
    except InputError as error:
        return [({}, _refusal(error, *paths))]
    return [(as_columns(labels), _fit_selection(spec, labels, *paths)) for labels in each]


def run(spec: Points[FitSpec], *paths: Path) -> Part:
    return run_each(_run_record, spec, paths)


def shared(point: FitSpec) -> object:
    return point.name
