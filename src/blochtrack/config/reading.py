"""How to read a record. A study's keys and the flags of `blochtrack track` have the same names."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from blochtrack import checks
from blochtrack.config.fields import Checked, Count, Number, Positive, Section, Text, one_of, text
from blochtrack.errors import InputError

AXIS_NAMES = "shot", "time", "detector"


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(name: str, value: Any) -> list[float]:
    return [checks.finite(name, item) for item in _items(value)]


def _words(name: str, value: Any) -> list[str]:
    return [text(name, item) for item in _items(value)]


def _axes(name: str, value: Any) -> list[str]:
    plain = {"t": "time", "shots": "shot", "detectors": "detector"}
    words = [word.lower() for word in _words(name, value)]
    axes = [one_of(AXIS_NAMES).check(name, plain.get(word, word)) for word in words]
    if axes.count("time") != 1 or axes.count("detector") > 1:
        raise InputError(
            f"{name} must name time once and detector at most once, as in shot,time,detector, "
            f"not {','.join(axes)}."
        )
    return axes


_LIST = {"type": ["array", "string", "number"]}
Numbers = Annotated[list[float], Checked(_numbers, _LIST)]


class ReadingConfig(Section):
    dt: Positive | None = Field(None, description="The sample width, if the file has no times.")
    axes: Annotated[list[str], Checked(_axes, _LIST)] | None = Field(
        None, description="The array's axes, such as shot,time,detector."
    )
    channels: Annotated[list[str], Checked(_words, _LIST)] | None = Field(
        None, description="The columns or datasets, in the detectors' order; or the one array."
    )
    offset: Numbers = Field([0.0], description="u = (value - offset) / gain, for each detector.")
    gain: Numbers = Field([1.0], description="Half the difference between the two states' values.")
    lengths: Text | None = Field(None, description="The dataset of the shots' lengths, or nan.")
    time_scale: Positive = Field(1, description="Multiplies the file's times.")
    t_start: Number | None = Field(None, description="Drop the samples before this time.")
    t_stop: Number | None = Field(None, description="Drop the samples from this time on.")
    decimal: Annotated[str, one_of(("point", "comma"))] | None = Field(
        None, description="The decimal mark of a text file, where it is ambiguous."
    )
    encoding: Text | None = Field(None, description="Of a text file, where it is ambiguous.")
    rebin: Count = Field(1, description="Average this many samples into one.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if 0 in self.gain:
            raise InputError("gain is 0. Give half the difference between the states' values.")
        if self.t_start is not None and self.t_stop is not None and self.t_start >= self.t_stop:
            raise InputError(f"t_start {self.t_start:g} is not before t_stop {self.t_stop:g}.")
        return self
