"""A setup in any of the forms that the API's functions take."""

import os
from dataclasses import dataclass, field
from typing import Any

from blochtrack import checks
from blochtrack.api.recalibration import compose_calibrations
from blochtrack.config.setup_file import parse_setup_file, read_setup_file, setup_file_text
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
    _read: dict[str, Any] | None = None  # the options of the `read_record` that it was fitted on
    _needs_initial: bool = False  # it was fitted with an array of first states

    def _reading_of_the_file(self) -> dict[str, Any]:
        """Give the reading options that start from the raw values."""
        if self._read is None:
            return self.reading
        return compose_calibrations(self.setup.names, self._read, self.reading)

    def _file_content(self) -> str:
        reading = self._reading_of_the_file()
        return setup_file_text(
            self.setup, self.initial, reading, self.findings, self._needs_initial
        )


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
    if not (verdict := file.verdict):
        return Described(case.setup, case.initial, file.reading)
    findings = verdict.repeated()
    return Described(case.setup, case.initial, file.reading, findings, None, verdict.needs_initial)
