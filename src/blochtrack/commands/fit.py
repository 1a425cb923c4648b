"""`blochtrack fit`: from a file and a guess to a setup file that `track` can use."""

import sys
from pathlib import Path
from typing import Any

from blochtrack.config.setups import Case
from blochtrack.errors import located
from blochtrack.inference.fitting.names import free_names
from blochtrack.output.tables import write_tables
from blochtrack.records.opening import open_record
from blochtrack.records.options import Reading
from blochtrack.studies.fitted import fit_stored, setup_file


def fit_file(
    path: Path,
    reading: Reading,
    case: Case,
    free: str | None,
    calibrate: bool,
    threads: int,
    out: Path,
    table: Path | None,
    plot: Path | None,
) -> None:
    with located("--free"):
        names = free_names(case.setup, free, calibrate)
    with open_record(path, case.setup.names, reading) as record:
        for note in record.source.notes:
            print(f"Note: {note}", file=sys.stderr)
        print(f"Fitting {record.lengths.sum()} samples of dt = {record.dt:.8g}.", file=sys.stderr)
        fitted = fit_stored(record, case.setup, case.initial, names, threads)
    files: dict[Path, Any] = {out: setup_file(fitted, reading, path.name)}
    write_tables(files | ({table: fitted.table} if table else {}))
    if plot:
        from blochtrack.commands import figures
        from blochtrack.output import style

        with style.applied():
            style.save(figures.fit(fitted._sample, path.name), plot)
    for message in fitted.notes:
        print(f"Note: {message}", file=sys.stderr)
    for message in fitted.warnings:
        print(f"Warning: {message}", file=sys.stderr)
    print(fitted)
    print(f"Wrote {', '.join(str(file) for file in (out, table, plot) if file)}.")
