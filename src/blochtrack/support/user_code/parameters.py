"""Choosing between a built-in name and a user's function, and that function's parameters."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from blochtrack.support import checks
from blochtrack.support.errors import InputError, located, suggest
from blochtrack.support.user_code.function import UserFunction, is_named, user_function

_WORDS = {"true": True, "false": False, "null": None, "none": None}
_RESERVED = "dt", "setup"  # every estimator is given these


def built_in_or_function(options: Iterable[str]) -> checks.Check:
    def check(name: str, value: Any) -> str | UserFunction:
        if is_named(value):
            with located(name):
                return user_function(value)
        try:
            return str(checks.choice(options)(name, value))
        except InputError as error:
            raise InputError(f"{error} For a function of your own, write FILE.py:NAME.") from None

    return check


def parameter_value(name: str, value: Any) -> Any:
    """Convert a parameter from a config or a flag. A whole number stays one."""
    if isinstance(value, list | tuple):
        return tuple(parameter_value(name, item) for item in value)
    if isinstance(value, str):
        for number in int, float:
            with suppress(ValueError):
                return parameter_value(name, number(value))
        return _WORDS.get(value.lower(), value)
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"{name} is NaN. Give a number.")
    if not isinstance(value, int | float | None):
        raise InputError(f"{name} must be a number, a word or a list of those, not {value!r:.60}.")
    return value


def check_names(names: Iterable[object]) -> None:
    for name in names:
        if not str(name).isidentifier():
            raise InputError(f"parameters: '{name}' cannot be an argument's name. Rename it.")
        if name in _RESERVED:
            raise InputError(f"parameters: a function is given {name} anyway. Rename it.")


def check_all_taken(names: Iterable[str], functions: list[UserFunction]) -> None:
    for name in names:
        if not functions:
            raise InputError(
                f"parameters: {name} is for a function of your own, and none is named. Remove it, "
                "or name one as FILE.py:NAME."
            )
        if not any(function.takes(name) for function in functions):
            known = [
                p.name for f in functions for p in f.named_arguments() if p.name not in _RESERVED
            ]
            raise InputError(
                f"parameters: {name} is no argument of {' or '.join(f.label for f in functions)}. "
                f"{suggest(name, dict.fromkeys(known)) or 'Remove it.'}"
            )


def with_parameters(method: str | UserFunction, parameters: Any) -> str | UserFunction:
    """Give a function one value of each parameter, from a dict or from text such as a=1,b=2."""
    if isinstance(parameters, str):
        pairs = [[word.strip() for word in pair.split("=")] for pair in parameters.split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError(f"parameters must be as in tau=0.2,order=2, not {parameters!r}.")
        parameters = {name: parameter_value(name, value) for name, value in pairs}
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a dict, such as {{'tau': 0.2}}, not {parameters!r}.")
    check_names(parameters or {})
    check_all_taken(parameters or {}, [] if isinstance(method, str) else [method])
    return method if isinstance(method, str) else method.given(parameters or {})
