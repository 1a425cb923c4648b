"""Calling a user's statistic and `reduce`, and checking what they return."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulator import Simulation
from blochtrack.support.errors import InputError, located
from blochtrack.support.user_code import UserFunction

MAX_VALUES = 100_000  # of a shot


class Layout(NamedTuple):
    """Which value stands in each column.

    An index is None for a single number, a whole number in an array, and else a frame's label.
    """

    names: tuple[str, ...]
    indices: tuple[Any, ...]
    index_names: tuple[str, ...]  # what each index stands for, if its frame says so

    def spans(self) -> dict[str, slice]:
        """Give each name's columns."""
        counts = Counter(self.names)
        stops = np.cumsum(list(counts.values())).tolist()
        return {
            name: slice(end - counts[name], end) for name, end in zip(counts, stops, strict=True)
        }


class Values(NamedTuple):
    """What a statistic gave for some shots. `reduce` gives the same for a single row."""

    layout: Layout
    array: np.ndarray  # [shot, value]
    forms: tuple[str, ...] = ()  # of each name: "frame", or an array's type


def _index_of(function: UserFunction, name: str, labels: Any, size: int) -> list[Any]:
    if labels is None:
        return list(range(size))
    if labels.nlevels > 1:
        raise InputError(
            f"{function} gave {labels.nlevels} levels of labels for '{name}', and a curve has one. "
            "Return each curve under a name of its own, or join the labels into one text."
        )
    labels = np.asarray(labels)
    index: list[Any] = (labels if labels.dtype.kind in "iuf" else labels.astype(str)).tolist()
    if len(set(index)) < len(index):
        raise InputError(f"{function} gave a column of '{name}' twice. Name each one differently.")
    return index


def _as_dict(function: UserFunction, returned: Any) -> dict[str, Any]:
    if not isinstance(returned, Mapping):
        return {function.label.rpartition(":")[2]: returned}
    if not returned:
        raise InputError(f"{function} gave an empty dict. Return {{'name': values}}.")
    return {str(name): value for name, value in returned.items()}


def _layout(function: UserFunction, indices: dict[str, list[Any]], axes: dict[str, Any]) -> Layout:
    names: list[str] = []
    for name, index in indices.items():
        names += [name] * len(index)
    if len(names) > MAX_VALUES:
        raise InputError(
            f"{function} gave {len(names)} values, past the limit of {MAX_VALUES}. Thin out its "
            "curves."
        )
    places = (place for index in indices.values() for place in index)
    return Layout(tuple(names), tuple(places), tuple(str(axes[name] or "") for name in names))


def call_statistic(
    function: UserFunction, run: Simulation, setup: Setup, rng: np.random.Generator
) -> Values:
    """Call it on a batch of shots, which it may overwrite, and give array[shot, value]."""
    shots = len(run.states)
    indices, axes, arrays, forms = {}, {}, [], []
    times = run.times.copy()
    for name, value in _as_dict(function, function(run=run, setup=setup, rng=rng)).items():
        array = function.real_array(value, f"'{name}'")
        if array.shape[:1] != (shots,) or array.ndim > 2 or not array.size:
            raise InputError(
                f"{function} gave the shape {array.shape} for '{name}' of {shots} shots. It must "
                f"be ({shots},) with a number for each shot, or ({shots}, n) with a curve for "
                "each. The study takes the mean, or gives all shots' values to `reduce`."
            )
        if (np.abs(array) > 1e150).any():
            raise InputError(
                f"{function} gave {array[np.abs(array) > 1e150][0]} for '{name}', which has no "
                "mean. Return NaN to leave a shot out."
            )
        labels = getattr(value, "columns", None)
        indices[name] = (
            [None] if array.ndim == 1 else _index_of(function, name, labels, array.shape[1])
        )
        is_time = labels is not None and any(np.array_equal(labels, times[n:]) for n in (0, 1))
        axes[name] = getattr(labels, "name", None) or ("t" if is_time else "")
        arrays.append(array.reshape(shots, -1))
        kind = "f" if np.ma.is_masked(value) else np.asarray(value).dtype.kind
        form = {"b": "bool", "i": "int", "u": "int"}.get(kind, "float")
        forms.append(form if labels is None else "frame")
    return Values(_layout(function, indices, axes), np.concatenate(arrays, axis=1), tuple(forms))


def as_returned(values: Values) -> dict[str, Any]:
    """Give the values in the form in which the statistic returned them."""
    returned = {}
    for (name, span), form in zip(values.layout.spans().items(), values.forms, strict=True):
        index, array = values.layout.indices[span], values.array[:, span]
        if form == "frame":
            import pandas as pd

            columns = pd.Index(index, name=values.layout.index_names[span.start] or None)
            returned[name] = pd.DataFrame(array, columns=columns, copy=True)
        else:
            returned[name] = (array[:, 0] if index[0] is None else array).astype(form)
    return returned


def call_reduce(reduce: UserFunction, values: Values) -> Values:
    """Call it on the values of all shots. An infinite result counts as NaN."""
    indices, axes, arrays = {}, {}, []
    with located("reduce"):
        for name, value in _as_dict(reduce, reduce(values=as_returned(values))).items():
            array = reduce.real_array(value, f"'{name}'")
            if array.ndim > 1 or not array.size:
                raise InputError(
                    f"{reduce} gave the shape {array.shape} for '{name}'. Return a number or a "
                    "curve, which sums up all shots."
                )
            labels = value.index if hasattr(value, "iloc") else None
            indices[name] = _index_of(reduce, name, labels, array.size) if array.ndim else [None]
            axes[name] = getattr(labels, "name", None)
            arrays.append(array.ravel())
        row = np.concatenate(arrays)
        return Values(_layout(reduce, indices, axes), np.where(np.isinf(row), np.nan, row)[None])


def check_layout(function: UserFunction, layout: Layout, other: Layout) -> None:
    if layout != other:
        raise InputError(
            f"{function} gave other names, lengths or columns for one batch of shots than for "
            "another. Fix them, as by giving a histogram its bins, and pad with NaN."
        )
