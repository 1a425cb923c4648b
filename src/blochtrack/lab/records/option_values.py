"""The checks of the reading options' values, each of which may be typed as text or as a list."""

import re
from typing import Any

import numpy as np

from blochtrack.lab.records.label_spelling import QUOTED, spell
from blochtrack.support import checks
from blochtrack.support.errors import InputError

AXIS_NAMES = "shot", "time", "detector", "iq"
NO, GAPS = "no", "gaps"  # what `time` and `shot` take beside a name
MAX_ORDER = 256  # of the whitening
MAX_ENVELOPE = 100


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.split(r",(?![^\[]*\])", value)  # not inside an index
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple) else [value]


def number_list(name: str, value: Any) -> list[float]:
    return [checks.finite(name, item) for item in _items(value)]


def word_list(name: str, value: Any) -> list[str]:
    return [checks.text(name, item) for item in _items(value)]


def axis_names(name: str, value: Any) -> list[str]:
    aliases = {"t": "time", "shots": "shot", "detectors": "detector"}
    aliases |= {axis: axis for axis in AXIS_NAMES}
    axes = [aliases.get(word.lower(), word) for word in word_list(name, value)]  # others are swept
    has_repeats = any(axes.count(axis) > 1 for axis in axes if axis != "shot")
    if has_repeats or not {"shot", "time"} & set(axes):
        raise InputError(
            f"{name} must name shot or time, and each other axis at most once, as in "
            f"shot,time,detector, not {','.join(axes)}."
        )
    return axes


def swept_names(name: str, value: Any) -> list[str]:
    """Check the names that `by` takes."""
    names = word_list(name, value)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{name} must name dimensions or columns once each, not {value!r}.")
    return names


def column_name(name: str, value: Any) -> str:
    return NO if value is False else checks.text(name, value)


def array_shape(name: str, value: Any) -> list[int]:
    items = _items(value.strip("()[]") if isinstance(value, str) else value)
    sizes = [checks.whole(name, item, -1) for item in items]
    if 0 in sizes or sizes.count(-1) > 1 or not 0 < len(sizes) <= 16:
        raise InputError(
            f"{name} must be sizes above 0 and at most one -1, as in -1,200, not {value!r}."
        )
    return sizes


def number_type(name: str, value: Any) -> str:
    try:
        if (kind := np.dtype(value.strip() if isinstance(value, str) else value)).kind in "iufc":
            return kind.name if kind.isnative else kind.str
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(
        f"{name} must be a type of number such as int16, float32 or >i2, not {value!r}."
    )


def number_lists(name: str, value: Any) -> list[list[float]]:
    """A list for each detector, or one list for all."""
    groups = value.split(";") if isinstance(value, str) else _items(value)
    is_nested = any(np.iterable(group) and not isinstance(group, str) for group in groups)
    if not is_nested and not isinstance(value, str):
        groups = [groups]
    return [[] if isinstance(g, str) and not g.strip() else number_list(name, g) for g in groups]


def whitenings(name: str, value: Any) -> list[list[float]]:
    lists = number_lists(name, value)
    for coefficients in lists:
        if (
            len(coefficients) > MAX_ORDER
            or np.abs(np.roots([-1, *coefficients])).max(initial=0) >= 1
        ):
            raise InputError(
                f"{name} {coefficients[:8]} must be up to {MAX_ORDER} coefficients of a stable "
                "filter, whose sum is below 1. `blochtrack fit` finds them."
            )
    return lists


def envelopes(name: str, value: Any) -> list[list[float]]:
    lists = number_lists(name, value)
    for size in (size for envelope in lists for size in envelope if abs(size) > MAX_ENVELOPE):
        raise InputError(
            f"{name} holds {size:g}, but it is the signal over its settled size, and at most "
            f"{MAX_ENVELOPE}. Divide it by that size, or let a fit find it."
        )
    return lists


def _is_letter(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[-+]?[xyzXYZ]\s*", value))


def direction(name: str, value: Any) -> list[float] | str:
    """An axis, or else the name of what holds each shot's."""
    items = _items(value)
    if len(items) == 1 and isinstance(value, str) and not _is_letter(value):
        return checks.text(name, value)
    return list(checks.unit_axis(name, items[0] if len(items) == 1 else items))


def bloch_vectors(name: str, value: Any) -> list[list[float]]:
    """Bloch vectors, each as three numbers or as an axis's letter."""
    states = value.split(";") if isinstance(value, str) else _items(value)
    if all(map(_is_letter, letters := _items(value))):
        states = letters
    return [
        list(checks.unit_axis(name, s) if _is_letter(s) else checks.bloch_vector(name, _items(s)))
        for s in states
    ]


def outcome_probabilities(name: str, value: Any) -> list[float]:
    probabilities = [checks.fraction(name, item) for item in _items(value)]
    if len(probabilities) not in (1, 2) or sum(probabilities) >= len(probabilities) / 2:
        raise InputError(
            f"{name} must be one probability below 0.5, or those for a true +1 and a true -1 with "
            f"a sum below 1, not {value!r}."
        )
    return probabilities


def small_probability(name: str, value: Any) -> float:
    if (probability := checks.fraction(name, value)) >= 0.5:
        raise InputError(
            f"{name} must be a probability below 0.5, not {value!r}. Write 2 % as 0.02."
        )
    return probability


def named_pairs(wanted: str, name: str, value: Any) -> list[str]:
    items = [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else _items(value)
    pairs = [[part.strip() for part in checks.text(name, item).partition("=")] for item in items]
    if not all(map(all, pairs)) or len({pair[0] for pair in pairs}) < len(pairs):
        raise InputError(f"{name} must pair each {wanted}, not {str(value)[:60]!r}.")
    return ["".join(pair) for pair in pairs]


def selections(name: str, value: Any) -> list[str]:
    """Check pairs of a name and a label. The labels stay as typed, but for spaces around them."""
    if isinstance(value, dict):
        value = [f"{key}={spell(label)}" for key, label in value.items()]
    elif isinstance(value, str):  # a comma parts two pairs only before a name, and outside quotes
        value = re.findall(rf'(?:{QUOTED}|[^,]|,(?![^,="]*=))+', value) or [value]
    pairs = named_pairs("name once with a label, as in qubit=q2", name, value)
    return [
        f"{pair.partition('=')[0]}={item.partition('=')[2].strip()}"
        for pair, item in zip(pairs, _items(value), strict=True)
    ]
