"""Fitting a stored record, and the setup file that comes of it."""

import textwrap
from collections.abc import Sequence
from typing import Any

import yaml

from blochtrack.checks import AXES, Vector
from blochtrack.errors import InputError, located
from blochtrack.inference.fit import Fit, fit_record, plain_trial
from blochtrack.model import Setup, setup_to_dict
from blochtrack.records.calibration import Record
from blochtrack.records.options import Reading, named


def fit_stored(
    record: Record, setup: Setup, initial: Vector, free: Sequence[str], threads: int
) -> Fit:
    """What is not free keeps the value in the record's options."""
    guess = plain_trial(setup, initial)
    for k, (name, paired) in enumerate(zip(setup.names, record.paired, strict=True)):
        if paired and record.angles is None and f"iq_angle.{name}" not in free:
            raise InputError(
                f"{record.name}: the values are I and Q. Give {named('iq_angle')}, or free it."
            )
        angle = record.angles[k] if paired and record.angles else 0.0
        own = {
            "offset": float(record.offset[k]),
            "gain": float(record.gain[k]),
            "whitening": tuple(record.whitening[k]),
        }
        guess = guess.with_chain(k, angle=angle, **own)
    try:
        return fit_record(record, guess, free, threads)
    except InputError as error:
        with located("" if str(error).startswith(record.name) else record.name):
            raise


def setup_file(fitted: Fit, given: Reading, source: str) -> str:
    """A setup file with a complete `reading`, under comments that hold the errors and warnings."""
    fields: dict[str, Any] = setup_to_dict(fitted.setup) | {"initial": fitted.initial}
    letters: dict[Any, str] = {axis: letter for letter, axis in AXES.items()}
    fields["detectors"] = [
        d | {"axis": letters.get(d["axis"], d["axis"])} for d in fields["detectors"]
    ]
    content = {key: value for key, value in fields.items() if value}
    content["reading"] = given.given() | fitted.reading
    notes = [f"Fitted to {source!r}.", *repr(fitted).splitlines()]
    notes += [line for text in fitted.notes + fitted.warnings for line in textwrap.wrap(text, 98)]
    text = yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
    return "".join(f"# {line}\n" for line in notes) + text
