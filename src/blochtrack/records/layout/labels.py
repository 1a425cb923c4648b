"""Values that name something, such as a shot or an outcome."""

from contextlib import suppress

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.contents import Variable
from blochtrack.records.formats.words import MAX_WORDS, TOO_MANY


def _are_whole(numbers: np.ndarray) -> np.ndarray:
    return np.asarray((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))


def _texts(variable: Variable, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return np.array(
            [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values]
        )
    texts, missing, whole = values.astype(str).astype(object), np.isnan(values), _are_whole(values)
    texts[whole] = values[whole].astype(np.int64)
    texts[missing] = variable.words(values[missing]) if variable.words else ""
    if TOO_MANY in texts:
        raise InputError(
            f"'{variable.name}' has over {MAX_WORDS} different texts. Number the shots from 0."
        )
    return texts.astype(str)


def as_labels(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Whole numbers if all of them are, such as '3' and 3.0. Otherwise text, empty for none."""
    if values.dtype.kind in "iub" or (values.dtype.kind == "f" and _are_whole(values).all()):
        return values.astype(np.int64)
    texts = _texts(variable, values)
    with suppress(ValueError):
        if _are_whole(numbers := np.char.replace(texts, ",", ".").astype(float)).all():
            return numbers.astype(np.int64)
    return texts
