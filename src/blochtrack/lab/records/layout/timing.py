"""A record's clock: dates and long ticks as numbers, and the sample width from rounded times."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from blochtrack.lab.records.arrays import Array, map_values
from blochtrack.lab.records.contents import Variable, exceeds_float_precision
from blochtrack.lab.records.formats.packing import decode_attribute
from blochtrack.lab.records.option_values import GAPS
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError

_STAMP = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d.*")
_CHUNK = 1 << 16
_JITTER = 0.01  # of dt, that a clock may have beyond its rounding


def _rounding_error(times: np.ndarray, single: bool) -> Callable[[np.ndarray], np.ndarray]:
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


def _roundest_width(low: float, high: float, middle: float) -> float:
    """The width in the range, or the inverse of a rate, that has the fewest digits."""
    for digits in range(1, 16) if middle else ():
        for width in float(f"{middle:.{digits}g}"), 1 / float(f"{1 / middle:.{digits}g}"):
            if low <= width <= high:
                return width
    return middle


def _iter_steps(times: Array, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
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
        before = np.append(previous, now[:-1])
        later = numbers > 0
        origin = origins[-1]
        previous = now[-1]
        if later.any():
            yield rows[later], numbers[later], now[later], before[later], origins[later]


def _float_tolerance(now: np.ndarray, origin: np.ndarray, usual: float) -> np.ndarray:
    if np.abs(origin).max() < 1e6 * usual:
        return np.asarray(1e-13 * (np.abs(now) + np.abs(origin)))
    return np.asarray(4 * np.spacing(np.abs(now)))


def _exact_width(times: Array, offsets: np.ndarray) -> float | None:
    """The quick way, for times that are even to the last digit."""
    low, high = 0.0, math.inf
    for _, numbers, now, _, origin in _iter_steps(times, offsets):
        noise = _float_tolerance(now, origin, abs(now[0] - origin[0]) / numbers[0])
        elapsed = now - origin
        low = np.maximum(low, ((elapsed - noise) / numbers).max())
        high = np.minimum(high, ((elapsed + noise) / numbers).min())
        if not 0 < low <= high:
            return None
    return _roundest_width(low, high, (low + high) / 2) if high < math.inf else None


def sample_width(
    times: Array, offsets: np.ndarray, given: float | None, place: Callable[[int], str]
) -> float | None:
    """Find the one sample width that all rows allow, in the unit of `times` (rows,).

    Shot i has the rows from offsets[i] on. `given` is the user's width, and `place` describes a row
    for a message. Each row confines the width to a range, and where the ranges stop overlapping,
    time is uneven.
    """
    exact = _exact_width(times, offsets)
    if exact and abs((given or exact) / exact - 1) < 1e-3:
        return given or exact
    count = times.shape[0]
    excerpts = []
    for start in range(0, count, _CHUNK):
        values = np.asarray(times[start : start + _CHUNK], float)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{place(start + row)}: the time is {values[row]}. Mend or remove that row. If an "
                f"array's shots are padded with NaN, give {named('lengths')} as nan."
            )
        excerpts.append(values[:: max(count // 20_000, 1)].copy())
    excerpt = np.concatenate(excerpts)
    is_single = bool(np.all(excerpt == excerpt.astype(np.float32)))
    rounding = _rounding_error(np.append(excerpt, times[:1000]), is_single)
    ranges = np.array([[0, math.inf]] * 3)  # as stored, as printed, and with jitter
    usual = given
    for rows, numbers, now, before, origin in _iter_steps(times, offsets):
        steps = now - before
        usual = usual or float(np.median(steps[steps > 0])) if (steps > 0).any() or usual else 0.0
        slack = np.minimum(rounding(now) + rounding(origin), (0.95 if given else 0.45) * usual)
        noise = _float_tolerance(now, origin, usual)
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
                f"{place(rows[i])}: {_describe_bad_step(before[i], now[i], usual)}",
                [{"shot": GAPS}],
            )
    if not np.isfinite(ranges[2, 1]):
        return given  # no shot has two samples
    low, high = next(pair for pair in ranges if pair[0] <= pair[1])
    width = _roundest_width(low, high, (low + high) / 2)
    if given and not ranges[2, 0] * (1 - 1e-3) <= given <= ranges[2, 1] * (1 + 1e-3):
        raise InputError(
            f"the times advance by {width:.8g}, but {named('dt')} asks for {given:.8g} in the "
            f"file's unit. Leave it out, or give {named('time_scale')} to convert the file's unit."
        )
    return given or width


def _describe_bad_step(before: float, now: float, usual: float) -> str:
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
        return np.array([decode_attribute(value) for value in values.tolist()], str)
    return np.char.strip((variable.words(values) if variable.words else values).astype(str))


def _seconds(variable: Variable, day: str) -> Array:
    """NaN where the text is no time."""
    import pandas as pd

    def parsed(values: np.ndarray) -> pd.DatetimeIndex:
        texts = np.char.add(day, _texts(variable, values.ravel()))
        return pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")

    origin = parsed(variable.first())[0]
    second = pd.Timedelta(seconds=1)
    return map_values(
        variable.array, float, lambda a: np.asarray((parsed(a) - origin) / second).reshape(a.shape)
    )


def count_from_first(variable: Variable) -> Variable:
    """Such a clock counted from its first value, dates in seconds. Anything else stays as it is."""
    if not variable.size or not variable.shape:
        return variable
    if variable.is_text or variable.dtype.kind in "USO":
        if stamp := _STAMP.fullmatch(_texts(variable, variable.first())[0]):
            seconds = _seconds(variable, "" if stamp[1] else "1970-01-01T")
            return Variable.of(variable.name, seconds, dims=variable.dims)
    elif variable.dtype.kind in "Mm":
        zero = variable.first()[0] if variable.dtype.kind == "M" else np.timedelta64(0, "s")
        seconds = map_values(variable.array, float, lambda a: (a - zero) / np.timedelta64(1, "s"))
        return Variable.of(variable.name, seconds, dims=variable.dims)
    elif variable.array.dtype.kind in "iu" and exceeds_float_precision(
        first := int(variable.first()[0])
    ):
        ticks = map_values(variable.array, np.int64, lambda a: a.astype(np.int64) - first)
        return replace(variable, load=lambda: ticks, origin=first)
    return variable


def usable_origin(time: Variable, width: float | None, notes: list[str]) -> float:
    """The file's clock is kept wherever floats can tell its samples apart."""
    if not width or width > np.spacing(float(abs(time.origin))):
        return float(time.origin)
    notes.append(f"Times count from the first '{time.name}', {time.origin}, which is too long.")
    return 0.0
