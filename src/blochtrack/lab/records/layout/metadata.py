"""What instruments write beside the samples: their width, their start, and the shots."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from blochtrack.lab.records.contents import Variable, base_name
from blochtrack.lab.records.layout.names import DEFAULT_NAMES, Finder, require_numbers
from blochtrack.lab.records.layout.timing import count_from_first, sample_width
from blochtrack.lab.records.option_values import NO
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support import checks
from blochtrack.support.errors import InputError

WIDTHS = (
    "dt|deltat|deltax|timestep|(x|t|wf|time)?inc(rement)?"
    "|(sampl(e|ing)|horiz(ontal)?)(interval|period)"
)
RATES = "fs|sampl(e|ing)(rate|freq(uency)?)"
STARTS = "start|t0|xorg|xorigin"
SEGMENTS = "(num)?segments|segmentcount|fastframecount"
SCALES = "gain|scale|offset|y(inc(rement)?|mult|org|origin|zero)|vertical(gain|offset)"
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3}
_PREFIXES |= {"": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d00)(,\d{3})*(\.\d*)?")
_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(?:([pnuµμmkMG]?)(?:s|Hz|Sa?/s|SPS))?")


def _parse_quantity(key: str, value: Any) -> float | None:
    """A number, in seconds or hertz if it or its key has a unit."""
    if (unit := re.search(r"[(\[](\S+)[)\]]", key)) and _QUANTITY.fullmatch(f"{value} {unit[1]}"):
        value = f"{value} {unit[1]}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip())):
        digits = match[1].replace(",", "" if _THOUSANDS.fullmatch(match[1]) else ".")
        with suppress(ValueError):
            return float(digits) * _PREFIXES[match[2] or ""]
    return None


def find_numbers(finder: Finder, channel: Variable, keys: str) -> Iterator[tuple[str, float]]:
    """Numbers under these names, the nearest to the channel first."""
    contents = finder.contents

    def fits(name: str) -> bool:
        return bool(re.fullmatch(keys, re.sub(r"[\W_]", "", base_name(name))))

    of_channel = [(key, value) for key, value in channel.attrs.items() if fits(key)]
    variables = [] if contents.is_table else contents.variables
    numbers = (v for v in variables if v.size == 1 and v.dtype.kind in "iuf" and fits(v.name))
    scalars = [(v.name, v.read_all().item()) for v in numbers]
    in_file = scalars + [(key, value) for key, value in contents.attrs.items() if fits(key)]
    near = [
        (key, value)
        for key, value in in_file
        if "/" not in key or f"{finder.group}/".startswith(key.rpartition("/")[0] + "/")
    ]
    for key, value in of_channel + (sorted(near, key=lambda pair: -pair[0].count("/")) or scalars):
        if (number := _parse_quantity(key, value)) is not None:
            yield key, number


def companion_dataset(finder: Finder, channel: Variable, ending: str) -> np.ndarray | None:
    """A dataset that is named after the channel, as in Labber's logs."""
    for variable in finder.contents.variables:
        if variable.name == channel.name.partition("[")[0] + ending:
            finder.roles[variable.name] = "lengths" if ending == "_N" else "time"
            return np.asarray(variable.read_all(), float)
    return None


def _width_and_start(
    finder: Finder, channel: Variable, given: float | None, notes: list[str]
) -> tuple[float | None, float]:
    """The width and the first time, for a record without times. `given` is the user's width."""
    widths = [pair for pair in find_numbers(finder, channel, WIDTHS) if pair[1] > 0]
    widths += [(key, 1 / rate) for key, rate in find_numbers(finder, channel, RATES) if rate > 0]
    start = 0.0
    if (pairs := companion_dataset(finder, channel, "_t0dt")) is not None:
        start = float(pairs.flat[0])
        widths = [
            (f"{channel.name}_t0dt", width) for width in np.unique(pairs.reshape(-1, 2)[:, 1])
        ]
    if not widths:
        return given, start
    key, width = widths[0]
    width = checks.positive(f"the file's {key}", width)
    finder.roles[key] = "sample width"
    is_binding = not (finder.contents.is_table or key in channel.attrs or finder.declines("time"))
    if base_name(key) == "dt" and is_binding:
        if given and abs(given / width - 1) > 1e-3:
            raise InputError(
                f"the file's '{key}' is {width:.8g}, but {named('dt')} asks for {given:.8g} in the "
                f"file's unit. Leave it out, or give {named('time_scale')} to convert the file's "
                "unit."
            )
        return given or sample_width(np.array([0, width]), np.zeros(1, int), None, str), start
    if given:
        if abs(given / width - 1) > 1e-3:
            finder.roles[key] = f"ignored: {named('dt')} is given"
            notes.append(
                f"The file's '{key}' gives a width of {width:.6g}, where {named('dt')} and "
                f"{named('time_scale')} imply {given:.6g}."
            )
        return given, start
    for other, value in widths[1:]:
        if abs(value / width - 1) > 1e-3:
            raise InputError(
                f"'{key}' gives a sample width of {width:.6g}, and '{other}' of {value:.6g}. Give "
                f"{named('dt')}."
            )
    for name, value in list(find_numbers(finder, channel, STARTS))[:1]:
        if abs(value) < 1e9 * width:  # otherwise it is a date
            finder.roles[name] = "first time"
            start = value
    notes.append(f"The sample width, {width:.6g} in the file's unit, is from its '{key}'.")
    return width, start


