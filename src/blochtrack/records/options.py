"""How to read a record. Each option is declared here alone, for configs, flags and Python."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blochtrack import checks
from blochtrack.errors import InputError

AXIS_NAMES = "shot", "time", "detector", "iq"
NO, GAPS = "no", "gaps"  # what `time` and `shot` take beside a name
MAX_ORDER = 256  # of the whitening
MAX_ENVELOPE = 100
_FLAGS: ContextVar[frozenset[str]] = ContextVar("flags", default=frozenset())


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def named(name: str) -> str:
    """An option as the user would type it."""
    return flag_of(name) if name in _FLAGS.get() else name


@contextmanager
def as_flags(names: Iterable[str]) -> Iterator[None]:
    token = _FLAGS.set(frozenset(names))
    try:
        yield
    finally:
        _FLAGS.reset(token)


@contextmanager
def as_keys(names: Iterable[str]) -> Iterator[None]:
    """Name these options as the keys that they were typed as, even under a command."""
    with as_flags(_FLAGS.get() - set(names)):
        yield


class Undecided(InputError):
    """The file can be read in several ways. Each of `choices` has the options that settle one."""

    def __init__(self, message: str, choices: Iterable[dict[str, Any]] = ()) -> None:
        super().__init__(message)
        self.choices = list(choices)


class Option(NamedTuple):
    check: checks.Check
    schema: dict[str, Any]  # of its value in JSON
    metavar: str
    help: str


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.split(r",(?![^\[]*\])", value)  # not inside an index
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(name: str, value: Any) -> list[float]:
    return [checks.finite(name, item) for item in _items(value)]


def _words(name: str, value: Any) -> list[str]:
    return [checks.text(name, item) for item in _items(value)]


def _axes(name: str, value: Any) -> list[str]:
    plain = {"t": "time", "shots": "shot", "detectors": "detector"}
    plain |= {axis: axis for axis in AXIS_NAMES}
    axes = [plain.get(word.lower(), word) for word in _words(name, value)]  # others are swept
    if any(axes.count(axis) > 1 for axis in axes if axis != "shot") or not {"shot", "time"} & set(
        axes
    ):
        raise InputError(
            f"{name} must name shot or time, and each other axis at most once, as in "
            f"shot,time,detector, not {','.join(axes)}."
        )
    return axes


def swept_names(name: str, value: Any) -> list[str]:
    """Check the names that `by` takes."""
    names = _words(name, value)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{name} must name dimensions or columns once each, not {value!r}.")
    return names


def _column(name: str, value: Any) -> str:
    return NO if value is False else checks.text(name, value)


def _shape(name: str, value: Any) -> list[int]:
    items = _items(value.strip("()[]") if isinstance(value, str) else value)
    sizes = [checks.whole(name, item, -1) for item in items]
    if 0 in sizes or sizes.count(-1) > 1 or not 0 < len(sizes) <= 16:
        raise InputError(
            f"{name} must be sizes above 0 and at most one -1, as in -1,200, not {value!r}."
        )
    return sizes


def _dtype(name: str, value: Any) -> str:
    try:
        if (kind := np.dtype(value.strip() if isinstance(value, str) else value)).kind in "iufc":
            return kind.name if kind.isnative else kind.str
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(
        f"{name} must be a type of number such as int16, float32 or >i2, not {value!r}."
    )


def _lists(name: str, value: Any) -> list[list[float]]:
    """A list for each detector, or one list for all."""
    groups = value.split(";") if isinstance(value, str) else _items(value)
    if not isinstance(value, str) and not any(
        np.iterable(g) and not isinstance(g, str) for g in groups
    ):
        groups = [groups]
    return [[] if isinstance(g, str) and not g.strip() else _numbers(name, g) for g in groups]


def _whitening(name: str, value: Any) -> list[list[float]]:
    lists = _lists(name, value)
    for coefficients in lists:
        if (
            len(coefficients) > MAX_ORDER
            or np.abs(np.roots([-1, *coefficients])).max(initial=0) >= 1
        ):
            raise InputError(
                f"{name} {coefficients[:8]} must be up to {MAX_ORDER} coefficients of a stable "
                "filter, whose sum is below 1. `blochtrack fit` finds them."
            )
    return lists


def _envelope(name: str, value: Any) -> list[list[float]]:
    lists = _lists(name, value)
    for size in (size for own in lists for size in own if abs(size) > MAX_ENVELOPE):
        raise InputError(
            f"{name} holds {size:g}, but it is the signal over its settled size, and at most "
            f"{MAX_ENVELOPE}. Divide it by that size, or let a fit find it."
        )
    return lists


def _is_letter(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[-+]?[xyzXYZ]\s*", value))


def _direction(name: str, value: Any) -> list[float] | str:
    """An axis, or else the name of what holds each shot's."""
    items = _items(value)
    if len(items) == 1 and isinstance(value, str) and not _is_letter(value):
        return checks.text(name, value)
    return list(checks.unit_axis(name, items[0] if len(items) == 1 else items))


