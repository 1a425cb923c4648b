"""`blochtrack track`: stream a file through an estimator into a table of states."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from rich.console import Console
from rich.progress import Progress

from blochtrack import checks
from blochtrack.config.fields import validate
from blochtrack.config.loader import read_yaml
from blochtrack.config.setups import Case, SetupConfig, make_case
from blochtrack.errors import InputError, located
from blochtrack.estimators import Estimator
from blochtrack.estimators.runner import Runner, make_estimator
from blochtrack.files import replacing
from blochtrack.inference import check
from blochtrack.model import Setup
from blochtrack.records.calibration import Chunk, Record, open_record
from blochtrack.records.options import Reading
from blochtrack.workflow.tables import as_text, stamp

_TABLES, _PICTURES = (".parquet", ".csv"), (".png", ".pdf", ".svg")
_PLOTTED_SAMPLES = 20_000


def load_setup(path: Path | None, eta: Any, tau_meas: Any, initial: str | None) -> Case:
    if path and (eta or tau_meas):
        raise InputError("--setup describes the detectors itself. Leave out --eta and --tau-meas.")
    if path:
        given = read_yaml(path)
        with located(path):
            given = (
                given["setup"] if isinstance(given, dict) and list(given) == ["setup"] else given
            )
            case = make_case(validate(SetupConfig, given), None, {})
    else:
        case = Case({}, Setup.isotropic(eta or 1, tau_meas or 1), (0, 0, 0))
    if initial:
        return replace(
            case, initial=checks.bloch_vector("--initial", initial.strip("[]()").split(","))
        )
    return case


@dataclass(frozen=True)
class Outputs:
    out: Path
    likelihood: Path | None
    plot: Path | None

    def check(self, inputs: list[Path]) -> None:
        taken = list(inputs)
        for flag, path in ((flag, path) for flag, path in vars(self).items() if path):
            for other in taken:
                linked = path.exists() and other.exists() and path.samefile(other)
                if linked or path.resolve() == other.resolve():
                    raise InputError(
                        f"--{flag} {path} would overwrite {other}. Choose another name."
                    )
            endings = _PICTURES if flag == "plot" else _TABLES
            if path.suffix.lower() not in endings or path.is_dir():
                raise InputError(
                    f"--{flag} {path} must be a file that ends in {' or '.join(endings)}."
                )
            taken.append(path)


@contextmanager
def _writing(
    path: Path, labels: np.ndarray, columns: list[str], metadata: dict[str, str]
) -> Iterator[Any]:
    """Yield a function that appends rows: the shots' numbers, then the other columns."""
    is_csv = path.suffix.lower() == ".csv"
    if is_csv and labels.dtype.kind == "U":
        labels = np.array(list(map(as_text, labels.tolist())))
    kind = pa.string() if labels.dtype.kind == "U" else pa.int64()
    schema = pa.schema([("shot", kind), *((name, pa.float64()) for name in columns)], metadata)
    with replacing(path) as temporary, temporary.open("wb") as file:
        if is_csv:
            file.write(",".join(schema.names).encode() + b"\n")
            options = pyarrow.csv.WriteOptions(include_header=False)
            writer = pyarrow.csv.CSVWriter(file, schema, write_options=options)
        else:  # states are noise to a compressor
            packed = {"use_dictionary": ["shot"], "compression": {"shot": "snappy", "t": "snappy"}}
            writer = pq.ParquetWriter(file, schema, write_statistics=["shot"], **packed)
        with writer:
            yield lambda shots, *rest: writer.write_table(
                pa.table([labels[shots], *rest], schema=schema)
            )


def _follow(
    record: Record, estimator: Estimator, initial: checks.Vector, log_likelihood: np.ndarray
) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Each chunk with its states, the first of which comes before its first sample."""
    for chunk in record.chunks():
        shots, samples, _ = chunk.values.shape
        states = np.empty((shots, samples + 1, 3))
        states[:, 0] = initial
        if chunk.first == 0:
            tracker = Runner(estimator, states[:, 0].copy())
        ragged = chunk.lengths if chunk.lengths.min() < samples else None
        with located(record.path):
            log_likelihood[chunk.shots] += tracker.feed(chunk.values, states[:, 1:], ragged)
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
    states = np.tile(np.array(initial, float), (1, samples + 1, 1))
    Runner(estimator, states[:, 0].copy()).feed(values, states[:, 1:])
    times = record.starts[shot] + record.dt * np.arange(samples + 1)
    signals = dict(zip(estimator.setup.names, values[0].T, strict=True))
    title = f"{record.path.name}, shot {record.source.labels[shot]}"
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
    every, console = checks.whole("--save-every", save_every), Console(stderr=True)
    with ExitStack() as stack:
        with console.status("Reading and checking the record"):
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
        write = stack.enter_context(_writing(outputs.out, labels, list("txyz"), metadata))
        log_likelihood, done = np.zeros(len(labels)), 0
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task("Tracking", total=total)
            for chunk, states in _follow(record, estimator, case.initial, log_likelihood):
                write(*_rows(record, chunk, states, every))
                before, done = done, done + int(chunk.lengths.sum())
                progress.update(bar, completed=done)
                if not console.is_terminal and before and 10 * done // total > 10 * before // total:
                    print(f"Tracked {done / total:.0%}", file=sys.stderr)
        if outputs.likelihood:
            with _writing(outputs.likelihood, labels, ["log_likelihood"], metadata) as write:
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
