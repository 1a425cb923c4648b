"""The command `blochtrack`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import blochtrack
from blochtrack.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _flag(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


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
def track(
    record: Annotated[Path, typer.Argument(help="Text, Parquet, npy, npz or HDF5.")],
    out: Annotated[Path, _flag("The states, as .parquet or .csv.", "FILE")],
    setup: Annotated[Path | None, _flag("A YAML file with the config's `setup`.", "FILE")] = None,
    eta: Annotated[str | None, _flag("Efficiency of the paper's ux, uy, uz [1].", "E")] = None,
    tau_meas: Annotated[str | None, _flag("Their measurement time [1].", "T")] = None,
    initial: Annotated[str | None, _flag("The first Bloch vector [0,0,0].", "X,Y,Z")] = None,
    method: Annotated[str, _flag("bayes, a binned algorithm or a window [bayes].", "M")] = "bayes",
    tau: Annotated[float | None, _flag("The length of a window.", "T")] = None,
    dt: Annotated[str | None, _flag("The sample width, if the file has no times.", "T")] = None,
    axes: Annotated[str | None, _flag("An array's axes, as in shot,time,detector.", "A,B")] = None,
    channels: Annotated[str | None, _flag("The detectors' columns or datasets.", "A,B")] = None,
    offset: Annotated[str | None, _flag("u = (value - offset) / gain [0].", "V,V")] = None,
    gain: Annotated[str | None, _flag("Signed; one for all or one for each [1].", "V,V")] = None,
    lengths: Annotated[str | None, _flag("The dataset of shot lengths, or nan.", "NAME")] = None,
    time_scale: Annotated[str | None, _flag("Multiplies the file's times [1].", "F")] = None,
    t_start: Annotated[str | None, _flag("Drop the samples before this time.", "T")] = None,
    t_stop: Annotated[str | None, _flag("Drop the samples from this time on.", "T")] = None,
    decimal: Annotated[str | None, _flag("point or comma, where it is ambiguous.", "MARK")] = None,
    encoding: Annotated[str | None, _flag("Of text, where it is ambiguous.", "NAME")] = None,
    rebin: Annotated[str | None, _flag("Average N samples into one [1].", "N")] = None,
    save_every: Annotated[int, _flag("Write each Nth state and the last [1].", "N")] = 1,
    likelihood: Annotated[Path | None, _flag("Each shot's log-likelihood.", "FILE")] = None,
    plot: Annotated[Path | None, _flag("The first shot, as .png, .pdf or .svg.", "FILE")] = None,
) -> None:
    """Track the qubit along a measured record, and write the columns shot, t, x, y, z."""
    flags = dict(locals())
    from blochtrack.commands import track as command

    reading = command.reading_options(flags)
    case = command.load_setup(setup, eta, tau_meas, initial)
    outputs = command.Outputs(out, likelihood, plot)
    outputs.check([record, *([setup] if setup else [])])
    command.track_file(record, reading, case, method, tau, save_every, outputs)


def main() -> None:
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
