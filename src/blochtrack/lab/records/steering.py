"""What a controller did while a record was taken: its drive, and how it turned the detectors."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from blochtrack.lab.records.options import named
from blochtrack.support.checks import LARGEST_VALUE
from blochtrack.support.errors import InputError

_TOLERANCE = 1e-6  # of a unit axis


def are_vectors(given: Any) -> bool:
    """Tell the detectors' axes from the reading option `axes`, which names an array's axes."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given).lower().endswith(".npy")
    depth = 0
    while isinstance(given, list | tuple) and given:
        given = given[0]
        depth += 1
    return depth + np.ndim(given) > 1


def _load(name: str, given: Any) -> np.ndarray:
    """Take an array, or map a .npy file into memory."""
    is_file = isinstance(given, str | os.PathLike)
    try:
        values = np.load(Path(given).expanduser(), "r") if is_file else np.asarray(given)
    except (OSError, ValueError, EOFError) as error:
        reason = getattr(error, "strerror", None) or "it is no array of one shape"
        source = f" {given}" if is_file else ""
        raise InputError(
            f"{named(name)}{source} cannot be read: {reason}. Give an array, or a .npy file."
        ) from None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise InputError(f"{named(name)} must hold real numbers. Give an array, or a .npy file.")
    return values


def _for_each_shot(name: str, given: Any, shape: dict[str, int]) -> np.ndarray | None:
    if given is None:
        return None
    values = _load(name, given)
    wanted = tuple(shape.values())
    if values.shape not in (wanted, wanted[1:]):
        raise InputError(
            f"{named(name)} has the shape {values.shape}, and this record needs "
            f"({', '.join(shape)}) = {wanted}. Give a value for each sample as it is stored, and "
            "leave the first axis out if all shots are alike."
        )
    return np.broadcast_to(values, wanted)


class Steering(NamedTuple):
    """The arrays have the source's samples, and `rows` says which of their shots each shot is."""

    drive: np.ndarray | None
    axes: np.ndarray | None
    rows: np.ndarray
    emits: Sequence[bool]  # whether each detector is one of fluorescence

    @classmethod
    def of(cls, drive: Any, axes: Any, lengths: np.ndarray, emits: Sequence[bool]) -> Self:
        """Check the shapes against a source whose shots have these lengths."""
        grid = {"shots": len(lengths), "samples": int(lengths.max(initial=0))}
        return cls(
            _for_each_shot("drive", drive, grid | {"xyz": 3}),
            _for_each_shot("axes", axes, grid | {"detectors": len(emits), "xyz": 3}),
            np.arange(len(lengths)),
            emits,
        )

    def read(
        self, shots: Any, origin: np.ndarray, lengths: np.ndarray, samples: int, rebin: int
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Give the mean drive and the unit axes of bins from the sample origin[shot] on."""
        rows = self.rows[shots]
        numbers = np.arange(samples * rebin)
        has_ended = numbers >= lengths[:, None] * rebin

        def binned(name: str, given: np.ndarray, otherwise: Any) -> np.ndarray:
            if len(np.unique(origin)) == 1 and origin[0] + len(numbers) <= given.shape[1]:
                values = given[rows, origin[0] : origin[0] + len(numbers)]
            else:
                places = (origin[:, None] + numbers).clip(0, given.shape[1] - 1)
                values = given[rows[:, None], places]
            values = np.asarray(values, float)
            values[has_ended] = otherwise
            if rebin > 1:
                values = values.reshape(len(rows), samples, rebin, *values.shape[2:]).mean(axis=2)
            for is_wrong, fault in self._faults(name, values):
                if is_wrong.any():
                    shot, sample, *detector = np.argwhere(is_wrong)[0].tolist()
                    place = [int(rows[shot]), int(origin[shot]) + sample * rebin, *detector]
                    value = values[shot, sample, *detector].tolist()
                    raise InputError(f"{named(name)}{place} is {value}, {fault}")
            return values

        drive = None if self.drive is None else binned("drive", self.drive, 0)
        if self.axes is None:
            return drive, None
        axes = binned("axes", self.axes, (1, 0, 0))
        return drive, axes / np.linalg.norm(axes, axis=-1, keepdims=True)

    def _faults(self, name: str, values: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        squares = np.einsum("...x,...x->...", values, values)
        yield ~(squares < LARGEST_VALUE**2), "which is not finite. Mend it."
        if name == "axes":
            yield squares < _TOLERANCE**2, "which has no direction. Give a unit vector."
            is_tilted = (values[..., 2] ** 2 > _TOLERANCE**2 * squares) & np.array(self.emits)
            yield is_tilted, "but fluorescence is measured across z. Give it a z of 0."