def find_clock(
    finder: Finder, channel: Variable, axis: int, given: float | None, notes: list[str]
) -> tuple[float | None, float, int]:
    """The width, the first time, and the stride of a slice along the time's `axis`.

    A slice keeps the file's clock, and `given` is the width before slicing.
    """
    width, start = _width_and_start(finder, channel, given, notes)
    if not width or not channel.picks:
        return width, start, 1
    picks = channel.picks[axis]
    return width * abs(picks.step), start + width * min(picks[0], picks[-1]), abs(picks.step)


def find_times(finder: Finder, channel: Variable) -> Variable | None:
    """The variable of the times, unless only the width is in the channel's own group."""
    if finder.group and not finder.options.time:
        prefix = f"{finder.group}/"
        keys = (key for key, _ in find_numbers(finder, channel, WIDTHS))
        has_width = any(key.startswith(prefix) or key in channel.attrs for key in keys)
        if has_width and not any(
            v.name.startswith(prefix) for v in finder.matches(*DEFAULT_NAMES["time"])
        ):
            return None
    return (time := finder.find_auxiliary("time")) and as_times(finder, time)


def as_times(finder: Finder, time: Variable) -> Variable:
    """As numbers, with a note on their unit."""
    if unit := time.attrs.get("decoded"):
        finder.contents.notes.append(f"'{time.name}' is in {unit}, and was converted to seconds.")
    elif unit := time.attrs.get("units") or time.attrs.get("unit"):
        finder.contents.notes.append(
            f"'{time.name}' has the unit '{unit}', which only {named('time_scale')} converts."
        )
    if (time := count_from_first(time)).is_text:
        raise Undecided(
            f"'{time.name}' holds text that is no time like 2024-01-31T12:00:00.5. Give "
            f"{named('time')} as no and state {named('dt')}.",
            [{"time": NO}],
        )
    return require_numbers(time, "iuf")


def ticks_per_unit(finder: Finder, channel: Variable, time: Variable) -> float:
    """A lock-in counts in ticks of its clock base. A `time_scale` below 1 converts them itself."""
    for key, rate in find_numbers(finder, channel, "clockbase"):
        is_ticks = finder.options.time or time.array.dtype.kind in "iu"
        if rate > 0 and is_ticks and not 0 < finder.options.time_scale < 1:
            finder.roles[key] = "ticks in a second"
            return rate
    return 1.0


def segment_offsets(finder: Finder, channel: Variable, rows: int) -> np.ndarray | None:
    """The first rows of a sequence's shots."""
    for key, count in find_numbers(finder, channel, SEGMENTS):
        size = next(
            (value for _, value in find_numbers(finder, channel, "segmentsize|recordlength")), 0
        )
        if not (size and count > 1):  # without a size, the word could mean anything
            continue
        if count * size != rows:
            raise InputError(
                f"'{key}' announces {count:g} shots, which its {rows} rows do not fill. Export it "
                f"again, or give {named('shot')} as no or gaps."
            )
        finder.roles[key] = "number of shots"
        return np.arange(0, rows, int(size))
    return None


def unapplied_scales(finder: Finder, channel: Variable) -> Iterator[str]:
    if finder.options.gain == [1] and finder.options.offset == [0]:
        for key, value in find_numbers(finder, channel, SCALES):
            if value not in (0, 1):
                yield (
                    f"The file's '{key}' = {value:g} is not applied. If it should be, give "
                    f"{named('offset')} and {named('gain')}."
                )
