"""An array, or named arrays such as a DataFrame, that a caller already has."""

import datetime
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from blochtrack.lab.records.contents import Contents, Variable, split_fields
from blochtrack.support.errors import InputError


def as_array(given: Any) -> np.ndarray:
    if getattr(getattr(given, "dtype", None), "tz", None):  # pandas would give objects
        given = given.array.tz_convert(None)
    try:
        array = np.asarray(np.ma.filled(given * 1.0, np.nan) if np.ma.is_masked(given) else given)
    except ValueError:
        raise InputError("the shots differ in length. Pad them with NaN.") from None
    if array.dtype.kind in "mM" and array.size:
        durations = array - array.flat[0] if array.dtype.kind == "M" else array
        return np.asarray(durations / np.timedelta64(1, "s"))
    if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], str | datetime.time):
        return array.astype(str)
    return array


def _as_stored(given: Any) -> np.ndarray:
    """Keep dates, and whole numbers among which some are missing. Those become None."""
    if getattr(given, "hasnans", False) and given.dtype.kind != "f":
        return np.asarray(given.to_numpy(object, na_value=None))
    return as_array(given) if np.ma.is_masked(given) else np.asarray(given)


def is_labelled(given: Any) -> bool:
    """Whether it is xarray's."""
    return hasattr(given, "dims") and hasattr(given, "coords")


def _of_xarray(given: Any) -> Contents:
    data = given.data_vars if hasattr(given, "data_vars") else {given.name or "array": given}
    variables = [
        Variable.of(
            str(name),
            as_array(v.values),
            dims=tuple(map(str, v.dims)),
            attrs=dict(v.attrs),
            read_stored=partial(_as_stored, v.values),
        )
        for name, v in {**given.coords, **data}.items()
    ]
    return Contents("xarray in memory", variables, dict(given.attrs))


def is_bare(given: Any) -> bool:
    """Whether it is one array without names."""
    has_fields = getattr(getattr(given, "dtype", None), "names", None)
    return not (
        has_fields or is_labelled(given) or hasattr(given, "columns") or isinstance(given, Mapping)
    )


def contents(given: Any) -> Contents:
    """A DataFrame's index counts as columns, unless it only numbers the rows."""
    if is_labelled(given):
        return _of_xarray(given)
    given = given.to_pandas() if hasattr(given, "column_names") else given  # Arrow's table
    is_table = hasattr(given, "columns")
    if is_table and any(getattr(getattr(given, "index", None), "names", ())):
        given = given.reset_index()
    arrays = given if is_table or isinstance(given, Mapping) else {"array": given}
    variables = [
        variable
        for name in arrays
        for variable in split_fields(
            str(name), as_array(arrays[name]), read_stored=partial(_as_stored, arrays[name])
        )
    ]
    return Contents("arrays in memory", variables, is_table=is_table)
