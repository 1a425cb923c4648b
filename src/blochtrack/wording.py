"""Numbers in sentences, with the digits that they deserve."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

_TIMES = (
    *("t", "t_max", "dt", "tau", "delta_t", "latency", "response_time", "duration"),
    *("t1", "t_phi", "tau_meas", "start", "stop"),
)
_RATES = "rabi", "max_rabi", "dephasing", "gamma", "linewidth", "chi"


def rounded(value: float, error: float) -> str:
    """To the second digit of its error. An error of 0 or NaN gives six digits.

    >>> rounded(0.93634, 0.012), rounded(2500.0, 130), rounded(1.234567e-7, 2e-10)
    ('0.936', '2500', '1.2346e-07')
    """
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    place = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    size = math.floor(math.log10(max(abs(value), error)))
    place = max(place, size - 11)  # beyond that lies rounding
    if -5 <= size < 7:
        return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{size - place}e}"


def with_error(value: float, error: float) -> str:
    """
    >>> with_error(0.93634, 0.00012), with_error(0.9999991, 3e-7), with_error(1.0, 0.0)
    ('0.93634 +/- 0.00012', '0.99999910 +/- 3.0e-07', '1')
    """
    if not 0 < error < math.inf:
        return rounded(value, error)
    return f"{rounded(value, error)} +/- {rounded(error, error)}"


def measured(value: float, error: float) -> str:
    """Give a value with its error, and one power of ten for both if they are tiny or huge.

    >>> measured(3.34e-5, 3.2e-6), measured(-2.5e7, 1.1e5), measured(0.0334, 0.0032)
    ('(3.34 +/- 0.32)e-5', '(-2.500 +/- 0.011)e7', '0.0334 +/- 0.0032')
    """
    if not (0 < error < math.inf and math.isfinite(value)):
        return with_error(value, error)
    power = math.floor(math.log10(max(abs(value), error)))
    if -3 <= power < 6:
        return with_error(value, error)
    return f"({with_error(value / 10**power, error / 10**power)})e{power}"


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
    return f"{count} {noun}{'s' * (count != 1)}"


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
    return f"/{time_unit}" if last in _RATES else ""


def with_unit(number: str, key: str, time_unit: str | None) -> str:
    return f"{number} {unit_of(key, time_unit)}".rstrip()
