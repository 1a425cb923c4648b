"""The columns of Parquet and Feather. Each is copied to the spool when it is first needed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from blochtrack.lab.records.arrays import Array, Box, View, transpose
from blochtrack.lab.records.contents import Contents, Request, Variable, check_size, normalise_name
from blochtrack.lab.records.formats.packing import decode_attribute
from blochtrack.lab.records.formats.words import Words
from blochtrack.support import progress
from blochtrack.support.errors import InputError

Batches = Callable[[int], Iterable[Any]]  # of the column at a position
_NOT_A_TIME = -(2**63)  # as in NumPy


def _is_list(kind: Any) -> bool:
    return str(kind).startswith(("list", "large_list", "fixed_size_list"))


def as_floats(column: Any) -> np.ndarray:
    """With NaN for null. `to_numpy` would import pandas, which takes longer than most files."""
    if column.null_count or column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False).fill_null(np.nan)
    return np.frombuffer(column.buffers()[1] or b"", float, len(column), 8 * column.offset)


def as_integers(column: Any, dtype: str = "int64") -> np.ndarray:
    """With every digit. A ValueError if one is null or does not fit."""
    if (column := column.cast(dtype)).null_count:
        raise ValueError("null")
    return np.frombuffer(column.buffers()[1] or b"", dtype, len(column), 8 * column.offset)


def code_column(column: Any, code: Callable[[str], float]) -> np.ndarray:
    """Code a column of text, with one call for each different word. Null is NaN."""
    encoded = column.dictionary_encode()
    words = (word or "" for word in encoded.dictionary.to_pylist())
    texts = (x.decode("utf-8", "backslashreplace") if isinstance(x, bytes) else x for x in words)
    codes = np.array([*map(code, texts), np.nan])
    indices = encoded.indices.fill_null(-1) if encoded.indices.null_count else encoded.indices
    return np.asarray(codes[as_integers(indices)])


def _storage(column: Any) -> Any:
    """Without the extension type that may be wrapped around it."""
    return column.storage if isinstance(column.type, pa.BaseExtensionType) else column


def _list_sizes(column: Any) -> np.ndarray:
    import pyarrow.compute

    return as_integers(pyarrow.compute.list_value_length(column).fill_null(0))


def _nesting(kind: Any, batches: Callable[[], Iterable[Any]]) -> tuple[Any, tuple[int, ...]]:
    """The type within the lists, and the longest list at each depth."""
    sizes: list[int] = []
    while _is_list(kind := getattr(kind, "storage_type", kind)):
        longest = getattr(kind, "list_size", 0)
        for column in () if longest else batches():
            for _ in sizes:
                column = _storage(column).flatten()
            longest = max(longest, int(_list_sizes(_storage(column)).max(initial=0)))
        kind = kind.value_type
        sizes = [*sizes, longest]
    return kind.value_type if pa.types.is_dictionary(kind) else kind, tuple(sizes)


def _pad_lists(
    column: Any, inner: tuple[int, ...], flat: Callable[[Any], np.ndarray]
) -> np.ndarray:
    """Nested lists as an array. What a short list or a null lacks is NaN, or no time."""
    if not inner:
        return flat(_storage(column))
    sizes = _list_sizes(column := _storage(column))
    values = _pad_lists(column.flatten(), inner[1:], flat)
    if (sizes == inner[0]).all():
        return values.reshape(len(sizes), *inner)
    if values.dtype.kind in "iu":
        raise ValueError("null")
    blank = "NaT" if values.dtype.kind in "Mm" else np.nan
    out = np.full((len(sizes), *inner), blank, values.dtype)
    out[np.arange(inner[0]) < sizes[:, None]] = values
    return out


def _dtype(kind: Any) -> np.dtype:
    """A time of day counts as a date, from its first row."""
    if pa.types.is_date(kind):
        return np.dtype("M8[D]" if kind.bit_width == 32 else "M8[ms]")
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind):
        return np.dtype(f"{'m' if pa.types.is_duration(kind) else 'M'}8[{kind.unit}]")
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return np.dtype(float if any(test(kind) for test in tests) else object)


def _as_tensor(variable: Variable, kind: Any) -> Variable:
    """A column of tensors, each of which is stored as one flat list."""
    order = [0, *(1 + i for i in kind.permutation or range(len(kind.shape)))]
    stored = (variable.shape[0], *kind.shape)
    names = ["", *(kind.dim_names or ())]
    return replace(
        variable,
        shape=tuple(stored[i] for i in order),
        load=lambda: transpose(replace(variable.array, shape=stored), order),
        dims=tuple(names[i] for i in order) if kind.dim_names else (),
    )


def _variable(
    request: Request, field: Any, rows: int, batches: Callable[[], Iterable[Any]]
) -> Variable:
    (kind, inner) = _nesting(field.type, batches)
    words = Words()
    is_text = str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")
    dtype = np.dtype(float) if is_text else _dtype(kind)

    def ticks(column: Any) -> np.ndarray:
        whole = column.cast(f"int{kind.bit_width}").cast(pa.int64())
        return as_integers(whole.fill_null(_NOT_A_TIME)).view(dtype)

    def store(flat: Callable[[Any], np.ndarray], stored: Any) -> Array:
        def parts() -> Iterator[np.ndarray]:
            with progress.task(f"Reading {field.name}", rows) as advance:
                for column in filter(len, batches()):
                    column.validate(full=True)
                    advance(len(column))
                    yield _pad_lists(column, inner, flat)

        if (array := request.spool.store(parts(), stored, inner)).shape[0] != rows:
            raise OSError(f"column '{field.name}' has {array.shape[0]} of {rows} rows")
        return array

    def load() -> Array:
        if dtype.hasobject or 0 in inner:
            raise InputError(
                f"column '{field.name}' holds {field.type}, and no numbers. Save numbers or lists "
                "of them."
            )
        if dtype.kind in "Mm":
            return store(ticks, dtype)
        is_whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and not kind.scale)
        for stored in ("int64", "uint64") if is_whole and kind.bit_width >= 64 else ():
            with suppress(ValueError):
                return store(partial(as_integers, dtype=stored), stored)
        return store(partial(code_column, code=words.code) if is_text else as_floats, float)

    def read_stored() -> np.ndarray:
        values = variable.read_all()
        if values.dtype.kind != "f":
            return values
        if pa.types.is_floating(kind) or not (pa.types.is_decimal(kind) or np.isnan(values).any()):
            return values.astype(kind.to_pandas_dtype())
        return np.array([value for column in batches() for value in column.to_pylist()], object)

    texts = words.texts if is_text else None
    variable = Variable(field.name, (rows, *inner), dtype, load, words=texts, is_text=is_text)
    if not (is_text or inner):
        variable.read_stored = read_stored
    is_tensor = isinstance(field.type, pa.FixedShapeTensorType)
    return _as_tensor(variable, field.type) if is_tensor else variable


def _fields(field: Any, batches: Callable[[], Iterable[Any]]) -> Iterator[tuple[Any, Any]]:
    """A column, or each field of a column of structs."""
    if not pa.types.is_struct(field.type):
        yield field, batches
        return
    for k, inner in enumerate(field.flatten()):
        inner_batches = partial(lambda k: (column.flatten()[k] for column in batches()), k)
        yield from _fields(inner, inner_batches)


def _range_index(request: Request, schema: Any, rows: int) -> Iterator[Variable]:
    """pandas keeps a RangeIndex in the metadata alone. It counts if it is asked for or the time."""
    options = request.options
    names = {normalise_name(name) for name in schema.names}
    times = set() if options.dt or names & {"t", "time"} else {"t", "time"}
    wanted = times | {normalise_name(name) for name in (options.time, options.shot) if name}
    with suppress(ValueError, TypeError, KeyError):  # metadata that another program wrote
        for index in (i for i in schema.pandas_metadata["index_columns"] if isinstance(i, dict)):
            steps = range(index["start"], index["stop"], index["step"])
            if normalise_name(index["name"]) in wanted - names and len(steps) == rows:
                yield Variable.of(index["name"], _range_view(steps))


def _range_view(steps: range) -> Array:
    def read(box: Box) -> np.ndarray:
        chosen = steps[box[0]]
        return np.arange(chosen.start, chosen.stop, chosen.step)

    return View((len(steps),), np.dtype(np.int64), read)


def read_table(name: str, request: Request, schema: Any, rows: int, batches: Batches) -> Contents:
    check_size(1, rows)
    variables = [
        _variable(request, field, rows, field_batches)
        for i, column in enumerate(schema)
        for field, field_batches in _fields(column, partial(batches, i))
    ]
    variables += _range_index(request, schema, rows)
    pairs = (schema.metadata or {}).items()
    attrs = {
        decode_attribute(key): decode_attribute(value) for key, value in pairs if key != b"pandas"
    }
    return Contents(name, variables, attrs, is_table=True)
