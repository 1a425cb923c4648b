"""A variable's values as labels. Each keeps its type and its text, and two that differ stay so."""

import re
from numbers import Number

import numpy as np

from blochtrack.lab.records.contents import Variable
from blochtrack.lab.records.formats.words import MAX_WORDS, TOO_MANY
from blochtrack.support.errors import InputError

_WHOLE = re.compile(r"[-+]?(0|[1-9]\d*)", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d*|(?=\.\d))(\.\d*)?([eE][-+]?\d+)?", re.ASCII)


def _are_whole(numbers: np.ndarray) -> np.ndarray:
    return np.asarray((numbers == np.round(numbers)) & (np.abs(numbers) < np.float64(2**53)))


def _text_of(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value)


def _as_text(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Spell the values (n,). One that is missing is empty."""
    if values.dtype.kind != "f":
        return values if values.dtype.kind == "U" else np.array(list(map(_text_of, values)), str)
    bits = values.view(f"u{values.itemsize}") if variable.words else values  # a word is a NaN
    _, first, which = np.unique(bits, return_index=True, return_inverse=True)
    distinct = values[first]
    texts = distinct.astype(str).astype(object)
    missing = np.isnan(distinct)
    whole = _are_whole(distinct)
    texts[whole] = distinct[whole].astype(np.int64)
    texts[missing] = variable.words(distinct[missing]) if variable.words else ""
    if TOO_MANY in texts:
        raise InputError(
            f"'{variable.name}' has over {MAX_WORDS} different texts. Number the shots from 0."
        )
    return np.asarray(texts.astype(str)[which])


def _parse_numbers(texts: list[str], decimal_marks: str) -> np.ndarray | None:
    """Give the numbers that all texts stand for. None has a leading zero, as 007 has."""
    if any(mark in text for mark in {".", ","} - set(decimal_marks) for text in texts):
        return None
    texts = [text.replace(",", ".") for text in texts]
    if not all(_DECIMAL.fullmatch(text) and abs(float(text)) < np.inf for text in texts):
        return None
    whole = [int(text) for text in texts if _WHOLE.fullmatch(text)]
    if len(whole) < len(texts):
        return np.array(texts, float) if all(float(n) == n for n in whole) else None
    return np.array(whole, np.int64) if all(-(2**63) <= n < 2**63 for n in whole) else None


def _infer_type(texts: np.ndarray, decimal_marks: str) -> np.ndarray:
    """Turn texts into numbers if all are numbers, and no two of them are the same number."""
    distinct, which = np.unique(texts, return_inverse=True)
    numbers = _parse_numbers(distinct.tolist(), decimal_marks)
    is_lossless = numbers is not None and len(np.unique(numbers)) == len(distinct)
    return np.asarray(numbers)[which] if is_lossless else texts


def as_labels(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Give whole numbers, floats, booleans or text (n,).

    All are text if one is missing, or is too large for int64.
    """
    kind = values.dtype.kind
    if kind == "b" or not values.size:
        return values
    if kind in "iu":
        return values.astype(np.int64 if int(values.max()) < 2**63 else str)
    if kind == "f" and variable.decimal_marks and _are_whole(values).all():
        return values.astype(np.int64)
    if kind == "f" and not np.isnan(values).any():
        distinct, which = np.unique(values, return_inverse=True)
        return np.asarray(distinct.astype(str).astype(float)[which])  # a float32's 0.1 stays 0.1
    texts = _as_text(variable, values)
    if kind == "O" and all(isinstance(value, Number) for value in values):
        return _infer_type(texts, ".")
    return _infer_type(texts, variable.decimal_marks) if variable.decimal_marks else texts


def as_shot_labels(variable: Variable, values: np.ndarray) -> np.ndarray:
    """As `as_labels`. Whole floats, which are all that MATLAB has, number the shots."""
    is_whole = values.dtype.kind == "f" and _are_whole(values).all()
    labels = values.astype(np.int64) if is_whole else as_labels(variable, values)
    if labels.dtype.kind != "f":
        return labels
    if _are_whole(labels).all():
        return labels.astype(np.int64)
    return _as_text(variable, values) if variable.decimal_marks else labels


def as_quantities(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Read states, results or factors: as floats, however they are spelt, or else as text.

    A missing value is NaN among floats, and empty among text.
    """
    is_plain = values.dtype.kind == "f" and not (variable.words and np.isnan(values).any())
    if is_plain or values.dtype.kind in "iub":
        return values.astype(float)
    texts = np.char.strip(_as_text(variable, values.ravel())).reshape(values.shape)
    try:
        return np.where(texts == "", "nan", np.char.replace(texts, ",", ".")).astype(float)
    except ValueError:
        return texts
