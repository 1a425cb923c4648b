"""The kinds of value that a config holds, in the forms that people type them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from blochtrack.qubit.model import unit_axis
from blochtrack.support import checks
from blochtrack.support.checks import Check, choice, is_null, lifetime, text
from blochtrack.support.errors import InputError, located, suggest

Model = TypeVar("Model", bound=BaseModel)
MAX_POINTS = 100_000
_NEED_A_VALUE = "eta", "tau_meas", "dephasing", "phase_backaction", "k", "gamma", "detectors"


def check_keys(given: Any, valid: Iterable[str]) -> None:
    valid = list(valid)
    if not isinstance(given, dict):
        raise InputError(f"expected keys with values, such as '{valid[0]}: ...', not {given!r}.")
    for key in given:
        if key not in valid:
            raise InputError(f"unknown key '{key}'. {suggest(key, valid)}")


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, validate_default=True, ser_json_inf_nan="constants"
    )

    @model_validator(mode="before")
    @classmethod
    def _check_known_keys(cls, given: Any) -> Any:
        """A key without a value keeps its default, unless that would invent a detector."""
        if isinstance(given, cls):
            return given
        check_keys(given, cls.model_fields)
        for key in (key for key in _NEED_A_VALUE if key in given and is_null(given[key])):
            raise InputError(f"{key} has no value. Give it one, or remove the key.")
        named = {"name": given["name"]} if given.get("name") is not None else {}  # even "none"
        return {key: value for key, value in given.items() if not is_null(value)} | named


def _sweep_name(place: tuple[int | str, ...]) -> str:
    """Name a setup's key as a sweep does."""
    inner = place[place.index("setup") + 1 :]
    return ".".join("NAME" if isinstance(part, int) else part for part in inner)


def validate(model: type[Model], given: Any) -> Model:
    try:
        return model.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    path = [f"entry {part + 1}" if isinstance(part, int) else part for part in error["loc"]]
    if error["type"] == "missing":
        message = f"the key '{path.pop()}' is missing. Add it."
    elif error["type"] == "value_error":
        message = str(error["ctx"]["error"])
        is_one_number = "must be a number" in message and isinstance(error["input"], list | dict)
        if is_one_number and "setup" in path:
            message += (
                f" To vary it, list its values under 'sweep', as {_sweep_name(error['loc'])}."
            )
        if path and message.startswith(path[-1]):
            path.pop()
    elif error["type"] == "list_type":
        message = f"expected a list, each entry starting with '- ', not {error['input']!r}."
    else:
        message = f"{error['msg']}, not {error['input']!r}."
    raise InputError(": ".join([*path, message]))


@dataclass(frozen=True, eq=False)
class Checked:
    """Annotates a field with a check whose errors name the field, and with its JSON schema."""

    check: Check
    schema: dict[str, Any]
    optional: bool = False  # whether None passes

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        def validate(value: Any, info: ValidationInfo) -> Any:
            if value is None and self.optional:
                return None
            return self.check(str(info.field_name), value)

        return BeforeValidator(validate).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, *_: Any) -> dict[str, Any]:
        return {"anyOf": [self.schema, {"type": "null"}]} if self.optional else dict(self.schema)


def _check_path(key: str, value: Any) -> str:
    folder = text(key, value)
    if re.search(r"[{}\x00-\x1f]|<[a-z]\w*>", folder):
        raise InputError(
            f"{key} {folder!r} has braces, a <name> or control characters, which Snakemake would "
            "not take as text. Choose another path."
        )
    return folder


def _check_record_path(key: str, value: Any) -> str:
    if "\0" in (path := text(key, value)):
        raise InputError(f"{key} {path!r} has a null character, which no path can have. Remove it.")
    return path


def switch(key: str, value: Any) -> bool:
    return choice(("true", "false", "yes", "no"))(key, value) in ("true", "yes")


def _check_direction(name: str, value: Any) -> checks.Vector:
    """Numbers stay as they were typed, so that a sweep can replace one of them."""
    unit = unit_axis(name, value)
    return unit if isinstance(value, str) else checks.vector(name, value)


def directions(name: str, given: Any) -> list[checks.Vector]:
    """One direction or a list of them. A list that starts with a number is one direction."""
    first = given[0] if isinstance(given, list | tuple) and given else ""
    is_number = not isinstance(first, list | tuple) and not re.fullmatch(
        r"\W*[a-zA-Z]*", str(first)
    )
    return list(axis(unit_axis, numeric=False)(name, [given] if is_number else given))


