"""Conversions that turn a user's argument into a plain value, or say why they cannot."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from blochtrack.support.errors import InputError, suggest

Vector = tuple[float, float, float]
Check = Callable[[str, Any], Any]  # takes a name and a value
AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
LARGEST_VALUE = 1e30  # instruments write 9.9e37 for an overload


def finite(name: str, value: Any) -> float:
    """A finite float. Text is accepted, because configs and flags deliver it."""
    try:
        if isinstance(value, bool):
            raise TypeError
        typed = value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value
        number = float(int(typed, 0) if str(typed).startswith(("0x", "0o")) else typed)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number such as 0.5 or 1e-3, not {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number + 0.0  # -0.0 and 0.0 are one value


def angle(name: str, value: Any) -> float:
    """Convert an angle in radians, which may be typed as a multiple of pi.

    >>> angle("theta", "-3*pi/4") == -0.75 * math.pi
    True
    """
    pattern = r"(-?)(?:(\d+\.?\d*)\*?)?(?:pi|π)(?:/([1-9]\d*))?"
    if match := re.fullmatch(pattern, str(value).replace(" ", "").lower()):
        sign, factor, divisor = match.groups()
        return float(sign + (factor or "1")) * math.pi / float(divisor or 1)
    try:
        return finite(name, value)
    except InputError:
        raise InputError(
            f"{name} must be an angle in radians, such as 0.5 or pi/4, not {value!r}."
        ) from None


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    if not 1e-100 < number < 1e100:
        raise InputError(f"{name} must lie between 1e-100 and 1e100, not {value!r}.")
    return number


def efficiency(name: str, value: Any) -> float:
    if not 0 < finite(name, value) <= 1:
        raise InputError(f"{name} must lie in (0, 1], not {value!r}. Write 50 % as 0.5.")
    return positive(name, value)


def not_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} must be 0 or more, not {value!r}.")
    return finite(name, value) and positive(name, value)


def is_null(value: object) -> bool:
    """`--config` delivers null as text."""
    return value is None or (isinstance(value, str) and value.lower() in ("null", "none", "~"))


def lifetime(name: str, value: Any) -> float | None:
    """A time, or None for an infinite one."""
    if is_null(value) or str(value).lower().lstrip(".") in ("inf", "infinity"):
        return None
    return positive(name, value)


def fraction(name: str, value: Any) -> float:
    if not 0 <= (number := finite(name, value)) <= 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}. Write 2 % as 0.02.")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    number = finite(name, value)
    if number != int(number) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    try:
        return int(value)  # keeps every digit of a long seed
    except ValueError:
        return int(number)


def single(**arguments: Any) -> None:
    """Refuse an array where a switch or a path belongs, since it is neither true nor false."""
    for name, value in arguments.items():
        if getattr(value, "ndim", 0) and value.size != 1:
            raise InputError(f"{name} takes one value, not an array of {value.size}. Give one.")


def choice(options: Iterable[str]) -> Check:
    def check(name: str, value: Any) -> str:
        if value is None:
            raise InputError(f"{name} has no value. Choose from: {', '.join(options)}.")
        word = str(value).strip().lower()
        if word not in options:
            raise InputError(f"{name} '{value}' is unknown. {suggest(value, options)}")
        return word

    return check


def text(name: str, value: Any) -> str:
    if isinstance(value, bool | list | dict | None) or not str(value).strip():
        raise InputError(f"{name} must be text, not {value!r}. Put it in quotes.")
    return unicodedata.normalize("NFC", str(value).strip())


def vector(name: str, value: Any) -> Vector:
    try:
        if isinstance(value, str | dict):
            raise TypeError
        x, y, z = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be three numbers [x, y, z], not {value!r}.") from None
    return finite(name, x), finite(name, y), finite(name, z)


def unit_axis(name: str, axis: Any) -> Vector:
    if isinstance(axis, str):
        label = axis.strip().lower()
        sign, letter = (-1, label[1:]) if label.startswith("-") else (1, label.removeprefix("+"))
        if letter not in AXES:
            raise InputError(f"{name} must be x, y, z, -x, -y, -z or three numbers, not {axis!r}.")
        axis = [sign * component for component in AXES[letter]]
    x, y, z = vector(name, axis)
    length = math.hypot(x, y, z)
    if length == 0:
        raise InputError(f"{name} is [0, 0, 0], which has no direction. Give one, such as z.")
    if abs(length - 1) < 1e-15:  # normalising twice must change nothing
        return x, y, z
    return x / length, y / length, z / length


def bloch_vector(name: str, value: Any) -> Vector:
    """A point of the Bloch ball. One that rounding has left just outside is put on the sphere."""
    x, y, z = vector(name, value)
    length = math.hypot(x, y, z)
    if length > 1 + 1e-6:
        raise InputError(
            f"{name} {[x, y, z]} has length {length:.7g} and lies outside the Bloch ball. "
            "Divide it by its length for a pure state."
        )
    scale = max(length, 1.0)
    return x / scale, y / scale, z / scale


def bloch_vectors(name: str, value: Any, shots: int) -> np.ndarray:
    """(shots, 3), from one Bloch vector or from one for each shot."""
    if not isinstance(value, np.ndarray) or value.ndim < 2:
        return np.broadcast_to(bloch_vector(name, value), (shots, 3))
    if value.shape != (shots, 3):
        raise InputError(
            f"{name} must be one vector or have the shape ({shots}, 3), not {value.shape}."
        )
    lengths = np.linalg.norm(value, axis=1, keepdims=True)
    for shot in np.flatnonzero(~(lengths <= 1 + 1e-6))[:1]:
        bloch_vector(f"{name}[{shot}]", value[shot].tolist())
    return np.asarray(value / np.maximum(lengths, 1))


def first_unusable(values: np.ndarray) -> tuple[int, ...] | None:
    """The index of the first value that is NaN, infinite or an overload."""
    if (
        not values.size
        or -LARGEST_VALUE < float(values.min()) <= float(values.max()) < LARGEST_VALUE
    ):
        return None
    bad = ~(np.abs(values.astype(float)) < LARGEST_VALUE)
    return tuple(map(int, np.unravel_index(np.argmax(bad), values.shape)))


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse an array of `size` bytes before it is allocated."""
    if size < 1e8:
        return
    import psutil

    available = psutil.virtual_memory().available
    if size > 0.8 * available:
        raise InputError(
            f"{what} needs {size / 1e9:.3g} GB, more than 80 % of the {available / 1e9:.3g} GB of "
            f"memory that are free. {remedy}"
        )