def _states(name: str, value: Any) -> list[list[float]]:
    """Bloch vectors, each as three numbers or as an axis's letter."""
    states = value.split(";") if isinstance(value, str) else _items(value)
    if all(map(_is_letter, letters := _items(value))):
        states = letters
    return [
        list(checks.unit_axis(name, s) if _is_letter(s) else checks.bloch_vector(name, _items(s)))
        for s in states
    ]


def _chances(name: str, value: Any) -> list[float]:
    chances = [checks.share(name, item) for item in _items(value)]
    if len(chances) not in (1, 2) or sum(chances) >= len(chances) / 2:
        raise InputError(
            f"{name} must be one chance below 0.5, or those for a true +1 and a true -1 with a sum "
            f"below 1, not {value!r}."
        )
    return chances


def _chance(name: str, value: Any) -> float:
    if (chance := checks.share(name, value)) >= 0.5:
        raise InputError(f"{name} must be a chance below 0.5, not {value!r}. Write 2 % as 0.02.")
    return chance


def _pairs(wanted: str, name: str, value: Any) -> list[str]:
    items = [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else _items(value)
    pairs = [[part.strip() for part in checks.text(name, item).partition("=")] for item in items]
    if not all(map(all, pairs)) or len({pair[0] for pair in pairs}) < len(pairs):
        raise InputError(f"{name} must pair each {wanted}, not {str(value)[:60]!r}.")
    return ["".join(pair) for pair in pairs]


_LIST = {"type": ["array", "string", "number"]}
_NUMBER, _TEXT = {"type": ["number", "string"]}, {"type": "string"}
_POSITIVE, _COUNT = _NUMBER | {"exclusiveMinimum": 0}, {"type": "integer", "minimum": 1}
_NAME = {"type": ["string", "integer", "boolean"]}
_MARKS = ["point", "comma"]
_MISSING, _EMISSIONS = ["refuse", "skip"], ["gaussian", "counts"]


def _option(default: Any, *declaration: Any) -> Any:
    return field(default=default, metadata={"option": Option(*declaration)})


@dataclass(frozen=True)
class Reading:
    """The options, checked. One that is None keeps its default."""

    dt: float | None = _option(
        None, checks.positive, _POSITIVE, "T", "The sample width, if the file has no times."
    )
    axes: list[str] | None = _option(
        None,
        _axes,
        _LIST,
        "A,B",
        "The array's axes, such as shot,time,detector; or shot alone. Any other word is swept.",
    )
    channels: list[str] | None = _option(
        None,
        _words,
        _LIST,
        "A,B",
        "The columns or datasets, in the detectors' order; or the one array. Also data[1,:,0] and "
        "I+Q.",
    )
    select: list[str] | None = _option(
        None,
        partial(_pairs, "name once with a label, as in qubit=q2"),
        {"type": ["array", "string", "object"]},
        "NAME=LABEL",
        "Keep what has this label in a dimension or a column, as in qubit=q2.",
    )
    time: str | None = _option(
        None, _column, _NAME, "NAME", "The column or dataset of the samples' times, or no."
    )
    shot: str | None = _option(
        None,
        _column,
        _NAME,
        "NAME",
        "The column of the shots' labels; or no; or gaps, for a shot after each gap.",
    )
    shape: list[int] | None = _option(
        None, _shape, _LIST, "N,N", "Reshape the array first. One size may be -1."
    )
    dtype: str | None = _option(
        None, _dtype, _TEXT, "TYPE", "Read a raw binary file of this type, such as int16."
    )
    iq_angle: list[float] | None = _option(
        None,
        _numbers,
        _LIST,
        "V,V",
        "value = Re[(I + iQ) exp(-i angle)], in radians, for each detector.",
    )
    offset: list[float] = _option(
        0.0, _numbers, _LIST, "V,V", "u = (value - offset) / gain, for each detector."
    )
    gain: list[float] = _option(
        1.0, _numbers, _LIST, "V,V", "Half the difference between the two states' values."
    )
    lengths: str | None = _option(
        None, checks.text, _TEXT, "NAME", "The dataset of the shots' lengths, or nan."
    )
    time_scale: float = _option(
        1.0, checks.positive, _POSITIVE, "F", "Multiplies the file's times."
    )
    t_start: float | None = _option(
        None, checks.finite, _NUMBER, "T", "Drop the samples before this time."
    )
    t_stop: float | None = _option(
        None, checks.finite, _NUMBER, "T", "Drop the samples from this time on."
    )
    decimal: str | None = _option(
        None,
        checks.choice(_MARKS),
        {"enum": _MARKS},
        "MARK",
        "The decimal mark of a text file, where it is ambiguous.",
    )
    encoding: str | None = _option(
        None, checks.text, _TEXT, "NAME", "The encoding of a text file, where it is ambiguous."
    )
    rebin: int = _option(1, checks.whole, _COUNT, "N", "Average this many samples into one.")
    whitening: list[list[float]] | None = _option(
        None, _whitening, _LIST, "A,A;A,A", "Coefficients that undo a low-pass, for each detector."
    )
    demodulate: list[float] | None = _option(
        None, _numbers, _LIST, "F", "Multiply the values by exp(-2πi f t), with f in cycles."
    )
    delay: list[float] | None = _option(
        None, _numbers, _LIST, "T,T", "How late each detector's samples are."
    )
    envelope: list[list[float]] | None = _option(
        None, _envelope, _LIST, "E,E;E,E", "The signal's size in each detector's first samples."
    )
    baseline: list[list[float]] | None = _option(
        None, _lists, _LIST, "B,B;B,B", "What is added to u in each detector's first samples."
    )
    drift: float | None = _option(
        None, checks.positive, _POSITIVE, "T", "Follow a drifting offset over this time."
    )
    scale_by: list[str] | None = _option(
        None,
        partial(_pairs, "parameter once with a column or dataset, as in rabi.y=amplitude"),
        {"type": ["array", "string", "object"]},
        "P=NAME",
        "In each shot, multiply a parameter by a column or dataset, as in rabi.y=amplitude.",
    )
    prepared: str | None = _option(
        None, checks.text, _TEXT, "NAME", "The column or dataset of each shot's first state."
    )
    prepared_states: list[list[float]] | None = _option(
        None,
        _states,
        _LIST,
        "R;R",
        "The Bloch vectors that the labels 0, 1, ... of the first state stand for.",
    )
    outcomes: str | None = _option(
        None, checks.text, _TEXT, "NAME", "The column or dataset of each shot's final result."
    )
    outcome_axis: list[float] | str | None = _option(
        None,
        _direction,
        _LIST,
        "AXIS",
        "The axis of that measurement if it is not z, or the column or dataset of each shot's.",
    )
    outcome_error: list[float] | None = _option(
        None, _chances, _LIST, "P,P", "The chance of a wrong result, or those for a true +1 and -1."
    )
    preparation_error: float = _option(
        0.0, _chance, _NUMBER, "P", "The chance that a shot began opposite to its label."
    )
    mapping_error: float = _option(
        0.0, _chance, _NUMBER, "P", "The chance that one sample shows the other level."
    )
    noise_ratio: float = _option(
        1.0, checks.positive, _POSITIVE, "F", "The noise's spread at u = +1 over that at u = -1."
    )
    emission: str | None = _option(
        None,
        checks.choice(_EMISSIONS),
        {"enum": _EMISSIONS},
        "KIND",
        "Whether the noise is gaussian or that of counts. A fit finds that itself.",
    )
    missing: str | None = _option(
        None,
        checks.choice(_MISSING),
        {"enum": _MISSING},
        "WHAT",
        "With skip, NaN and fill values count as samples that were not seen.",
    )

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = DEFAULTS[name] if getattr(self, name) is None else getattr(self, name)
            vars(self)[name] = None if value is None else option.check(named(name), value)
        if 0 in self.gain:
            raise InputError(
                f"{named('gain')} is 0. Give half the difference between the states' values."
            )
        if self.t_start is not None and self.t_stop is not None and self.t_start >= self.t_stop:
            raise InputError(
                f"{named('t_start')} {self.t_start:g} is not before {named('t_stop')} "
                f"{self.t_stop:g}."
            )
        for key, needed in ("outcome_axis", "outcomes"), ("prepared_states", "prepared"):
            if getattr(self, key) and not getattr(self, needed):
                raise InputError(f"{named(key)} needs {named(needed)} beside it. Add it.")

    @property
    def scaled(self) -> list[str]:
        """The parameters that `scale_by` names."""
        return [item.partition("=")[0] for item in self.scale_by or ()]

    def per_shot(self) -> list[tuple[str, str]]:
        """Each option that names a value for each shot, with that name."""
        found = [(key, getattr(self, key)) for key in ("prepared", "outcomes", "outcome_axis")]
        found += [("scale_by", item.partition("=")[2]) for item in self.scale_by or ()]
        return [(key, name) for key, name in found if isinstance(name, str)]

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {name: value for name, value in vars(self).items() if value != _USUAL[name]}


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Reading)}
# The options by their purpose, in the order of the help and of the manual.
PURPOSES = {
    "What most files need": ("channels", "dt", "time_scale", "axes", "select", "prepared"),
    "Times and shots": ("time", "shot", "lengths", "t_start", "t_stop"),
    "Files that do not describe themselves": ("dtype", "shape", "decimal", "encoding"),
    "The way to the digitiser": ("demodulate", "delay", "rebin"),
    "The calibration, which a fit finds": (
        *("iq_angle", "offset", "gain", "whitening", "envelope", "baseline", "drift"),
    ),
    "The noise": ("emission", "noise_ratio", "mapping_error", "missing"),
    "What is known of each shot": (
        *("prepared_states", "preparation_error", "outcomes", "outcome_axis", "outcome_error"),
        "scale_by",
    ),
}
DEFAULTS = {f.name: f.default for f in fields(Reading)}
_USUAL = vars(Reading())


def for_each(names: Sequence[str], key: str, values: list[Any]) -> list[Any]:
    """An option's value for each detector."""
    if len(values) not in (1, len(names)):
        raise InputError(
            f"{named(key)} has {len(values)} values for the {len(names)} detectors "
            f"{', '.join(names)}. Give one for all, or one for each."
        )
    return values * (len(names) // len(values))
