"""The columns of Parquet and Feather. Each is copied to the spool when it is first needed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from blochtrack import progress
from blochtrack.errors import InputError
from blochtrack.records.arrays import Array
from blochtrack.records.contents import Contents, Request, Variable, check_size
from blochtrack.records.formats.words import Words

Batches = Callable[[int], Iterable[Any]]  # of the column at a position
_NOT_A_TIME = -(2**63)  # as in NumPy


def _is_list(kind: Any) -> bool:
    return bool(
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )


def numbers(column: Any) -> np.ndarray:
    """With NaN for null. `to_numpy` would import pandas, which takes longer than most files."""
    if column.null_count or column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False).fill_null(np.nan)
    return np.frombuffer(column.buffers()[1] or b"", float, len(column), 8 * column.offset)


def integers(column: Any) -> np.ndarray:
    """With every digit. A ValueError if one is null or does not fit."""
    if (column := column.cast(pa.int64())).null_count:
        raise ValueError("null")
    return np.frombuffer(column.buffers()[1] or b"", np.int64, len(column), 8 * column.offset)


def _variable(
    request: Request, field: Any, rows: int, batches: Callable[[], Iterable[Any]]
) -> Variable:
    kind, words = field.type, Words()
    inner = (len(next(iter(batches()))[0]),) if _is_list(kind) and rows else ()
    kind = kind.value_type if inner or pa.types.is_dictionary(kind) else kind
    is_text = (
        pa.types.is_string(kind) or pa.types.is_large_string(kind) or str(kind) == "string_view"
    )
    is_clock = pa.types.is_timestamp(kind) or pa.types.is_duration(kind)
    is_integer = pa.types.is_integer(kind)

    def parts(exact: bool) -> Iterator[np.ndarray]:
        with progress.task(f"Reading {field.name}", rows) as advance:
            for column in filter(len, batches()):
                column.validate(full=True)
                advance(len(column))
                if inner:
                    if (
                        column.null_count
                        or (numbers(pa.compute.list_value_length(column)) != inner[0]).any()
                    ):
                        raise InputError(
                            f"the lists in column '{field.name}' differ in length. Pad them with "
                            "NaN, or save a row for each sample."
                        )
                    column = column.flatten()
                if is_text:
                    yield words.of_column(column)
                    continue
                if is_clock:
                    yield integers(column.cast(pa.int64()).fill_null(_NOT_A_TIME))
                else:
                    yield integers(column) if exact else numbers(column)

    def store() -> Array:
        if is_clock:
            return replace(request.spool.store(parts(True), np.int64, inner), dtype=dtype)
        if is_integer and kind.bit_width == 64:
            with suppress(ValueError):
                return request.spool.store(parts(True), np.int64, inner)
        return request.spool.store(parts(False), float, inner)

    def load() -> Array:
        import pyarrow.compute  # noqa: F401

        if (array := store()).shape[0] != rows:
            raise OSError(f"column '{field.name}' has {array.shape[0]} of {rows} rows")
        return array

    known = (
        is_text
        or is_integer
        or pa.types.is_floating(kind)
        or pa.types.is_boolean(kind)
        or pa.types.is_decimal(kind)
    )
    dtype: np.dtype = np.dtype(float if known else object)
    if is_clock:
        dtype = np.dtype(f"{'M' if pa.types.is_timestamp(kind) else 'm'}8[{kind.unit}]")
    return Variable(
        field.name,
        (rows, *inner),
        dtype,
        load,
        words=words.texts if is_text else None,
        is_text=is_text,
    )


def table(name: str, request: Request, schema: Any, rows: int, batches: Batches) -> Contents:
    check_size(1, rows)
    variables = [
        _variable(request, field, rows, partial(batches, i)) for i, field in enumerate(schema)
    ]
    pairs = (schema.metadata or {}).items()
    attrs = {
        k.decode("utf-8", "replace"): v.decode("utf-8", "replace")
        for k, v in pairs
        if k != b"pandas"
    }
    return Contents(name, variables, attrs, is_table=True)
