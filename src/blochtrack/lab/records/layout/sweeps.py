"""Axes whose names or labels say that they are a sweep, and neither shots nor time."""

import re
from typing import NamedTuple

import numpy as np

from blochtrack.lab.records.contents import Contents, Variable, base_name
from blochtrack.lab.records.layout import unused
from blochtrack.lab.records.layout.labelled import iq_order, words_in
from blochtrack.support.errors import InputError

SHOTS = re.compile(r"(n_?|num_?)?(shot|rep|run|trace|trial|acq|av(era)?g|iter).*|n", re.IGNORECASE)
_COUNTERS = re.compile(r"(.*_)?(i|id|idx|index|number|dim_?\d*|samples?)", re.IGNORECASE)
_SWEPT = re.compile(
    r"qubit|qudit|(?<![rst])amp|power|freq|detun|flux|bias|gain|atten", re.IGNORECASE
)
_MOST_LABELS = 1000


class SweptAxis(NamedTuple):
    """An axis that looks swept."""

    name: str  # of its dimension, or of its labels
    is_sure: bool  # it has text for labels, or is named as sweeps are


def _is_labels(variable: Variable) -> bool:
    """Tell whether it is text or numbers in order, which differ from each other."""
    if variable.dtype.kind not in "iufUSO" or unused.TIME_LIKE.search(variable.name):
        return False
    try:
        values = np.ravel(variable.read_all())
    except InputError:  # a pickle
        return False
    if variable.dtype.kind in "USO":
        return len(set(values.tolist())) == len(values)
    steps = np.diff(values.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _is_iq(variable: Variable) -> bool:
    """Tell whether it labels an axis as I and Q."""
    is_text = variable.dtype.kind in "USO" and _is_labels(variable)
    return is_text and bool(iq_order(words_in(variable.read_all())))


def _bits(column: Variable) -> np.ndarray:
    """Give values that differ where the column's do. Words are NaN with different bits."""
    values = np.ravel(column.read_all())
    return values.view(np.uint64) if values.dtype == float else values


def titles(variable: Variable) -> list[str]:
    """Give a variable's name, and the one in its attributes, which quantify gives to x0 or y1."""
    given = variable.attrs.get("name")
    return [variable.name, given] if isinstance(given, str) and given else [variable.name]


def is_swept_column(column: Variable) -> bool:
    """Tell whether a column is named as sweeps are, and has a few values that all recur."""
    if not any(map(_SWEPT.search, titles(column))):
        return False
    counts = np.unique(_bits(column), return_counts=True)[1]
    return bool(1 < len(counts) <= _MOST_LABELS and counts.min() >= 10)


def swept_columns(contents: Contents, shots: int) -> list[str]:
    """Name the columns that look swept. Outside a table, those have a value for each shot."""
    columns = (v for v in contents.variables if contents.is_table or v.shape == (shots,))
    return [v.name for v in columns if v.dtype.kind in "iufUS" and is_swept_column(v)]


def counts_points(contents: Contents, prepared: str | None) -> bool:
    """Tell whether a table has one row for each shot of each state at each setting."""
    names = "shot", base_name(prepared or "")
    columns = (v for v in contents.variables if len(v.shape) == 1)
    factors = (v for v in columns if base_name(v.name) in names or is_swept_column(v))
    keys = [np.unique(_bits(v), return_inverse=True)[1] for v in factors]
    return bool(keys) and np.unique(keys, axis=1).shape[1] == len(keys[0])


def find_sweep(contents: Contents, array: Variable, axis: int, used: set[str]) -> SweptAxis | None:
    """Tell whether an axis of the array looks swept. The `used` names have another role."""
    size = array.shape[axis]
    dim = array.dims[axis] if array.dims else ""
    if not 1 < size <= _MOST_LABELS or dim in used:
        return None
    if _SWEPT.search(dim):
        return SweptAxis(dim, True)
    vectors = (v for v in contents.variables if v.is_vector)
    along = [v for v in vectors if (v.dims == (dim,) if dim else v.size == size)]
    if SHOTS.fullmatch(dim) or any(v.name in used for v in along):
        return None
    for v in (v for v in along if not _is_iq(v)):
        is_counter = SHOTS.fullmatch(base_name(v.name)) or _COUNTERS.fullmatch(base_name(v.name))
        if not is_counter and _is_labels(v):
            return SweptAxis(v.name, v.dtype.kind in "USO" or bool(_SWEPT.search(v.name)))
    return None
