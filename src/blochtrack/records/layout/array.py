"""A caller's array (shots, samples, detectors), which is read without a copy."""

from collections.abc import Sequence

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.layout.source import Source, to_skip


def _with_three_axes(values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """One shot needs no axis of shots, and one channel no axis of detectors."""
    shape, count = values.shape, len(names)
    one_channel = count == 1 or (count == 2 and values.dtype.kind == "c")
    if one_channel and (values.ndim == 1 or (values.ndim == 2 and shape[1] > count)):
        values = values[..., None]
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] not in (count, 1 if one_channel else count):
        raise InputError(
            f"record must have the shape (shots, samples, {count}) or (samples, {count}) for the "
            f"detectors {list(names)}, not {shape}. Reorder its axes, or state them with axes."
        )
    return values


class ArraySource(Source):
    """NaN at a shot's end is padding."""

    def __init__(self, values: np.ndarray, names: Sequence[str], dt: float | None) -> None:
        if values.dtype.kind not in "iufc":
            raise InputError(f"record must hold numbers, not {values.dtype}. Convert it.")
        self.values, self.dt = _with_three_axes(values, names), dt
        shots, samples, count = self.values.shape
        self.channels, self.paired = list(names[:count]), [values.dtype.kind == "c"] * count
        self.labels, self.starts = np.arange(shots), np.zeros(shots)
        self.notes, self.roles, self.extras = [], {}, {}
        self.lengths = np.full(shots, samples)
        if self.values.size:
            short = np.flatnonzero(np.isnan(self.values[:, -1, 0]))
            padding = np.isnan(self.values[short, ::-1]).all(axis=2)
            self.lengths[short] -= np.logical_and.accumulate(padding, axis=1).sum(axis=1)
            if not self.lengths.any():
                raise InputError("record is NaN throughout. Give samples.")

    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        values, start = self.values[shots.start : shots.stop], int(first.max(initial=0))
        if (first == start).all() and start + count <= values.shape[1]:
            return np.asarray(values[:, start : start + count], self.dtype)
        samples = np.clip(first[:, None] + np.arange(count), 0, values.shape[1] - 1)
        return np.asarray(values[np.arange(len(values))[:, None], samples], self.dtype)

    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        return f"record{[shot, sample, channel]}", ""

    def fault(self, shot: int, sample: int, channel: int, value: complex) -> str:
        place, _ = self.place(shot, sample, channel)
        return f"{place} is {value}, which is no signal. Cut the shot before it. {to_skip()}"
