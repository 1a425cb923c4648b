"""How a label is typed in `select`, and which label of a file a typed one means."""

import json
import re
import unicodedata
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

QUOTED = r'"(?:\\.|[^"\\])*"'
_TOLERANCE = 1e-6  # relative, of a float that was typed with fewer digits
_BOOLEANS = {"false": "0", "true": "1"}


def spell(label: Any) -> str:
    """Write a label as it is typed: in double quotes, if it would not be read back without."""
    text = str(label)
    is_plain = text and text == text.strip() and text.isprintable() and not set(text) & set(',"')
    return text if is_plain else json.dumps(text, ensure_ascii=False)


def spell_exactly(label: Any) -> str:
    """Write a label so that it means no other, as 01 may mean 1 in a file that lacks 01."""
    is_word = isinstance(label, str) and label.isascii() and label.isidentifier()
    needs_quotes = isinstance(label, str) and not is_word
    return json.dumps(label, ensure_ascii=False) if needs_quotes else str(label)


def _parse_number(text: str) -> Decimal | None:
    with suppress(InvalidOperation):
        if not (number := Decimal(text.replace(",", "."))).is_nan() and "_" not in text:
            return number
    return None


def _loose_key(text: str) -> Any:
    """Reduce a text to what a keyboard and a shell keep of it, or to its number."""
    text = unicodedata.normalize("NFC", text).replace('"', "").strip()
    return text if (number := _parse_number(text)) is None else number


def _find_text(labels: np.ndarray, typed: str) -> Any:
    if (labels == typed).any():
        return typed
    key = _loose_key(typed)
    similar = [label for label in np.unique(labels).tolist() if _loose_key(label) == key]
    return similar[0] if len(similar) == 1 else None


def _find_number(labels: np.ndarray, typed: str) -> Any:
    """A whole number has to be equal. Of floats the nearest counts, if it is near."""
    number = _parse_number(_BOOLEANS.get(typed.lower(), typed))
    if number is None:
        return None
    if labels.dtype.kind != "f":
        is_within = int(labels.min()) <= number <= int(labels.max())
        return int(number) if is_within and number == int(number) else None
    if not np.isfinite(value := float(number)):
        return value
    nearest = labels[np.argmin(np.abs(labels - value))]
    return nearest if abs(nearest - value) <= _TOLERANCE * abs(value) else None


def match_label(labels: np.ndarray, typed: str) -> np.ndarray:
    """Mark the places (n,) that have the one label that `typed` means. There may be none."""
    if not labels.size:
        return np.zeros(0, bool)
    if re.fullmatch(QUOTED, typed):
        texts = labels.astype(str, copy=False)
        with suppress(ValueError):  # a backslash that escapes nothing
            if (is_match := texts == json.loads(typed, strict=False)).any():
                return np.asarray(is_match)
        return np.asarray(texts == typed)  # the quotes are a part of the label
    label = (_find_text if labels.dtype.kind == "U" else _find_number)(labels, typed)
    return np.zeros(len(labels), bool) if label is None else np.asarray(labels == label)
