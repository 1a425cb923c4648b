"""How to read a record. Each option is declared here alone, for configs, flags and Python."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

from blochtrack.lab.records import option_values
from blochtrack.support import checks
from blochtrack.support.errors import InputError

_FLAGS: ContextVar[frozenset[str]] = ContextVar("flags", default=frozenset())


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def named(name: str) -> str:
    """Spell an option as the user would type it: as a flag under a command, else as a key."""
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


_LIST = {"type": ["array", "string", "number"]}
_NUMBER, _TEXT = {"type": ["number", "string"]}, {"type": "string"}
_POSITIVE, _COUNT = _NUMBER | {"exclusiveMinimum": 0}, {"type": "integer", "minimum": 1}
_NAME = {"type": ["string", "integer", "boolean"]}
_PAIRS = {"type": ["array", "string", "object"]}


def _option(default: Any, *declaration: Any) -> Any:
    return field(default=default, metadata={"option": Option(*declaration)})


def _list(check: checks.Check, metavar: str, help: str, default: Any = None) -> Any:
    return _option(default, check, _LIST, metavar, help)


def _positive(metavar: str, help: str, default: float | None = None) -> Any:
    return _option(default, checks.positive, _POSITIVE, metavar, help)


def _name(help: str) -> Any:
    return _option(None, checks.text, _TEXT, "NAME", help)


def _column(help: str) -> Any:
    return _option(None, option_values.column_name, _NAME, "NAME", help)


def _choice(choices: list[str], metavar: str, help: str) -> Any:
    return _option(None, checks.choice(choices), {"enum": choices}, metavar, help)


def _probability(help: str) -> Any:
    return _option(0.0, option_values.small_probability, _NUMBER, "P", help)


def _pairs(wanted: str, metavar: str, help: str) -> Any:
    return _option(None, partial(option_values.named_pairs, wanted), _PAIRS, metavar, help)


@dataclass(frozen=True)
class Reading:
    """The options, checked. One that is None keeps its default."""

    dt: float | None = _positive("T", "The sample width, if the file has no times.")
    axes: list[str] | None = _list(
        option_values.axis_names,
        "A,B",
        "The array's axes, such as shot,time,detector; or shot alone. Any other word is swept.",
    )
    channels: list[str] | None = _list(
        option_values.word_list,
        "A,B",
        "The columns or datasets, in the detectors' order; or the one array. Also data[1,:,0] and "
        "I+Q.",
    )
    select: list[str] | None = _option(
        None,
        option_values.selections,
        _PAIRS,
        "NAME=LABEL",
        "Keep what has this label in a dimension or a column, as in qubit=q2.",
    )
    time: str | None = _column("The column or dataset of the samples' times, or no.")
    shot: str | None = _column(
        "The column of the shots' labels; or no; or gaps, for a shot after each gap."
    )
    shape: list[int] | None = _list(
        option_values.array_shape, "N,N", "Reshape the array first. One size may be -1."
    )
    dtype: str | None = _option(
        None,
        option_values.number_type,
        _TEXT,
        "TYPE",
        "Read a raw binary file of this type, such as int16.",
    )
    iq_angle: list[float] | None = _list(
        option_values.number_list,
        "V,V",
        "value = Re[(I + iQ) exp(-i angle)], in radians, for each detector.",
    )
    offset: list[float] = _list(
        option_values.number_list,
        "V,V",
        "u = (value - offset) / gain, for each detector.",
        default=0.0,
    )
    gain: list[float] = _list(
        option_values.number_list,
        "V,V",
        "Half the difference between the two states' values.",
        default=1.0,
    )
    lengths: str | None = _name("The dataset of the shots' lengths, or nan.")
    time_scale: float = _positive("F", "Multiplies the file's times.", default=1.0)
    time_unit: str | None = _option(
        None, checks.text, _TEXT, "UNIT", "The name of the unit of time, such as µs, for plots."
    )
    t_start: float | None = _option(
        None, checks.finite, _NUMBER, "T", "Drop the samples before this time."
    )
    t_stop: float | None = _option(
        None, checks.finite, _NUMBER, "T", "Drop the samples from this time on."
    )
    decimal: str | None = _choice(
        ["point", "comma"], "MARK", "The decimal mark of a text file, where it is ambiguous."
    )
    encoding: str | None = _name("The encoding of a text file, where it is ambiguous.")
    rebin: int = _option(1, checks.whole, _COUNT, "N", "Average this many samples into one.")
    whitening: list[list[float]] | None = _list(
        option_values.whitenings, "A,A;A,A", "Coefficients that undo a low-pass, for each detector."
    )
    demodulate: list[float] | None = _list(
        option_values.number_list, "F", "Multiply the values by exp(-2πi f t), with f in cycles."
    )
    highpass: list[float] | None = _list(
        option_values.number_list, "F,F", "The corner of each detector's AC coupling, in cycles."
    )
    delay: list[float] | None = _list(
        option_values.number_list, "T,T", "How late each detector's samples are."
    )
    envelope: list[list[float]] | None = _list(
        option_values.envelopes, "E,E;E,E", "The signal's size in each detector's first samples."
    )
    baseline: list[list[float]] | None = _list(
        option_values.number_lists,
        "B,B;B,B",
        "What is added to u in each detector's first samples.",
    )
    drift: float | None = _positive("T", "Follow a drifting offset over this time.")
    scale_by: list[str] | None = _pairs(
        "parameter once with a column or dataset, as in rabi.y=amplitude",
        "P=NAME",
        "In each shot, multiply a parameter by a column or dataset, as in rabi.y=amplitude.",
    )
    prepared: str | None = _name("The column or dataset of each shot's first state.")
    prepared_states: list[list[float]] | None = _list(
        option_values.bloch_vectors,
        "R;R",
        "The Bloch vectors that the labels 0, 1, ... of the first state stand for.",
    )
    outcomes: str | None = _name("The column or dataset of each shot's final result.")
    outcome_axis: list[float] | str | None = _list(
        option_values.direction,
        "AXIS",
        "The axis of that measurement if it is not z, or the column or dataset of each shot's.",
    )
    outcome_error: list[float] | None = _list(
        option_values.outcome_probabilities,
        "P,P",
        "The chance of a wrong result, or those for a true +1 and -1.",
    )
    preparation_error: float = _probability("The chance that a shot began opposite to its label.")
    mapping_error: float = _probability("The chance that one sample shows the other level.")
    noise_ratio: float = _positive(
        "F", "The noise's spread at u = +1 over that at u = -1.", default=1.0
    )
    emission: str | None = _choice(
        ["gaussian", "counts"],
        "KIND",
        "Whether the noise is gaussian or that of counts. A fit finds that itself.",
    )
    missing: str | None = _choice(
        ["refuse", "skip"],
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
        if min(self.highpass or [0]) < 0:
            raise InputError(
                f"{named('highpass')} is {min(self.highpass or [0]):g}. Give the corner frequency "
                "in cycles, which is not negative."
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
        pairs = [(key, getattr(self, key)) for key in ("prepared", "outcomes", "outcome_axis")]
        pairs += [("scale_by", item.partition("=")[2]) for item in self.scale_by or ()]
        return [(key, name) for key, name in pairs if isinstance(name, str)]

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {
            name: value for name, value in vars(self).items() if value != _CHECKED_DEFAULTS[name]
        }


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Reading)}
# The options by their purpose, in the order of the help and of the manual.
PURPOSES = {
    "What most files need": ("channels", "dt", "time_scale", "axes", "select", "prepared"),
    "Times and shots": ("time", "shot", "lengths", "t_start", "t_stop", "time_unit"),
    "Files that do not describe themselves": ("dtype", "shape", "decimal", "encoding"),
    "The way to the digitiser": ("demodulate", "highpass", "delay", "rebin"),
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
_CHECKED_DEFAULTS = vars(Reading())


def for_each(names: Sequence[str], key: str, values: list[Any]) -> list[Any]:
    """An option's value for each detector."""
    if len(values) not in (1, len(names)):
        raise InputError(
            f"{named(key)} has {len(values)} values for the {len(names)} detectors "
            f"{', '.join(names)}. Give one for all, or one for each."
        )
    return values * (len(names) // len(values))
