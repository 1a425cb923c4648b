"""`blochtrack track`: stream a file through an estimator into a table of states."""

import sys
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blochtrack import checks, progress
from blochtrack.commands.following import Followed, follow
from blochtrack.commands.outputs import TABLES, writing
from blochtrack.config.setups import Case
from blochtrack.errors import InputError
from blochtrack.estimators import Estimator
from blochtrack.estimators.runner import Runner, check_smoothing, make_estimator
from blochtrack.inference import check
from blochtrack.inference.validation import Validation
from blochtrack.model import setup_to_dict
from blochtrack.output.tables import stamp, write_tables
from blochtrack.records.calibration import Record
from blochtrack.records.opening import open_record
from blochtrack.records.options import Reading
from blochtrack.wording import counted

_PLOTTED_SAMPLES = 20_000


@dataclass(frozen=True)
class Request:
    method: str
    tau: float | None
    save_every: int
    smooth: bool
    innovations: bool
    threads: int


class Outputs(NamedTuple):
    out: Path
    likelihood: Path | None
    plot: Path | None
    validation: Path | None


def _rows(record: Record, followed: Followed, every: int) -> list[np.ndarray]:
    """Each `every`-th state and each shot's last. A row has the innovation that led to it."""
    chunk, states = followed.chunk, followed.states
    shots = np.arange(chunk.shots.start, chunk.shots.stop)
    numbers, ends = chunk.first + np.arange(states.shape[1]), record.lengths[shots, None]
    kept = (numbers <= ends) & ((numbers % every == 0) | (numbers == ends)) & (ends > 0)
    kept[:, 0] &= chunk.first == 0
    row, column = np.nonzero(kept)
    times = record.starts[shots[row]] + numbers[column] * record.dt
    arrays = [array for array in (states, followed.past, followed.innovations) if array is not None]
    return [shots[row], times, *(a[:, :, k][kept] for a in arrays for k in range(a.shape[2]))]


def _plot(path: Path, record: Record, estimator: Estimator, initial: checks.Vector) -> None:
    from blochtrack.commands import figures
    from blochtrack.output import style

    shot = int(np.argmax(record.lengths > 0))
    samples = min(int(record.lengths[shot]), _PLOTTED_SAMPLES)
    values = record.read(range(shot, shot + 1), 0, samples).values
    states = np.tile(record.initial(initial)[shot], (1, samples + 1, 1))
    Runner(estimator, states[:, 0].copy()).feed(values, states[:, 1:])
    times = record.starts[shot] + record.dt * np.arange(samples + 1)
    signals = dict(zip(estimator.setup.names, values[0].T, strict=True))
    title = f"{Path(record.name).name}, shot {record.source.labels[shot]}"
    with style.applied():
        style.save(figures.shot(times, signals, states[0], title), path)


def _estimator(record: Record, case: Case, request: Request, outputs: Outputs) -> Estimator:
    estimator = make_estimator(case.setup, record.dt, request.method, request.tau)
    needs = {
        "likelihood": outputs.likelihood,
        "innovations": request.innovations,
        "validation": outputs.validation,
    }
    for what in (what for what, wanted in needs.items() if wanted and not estimator.is_filter):
        raise InputError(f"{request.method} gives no {what}. Use bayes for --{what}.")
    if request.smooth:
        check_smoothing(estimator)
    if outputs.validation and record.outcomes is None:
        raise InputError(
            "--validation needs each shot's final projective result. Name its column or dataset "
            "with --outcomes."
        )
    return estimator


def _write_validation(path: Path, validation: Validation) -> None:
    import pandas as pd

    table = pd.DataFrame(validation.table())
    if path.suffix.lower() in TABLES:
        write_tables({path: table})
        return
    from blochtrack.commands import figures
    from blochtrack.output import style

    with style.applied():
        style.save(figures.validation(table, validation.in_words(True).split(". ")[0]), path)


def track_file(
    path: Path, reading: Reading, case: Case, request: Request, outputs: Outputs
) -> None:
    every, method = checks.whole("--save-every", request.save_every), request.method
    with ExitStack() as stack:
        record = stack.enter_context(open_record(path, case.setup.names, reading))
        estimator = _estimator(record, case, request, outputs)
        findings = check.findings(record, case.setup, case.initial, request.threads)
        for note in record.source.notes:
            print(f"Note: {note}", file=sys.stderr)
        if method.lower() == "bayes" and check.optimal_is_better(case.setup, record.dt):
            print("Note: On samples this wide, --method optimal is more accurate.", file=sys.stderr)
        for finding in findings:
            print(f"Warning: {finding.in_words(flags=True)}", file=sys.stderr)

        labels, total = record.source.labels, int(record.lengths.sum())
        settings = {"setup": setup_to_dict(case.setup), "initial": case.initial, "method": method}
        metadata = stamp(**settings, tau=request.tau, reading=asdict(reading) | {"dt": record.dt})
        columns = [*"txyz", *(f"{axis}_past" for axis in "xyz" if request.smooth)]
        columns += [f"innovation_{name}" for name in case.setup.names if request.innovations]
        write = stack.enter_context(writing(outputs.out, labels, columns, metadata))
        log_likelihood, validation = np.zeros(len(labels)), Validation()
        with progress.task("Tracking", total) as advance:
            for followed in follow(
                record,
                estimator,
                case.initial,
                request.smooth,
                request.innovations,
                request.threads,
            ):
                write(*_rows(record, followed, every))
                log_likelihood[followed.chunk.shots] += followed.log_likelihood
                if record.outcomes is not None:
                    shots, states = followed.last_states(record)
                    validation.add(states @ record.outcome_axis, record.outcomes[shots])
                advance(int(followed.chunk.lengths.sum()))
        if outputs.likelihood:
            with writing(outputs.likelihood, labels, ["log_likelihood"], metadata) as write:
                write(np.flatnonzero(record.lengths), log_likelihood[record.lengths > 0])
        if outputs.plot:
            _plot(outputs.plot, record, estimator, case.initial)
        if outputs.validation:
            _write_validation(outputs.validation, validation)

    shots_tracked = counted(int(np.count_nonzero(record.lengths)), "shot")
    print(f"Tracked {shots_tracked}, {total} samples of dt = {record.dt:.8g}, with {method}.")
    if estimator.is_filter:
        print(f"Log-likelihood: {log_likelihood.sum():.10g}")
    print(f"Fit: {'poor; see the warning' if findings else 'nothing unusual found'}.")
    if record.outcomes is not None:
        print(validation.in_words(estimator.is_filter))
    print(f"Wrote {', '.join(str(path) for path in outputs if path)}.")
