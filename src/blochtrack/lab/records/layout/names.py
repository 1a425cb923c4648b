"""Finding a file's variables by what the user typed, or by their usual names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from blochtrack.lab.records import arrays
from blochtrack.lab.records.contents import Contents, Request, Variable, base_name, normalise_name
from blochtrack.lab.records.option_values import GAPS, NO
from blochtrack.lab.records.options import Undecided, named
from blochtrack.lab.records.paths import natural_sort_key
from blochtrack.support.errors import InputError, located, suggest

DEFAULT_NAMES = {"time": ("t", "time", "times"), "shot": ("shot",), "lengths": ("lengths",)}
_INDEXED = re.compile(r"(.*?)\s*\[([-\d\s:,.]+)\]")
IQ_NAMES = {"i": "q", "re": "im", "real": "imag"}


class Channel(NamedTuple):
    name: str
    parts: list[Variable]  # one, or I and Q

    @property
    def paired(self) -> bool:
        return len(self.parts) == 2 or self.parts[0].dtype.kind == "c"

    def read(self, box: arrays.Box) -> np.ndarray:
        values = [np.asarray(part.array[box]) for part in self.parts]
        return values[0] if len(values) == 1 else values[0] + 1j * values[1]

    def why_missing(self, index: tuple[int, ...]) -> str:
        return next(filter(None, (part.why_missing(index) for part in self.parts)), "")


def _parse_index(text: str, shape: tuple[int, ...]) -> list[int | slice]:
    entries = [entry.strip() for entry in text.strip().rstrip(",").split(",")]
    spare = len(shape) - len(entries) + ("..." in entries)
    at = entries.index("...") if "..." in entries else len(entries)
    try:
        index: list[int | slice] = [
            slice(*(int(n) if n.strip() else None for n in entry.split(":")))
            if ":" in entry
            else int(entry)
            for entry in entries[:at] + [":"] * spare + entries[at + 1 :]
        ]
        if all(range(size)[entry] != range(0) for size, entry in zip(shape, index, strict=True)):
            return index
    except (ValueError, IndexError, TypeError):
        pass
    raise InputError(
        f"the index [{text}] picks nothing from the shape {shape}. Use numbers from 0, slices and "
        "..., at most one for each axis."
    )


def named_as_pairs(variables: list[Variable]) -> list[tuple[Variable, Variable]]:
    """Find the variables whose names say that they are I and Q, such as I_g and Q_g."""
    words = {tuple(re.findall(r"[^\W\d_]+|.", normalise_name(v.name))): v for v in variables}
    return [
        (variable, other)
        for name, variable in words.items()
        for k, word in enumerate(name)
        if (other := words.get((*name[:k], IQ_NAMES.get(word, ""), *name[k + 1 :])))
    ]


def common_pattern(variables: list[Variable]) -> str | None:
    """Give a pattern such as shot_*/uz, if the names differ only in their numbers."""
    patterns = {re.sub(r"\d+", "*", v.name) for v in variables}
    return patterns.pop() if len(patterns) == 1 else None


class Finder:
    """Looks up a file's variables by name, and notes the role of each one that it hands out."""

    def __init__(self, contents: Contents, request: Request) -> None:
        self.contents = contents
        self.options = request.options
        self.spool = request.spool
        self.roles: dict[str, str] = {}
        self.group = ""  # of the channels, where a time or dt is looked for first

    def matches(self, *names: str) -> list[Variable]:
        """By the whole name as typed, or else by its last part in any letter case."""
        variables = self.contents.variables
        loose = set(map(normalise_name, names))
        matching = [v for v in variables if v.name.strip() in (names[0], names[0].strip("/"))]
        if self.group and "/" not in names[0]:
            in_group = (v for v in variables if v.name.rpartition("/")[0] == self.group)
            matching = [v for v in in_group if base_name(v.name) in loose] or matching
        matching = matching or [v for v in variables if normalise_name(v.name) in loose]
        if not matching and not self.contents.is_table:
            endings = tuple(f"/{name}" for name in loose)
            matching = [v for v in variables if normalise_name(v.name).endswith(endings)]
        return distinct(matching)

    def find(self, key: str, *names: str) -> Variable | None:
        if len(matching := self.matches(*names)) > 1:
            names_differ = matching[0].name != matching[1].name
            remedy = f"Give the whole name as {named(key)}" if names_differ else "Rename one"
            choices = [{key: v.name} for v in matching if key in vars(self.options)]
            if key == "channels" and names_differ and (pattern := common_pattern(matching)):
                choices.insert(0, {key: pattern})
                remedy += f", or '{pattern}' for all of them as shots"
            raise Undecided(
                f"'{matching[0].name}' and '{matching[1].name}' both fit '{names[0]}'. {remedy}.",
                choices,
            )
        return matching[0] if matching else None

    def candidates(self) -> list[Variable]:
        """What could hold a signal."""
        stated = [getattr(self.options, key) for key in DEFAULT_NAMES]
        stated += [name for _, name in self.options.per_shot()]
        taken = {name for names in DEFAULT_NAMES.values() for name in names} | {"dt"}
        taken |= {base_name(_INDEXED.sub(r"\1", name)) for name in stated if name}
        variables = self.contents.variables
        names = {v.name for v in variables}
        coordinates = {x for v in variables for x in str(v.attrs.get("coordinates", "")).split()}
        traces = [v for v in variables if f"{v.name}_t0dt" in names]  # of Labber
        others = [
            v
            for v in traces or variables
            if base_name(v.name) not in taken
            and v.name not in coordinates
            and (v.size > 1 or self.contents.is_table)
            and v.dims != (v.name,)
            and not (v.name.endswith(("_N", "_t0dt")) and v.name.rpartition("_")[0] in names)
        ]
        return distinct([v for v in others if v.is_numeric] or others)

    def reshape(self, variable: Variable) -> Variable:
        if not self.options.shape:
            return variable
        with located(f"'{variable.name}' with {named('shape')}"):
            array = self.spool.reshape(variable.array, self.options.shape)

        def why_missing(index: tuple[int, ...]) -> str:
            flat = np.ravel_multi_index(index, array.shape)
            return variable.why_missing(tuple(map(int, np.unravel_index(flat, variable.shape))))

        return variable.with_array(array, dims=(), why_missing=why_missing)

    def _stack_matches(self, pattern: str) -> Variable | None:
        """The datasets that fit a pattern with *, as the rows of one array."""
        matching = [
            v for v in self.contents.variables if "*" in pattern and fnmatchcase(v.name, pattern)
        ]
        matching.sort(key=lambda v: natural_sort_key(v.name))
        for other in (v for v in matching if not arrays.can_stack([v.shape, matching[0].shape])):
            raise InputError(
                f"'{matching[0].name}' and '{other.name}' differ in shape, so '{pattern}' is no "
                "array. Narrow the pattern."
            )
        if not matching:
            return None
        self.roles |= dict.fromkeys((v.name for v in matching), "channels")
        view = arrays.stack_rows([require_numbers(v).array for v in matching])
        return Variable.of(matching[0].name, view, attrs=matching[0].attrs)

    def pick(self, key: str, text: str, lone: Variable | None = None) -> Variable | None:
        """A name, perhaps with an index. `lone` is what an index without a name applies to."""
        indexed = _INDEXED.fullmatch(text)
        exact = any(v.name == text for v in self.contents.variables)
        name = indexed[1] if indexed and not exact else text
        if not name and not lone and len(self.contents.variables) == 1:
            lone = self.contents.variables[0]
        if not (variable := (self.find(key, name) or self._stack_matches(name)) if name else lone):
            return None
        self.roles[variable.name] = key
        variable = self.reshape(variable) if key == "channels" else variable
        if name == text or not indexed:
            return variable
        with located(f"{named(key)} {text}"):
            index = _parse_index(indexed[2], variable.shape)
        return replace(variable.subset(index), name=f"{variable.name}[{indexed[2]}]")

    def channel(self, text: str, lone: Variable | None = None) -> Channel | None:
        is_pair = "+" in text and not self.matches(text)
        for plus in re.finditer(r"\+", text) if is_pair else ():
            sides = text[: plus.start()].strip(), text[plus.end() :].strip()
            parts = [v for side in sides if all(sides) and (v := self.pick("channels", side, lone))]
            if len(parts) == 2:
                return Channel(text, parts)
        variable = self.pick("channels", text, lone)
        return Channel(variable.name, [variable]) if variable else None

    def pairs(self) -> list[tuple[str, str]]:
        """The names of the candidates that could be I and Q."""
        return [
            (i.name, q.name) for i, q in named_as_pairs(self.candidates()) if i.shape == q.shape
        ]

    def declines(self, key: str) -> bool:
        """Whether the option is `no`, and that is not the name of a variable."""
        text = getattr(self.options, key) or ""
        return text.lower() == NO and all(v.name != text for v in self.contents.variables)

    def _require(self, key: str, text: str) -> Variable:
        if not (variable := self.pick(key, text)):
            raise InputError(
                f"{named(key)} names no column or dataset '{text}'. {self.suggestion(text)}"
            )
        return variable

    def per_shot(self) -> dict[str, Variable]:
        """The variables that the options name for each shot, by those names."""
        return {text: self._require(key, text) for key, text in self.options.per_shot()}

    def find_auxiliary(self, key: str) -> Variable | None:
        """The variable that an option names, or else the one with the usual name."""
        text = getattr(self.options, key)
        is_keyword = text and text.lower() in (GAPS, "nan") and not self.matches(text)
        if is_keyword or self.declines(key):
            return None
        if text:
            return self._require(key, text)
        if variable := self.find(key, *DEFAULT_NAMES[key]):
            if self.roles.get(variable.name) == "channels":
                return None
            self.roles[variable.name] = key
        return variable

    def suggestion(self, text: str, among: Sequence[Variable] = ()) -> str:
        return suggest(text, [v.name for v in among or self.contents.variables])


