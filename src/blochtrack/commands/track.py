"""`blochtrack track`: stream a file through an estimator into a table of states."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from blochtrack import checks, progress
from blochtrack.commands.outputs import writing
from blochtrack.config.setups import Case
from blochtrack.errors import InputError, located
from blochtrack.estimators import Estimator
from blochtrack.estimators.runner import Runner, make_estimator
from blochtrack.inference import check
from blochtrack.records.calibration import Chunk, Record
from blochtrack.records.opening import open_record
from blochtrack.records.options import Reading
from blochtrack.workflow.tables import stamp

_PLOTTED_SAMPLES = 20_000


@dataclass(frozen=True)
class Outputs:
    out: Path
    likelihood: Path | None
    plot: Path | None


def _follow(
    record: Record, estimator: Estimator, initial: checks.Vector, log_likelihood: np.ndarray
) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Each chunk with its states, the first of which comes before its first sample."""
    for chunk in record.chunks():
        shots, samples, _ = chunk.values.shape
        states = np.empty((shots, samples + 1, 3))
        states[:, 0] = record.initial(initial)[chunk.shots]
        if chunk.first == 0:
            tracker = Runner(estimator, states[:, 0].copy())
        ragged = chunk.lengths if chunk.lengths.min() < samples else None
        with located(record.name):
            log_likelihood[chunk.shots] += tracker.feed(chunk.values, states[:, 1:], ragged)
        log_likelihood[chunk.shots] += chunk.log_jacobian
        yield chunk, states


def _rows(record: Record, chunk: Chunk, states: np.ndarray, every: int) -> list[np.ndarray]:
    """Each `every`-th state and each shot's last."""
    shots = np.arange(chunk.shots.start, chunk.shots.stop)
    numbers, ends = chunk.first + np.arange(states.shape[1]), record.lengths[shots, None]
    kept = (numbers <= ends) & ((numbers % every == 0) | (numbers == ends)) & (ends > 0)
    kept[:, 0] &= chunk.first == 0
    row, column = np.nonzero(kept)
    times = record.starts[shots[row]] + numbers[column] * record.dt
    return [shots[row], times, *(states[:, :, axis][kept] for axis in range(3))]


def _plot(path: Path, record: Record, estimator: Estimator, initial: checks.Vector) -> None:
    from blochtrack.commands import figures
    from blochtrack.workflow import style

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


def track_file(
    path: Path,
    reading: Reading,
    case: Case,
    method: str,
    tau: float | None,
    save_every: int,
    outputs: Outputs,
) -> None:
    every = checks.whole("--save-every", save_every)
    with ExitStack() as stack:
        record = stack.enter_context(open_record(path, case.setup.names, reading))
        estimator = make_estimator(case.setup, record.dt, method, tau)
        if outputs.likelihood and not estimator.is_filter:
            raise InputError(f"{method} gives no likelihood. Use bayes for it.")
        findings = check.findings(record, case.setup, case.initial)
        for note in record.source.notes:
            print(f"Note: {note}", file=sys.stderr)
        if method.lower() == "bayes" and check.optimal_is_better(case.setup, record.dt):
            print("Note: On samples this wide, --method optimal is more accurate.", file=sys.stderr)
        for finding in findings:
            print(f"Warning: {finding.in_words(flags=True)}", file=sys.stderr)

        labels, total = record.source.labels, int(record.lengths.sum())
        settings = {"setup": asdict(case.setup), "initial": case.initial, "method": method}
        metadata = stamp(**settings, tau=tau, reading=asdict(reading) | {"dt": record.dt})
        write = stack.enter_context(writing(outputs.out, labels, list("txyz"), metadata))
        log_likelihood = np.zeros(len(labels))
        with progress.task("Tracking", total) as advance:
            for chunk, states in _follow(record, estimator, case.initial, log_likelihood):
                write(*_rows(record, chunk, states, every))
                advance(int(chunk.lengths.sum()))
        if outputs.likelihood:
            with writing(outputs.likelihood, labels, ["log_likelihood"], metadata) as write:
                write(np.flatnonzero(record.lengths), log_likelihood[record.lengths > 0])
        if outputs.plot:
            _plot(outputs.plot, record, estimator, case.initial)

    shots = int(np.count_nonzero(record.lengths))
    amount = f"{shots} shot{'s' * (shots != 1)}, {total} samples of dt = {record.dt:.8g}"
    print(f"Tracked {amount}, with {method}.")
    if estimator.is_filter:
        print(f"Log-likelihood: {log_likelihood.sum():.10g}")
    print(f"Fit: {'poor; see the warning' if findings else 'nothing unusual found'}.")
    print(f"Wrote {', '.join(str(path) for path in vars(outputs).values() if path)}.")
