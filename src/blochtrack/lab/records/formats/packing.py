"""netCDF's CF conventions for packed values, fill values and times, which HDF5 files use too."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Array, View, iter_chunks, map_values
from blochtrack.lab.records.contents import Variable, exceeds_float_precision
from blochtrack.support import checks

_FILLS, _LIMITS = ("_FillValue", "missing_value"), ("valid_range", "valid_min", "valid_max")
CF_ATTRIBUTES = "scale_factor", "add_offset", "_Unsigned", *_FILLS, *_LIMITS
_DEFAULT_FILLS = {  # what netCDF leaves where nothing was written
    **{f"i{size}": 1 + size // 8 - 2 ** (8 * size - 1) for size in (1, 2, 4, 8)},
    **{f"u{size}": 2 ** (8 * size) - 1 - size // 8 for size in (1, 2, 4, 8)},
    **dict.fromkeys(("f4", "f8"), 15 * 2.0**119),
}
_WORDS = "picosecond", "nanosecond", "microsecond", "millisecond", "second", "minute", "hour", "day"
_CODES = "ps", "ns", "us", "ms", "s", "m", "h", "D"
_UNITS = dict(zip(_WORDS, _CODES, strict=True)) | {"sec": "s", "min": "m", "h": "h", "d": "D"}
_UNITS |= {code: code for code in _CODES[:5]}


def decode_attribute(value: Any) -> Any:
    """As text or a number, where it is one."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def _numbers(attrs: dict[str, Any], *keys: str) -> list[Any]:
    return [x for key in keys for x in np.ravel(attrs.get(key, [])) if not isinstance(x, str)]


