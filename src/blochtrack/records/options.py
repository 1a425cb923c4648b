"""How to read a record. Each option is declared here alone, for configs, flags and Python."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from blochtrack import checks
from blochtrack.errors import InputError

AXIS_NAMES = "shot", "time", "detector"


class Option(NamedTuple):
    check: checks.Check
    schema: dict[str, Any]  # of its value in JSON
    metavar: str
    help: str


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(name: str, value: Any) -> list[float]:
    return [checks.finite(name, item) for item in _items(value)]


def _words(name: str, value: Any) -> list[str]:
    return [checks.text(name, item) for item in _items(value)]


def _axes(name: str, value: Any) -> list[str]:
    plain = {"t": "time", "shots": "shot", "detectors": "detector"}
    words = [word.lower() for word in _words(name, value)]
    axes = [checks.choice(AXIS_NAMES)(name, plain.get(word, word)) for word in words]
    if axes.count("time") != 1 or axes.count("detector") > 1:
        raise InputError(
            f"{name} must name time once and detector at most once, as in shot,time,detector, "
            f"not {','.join(axes)}."
        )
    return axes


_LIST = {"type": ["array", "string", "number"]}
_NUMBER, _TEXT = {"type": ["number", "string"]}, {"type": "string"}
_POSITIVE, _COUNT = _NUMBER | {"exclusiveMinimum": 0}, {"type": "integer", "minimum": 1}
_MARKS = ["point", "comma"]


def _option(default: Any, *declaration: Any) -> Any:
    return field(default=default, metadata={"option": Option(*declaration)})


@dataclass(frozen=True)
class Reading:
    """The options, checked. One that is None keeps its default."""

    dt: float | None = _option(
        None, checks.positive, _POSITIVE, "T", "The sample width, if the file has no times."
    )
    axes: list[str] | None = _option(
        None, _axes, _LIST, "A,B", "The array's axes, such as shot,time,detector."
    )
    channels: list[str] | None = _option(
        None,
        _words,
        _LIST,
        "A,B",
        "The columns or datasets, in the detectors' order; or the one array.",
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
        None, checks.text, _TEXT, "NAME", "Of a text file, where it is ambiguous."
    )
    rebin: int = _option(1, checks.whole, _COUNT, "N", "Average this many samples into one.")

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = DEFAULTS[name] if getattr(self, name) is None else getattr(self, name)
            vars(self)[name] = None if value is None else option.check(name, value)
        if 0 in self.gain:
            raise InputError("gain is 0. Give half the difference between the states' values.")
        if self.t_start is not None and self.t_stop is not None and self.t_start >= self.t_stop:
            raise InputError(f"t_start {self.t_start:g} is not before t_stop {self.t_stop:g}.")


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Reading)}
DEFAULTS = {f.name: f.default for f in fields(Reading)}
