"""A record's clock: dates and long ticks as numbers, and the sample width from rounded times."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.arrays import Array, converted
from blochtrack.records.contents import Variable, is_long
from blochtrack.records.formats.packing import attribute
from blochtrack.records.option_values import GAPS
from blochtrack.records.options import Undecided, named

_STAMP = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d.*")
_CHUNK = 1 << 16
_JITTER = 0.01  # of dt, that a clock may have beyond its rounding


def _rounding(times: np.ndarray, single: bool) -> Callable[[np.ndarray], np.ndarray]:
    """The largest rounding error of a time, judged by the decimals and digits that all have."""
    times = times[times != 0]

    def decade(t: np.ndarray) -> np.ndarray:
        return np.asarray(10.0 ** np.floor(np.log10(np.maximum(np.abs(t), 1e-300))))

    def coarsest(values: np.ndarray, top: float) -> float:
        for unit in top * 10.0 ** -np.arange(13):
            if np.all(np.abs(values / unit - np.round(values / unit)) < 1e-3):
                return float(unit)
        return 0.0

    fixed = coarsest(times, decade(times).max()) if len(times) else 0.0
    relative = coarsest(times / decade(times), 1.0)
    return lambda t: (
        (t != 0) * np.maximum(fixed, relative * decade(t)) / 2 + np.abs(t) * (2e-7 if single else 0)
    )


def _simplest(low: float, high: float, middle: float) -> float:
    """The width in the range, or the inverse of a rate, that has the fewest digits."""
    for digits in range(1, 16) if middle else ():
        for width in float(f"{middle:.{digits}g}"), 1 / float(f"{1 / middle:.{digits}g}"):
            if low <= width <= high:
                return width
    return middle


def _stretches(times: Array, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For all rows but each shot's first: the row, its number in the shot, its time, the time
    before it and the shot's first."""
    origin = previous = 0.0
    for start in range(0, times.shape[0], _CHUNK):
        now = np.asarray(times[start : start + _CHUNK], float)
        low, high = np.searchsorted(offsets, [start, start + len(now)])
        firsts = offsets[low:high] - start
        counts = np.diff(firsts, prepend=0, append=len(now))
        rows = np.arange(start, start + len(now))
        numbers = rows - np.repeat(np.append(offsets[max(low - 1, 0)], firsts + start), counts)
        origins = np.repeat(np.append(origin, now[firsts]), counts)
        before, later = np.append(previous, now[:-1]), numbers > 0
        origin, previous = origins[-1], now[-1]
        if later.any():
            yield rows[later], numbers[later], now[later], before[later], origins[later]


def _noise(now: np.ndarray, origin: np.ndarray, usual: float) -> np.ndarray:
    if np.abs(origin).max() < 1e6 * usual:
        return np.asarray(1e-13 * (np.abs(now) + np.abs(origin)))
    return np.asarray(4 * np.spacing(np.abs(now)))


def _exact_width(times: Array, offsets: np.ndarray) -> float | None:
    """The quick way, for times that are even to the last digit."""
    low, high = 0.0, math.inf
    for _, numbers, now, _, origin in _stretches(times, offsets):
        noise, elapsed = _noise(now, origin, abs(now[0] - origin[0]) / numbers[0]), now - origin
        low = np.maximum(low, ((elapsed - noise) / numbers).max())
        high = np.minimum(high, ((elapsed + noise) / numbers).min())
        if not 0 < low <= high:
            return None
    return _simplest(low, high, (low + high) / 2) if high < math.inf else None


