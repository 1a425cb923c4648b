"""Declaring flags, and the reading options as flags."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from blochtrack.lab.records.options import DEFAULTS, OPTIONS, PURPOSES, as_flags, flag_of
from blochtrack.qubit.model import Setup
from blochtrack.support import checks, progress
from blochtrack.support.errors import FitWarning, InputError

_OWN_PURPOSES = {
    "Start with these": ("setup", "out", "free", "ground", "excited", "by", "initial", "plot"),
    "The estimator": ("method", "tau", "parameters", "drive", "smooth"),
    "Further outputs": (
        *("table", "weights", "likelihood", "jumps", "validation", "innovations"),
        *("save_every", "plot_shots"),
    ),
    "Further options": (),
}


def flag(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


class ByPurpose(TyperCommand):
    """A command whose help lists its flags in groups, with those that most people need first."""

    def groups(self) -> dict[str, list[Any]]:
        flags = {p.name: p for p in self.params if p.param_type_name == "option"}
        found = {}
        for title, names in (*_OWN_PURPOSES.items(), *PURPOSES.items()):
            found[title] = [flags.pop(name) for name in names if name in flags]
        found["Further options"] += flags.values()
        return {title: own for title, own in found.items() if own}

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments: list[Any] = [p for p in self.params if p.param_type_name == "argument"]
        groups = {"Arguments": arguments} | self.groups()
        groups["Help"] = [self.get_help_option(ctx)]
        for title, own in groups.items():
            with formatter.section(title):
                formatter.write_dl([option.get_help_record(ctx) for option in own])


def _parameter(name: str) -> inspect.Parameter:
    option, default = OPTIONS[name], DEFAULTS[name]
    text = option.help if default is None else f"{option.help[:-1]} [{default:g}]."
    annotation = Annotated[str | None, flag(text, option.metavar)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each reading option. It gets those that are used as `flags`."""

    @functools.wraps(command)
    def call(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in OPTIONS}
        with as_flags([*arguments, *OPTIONS]), progress.shown(), warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the command prints the findings
            command(**arguments, flags={k: v for k, v in given.items() if v is not None})

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "flags"]
    parameters = [*own, *map(_parameter, OPTIONS)]
    vars(call)["__signature__"] = inspect.Signature(parameters)
    call.__annotations__ = {p.name: p.annotation for p in parameters}
    return call


def initial_of(text: str | None) -> checks.Vector | None:
    return checks.bloch_vector("--initial", text.strip("[]()").split(",")) if text else None


def setup_of(path: str | None, eta: str | None, tau_meas: str | None) -> str | Setup:
    """The setup file, or else the paper's detectors."""
    if path and (eta or tau_meas):
        raise InputError("--setup describes the detectors itself. Leave out --eta and --tau-meas.")
    return path or Setup.isotropic(
        checks.efficiency("--eta", eta or 1), checks.positive("--tau-meas", tau_meas or 1)
    )


def as_arguments(options: dict[str, Any]) -> list[str]:
    """The flags that give these options."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return (";" if value and isinstance(value[0], list) else ",").join(map(text, value))
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    pairs = [(flag_of(key), text(value)) for key, value in options.items()]
    return [
        word
        for key, value in pairs
        for word in ([f"{key}={value}"] if value.startswith("-") else [key, value])
    ]