def index_like_channel(variable: Variable, channel: Variable) -> Variable:
    """Apply a channel's index to what shares its named dimensions, or else its first axes."""
    if not channel.cut or variable.picks:
        return variable
    (whole, index) = channel.cut
    count = len(variable.shape)
    if variable.dims and all(variable.dims) and set(variable.dims) & set(whole.dims):
        entries = dict(zip(whole.dims, index, strict=True))
        index = [entries.get(dim, slice(None)) for dim in variable.dims]
    elif count > 1 and variable.shape == whole.shape[:count]:
        index = index[:count]
    else:
        return variable
    return variable.subset(index)


def slice_like_channel(
    variable: Variable, channel: Variable, axis: int, rising: bool = False
) -> Variable:
    """What has a row for each place along an axis of the channel, cut as the channel was.

    Times stay `rising`, since a slice that reverses the samples says that they were stored so.
    """
    if not channel.picks or variable.picks or variable.shape[:1] != (channel.whole_shape[axis],):
        return variable
    picks = channel.picks[axis]
    picks = picks[::-1] if rising and picks.step < 0 else picks
    index = slice(picks.start, picks.stop if picks.stop >= 0 else None, picks.step)
    return variable.subset([index, *[slice(None)] * (len(variable.shape) - 1)])


def distinct(variables: list[Variable]) -> list[Variable]:
    """Links to one dataset count once."""
    return list({v.same_as or v: v for v in reversed(variables)}.values())[::-1]


def require_numbers(variable: Variable, kinds: str = "iufc") -> Variable:
    array = variable.array  # some formats have more to say, such as that it is a pickle
    if variable.is_text and variable.words and (why := variable.why_missing((0,))):
        raise InputError(f"column '{variable.name}' holds text: {why}")
    if variable.is_text or array.dtype.kind not in kinds:
        what = "text" if variable.is_text or array.dtype.kind == "U" else array.dtype
        raise InputError(
            f"'{variable.name}' holds {what}, not real numbers. Save a numeric array; pad shots of "
            f"unequal length with NaN and give {named('lengths')} as nan."
        )
    return variable
