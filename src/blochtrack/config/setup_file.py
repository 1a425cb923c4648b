"""A setup file: the keys of a config's `setup`, and under `reading` how to read its records."""

from pathlib import Path
from typing import Any, NamedTuple

from blochtrack.checks import is_null
from blochtrack.config.fields import validate
from blochtrack.config.loader import parse_yaml, read_yaml
from blochtrack.config.reading import ReadingConfig
from blochtrack.config.setups import SetupConfig
from blochtrack.errors import located


class SetupFile(NamedTuple):
    setup: SetupConfig
    reading: dict[str, Any]  # the options that it gives


def parse_setup_file(given: Any) -> SetupFile:
    reading = None
    for _ in range(2):  # the whole may stand under `setup`, as in a study
        if isinstance(given, dict) and "reading" in given:
            reading, given = given["reading"], {k: v for k, v in given.items() if k != "reading"}
        given = given["setup"] if isinstance(given, dict) and list(given) == ["setup"] else given
    with located("reading"):
        options = {} if is_null(reading) else validate(ReadingConfig, reading).options().given()
    return SetupFile(validate(SetupConfig, given), options)


def read_setup_file(path: Path | str) -> SetupFile:
    """Text that starts with a brace is the file's content."""
    if str(path).lstrip().startswith("{"):
        with located("setup"):
            return parse_setup_file(parse_yaml(str(path)))
    given = read_yaml(Path(path).expanduser())
    with located(path):
        return parse_setup_file(given)
