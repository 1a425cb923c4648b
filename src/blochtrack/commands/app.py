"""The command `blochtrack`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import blochtrack
from blochtrack.commands.flags import flag, with_reading_flags
from blochtrack.config.fields import validate
from blochtrack.config.reading import ReadingConfig
from blochtrack.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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
def track(
    record: Annotated[Path, typer.Argument(help="Text, Parquet, npy, npz or HDF5.")],
    out: Annotated[Path, flag("The states, as .parquet or .csv.", "FILE")],
    setup: Annotated[Path | None, flag("A YAML file with the config's `setup`.", "FILE")] = None,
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
    from blochtrack.commands import track as command

    reading = validate(ReadingConfig, flags).options()
    case = command.load_setup(setup, eta, tau_meas, initial)
    outputs = command.Outputs(out, likelihood, plot)
    outputs.check([record, *([setup] if setup else [])])
    command.track_file(record, reading, case, method, tau, save_every, outputs)


def main() -> None:
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
