"""What a format makes of a file: named arrays, with their attributes."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from blochtrack.lab.records.arrays import Array, Spool, View, map_values, slice_view
from blochtrack.lab.records.options import Reading
from blochtrack.support.errors import InputError

MAX_SHOTS = 50_000_000
MAX_SAMPLES = 2 * 10**10  # of all shots together
MAX_UNPACKED = 20e9  # bytes of text, and of anything after decompression
UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]")
# The kinds of line that text has between its rows. A mark is a comment that may stand for a sample
# or begin a shot.
HEADER, COMMENT, MARK, EMPTY = range(4)


def normalise_name(name: str) -> str:
    """A name without letter case, padding, quotes or a unit in brackets."""
    name = unicodedata.normalize("NFC", name)
    return (UNIT.sub("", name).strip() or name).replace('"', "").strip(" \t'\ufeff").casefold()


def base_name(name: str) -> str:
    return normalise_name(normalise_name(name).rsplit("/", 1)[-1])


def exceeds_float_precision(number: float) -> bool:
    """Whether a whole number needs more digits than a float has, as ticks since 1970 do."""
    return 2**53 < abs(number) < 2**63


def check_size(shots: int, samples: float) -> None:
    if shots > MAX_SHOTS or samples > MAX_SAMPLES:
        raise InputError(
            f"{shots} shots with {samples:.3g} samples in all are past the limits of {MAX_SHOTS} "
            f"shots and {MAX_SAMPLES:.0e} samples. Split the file."
        )


@dataclass(eq=False)
class Variable:
    """A column or a dataset, which is loaded on first use. Text is NaN that `words` decodes."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Array]
    attrs: dict[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()
    words: Callable[[np.ndarray], np.ndarray] | None = None
    is_text: bool = False
    # Why the value in a row is NaN, if there is more to say than that it is.
    why_missing: Callable[[tuple[int, ...]], str] = lambda index: ""
    picks: tuple[range, ...] = ()  # what each axis keeps, if it is a slice of another variable
    whole_shape: tuple[int, ...] = ()  # the sizes of those axes before the slice
    cut: "tuple[Variable, list[int | slice]] | None" = None  # that variable, and the index
    blanks: tuple[float, ...] = (0.0,)  # what is read where nothing was written
    origin: float = 0  # was subtracted from the values, which were too long
    same_as: object = None  # links to one dataset share it
    decimal_marks: str = ""  # of a text file, whose cells have no type and may spell numbers
    # Gives all values in their stored type, where `array` has converted them.
    read_stored: Callable[[], np.ndarray] | None = None

    @classmethod
    def of(cls, name: str, array: Array, **rest: Any) -> Self:
        return cls(name, array.shape, array.dtype, lambda: array, **rest)

    def with_array(self, array: Array, **changes: Any) -> Self:
        """The same variable with other values."""
        return replace(self, shape=array.shape, load=lambda: array, read_stored=None, **changes)

    def subset(self, index: Sequence[int | slice]) -> Self:
        """Index it with an entry for each axis, and remember what the slice was taken from."""
        picks = [range(size)[entry] for size, entry in zip(self.shape, index, strict=True)]
        axes = [axis for axis, entry in enumerate(index) if isinstance(entry, slice)]

        def why_missing(inner: tuple[int, ...]) -> str:
            rest = iter(inner)
            return self.why_missing(
                tuple(pick[next(rest)] if isinstance(pick, range) else pick for pick in picks)
            )

        return self.with_array(
            slice_view(self.array, index),
            dims=tuple(self.dims[axis] for axis in axes if axis < len(self.dims)),
            picks=tuple(picks[axis] for axis in axes),
            whole_shape=tuple(self.shape[axis] for axis in axes),
            why_missing=why_missing,
            cut=(self, index),
        )

    @property
    def is_vector(self) -> bool:
        """Whether it has an axis, and all its values lie along one."""
        return self.size == max(self.shape, default=0)

    @cached_property
    def array(self) -> Array:
        check_size(1, self.size / 12)
        return self.load()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iufc" and not self.is_text

    def first(self) -> np.ndarray:
        """Read the first value, as an array that is empty if there is none."""
        return np.ravel(self.array[(slice(1),) * len(self.shape)])

    def read_all(self) -> np.ndarray:
        return np.asarray(self.array[()])


def split_fields(name: str, array: Array, **rest: Any) -> list[Variable]:
    """A compound type is a complex number, or else a variable for each field."""
    names = array.dtype.names
    if not names:
        return [Variable.of(name, array, **rest)]
    if [n.lower() for n in names] in (["r", "i"], ["re", "im"], ["real", "imag"]):
        view = map_values(array, complex, lambda a: a[names[0]] + 1j * a[names[1]])
        return [Variable.of(name, view, **rest)]
    variables = []
    for part in names:
        kind = array.dtype[part]

        def read(box: tuple[slice, ...], part: str = part) -> np.ndarray:
            return np.asarray(array[box[: len(array.shape)]][part][(..., *box[len(array.shape) :])])

        view = View(array.shape + kind.shape, kind.base, read)
        variables += split_fields(f"{name}/{part}".lstrip("/"), view)
    return variables


@dataclass
class Contents:
    """All that a format has read from a file."""

    format: str
    variables: list[Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what the reader had to assume
    is_table: bool = False
    has_header: bool = True
    above: str = ""  # the last line above a table without a header
    line: Callable[[int], int] = lambda row: row + 1  # the number that a user sees for a row
    # [line, (the row that follows it, its kind, its number)] of the lines skipped between rows
    skipped: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    matrix: Callable[[Sequence[Variable]], Array] | None = None  # a faster `side_by_side`


@dataclass
class Request:
    """What a format is given. What it opens stays open on `stack`."""

    path: Path
    wanted: Sequence[str]  # names to look for, where the file does not mark its header
    options: Reading
    stack: ExitStack
    by: Sequence[str] = ()  # whose labels will be selected in turn

    @property
    def selected(self) -> set[str]:
        """The base names of the columns whose labels select a part."""
        names = [item.partition("=")[0] for item in self.options.select or ()]
        return set(map(base_name, [*names, *self.by]))

    @cached_property
    def spool(self) -> Spool:
        return Spool(self.stack)

    @cached_property
    def head(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(4096)
