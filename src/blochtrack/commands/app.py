"""The command `blochtrack`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import blochtrack
from blochtrack import progress
from blochtrack.commands.flags import flag, reading_of, spelling, with_reading_flags
from blochtrack.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


RecordPath = Annotated[Path, typer.Argument(help="A file, a folder, or a pattern in quotes.")]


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
def track(
    record: RecordPath,
    out: Annotated[Path, flag("The states, as .parquet or .csv.", "FILE")],
    setup: Annotated[str | None, flag("A setup file, or its content in braces.", "FILE")] = None,
    eta: Annotated[str | None, flag("Efficiency of the paper's ux, uy, uz [1].", "E")] = None,
    tau_meas: Annotated[str | None, flag("Their measurement time [1].", "T")] = None,
    initial: Annotated[str | None, flag("The first Bloch vector [0,0,0].", "X,Y,Z")] = None,
    method: Annotated[str, flag("bayes, a binned algorithm or a window [bayes].", "M")] = "bayes",
    tau: Annotated[float | None, flag("The length of a window.", "T")] = None,
    save_every: Annotated[int, flag("Write each Nth state and the last [1].", "N")] = 1,
    likelihood: Annotated[Path | None, flag("Each shot's log-likelihood.", "FILE")] = None,
    plot: Annotated[Path | None, flag("The first shot, as .png, .pdf or .svg.", "FILE")] = None,
    *,
    flags: dict[str, str],
) -> None:
    """Track the qubit along a measured record, and write the columns shot, t, x, y, z."""
    from blochtrack.commands.outputs import PICTURES, TABLES, check_outputs
    from blochtrack.commands.setups import load_setup
    from blochtrack.commands.track import Outputs, track_file

    case, stored = load_setup(setup, eta, tau_meas, initial)
    check_outputs(
        record, setup, out=(out, TABLES), likelihood=(likelihood, TABLES), plot=(plot, PICTURES)
    )
    with spelling(flags, stored), progress.shown():
        track_file(
            record,
            reading_of(flags, stored),
            case,
            method,
            tau,
            save_every,
            Outputs(out, likelihood, plot),
        )


def main() -> None:
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
