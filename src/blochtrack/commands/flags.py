"""Declaring flags, and the reading options as flags."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Annotated, Any

import typer

from blochtrack.records.options import DEFAULTS, OPTIONS, Reading, as_flags, flag_of


def flag(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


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
        command(**arguments, flags={k: v for k, v in given.items() if v is not None})

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "flags"]
    parameters = [*own, *map(_parameter, OPTIONS)]
    vars(call)["__signature__"] = inspect.Signature(parameters)
    call.__annotations__ = {p.name: p.annotation for p in parameters}
    return call


def reading_of(flags: dict[str, str], stored: dict[str, Any]) -> Reading:
    """Flags override a setup file's options."""
    options: dict[str, Any] = stored | flags
    return Reading(**options)


def spelling(flags: dict[str, str], stored: dict[str, Any]) -> AbstractContextManager[None]:
    """Messages name an option as a flag, unless it was typed in the setup file."""
    return as_flags(OPTIONS.keys() - (stored.keys() - flags.keys()))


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
