"""What a user's function returns for a batch of shots, and its running means."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blochtrack.errors import InputError
from blochtrack.studies.sampling.moments import Moments, pool
from blochtrack.user_code import UserFunction

MAX_VALUES = 100_000  # of a shot


class Layout(NamedTuple):
    """Which value stands in each column. The index of a single number is None."""

    names: tuple[str, ...]
    indices: tuple[Any, ...]


def _index_of(value: Any, size: int) -> list[Any]:
    columns = np.asarray(getattr(value, "columns", np.arange(size)))
    return columns.astype(float if columns.dtype.kind in "iuf" else str).tolist()


def _columns(function: UserFunction, name: str, value: Any, shots: int) -> tuple[np.ndarray, list]:
    array = function.real_array(value, f"'{name}'")
    if array.shape[:1] != (shots,) or array.ndim > 2 or not array.size:
        raise InputError(
            f"{function} gave the shape {array.shape} for '{name}' of {shots} shots. It must be "
            f"({shots},) with a number for each shot, or ({shots}, n) with a curve for each. The "
            "study takes the mean."
        )
    if (np.abs(array) > 1e150).any():
        raise InputError(
            f"{function} gave {array[np.abs(array) > 1e150][0]} for '{name}', which has no mean. "
            "Return NaN to leave a shot out."
        )
    index = [None] if array.ndim == 1 else _index_of(value, array.shape[1])
    if len(set(index)) < len(index):
        raise InputError(f"{function} gave a column of '{name}' twice. Name each one differently.")
    return array.reshape(shots, -1), index


def values_of(function: UserFunction, returned: Any, shots: int) -> tuple[Layout, np.ndarray]:
    """Check a function's result, and give it as [shot, value]."""
    if not isinstance(returned, Mapping):
        returned = {function.label.rpartition(":")[2]: returned}
    if not returned:
        raise InputError(f"{function} gave an empty dict. Return {{'name': values}}.")
    names, indices, arrays = [], [], []
    for name, value in returned.items():
        array, index = _columns(function, str(name), value, shots)
        names += [str(name)] * len(index)
        indices += index
        arrays.append(array)
    if len(names) > MAX_VALUES:
        raise InputError(
            f"{function} gave {len(names)} values for each shot, past the limit of {MAX_VALUES}. "
            "Thin out its curves."
        )
    return Layout(tuple(names), tuple(indices)), np.concatenate(arrays, axis=1)


def moments_of(values: np.ndarray) -> Moments:
    """Average values[shot, value] over the shots that are not NaN. None gives the mean 0."""
    is_kept = ~np.isnan(values)
    counts = is_kept.sum(axis=0)
    # Measured from one of its values, a constant has no scatter at all.
    origin = np.nan_to_num(values[is_kept.argmax(axis=0), np.arange(values.shape[1])])
    shifted = np.where(is_kept, values - origin, 0)
    mean = shifted.sum(axis=0) / np.maximum(counts, 1)
    deviations = np.where(is_kept, shifted - mean, 0)
    return Moments(counts, origin + mean, np.einsum("sv,sv->v", deviations, deviations))


class Average:
    """The means of one function over the batches so far."""

    def __init__(self, function: UserFunction) -> None:
        self.function, self.simulated = function, 0
        self.layout, self.moments = Layout((), ()), moments_of(np.empty((1, 0)))

    def add(self, returned: Any, shots: int) -> None:
        layout, values = values_of(self.function, returned, shots)
        if self.simulated and layout != self.layout:
            raise InputError(
                f"{self.function} gave other names, lengths or columns for one batch of shots than "
                "for another. Fix them, as by giving a histogram its bins, and pad with NaN."
            )
        new = moments_of(values)
        self.layout, self.moments = layout, pool([self.moments, new]) if self.simulated else new
        self.simulated += shots

    @property
    def variances(self) -> np.ndarray:
        """Of each mean, times the number of simulated shots. It is 0 where it is not known."""
        counts, _, squares = self.moments
        return np.asarray(squares / np.maximum(counts * (counts - 1.0), 1) * self.simulated)
