"""What is known of each shot beside its samples: its first state, factors and outcome."""

import numpy as np

from blochtrack.lab.records.options import named
from blochtrack.support import checks
from blochtrack.support.errors import InputError

_WORDS = ("false", "true"), ("g", "e", "f"), ("ground", "excited")  # for 0, 1 and 2


class ThreeStates(InputError):
    """The labels are 0, 1 and 2, which only a readout understands unasked."""


def finite_numbers(key: str, values: np.ndarray, shots: int) -> np.ndarray:
    """Give a finite number for each shot, (shots,). `key` is the option, for messages."""
    if values.size != shots:
        raise InputError(
            f"{named(key)} has the shape {values.shape}, but there are {shots} shots. Give one "
            "value for each."
        )
    if values.dtype.kind in "USO":
        texts = [
            x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.flat
        ]
        words = np.char.lower(values := np.array(texts))
        for known in (known for known in _WORDS if np.isin(words, known).all()):
            values = (words[:, None] == np.array(known)).argmax(axis=1)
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
    return values


def binary_signs(key: str, values: np.ndarray, shots: int) -> np.ndarray:
    """+1 for the larger of two values, and -1 for the other."""
    levels = np.unique(values := finite_numbers(key, values, shots))
    remedy = "Apply a threshold first."
    if key == "prepared":
        remedy = f"List their states as {named('prepared_states')}."
    if len(levels) > 2 or (len(levels) == 1 and levels[0] not in (-1, 0, 1)):
        kind = ThreeStates if key == "prepared" and levels.tolist() == [0, 1, 2] else InputError
        raise kind(
            f"{named(key)} must hold two values, such as 0 and 1, not {levels[:6].tolist()}. "
            f"{remedy}"
        )
    return np.where(values > (levels[0] if len(levels) == 2 else 0), 1.0, -1.0)


def _as_vectors(values: np.ndarray, shots: int) -> np.ndarray | None:
    if values.size != 3 * shots or values.dtype.kind not in "iuf":
        return None
    vectors = values.T if values.shape == (3, shots) != (3, 3) else values.reshape(shots, 3)
    return vectors.astype(float)


def _look_up_rows(
    key: str, values: np.ndarray, shots: int, rows: np.ndarray, remedy: str
) -> np.ndarray:
    """The rows that whole numbers from 0 stand for."""
    values = finite_numbers(key, values, shots)
    for shot in np.flatnonzero(~np.isin(values, range(len(rows))))[:1]:
        raise InputError(
            f"{named(key)} is {values[shot]:g} for shot number {shot}, and must be a whole number "
            f"from 0 to {len(rows) - 1}. {remedy}"
        )
    return np.asarray(rows[values.astype(int)])


def prepared_states(values: np.ndarray, shots: int, listed: list[list[float]] | None) -> np.ndarray:
    """Give the Bloch vectors (shots, 3), from vectors, two labels, or indices into `listed`."""
    if listed:
        remedy = f"Give {named('prepared_states')} a state for each number."
        return _look_up_rows("prepared", values, shots, np.array(listed), remedy)
    if (vectors := _as_vectors(values, shots)) is None:
        return np.outer(binary_signs("prepared", values, shots), (0, 0, 1))
    return checks.bloch_vectors(named("prepared"), vectors, shots)


def outcome_axes(values: np.ndarray, shots: int) -> np.ndarray:
    """Give unit vectors (shots, 3), from vectors, letters, or 0, 1 and 2 for x, y and z."""
    key = named("outcome_axis")
    if values.dtype.kind in "USO" and values.size == shots:
        words, which = np.unique(np.ravel(values).astype(str), return_inverse=True)
        return np.array([checks.unit_axis(key, word) for word in words.tolist()])[which]
    if (vectors := _as_vectors(values, shots)) is None:
        remedy = "Those stand for x, y and z. Or store letters, or three numbers for each shot."
        return _look_up_rows("outcome_axis", values, shots, np.eye(3), remedy)
    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    for shot in np.flatnonzero(~((sizes > 0) & np.isfinite(sizes)))[:1]:
        checks.unit_axis(f"{key} of shot number {shot}", vectors[shot].tolist())
    return np.asarray(vectors / sizes)
