"""The command `blochtrack`."""

import atexit
import gc
import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import blochtrack
from blochtrack.commands.flags import ByPurpose, flag, initial_of, setup_of, with_reading_flags
from blochtrack.lab.records.options import Reading
from blochtrack.support.errors import InputError
from blochtrack.support.files import together

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


RecordPath = Annotated[Path, typer.Argument(help="A file, a folder, or a pattern in quotes.")]
Initial = Annotated[str | None, flag("The first Bloch vector [0,0,0].", "X,Y,Z")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with code 3 unless the status is ok.")]
_NOT_OK = 3
Threads = Annotated[int | None, flag("The most threads to use [every allowed core].", "N")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(blochtrack.__version__)
        raise typer.Exit


def _report(report: str, notes: list[str], strict: bool, status: str, *files: Path | None) -> None:
    """Print the report, which begins with the status. The exit code comes after all files."""
    print(report, flush=True)
    for note in (note for note in notes if note not in report):
        print(f"Note: {note}", file=sys.stderr)
    print(f"Wrote {', '.join(str(file) for file in files if file)}.")
    if strict and status != "ok":
        raise typer.Exit(_NOT_OK)


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """How well can a continuously measured qubit be tracked, and with which estimator?"""


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="It is created if need be.")]) -> None:
    """Make a workflow folder with a Snakefile, the paper's config and profiles."""
    from blochtrack.commands.init import initialise

    initialise(folder)


@app.command(cls=ByPurpose)
@with_reading_flags
def inspect(record: RecordPath, *, flags: dict[str, Any]) -> None:
    """Show what a record holds and how it would be read, and the commands that take it."""
    from blochtrack.commands.inspect import inspect_file

    inspect_file(record, Reading(**flags))


