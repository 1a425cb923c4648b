"""A setup in any of the forms that the API's functions take."""

import os
from dataclasses import dataclass, field
from typing import Any

from blochtrack import checks
from blochtrack.config.setup_file import parse_setup_file, read_setup_file
from blochtrack.config.setups import make_case
from blochtrack.errors import located
from blochtrack.inference.findings import Finding
from blochtrack.model import Setup, check_setup


@dataclass(frozen=True, repr=False, eq=False)
class Described:
    """A setup with what it brings along. `Fit` is one."""

    setup: Setup
    initial: checks.Vector = (0.0, 0.0, 0.0)
    reading: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    _applied: dict[str, Any] = field(default_factory=dict)  # to the values that it was fitted on
    _needs_initial: bool = False  # it was fitted with an array of first states


def describe(given: Any) -> Described:
    """Take a `Setup`, a `Fit`, or a setup file's path or its content, in braces or as a dict."""
    if isinstance(given, Described):
        return given
    if not isinstance(given, str | os.PathLike | dict):
        check_setup(given)
        return Described(given)
    if isinstance(given, dict):
        with located("setup"):
            file = parse_setup_file(given)
    else:
        file = read_setup_file(os.fspath(given))
    with located("setup" if isinstance(given, dict) else given):
        case = make_case(file.setup, None, {})
    return Described(
        case.setup, case.initial, file.reading, file.verdict.repeated() if file.verdict else []
    )
