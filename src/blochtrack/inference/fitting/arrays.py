"""A caller's array as a record before calibration."""

import copy
from typing import Any

import numpy as np

from blochtrack import checks
from blochtrack.errors import InputError
from blochtrack.model import Setup


def _shaped(given: Any, setup: Setup) -> np.ndarray:
    try:
        values = np.asarray(np.ma.filled(given * 1.0, np.nan) if np.ma.is_masked(given) else given)
    except ValueError:
        raise InputError("the shots of record differ in length. Pad them with NaN.") from None
    if values.dtype.kind not in "iufc":
        raise InputError(
            f"record must be an array of numbers, not {type(given).__name__} of {values.dtype}. "
            "`read_record` reads a file."
        )
    shape, count = values.shape, len(setup.detectors)
    one = count == 1 or (count == 2 and values.dtype.kind == "c")  # may it have a single channel?
    if one and (values.ndim == 1 or (values.ndim == 2 and shape[1] > count)):
        values = values[..., None]
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or not values.size or values.shape[2] not in (count, 1 if one else count):
        raise InputError(
            f"record must have the shape (shots, samples, {count}) for the detectors "
            f"{setup.names}, not {shape}. Reorder or add axes."
        )
    return values


class ArrayRecord:
    """NaN at a shot's end is padding."""

    outcomes: np.ndarray | None = None
    outcome_axis = np.array([0.0, 0.0, 1.0])

    def __init__(self, given: Any, setup: Setup, dt: float, initial: Any) -> None:
        self.values, self.dt, self.rebin = _shaped(given, setup), dt, 1
        shots, samples, channels = self.values.shape
        self.channel_of = [k % channels for k in range(len(setup.detectors))]
        self.paired = [self.values.dtype.kind == "c"] * len(setup.detectors)
        self.prepared = (
            checks.bloch_vectors("initial", np.asarray(initial), shots)
            if np.ndim(initial) == 2
            else None
        )
        self.lengths = np.full(shots, samples)
        for shot in np.flatnonzero(np.isnan(self.values[:, -1]).all(axis=1)):
            self.lengths[shot] = np.flatnonzero(
                np.append(True, ~np.isnan(self.values[shot]).all(axis=1))
            )[-1]
        if not self.lengths.any():
            raise InputError("record is NaN throughout. Give samples.")

    def rebinned(self, factor: int) -> "ArrayRecord":
        twin = copy.copy(self)
        twin.dt, twin.rebin, twin.lengths = (
            self.dt * factor,
            self.rebin * factor,
            self.lengths // factor,
        )
        return twin

    def raw(
        self, shots: range, first: int, count: int, history: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        known, some, rebin = min(first, history), slice(shots.start, shots.stop), self.rebin
        stored = self.values[some, (first - known) * rebin : (first + count) * rebin]
        out = np.zeros(
            (len(shots), (history + count) * rebin, stored.shape[2]),
            complex if self.paired[0] else float,
        )
        own = out[:, (history - known) * rebin :][:, : stored.shape[1]]
        own[:] = stored
        if self.lengths[some].min() < first + count:
            own[np.arange(own.shape[1]) >= (self.lengths[some, None] - first + known) * rebin] = 0
        if place := checks.first_unusable(np.abs(own) if self.paired[0] else own):
            index = [shots[place[0]], (first - known) * rebin + place[1], place[2]]
            raise InputError(
                f"record{index} is {own[place]}, which is no signal. Cut the shot before it."
            )
        if rebin > 1:
            out = out.reshape(len(shots), history + count, rebin, -1).mean(axis=2)
        return (
            out if out.shape[2] == len(self.channel_of) else out[:, :, self.channel_of]
        ), np.full(len(shots), known)
