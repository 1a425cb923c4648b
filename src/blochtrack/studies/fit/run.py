"""One fit. A failure is a result too, so that it does not hold up the others."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.errors import InputError
from blochtrack.inference.fit import plain_trial
from blochtrack.records.opening import open_record
from blochtrack.studies.fit.spec import FitSpec
from blochtrack.studies.fitted import fit_stored, setup_file
from blochtrack.studies.jobs.job import Part, from_rows


def run(spec: FitSpec, *paths: Path) -> Part:
    setup, initial, reading = spec.guess.setup, spec.guess.initial, spec.reading
    source: Any = spec.simulated.run().record if spec.simulated else paths[0]
    truth = plain_trial(setup, initial).values()
    if spec.simulated:
        reading = replace(reading, dt=spec.simulated.dt)
    try:
        with open_record(source, setup.names, reading) as record:
            fitted = fit_stored(record, setup, initial, spec.free, threads=1)
    except InputError as error:
        reason = str(error).removeprefix(f"{paths[0] if paths else 'record'}: ")
        return from_rows([{"parameter": "", "verdict": reason}])
    own = {
        "verdict": fitted.verdict,
        "warnings": " ".join(fitted.warnings + fitted.notes),
        "setup": setup_file(fitted, reading, spec.name),
    }
    rows = fitted.table.to_dict("records")
    return from_rows(
        [
            row | {"true": truth.get(row["parameter"], 0.0) if spec.simulated else np.nan} | own
            for row in rows
        ]
    )