class _Packing:
    """How a variable's stored numbers become its values."""

    def __init__(self, variable: Variable) -> None:
        self.variable = variable
        self.attrs = attrs = variable.attrs
        self.fills = _numbers(attrs, *_FILLS)
        self.is_unsigned = str(attrs.get("_Unsigned")).lower() == "true"
        self.is_scaled = bool(attrs.keys() & {"scale_factor", "add_offset"})
        both = _numbers(attrs, "valid_range")
        both = both if len(both) == 2 else []
        lows = both[:1] or _numbers(attrs, "valid_min")
        highs = both[1:] or _numbers(attrs, "valid_max")
        self.limits = [*((-1, x) for x in lows[:1]), *((1, x) for x in highs[:1])]

    def _counts(self, stored: Any) -> np.ndarray:
        stored = np.asarray(stored)
        size = self.variable.dtype.itemsize
        return (
            stored.astype(f"u{size}") if self.is_unsigned and stored.dtype.kind == "i" else stored
        )

    def scaled(self, stored: Any) -> np.ndarray:
        scale = checks.finite("scale_factor", self.attrs.get("scale_factor", 1))
        offset = checks.finite("add_offset", self.attrs.get("add_offset", 0))
        return np.asarray(self._counts(stored).astype(float) * scale + offset)

    def _is_fill(self, stored: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.isin(stored, np.array(self.fills).astype(stored.dtype))

    def missing(self, stored: np.ndarray) -> np.ndarray:
        """A limit is in stored units, unless it is a float beside packed integers."""
        missing = self._is_fill(stored)
        for side, limit in self.limits:
            is_scaled = isinstance(limit, np.floating) and self.variable.dtype.kind != "f"
            values = self.scaled(stored) if is_scaled else self._counts(stored)
            missing |= (np.greater if side > 0 else np.less)(values, self._counts(limit))
        return missing

    def why_missing(self, index: tuple[int, ...]) -> str:
        stored = np.asarray(self.variable.array[tuple(slice(i, i + 1) for i in index)])
        if self._is_fill(stored).any():
            return f"the value is missing: the file has its fill value {stored.item():g} there."
        if self.missing(stored).any():
            limits = ", ".join(f"{key} {self.attrs[key]}" for key in _LIMITS if key in self.attrs)
            return (
                f"the stored value {stored.item():g} lies outside the file's {limits}. Pick the "
                "part before it, or correct that attribute."
            )
        return self.variable.why_missing(index)

    def read_stored(self) -> np.ndarray:
        """Give values that need no scaling, as text if some are missing."""
        stored = self.variable.read_all()
        counts = self._counts(stored)
        missing = self.missing(stored) | np.isnan(stored)
        return np.where(missing, "", counts.astype(str)) if missing.any() else counts

    def load(self, result: Variable) -> Array:
        """Long ticks keep every digit: as integers, or else as floats from the first one on."""
        stored = self.variable.array
        first = 0
        is_long_type = stored.dtype.kind in "iu" and stored.dtype.itemsize == 8
        if is_long_type and stored.shape and result.size:
            if not self.is_scaled and not any(
                self.missing(part).any() for part in iter_chunks(stored)
            ):
                return stored
            head = next(iter_chunks(stored))
            first = next(
                (int(n) for n in head[~self.missing(head)][:1] if exceeds_float_precision(int(n))),
                0,
            )
            result.origin = first and float(self.scaled(first))
        zero = self.scaled(0) if first else 0

        def values(part: np.ndarray) -> np.ndarray:
            counts = part.astype(np.int64) - first if first else part
            return np.where(self.missing(part), np.nan, self.scaled(counts) - zero)

        return map_values(stored, float, values)


def _time_unit(attrs: dict[str, Any]) -> tuple[str, str] | None:
    """NumPy's unit of dates or durations, and the dates' origin. Plain `units` encode nothing."""
    word, since, origin = str(attrs.get("units", "")).strip().partition(" since ")
    unit = _UNITS.get(word := word.strip().lower()) or _UNITS.get(word.removesuffix("s"))
    is_encoded = since or str(attrs.get("dtype", "")).startswith("timedelta64")
    return (unit, origin.strip()) if unit and is_encoded else None


def _as_time(variable: Variable, packing: _Packing, unit: Any, origin: str) -> Variable:
    """Whole ticks stay exact. Any others become seconds, for dates from the first one on."""
    attrs = {key: value for key, value in variable.attrs.items() if key != "units"}
    attrs["decoded"] = variable.attrs["units"]
    if variable.dtype.kind == "f" or packing.is_scaled:
        values = _unpack(variable, packing)
        second = np.timedelta64(1, unit) / np.timedelta64(1, "s")

        def seconds() -> Array:
            first = values.first().sum() if origin else 0
            return map_values(values.array, float, lambda part: (part - first) * second)

        return replace(values, load=seconds, attrs=attrs, read_stored=None)
    dtype = np.dtype(f"{'M' if origin else 'm'}8[{unit}]")
    start = 0
    with suppress(ValueError, OverflowError):  # it only matters where dates label the shots
        day = re.sub(r"(Z|\s*UTC|\+\d\d:?\d\d)$", "", origin or "1970")
        start = int(np.datetime64(day, unit).astype(np.int64))

    def times(part: np.ndarray) -> np.ndarray:
        ticks = part.astype(np.int64)
        none = np.iinfo(np.int64).min
        return np.where(packing.missing(part) | (ticks == none), none, ticks + start).view(dtype)

    return replace(
        variable, dtype=dtype, load=lambda: map_values(variable.array, dtype, times), attrs=attrs
    )


def _unpack(variable: Variable, packing: _Packing) -> Variable:
    if not variable.attrs.keys() & CF_ATTRIBUTES:
        return variable
    result: Variable = replace(
        variable,
        dtype=np.dtype(float),
        load=lambda: packing.load(result),
        why_missing=packing.why_missing,
        read_stored=None if packing.is_scaled else packing.read_stored,
    )
    return result


def _join_characters(letters: Variable) -> Variable:
    """Classic netCDF has no strings, so the letters of each lie along a last axis."""
    dtype = np.dtype(f"S{max(letters.shape[-1], 1)}")
    view = View(letters.shape[:-1], dtype, lambda box: letters.array[box].view(dtype)[..., 0])
    return letters.with_array(view, dtype=dtype, dims=letters.dims[:-1])


def decode_cf(variable: Variable) -> Variable:
    """Apply a variable's scale, offset, fill values, valid range and unit of time."""
    if variable.dtype == "S1" and len(variable.shape) > 1 and any(variable.dims):
        return _join_characters(variable)
    if variable.dtype.kind not in "iuf":
        return variable
    packing = _Packing(variable)
    blanks = [0]
    if time := _time_unit(variable.attrs):
        return _as_time(variable, packing, *time)
    if any(variable.dims):  # only netCDF names them
        blanks.append(_DEFAULT_FILLS.get(variable.dtype.str[1:], 0))
    with suppress(ValueError):  # a bad scale is reported if the variable is used
        variable.blanks = tuple(packing.scaled(np.array(blanks, variable.dtype)).tolist())
    return _unpack(variable, packing)