def _expand_range(name: str, given: dict[str, Any], check: Check) -> list[float]:
    with located(name):
        for word in (word for word in ("step", "steps", "by", "num", "n") if word in given):
            raise InputError(
                f"a range has no '{word}'. Give the number of its values as 'points', as in "
                "{start: 0.1, stop: 2, points: 20}."
            )
        check_keys(given, ("start", "stop", "points", "spacing"))
    for key in "start", "stop", "points":
        if key not in given:
            raise InputError(
                f"{name} lacks '{key}'. A range is {{start: 0.1, stop: 2, points: 20}}."
            )
    start, stop = (
        checks.finite(f"{name}.{key}", check(f"{name}.{key}", given[key]))
        for key in ("start", "stop")
    )
    points = checks.whole(f"{name}.points", given["points"])
    if points > MAX_POINTS:
        raise InputError(f"{name}.points is {points}, past the limit of {MAX_POINTS}. Lower it.")
    if points == 1 and start != stop:
        raise InputError(
            f"{name}.points is 1, but start and stop differ. Give one number or more points."
        )
    fractions = [i / (points - 1) for i in range(1, points - 1)]
    if choice(("linear", "log"))(f"{name}.spacing", given.get("spacing", "linear")) == "linear":
        inner = [start + (stop - start) * fraction for fraction in fractions]
        inner = [0.0 if abs(value) < 1e-14 * abs(start) else value for value in inner]
    elif start * stop > 0:
        inner = [start * (stop / start) ** fraction for fraction in fractions]
    else:
        raise InputError(f"{name} cannot have log spacing from {start:g} to {stop:g}. Use linear.")
    # Rounding makes 0.30000000000000004 the 0.3 that a user will look for, on every CPU.
    return [start, *(float(f"{value:.12g}") for value in inner), stop]


def axis(check: Check, *, numeric: bool = True) -> Check:
    """A value, a list or a range. Equal values count once, and numbers are put in order."""

    def check_axis(name: str, given: Any) -> list[Any]:
        if isinstance(given, dict) and numeric:
            given = _expand_range(name, given, check)
        values = given if isinstance(given, list | tuple) else [given]
        if not values:
            raise InputError(f"{name} is empty. Give at least one value.")
        for value in (v for v in values if numeric and isinstance(v, str) and ":" in v):
            raise InputError(
                f"{name} is {value!r}, which is no number. Write a range as "
                "{start: 1, stop: 5, points: 9}."
            )
        unique = list(dict.fromkeys(check(name, value) for value in values))
        return sorted(unique, key=lambda v: (v is None, v)) if numeric else unique

    return check_axis


_POSITIVE = {"type": ["number", "string"], "exclusiveMinimum": 0}
_EFFICIENCY = _POSITIVE | {"maximum": 1}
_NUMBER = {"type": ["number", "string"]}
_VECTOR = {"type": "array", "items": _NUMBER, "minItems": 3, "maxItems": 3}
_DIRECTION = {"anyOf": [{"type": "string"}, _VECTOR]}
_LIMIT = _POSITIVE | {"type": ["number", "string", "null"]}


def one_or_more(item: dict[str, Any], *others: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [item, {"type": "array", "items": item, "minItems": 1}, *others]}


def _axis_schema(item: dict[str, Any]) -> dict[str, Any]:
    keys = {"points": {"type": "integer", "minimum": 1}, "spacing": {"enum": ["linear", "log"]}}
    span = {"type": "object", "properties": {"start": item, "stop": item} | keys}
    span_rules = {"required": ["start", "stop", "points"], "additionalProperties": False}
    return one_or_more(item, span | span_rules)


def names(options: Iterable[str]) -> Checked:
    return Checked(axis(choice(options), numeric=False), one_or_more({"enum": list(options)}))


def numbers(check: Check) -> Checked:
    return Checked(axis(check), _axis_schema(_NUMBER))


def one_of(options: Iterable[str]) -> Checked:
    return Checked(choice(options), {"enum": list(options)})


def at_least(least: int) -> Checked:
    schema = {"type": "integer", "minimum": least}
    return Checked(lambda name, value: checks.whole(name, value, least), schema)


Text = Annotated[str, Checked(text, {"type": "string"})]
PathText = Annotated[str, Checked(_check_path, {"type": "string"})]
RecordPath = Annotated[str, Checked(_check_record_path, {"type": "string"})]
Number = Annotated[float, Checked(checks.finite, _NUMBER)]
Positive = Annotated[float, Checked(checks.positive, _POSITIVE)]
Efficiency = Annotated[float, Checked(checks.efficiency, _EFFICIENCY)]
Fraction = Annotated[float, Checked(checks.fraction, _NUMBER | {"minimum": 0, "maximum": 1})]
Lifetime = Annotated[float | None, Checked(lifetime, _POSITIVE)]
Switch = Annotated[bool, Checked(switch, {"type": "boolean"})]
Count = Annotated[int, at_least(1)]
Vector = Annotated[checks.Vector, Checked(checks.vector, _VECTOR)]
BlochVector = Annotated[checks.Vector, Checked(checks.bloch_vector, _VECTOR)]
Axis = Annotated[checks.Vector, Checked(_check_direction, _DIRECTION)]
Times = Annotated[list[float], Checked(axis(checks.positive), _axis_schema(_POSITIVE))]
Delays = Annotated[list[float], Checked(axis(checks.not_negative), _axis_schema(_NUMBER))]
Efficiencies = Annotated[list[float], Checked(axis(checks.efficiency), _axis_schema(_EFFICIENCY))]
Limits = Annotated[list[float | None], Checked(axis(lifetime), _axis_schema(_LIMIT))]
Directions = Annotated[list[checks.Vector], Checked(directions, one_or_more(_DIRECTION))]
