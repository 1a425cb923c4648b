"""Clocks that a float cannot hold: dates, and ticks since 1970."""

import re
from dataclasses import replace

import numpy as np

from blochtrack.records.arrays import Array, converted
from blochtrack.records.contents import Variable, is_long
from blochtrack.records.formats.packing import attribute

_STAMP = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d.*")


def _first(variable: Variable) -> np.ndarray:
    return np.ravel(variable.array[(slice(1),) * len(variable.shape)])


def _texts(variable: Variable, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "SO":
        return np.array([attribute(value) for value in values.tolist()], str)
    return (variable.words(values) if variable.words else values).astype(str)


def _seconds(variable: Variable, day: str) -> Array:
    """NaN where the text is no time."""
    import pandas as pd

    def parsed(values: np.ndarray) -> pd.DatetimeIndex:
        texts = np.char.add(day, _texts(variable, values.ravel()))
        return pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")

    origin, second = parsed(_first(variable))[0], pd.Timedelta(seconds=1)
    return converted(
        variable.array, float, lambda a: np.asarray((parsed(a) - origin) / second).reshape(a.shape)
    )


def from_first(variable: Variable) -> Variable:
    """Such a clock counted from its first value, dates in seconds. Anything else stays as it is."""
    if not variable.size or not variable.shape:
        return variable
    if variable.is_text or variable.dtype.kind in "USO":
        if stamp := _STAMP.fullmatch(_texts(variable, _first(variable))[0]):
            return Variable.of(
                variable.name,
                _seconds(variable, "" if stamp[1] else "1970-01-01T"),
                dims=variable.dims,
            )
    elif variable.dtype.kind in "Mm":
        zero = _first(variable)[0] if variable.dtype.kind == "M" else np.timedelta64(0, "s")
        seconds = converted(variable.array, float, lambda a: (a - zero) / np.timedelta64(1, "s"))
        return Variable.of(variable.name, seconds, dims=variable.dims)
    elif variable.array.dtype.kind in "iu" and is_long(first := int(_first(variable)[0])):
        ticks = converted(variable.array, np.int64, lambda a: a.astype(np.int64) - first)
        return replace(variable, load=lambda: ticks, origin=first)
    return variable


def kept_origin(time: Variable, width: float | None, notes: list[str]) -> float:
    """The file's clock is kept wherever floats can tell its samples apart."""
    if not width or width > np.spacing(float(abs(time.origin))):
        return float(time.origin)
    notes.append(f"Times count from the first '{time.name}', {time.origin}, which is too long.")
    return 0.0
