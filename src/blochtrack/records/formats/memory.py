"""An array, or named arrays such as a DataFrame, that a caller already has."""

from typing import Any

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.contents import Contents, with_fields


def _array(given: Any) -> np.ndarray:
    try:
        return np.asarray(np.ma.filled(given * 1.0, np.nan) if np.ma.is_masked(given) else given)
    except ValueError:
        raise InputError(
            "the shots differ in length. Pad them with NaN, and give lengths as nan."
        ) from None


def contents(given: Any) -> Contents:
    arrays = given if hasattr(given, "keys") else {"array": given}
    variables = [v for name in arrays for v in with_fields(str(name), _array(arrays[name]))]
    return Contents("arrays in memory", variables, is_table=hasattr(given, "columns"))