@app.command(cls=ByPurpose)
@with_reading_flags
def fit(
    record: RecordPath,
    setup: Annotated[str, flag("The guess: a setup file, or its content in braces.", "FILE")],
    out: Annotated[Path, flag("The fitted setup file, as .yaml.", "FILE")],
    free: Annotated[
        str | None, flag("Further parameters to fit, such as rabi.y,t1.", "A,B")
    ] = None,
    hold: Annotated[str | None, flag("Parameters that keep their value.", "A,B")] = None,
    calibrate: Annotated[
        bool, typer.Option(help="Fit the calibration, tau_meas and what the record asks for.")
    ] = True,
    initial: Initial = None,
    table: Annotated[Path | None, flag("Values and errors, as .csv or .parquet.", "FILE")] = None,
    plot: Annotated[
        Path | None, flag("The record against the model, as a picture.", "FILE")
    ] = None,
    strict: Strict = False,
    threads: Threads = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Fit a setup and its calibration to a measured record, by maximum likelihood."""
    from blochtrack.lab.outputs import TABLES, check_outputs
    from blochtrack.support.files import PICTURES
    from blochtrack.support.tables import write_tables

    check_outputs(
        record, setup, out=(out, (".yaml", ".yml")), table=(table, TABLES), plot=(plot, PICTURES)
    )
    fitted = blochtrack.fit(
        setup,
        record,
        initial=initial_of(initial),
        free=free,
        hold=hold,
        calibrate=calibrate,
        threads=threads,
        **flags,
    )
    with together(out, table, plot):
        fitted.save(out)
        if table:
            write_tables({table: fitted.table})
        if plot:
            fitted.plot(plot)
    _report(repr(fitted), fitted.notes, strict, fitted.status, out, table, plot)


@app.command(cls=ByPurpose)
@with_reading_flags
def track(
    record: RecordPath,
    out: Annotated[Path, flag("The states, as .parquet or .csv.", "FILE")],
    setup: Annotated[str | None, flag("A setup file, or its content in braces.", "FILE")] = None,
    eta: Annotated[str | None, flag("Efficiency of the paper's ux, uy, uz [1].", "E")] = None,
    tau_meas: Annotated[str | None, flag("The measurement time of those three [1].", "T")] = None,
    initial: Initial = None,
    method: Annotated[
        str, flag("bayes, a binned algorithm, a window or FILE.py:NAME [bayes].", "M")
    ] = "bayes",
    tau: Annotated[float | None, flag("The length of a window.", "T")] = None,
    parameters: Annotated[
        str | None, flag("Further arguments of your own method.", "A=1,B=2")
    ] = None,
    drive: Annotated[
        Path | None, flag("A closed loop's drive, as .npy. Give turned --axes likewise.", "FILE")
    ] = None,
    save_every: Annotated[int, flag("Write each Nth state and the last [1].", "N")] = 1,
    likelihood: Annotated[Path | None, flag("Each shot's log-likelihood.", "FILE")] = None,
    plot: Annotated[Path | None, flag("Record and states, as .png, .pdf or .svg.", "FILE")] = None,
    plot_shots: Annotated[str | None, flag("The labels of the shots to plot.", "A,B")] = None,
    jumps: Annotated[Path | None, flag("The visits of the most likely path.", "FILE")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Add the past quantum state.")] = False,
    innovations: Annotated[
        bool, typer.Option("--innovations", help="Add the innovations.")
    ] = False,
    validation: Annotated[
        Path | None, flag("Predicted against observed outcomes: a table or a picture.", "FILE")
    ] = None,
    strict: Strict = False,
    threads: Threads = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Track the qubit along a measured record, and write the columns shot, t, x, y, z."""
    if plot_shots and not plot:
        raise InputError("--plot-shots needs --plot. Name the picture's file.")
    result = blochtrack.track(
        setup_of(setup, eta, tau_meas),
        record,
        initial=initial_of(initial),
        method=method,
        tau=tau,
        parameters=parameters,
        drive=drive,
        smooth=smooth,
        innovations=innovations,
        out=out,
        save_every=save_every,
        likelihood=likelihood,
        validation=validation,
        plot=plot,
        plot_shots=plot_shots,
        jumps=jumps or False,
        threads=threads,
        **flags,
    )
    _report(
        result.report, result.notes, strict, result.status, out, likelihood, plot, validation, jumps
    )


@app.command(cls=ByPurpose)
@with_reading_flags
def readout(
    record: RecordPath,
    out: Annotated[Path, flag("The method, its threshold and its error, as .yaml.", "FILE")],
    ground: Annotated[str | None, flag("The ground state's channel, such as I_g+Q_g.", "A")] = None,
    excited: Annotated[str | None, flag("The excited state's channel.", "A")] = None,
    second_excited: Annotated[str | None, flag("A third state's channel.", "A")] = None,
    by: Annotated[str | None, flag("Give a result for each label of these.", "A,B")] = None,
    table: Annotated[Path | None, flag("The error by method and duration.", "FILE")] = None,
    weights: Annotated[Path | None, flag("The weights, as .csv or .parquet.", "FILE")] = None,
    plot: Annotated[Path | None, flag("Traces, weights, histograms and errors.", "FILE")] = None,
    strict: Strict = False,
    threads: Threads = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Find the weights, the duration and the threshold that tell prepared states apart."""
    from blochtrack.lab.outputs import TABLES, check_outputs
    from blochtrack.support.files import PICTURES
    from blochtrack.support.tables import write_tables

    files = {"table": (table, TABLES), "weights": (weights, TABLES), "plot": (plot, PICTURES)}
    check_outputs(record, None, out=(out, (".yaml", ".yml")), **files)
    best = blochtrack.readout(
        record,
        ground=ground,
        excited=excited,
        second_excited=second_excited,
        by=by,
        threads=threads,
        **flags,
    )
    with together(out, table, weights, plot):
        best.save(out)
        write_tables(
            {file: rows for file, rows in ((table, best.table), (weights, best.weights)) if file}
        )
        if plot:
            best.plot(plot)
    _report(repr(best), best.notes, strict, best.status, out, table, weights, plot)


def main() -> None:
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    atexit.register(gc.freeze)  # or Python spends 0.3 s on collecting numba's objects
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