def sample_width(
    times: Array,
    offsets: np.ndarray,
    given: float | None,
    place: Callable[[int], str],
) -> float | None:
    """The one width that all rows allow. Shot i has the rows from offsets[i] on.

    Each row confines the width to a range. Where the ranges stop overlapping, time is uneven.
    """
    exact = _exact_width(times, offsets)
    if exact and abs((given or exact) / exact - 1) < 1e-3:
        return given or exact
    count, some = times.shape[0], []
    for start in range(0, count, _CHUNK):
        values = np.asarray(times[start : start + _CHUNK], float)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{place(start + row)}: the time is {values[row]}. Mend or remove that row. If an "
                f"array's shots are padded with NaN, give {named('lengths')} as nan."
            )
        some.append(values[:: max(count // 20_000, 1)].copy())
    spread = np.concatenate(some)
    is_single = bool(np.all(spread == spread.astype(np.float32)))
    rounding = _rounding(np.append(spread, times[:1000]), is_single)
    ranges = np.array([[0, math.inf]] * 3)  # as stored, as printed, and with jitter
    usual = given
    for rows, numbers, now, before, origin in _stretches(times, offsets):
        steps = now - before
        usual = usual or float(np.median(steps[steps > 0])) if (steps > 0).any() or usual else 0.0
        slack = np.minimum(rounding(now) + rounding(origin), (0.95 if given else 0.45) * usual)
        noise = _noise(now, origin, usual)
        for i, margin in enumerate((noise, slack + noise, slack + noise + _JITTER * usual)):
            lows = np.maximum.accumulate(np.append(ranges[i, 0], (now - origin - margin) / numbers))
            highs = np.minimum.accumulate(
                np.append(ranges[i, 1], (now - origin + margin) / numbers)
            )
            ranges[i] = lows[-1], highs[-1]
        broken = (lows > highs)[1:] | (steps < 0) | ((steps == 0) & (not given))
        if broken.any():
            # A gap in a shot's first rows only shows a little later, so look back for it.
            odd = np.abs(steps - usual) > 0.55 * usual
            i = int(np.argmax(broken | (odd & (not given))))
            raise Undecided(
                f"{place(rows[i])}: {_fault(before[i], now[i], usual)}", [{"shot": GAPS}]
            )
    if not np.isfinite(ranges[2, 1]):
        return given  # no shot has two samples
    low, high = next(pair for pair in ranges if pair[0] <= pair[1])
    found = _simplest(low, high, (low + high) / 2)
    if given and not ranges[2, 0] * (1 - 1e-3) <= given <= ranges[2, 1] * (1 + 1e-3):
        raise InputError(
            f"the times advance by {found:.8g}, but {named('dt')} asks for {given:.8g} in the "
            f"file's unit. Leave it out, or give {named('time_scale')} to convert the file's unit."
        )
    return given or found


def _fault(before: float, now: float, usual: float) -> str:
    change = f"from {before:.10g} to {now:.10g}"
    if now <= before:
        return (
            f"time does not advance, going {change}. Sort the rows, name a column with "
            f"{named('shot')} or give it as gaps if a new shot starts here, or give {named('dt')} "
            "if the times were printed with too few digits."
        )
    if now - before > 1.5 * usual:
        return (
            f"a gap in time, {change}, where the usual step is {usual:.6g}. Restore the missing "
            f"rows, or give {named('shot')} as gaps to start a new shot here."
        )
    return (
        f"uneven time, {change}, where the usual step is {usual:.6g}. Resample the record to one "
        f"width, or give {named('time')} as no and state {named('dt')}."
    )


def _texts(variable: Variable, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "SO":
        return np.array([attribute(value) for value in values.tolist()], str)
    return (variable.words(values) if variable.words else values).astype(str)


def _seconds(variable: Variable, day: str) -> Array:
    """NaN where the text is no time."""
    import pandas as pd

    def parsed(values: np.ndarray) -> pd.DatetimeIndex:
        texts = np.char.add(day, _texts(variable, values.ravel()))
        return pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")

    origin, second = parsed(variable.first())[0], pd.Timedelta(seconds=1)
    return converted(
        variable.array, float, lambda a: np.asarray((parsed(a) - origin) / second).reshape(a.shape)
    )


def from_first(variable: Variable) -> Variable:
    """Such a clock counted from its first value, dates in seconds. Anything else stays as it is."""
    if not variable.size or not variable.shape:
        return variable
    if variable.is_text or variable.dtype.kind in "USO":
        if stamp := _STAMP.fullmatch(_texts(variable, variable.first())[0]):
            seconds = _seconds(variable, "" if stamp[1] else "1970-01-01T")
            return Variable.of(variable.name, seconds, dims=variable.dims)
    elif variable.dtype.kind in "Mm":
        zero = variable.first()[0] if variable.dtype.kind == "M" else np.timedelta64(0, "s")
        seconds = converted(variable.array, float, lambda a: (a - zero) / np.timedelta64(1, "s"))
        return Variable.of(variable.name, seconds, dims=variable.dims)
    elif variable.array.dtype.kind in "iu" and is_long(first := int(variable.first()[0])):
        ticks = converted(variable.array, np.int64, lambda a: a.astype(np.int64) - first)
        return replace(variable, load=lambda: ticks, origin=first)
    return variable


def kept_origin(time: Variable, width: float | None, notes: list[str]) -> float:
    """The file's clock is kept wherever floats can tell its samples apart."""
    if not width or width > np.spacing(float(abs(time.origin))):
        return float(time.origin)
    notes.append(f"Times count from the first '{time.name}', {time.origin}, which is too long.")
    return 0.0
