"""The sample width from a column of times that may have been rounded in print."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from blochtrack.errors import InputError

_CHUNK = 1 << 20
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
    for digits in range(1, 16):
        for width in float(f"{middle:.{digits}g}"), 1 / float(f"{1 / middle:.{digits}g}"):
            if low <= width <= high:
                return width
    return middle


def _stretches(times: np.ndarray, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For all rows but the first of each shot: the row, its number in the shot, and that first."""
    for start in range(0, len(times), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(times)))
        first = offsets[np.searchsorted(offsets, rows, "right") - 1]
        if (later := rows > first).any():
            yield rows[later], (rows - first)[later], first[later]


def sample_width(
    times: np.ndarray,
    offsets: np.ndarray,
    given: float | None,
    place: Callable[[int], str],
) -> float | None:
    """The one width that all rows allow. Shot i has the rows from offsets[i] on.

    Each row confines the width to a range. Where the ranges stop overlapping, time is uneven.
    """
    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"{place(row)}: the time is {times[row]}. Mend or remove that row.")
    some = np.asarray(times[:: max(len(times) // 20_000, 1)], float)
    rounding = _rounding(
        np.append(some, times[:1000]), bool(np.all(some == some.astype(np.float32)))
    )
    ranges = np.array([[0, math.inf]] * 3)  # as stored, as printed, and with jitter
    usual = given
    for rows, numbers, first in _stretches(times, offsets):
        now, origin = times[rows].astype(float), times[first].astype(float)
        steps = now - times[rows - 1]
        usual = usual or float(np.median(steps[steps > 0])) if (steps > 0).any() or usual else 0.0
        slack = np.minimum(rounding(now) + rounding(origin), (0.95 if given else 0.45) * usual)
        noise = (
            1e-13 * (np.abs(now) + np.abs(origin))
            if np.abs(origin).max() < 1e6 * usual
            else 4 * np.spacing(np.abs(now))
        )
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
            raise InputError(f"{place(rows[i])}: {_fault(now[i] - steps[i], now[i], usual)}")
    if not np.isfinite(ranges[2, 1]):
        return given  # no shot has two samples
    low, high = next(pair for pair in ranges if pair[0] <= pair[1])
    found = _simplest(low, high, (low + high) / 2)
    if given and not ranges[2, 0] * (1 - 1e-3) <= given <= ranges[2, 1] * (1 + 1e-3):
        raise InputError(
            f"the times advance by {found:.8g}, but dt asks for {given:.8g} in the file's unit. "
            "Leave dt out, or give time_scale to convert the file's unit."
        )
    return given or found


def _fault(before: float, now: float, usual: float) -> str:
    change = f"from {before:.10g} to {now:.10g}"
    if now <= before:
        return (
            f"time does not advance, going {change}. Sort the rows, add a column `shot` if a new "
            "shot starts here, or give dt if the times were printed with too few digits."
        )
    if now - before > 1.5 * usual:
        return (
            f"a gap in time, {change}, where the usual step is {usual:.6g}. Restore the missing "
            "rows, or start a new shot here."
        )
    return (
        f"uneven time, {change}, where the usual step is {usual:.6g}. Resample the record to one "
        "width, or remove the time column and give dt."
    )
