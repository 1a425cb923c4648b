"""Numbers in sentences, with the digits that they deserve."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

_TIMES = (
    *("t", "t_max", "dt", "tau", "delta_t", "latency", "response_time", "duration"),
    *("t1", "t_phi", "tau_meas", "start", "stop", "time"),
)
_ROUNDING = 1e-12  # a relative error below this is none
_RATES = "rabi", "max_rabi", "dephasing", "gamma", "linewidth", "chi", "rate", "frequency"


def with_error(value: float, error: float, plain: tuple[float, float] = (1e-5, 1e7)) -> str:
    """Give a value and its error, to the second digit of that. Without one, give six digits.

    Sizes outside the range `plain` get one power of ten for both.

    >>> with_error(0.93634, 0.00012), with_error(2500.0, 130), with_error(1.0, 0.0)
    ('0.93634 +/- 0.00012', '2500 +/- 130', '1')
    >>> with_error(3.34e-7, 3.2e-8)
    '(3.34 +/- 0.32)e-07'
    """
    from uncertainties import ufloat

    if not _ROUNDING * abs(value) < error < math.inf:
        return f"{value:.6g}"
    notation = "f" if plain[0] <= max(abs(value), error) < plain[1] else "e"
    text = format(ufloat(value, error), f".2u{notation}")
    return re.sub(r"-(?=0\.?0*\+)", "", text).replace("+/-", " +/- ")  # no -0.00


def measured(value: float, error: float) -> str:
    """Give a fitted value with its error. In SI units it is often tiny or huge.

    >>> measured(3.34e-5, 3.2e-6), measured(-2.5e7, 1.1e5), measured(0.0334, 0.0032)
    ('(3.34 +/- 0.32)e-5', '(-2.500 +/- 0.011)e7', '0.0334 +/- 0.0032')
    """
    return re.sub(r"\)e\+?(-?)0?", r")e\1", with_error(value, error, plain=(1e-3, 1e6)))


def rounded(value: float, error: float) -> str:
    """Give the value alone, with the same digits.

    >>> rounded(0.93634, 0.012), rounded(1.234567e-7, 2e-10)
    ('0.936', '1.2346e-07')
    """
    return re.sub(r"\(| \+/- [\d.]+\)?", "", with_error(value, error))


def supported(value: float, low: float, high: float) -> str:
    """Give a value with the digits that its interval supports, and at most three.

    >>> supported(0.61539, 0.6150, 0.6158), supported(0.61539, 0.55, 0.70)
    ('0.615', '0.62')
    """
    half = (high - low) / 2
    if not (value and half > 0):
        return f"{value:.3g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(half / 2)) + 1
    return f"{float(f'{value:.{min(max(digits, 1), 3)}g}'):g}"


def outwards(low: float, high: float) -> tuple[str, str]:
    """Round an interval's ends outwards, to a tenth of its width or so. An open end stays NaN.

    >>> outwards(0.61503, 0.61577), outwards(0.001, 100), outwards(2.0, math.nan)
    (('0.615', '0.6158'), ('0.001', '100'), ('2', 'nan'))
    """
    ends = []
    for end, rounding in (low, ROUND_FLOOR), (high, ROUND_CEILING):
        digits = 3
        if end and high > low:
            digits = math.floor(math.log10(abs(end))) - math.floor(math.log10((high - low) / 3)) + 1
        context = Context(min(max(digits, 2), 6), rounding)
        ends.append(f"{float(context.create_decimal(f'{end:.12g}')):g}")
    return ends[0], ends[1]


def apart(value: float, limit: float) -> tuple[str, str]:
    """Both with as many digits as it takes to tell them apart, and at least three.

    >>> apart(5.0001e7, 5e7)
    ('5.0001e+07', '5e+07')
    """
    digits = next((n for n in range(3, 17) if f"{value:.{n}g}" != f"{limit:.{n}g}"), 17)
    return f"{value:.{digits}g}", f"{limit:.{digits}g}"


def past(value: float, unit: str, limit: float) -> str:
    shown = apart(value, limit)
    return f"{shown[0]} {unit}, past the limit of {shown[1]}"


def at_most(limit: float) -> str:
    """Rounded down, so that it is accepted when it is typed in.

    >>> at_most(2 / 3)
    '0.666666'
    """
    return f"{float(Context(6, ROUND_FLOOR).create_decimal(limit * (1 + 1e-14))):g}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, size in ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def unit_of(key: str, time_unit: str | None) -> str:
    """Give the unit of a config's key, or nothing if it has none or the time unit is not known.

    >>> unit_of("detectors.uz.tau_meas", "µs"), unit_of("rabi.y", "µs"), unit_of("rabi.phi", "µs")
    ('µs', '/µs', '')
    """
    last = re.sub(r"\.[xyz]$", "", key).rpartition(".")[2]
    if not time_unit or key.startswith("parameters."):
        return ""
    if last in _TIMES:
        return time_unit
    is_size_of_a_rate = last == "size" and "offset" not in key.split(".")
    return f"/{time_unit}" if last in _RATES or is_size_of_a_rate else ""


def axis_title(words: str, unit: str | None) -> str:
    """
    >>> axis_title("t", "µs"), axis_title("t", None)
    ('t (µs)', 't')
    """
    return f"{words} ({unit})" if unit else words


def with_unit(number: str, key: str, time_unit: str | None) -> str:
    return f"{number} {unit_of(key, time_unit)}".rstrip()
