"""The command `blochtrack`."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import blochtrack
from blochtrack.commands.flags import flag, initial_of, setup_of, with_reading_flags
from blochtrack.errors import InputError
from blochtrack.records.options import Reading

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


RecordPath = Annotated[Path, typer.Argument(help="A file, a folder, or a pattern in quotes.")]
Initial = Annotated[str | None, flag("The first Bloch vector [0,0,0].", "X,Y,Z")]
Threads = Annotated[int | None, flag("The most threads to use [every allowed core].", "N")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(blochtrack.__version__)
        raise typer.Exit


def _report(result: Any, report: str, *files: Path | None) -> None:
    for note in result.notes:
        print(f"Note: {note}", file=sys.stderr)
    for finding in result.findings:
        print(f"Warning: {finding.message}", file=sys.stderr)
    print(report)
    print(f"Wrote {', '.join(str(file) for file in files if file)}.")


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


@app.command()
@with_reading_flags
def inspect(record: RecordPath, *, flags: dict[str, Any]) -> None:
    """Show what a record holds and how it would be read, and a command that tracks it."""
    from blochtrack.commands.inspect import inspect_file

    inspect_file(record, Reading(**flags))


@app.command()
@with_reading_flags
def fit(
    record: RecordPath,
    setup: Annotated[str, flag("The guess: a setup file, or its content in braces.", "FILE")],
    out: Annotated[Path, flag("The fitted setup file, as .yaml.", "FILE")],
    free: Annotated[
        str | None, flag("Further parameters to fit, such as rabi.y,t1.", "A,B")
    ] = None,
    calibrate: Annotated[
        bool, typer.Option(help="Fit offset, gain, IQ angle, whitening, rebin and tau_meas.")
    ] = True,
    initial: Initial = None,
    table: Annotated[Path | None, flag("Values and errors, as .csv or .parquet.", "FILE")] = None,
    plot: Annotated[
        Path | None, flag("The mean record and the innovations, as a picture.", "FILE")
    ] = None,
    threads: Threads = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Fit a setup and its calibration to a measured record, by maximum likelihood."""
    from blochtrack.api.outputs import PICTURES, TABLES, check_outputs
    from blochtrack.output.tables import write_tables

    check_outputs(
        record, setup, out=(out, (".yaml", ".yml")), table=(table, TABLES), plot=(plot, PICTURES)
    )
    fitted = blochtrack.fit(
        setup,
        record,
        initial=initial_of(initial),
        free=free,
        calibrate=calibrate,
        threads=threads,
        **flags,
    )
    fitted.save(out)
    if table:
        write_tables({table: fitted.table})
    if plot:
        fitted.plot(plot)
    _report(fitted, repr(fitted), out, table, plot)


@app.command()
@with_reading_flags
def track(
    record: RecordPath,
    out: Annotated[Path, flag("The states, as .parquet or .csv.", "FILE")],
    setup: Annotated[str | None, flag("A setup file, or its content in braces.", "FILE")] = None,
    eta: Annotated[str | None, flag("Efficiency of the paper's ux, uy, uz [1].", "E")] = None,
    tau_meas: Annotated[str | None, flag("Their measurement time [1].", "T")] = None,
    initial: Initial = None,
    method: Annotated[str, flag("bayes, a binned algorithm or a window [bayes].", "M")] = "bayes",
    tau: Annotated[float | None, flag("The length of a window.", "T")] = None,
    save_every: Annotated[int, flag("Write each Nth state and the last [1].", "N")] = 1,
    likelihood: Annotated[Path | None, flag("Each shot's log-likelihood.", "FILE")] = None,
    plot: Annotated[Path | None, flag("The first shot, as .png, .pdf or .svg.", "FILE")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Add the past quantum state.")] = False,
    innovations: Annotated[
        bool, typer.Option("--innovations", help="Add the innovations.")
    ] = False,
    validation: Annotated[
        Path | None, flag("Predicted against observed outcomes: a table or a picture.", "FILE")
    ] = None,
    threads: Threads = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Track the qubit along a measured record, and write the columns shot, t, x, y, z."""
    result = blochtrack.track(
        setup_of(setup, eta, tau_meas),
        record,
        initial=initial_of(initial),
        method=method,
        tau=tau,
        smooth=smooth,
        innovations=innovations,
        out=out,
        save_every=save_every,
        likelihood=likelihood,
        validation=validation,
        plot=plot,
        threads=threads,
        **flags,
    )
    _report(result, result.report, out, likelihood, plot, validation)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
