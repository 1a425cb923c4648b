"""The command `blochtrack`."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

import blochtrack
from blochtrack import progress
from blochtrack.commands.flags import flag, reading_of, spelling, with_reading_flags
from blochtrack.errors import InputError
from blochtrack.parallel import count_threads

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
def inspect(record: RecordPath, *, flags: dict[str, str]) -> None:
    """Show what a record holds and how it would be read, and a command that tracks it."""
    from blochtrack.commands.inspect import inspect_file

    with spelling(flags, {}), progress.shown():
        inspect_file(record, reading_of(flags, {}))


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
    flags: dict[str, str],
) -> None:
    """Fit a setup and its calibration to a measured record, by maximum likelihood."""
    from blochtrack.commands.fit import fit_file
    from blochtrack.commands.outputs import PICTURES, TABLES, check_outputs
    from blochtrack.commands.setups import load_setup

    case, stored = load_setup(setup, None, None, initial)
    check_outputs(
        record, setup, out=(out, (".yaml", ".yml")), table=(table, TABLES), plot=(plot, PICTURES)
    )
    with spelling(flags, stored), progress.shown():
        fit_file(
            record,
            reading_of(flags, stored),
            case,
            free,
            calibrate,
            count_threads(threads, "--threads"),
            out,
            table,
            plot,
        )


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
    flags: dict[str, str],
) -> None:
    """Track the qubit along a measured record, and write the columns shot, t, x, y, z."""
    from blochtrack.commands.outputs import PICTURES, TABLES, check_outputs
    from blochtrack.commands.setups import load_setup
    from blochtrack.commands.track import Outputs, Request, track_file

    case, stored = load_setup(setup, eta, tau_meas, initial)
    request = Request(
        method, tau, save_every, smooth, innovations, count_threads(threads, "--threads")
    )
    check_outputs(
        record,
        setup,
        out=(out, TABLES),
        likelihood=(likelihood, TABLES),
        plot=(plot, PICTURES),
        validation=(validation, TABLES + PICTURES),
    )
    with spelling(flags, stored), progress.shown():
        track_file(
            record,
            reading_of(flags, stored),
            case,
            request,
            Outputs(out, likelihood, plot, validation),
        )


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
