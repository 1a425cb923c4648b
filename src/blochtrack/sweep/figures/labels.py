"""The symbols and units by which a figure names the columns of a table."""

import re
from typing import Any

import pandas as pd

from blochtrack.support import wording
from blochtrack.support.style import subscript
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.config.grids import swept_keys

_TAU_MEAS = "τₘ"
# For the last part of a key: the words that an axis puts before the symbol, and the symbol.
_SYMBOLS = {
    "t": ("time", "t"),
    "tau": ("window length", "τ"),
    "delta_t": ("bin width", "Δt"),
    "eta": ("efficiency", "η"),
    "tau_meas": ("measurement time", _TAU_MEAS),
    "dephasing": ("dephasing rate", "Γ"),
    "phase_backaction": ("phase back-action", "κ"),
    "delta_u": ("response", "Δu"),
    "spectral_density": ("noise density", "S"),
    "k": ("back-action", "K"),
    "gamma": ("dephasing rate", "γ"),
    "axis": ("axis", "n"),
    "linewidth": ("cavity linewidth", "κ"),
    "chi": ("dispersive shift", "χ"),
    "rabi": ("drive", "Ω"),
    "max_rabi": ("largest drive", "Ω" + subscript("max")),
    "t1": ("relaxation time", "T₁"),
    "t_phi": ("dephasing time", "T" + subscript("φ")),
    "excited_population": ("excited population", "p" + subscript("e")),
    "initial": ("first state", "r"),
    "iq_angle": ("", "IQ angle"),
    "rate_up": ("rate", "Γ↑"),
    "rate_down": ("rate", "Γ↓"),
    "leakage.rate": ("leakage rate", "Γ" + subscript("L")),
    "leakage.time": ("stay in the leaked level", "T" + subscript("L")),
    "leakage.signal": ("signal of the leaked level", "u" + subscript("L")),
}
_NOISE_SYMBOLS = {
    "size": ("noise size", "σ"),
    "time": ("correlation time", "T" + subscript("c")),
    "frequency": ("line frequency", "f"),
    "share": ("duty cycle", "p"),
}
_GREEK_NAMES = "alpha beta gamma delta epsilon eta theta kappa mu nu sigma tau phi chi omega"
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεηθκμνστφχω", strict=True))
_NAMED_BY_VALUE = "detectors", "loop", "window", "algorithm", "estimator", "method", "record"


def _words_and_symbol(column: str) -> tuple[str, str]:
    if column.startswith("parameters."):
        name = column.removeprefix("parameters.")
        return "", _GREEK.get(name, name.replace("_", " "))
    if column.startswith(ASSUMED):
        words, symbol = _words_and_symbol(column.removeprefix(ASSUMED))
        return f"assumed {words}", symbol
    if column in _SYMBOLS:
        return _SYMBOLS[column]
    if term := re.fullmatch(r"noise\.(.+?)(?:\.(\d+))?\.(size|time|frequency|share)", column):
        noisy, number, field = term.groups()
        words, symbol = _NOISE_SYMBOLS[field]
        owner = _words_and_symbol(noisy)[1] + (f", term {number}" if number else "")
        return words, f"{symbol} on {owner}"
    key = re.sub(r"^(detectors|feedback)\.|cavity\.(?!start)", "", column)
    *owners, name = re.sub(r"^pulses\.", "pulse ", key).split(".")
    component = ""
    if owners and name in ("x", "y", "z", "theta", "phi"):
        component, name = name, owners.pop()
    elif owners and owners[0] in ("offset", "gain", "whitening"):  # the detector's name follows
        name, *owners = *owners, name
    words, symbol = _SYMBOLS.get(name, ("", name.replace("_", " ")))
    if component in _GREEK:
        words, symbol = f"{words} angle", _GREEK[component] + subscript(symbol)
    elif component:
        symbol += subscript(component)
    return words, f"{symbol} of {' '.join(owners)}" if owners else symbol


def time_unit(table: pd.DataFrame) -> str | None:
    """Give the stated unit, or else τₘ if that is 1 for every detector."""
    study = table.attrs["study"]
    if study.get("time_unit"):
        return str(study["time_unit"])
    detectors = study["setup"]["detectors"]
    is_one = all(
        d.get("tau_meas", 1) == 1
        and not d.keys() & {"dephasing", "delta_u"}
        and d.get("kind") != "fluorescence"
        for d in detectors
    )
    swept = swept_keys(study.get("sweep", {}))
    is_swept = any(key.endswith(("tau_meas", "dephasing")) for key in swept)
    return _TAU_MEAS if detectors and is_one and not is_swept and not study.get("record") else None


def _unit(table: pd.DataFrame, column: str) -> str:
    """Give a column's unit. That of a rate starts with a slash, or with "rad"."""
    time = time_unit(table)
    if column.startswith("parameters.") or (time == _TAU_MEAS and column.endswith("tau_meas")):
        return ""
    if column.endswith((".theta", ".phi", "iq_angle")):
        return "rad"
    if column == "gain" and time and table.attrs["study"].get("law") == ["steer"]:
        return f"/{time}"
    unit = wording.unit_of(column, time)
    is_angular = (
        unit and time != _TAU_MEAS and re.search(r"rabi(\.[xyz]|\..*size)?$|\.chi$", column)
    )
    return f"rad{unit}" if is_angular else unit


def symbol(column: str) -> str:
    name = _words_and_symbol(column)[1]
    return f"assumed {name}" if column.startswith(ASSUMED) else name


def axis_label(table: pd.DataFrame, column: str, in_words: bool = True) -> str:
    name = " ".join(" ".join(_words_and_symbol(column)).split()) if in_words else symbol(column)
    unit = _unit(table, column)
    if unit == _TAU_MEAS:
        return f"{name} / {unit}"
    return f"{name} ({'1' + unit if unit[0] == '/' else unit})" if unit else name


def _distinct_digits(value: float, axis: Any) -> str:
    """Give four digits, or as many as tell a value from the others on its axis."""
    for digits in range(4, 12):
        number = f"{value:.{digits}g}"
        if [f"{other:.{digits}g}" for other in axis].count(number) < 2:
            break
    return number


def label(table: pd.DataFrame, column: str, value: Any) -> str:
    """Name one value of a column, for a legend or a panel's title."""
    if column in _NAMED_BY_VALUE:
        return str(value)
    if isinstance(value, str):
        return f"{symbol(column)} = {value}"
    if value == float("inf"):
        return f"{symbol(column)} = ∞"
    unit = _unit(table, column) if value else ""
    number = _distinct_digits(value, table[column].dropna().unique() if column in table else [])
    return f"{symbol(column)} = {number} {unit}".replace(" /", "/").rstrip()


def place(table: pd.DataFrame, values: dict[str, Any]) -> str:
    """Name the values of several columns. A method that lacks a parameter has NaN there."""
    return ", ".join(label(table, *pair) for pair in values.items() if pd.notna(pair[1]))
