"""What is known of each shot beside its samples: the prepared state and the final outcome."""

import numpy as np

from blochtrack import checks
from blochtrack.errors import InputError
from blochtrack.records.options import named


def signs(key: str, values: np.ndarray, shots: int) -> np.ndarray:
    """+1 for the larger of two values, and -1 for the other."""
    if values.size != shots:
        raise InputError(
            f"{named(key)} has the shape {values.shape}, but there are {shots} shots. Give one "
            "value for each."
        )
    if values.dtype.kind in "US" and set(np.char.lower(values.astype(str)).flat) <= {
        "true",
        "false",
    }:
        values = np.char.lower(values.astype(str)) == "true"
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{named(key)} must hold numbers, such as 0 and 1, not '{values.flat[0]}'. Convert "
            "them."
        )
    values = np.ravel(values).astype(float)
    for shot in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"{named(key)} has no value for shot number {shot}. Give it one, or remove the shot."
        )
    levels = np.unique(values)
    if len(levels) > 2 or (len(levels) == 1 and levels[0] not in (-1, 0, 1)):
        raise InputError(
            f"{named(key)} must hold two values, such as 0 and 1, not {levels[:6].tolist()}. Apply "
            "a threshold first."
        )
    return np.where(values > (levels[0] if len(levels) == 2 else 0), 1.0, -1.0)


def states(values: np.ndarray, shots: int) -> np.ndarray:
    """(shots, 3)"""
    if values.size != 3 * shots or values.dtype.kind not in "iuf":
        return np.outer(signs("prepared", values, shots), (0, 0, 1))
    vectors = values.T if values.shape == (3, shots) != (3, 3) else values.reshape(shots, 3)
    return checks.bloch_vectors(named("prepared"), vectors.astype(float), shots)
