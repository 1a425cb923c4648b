"""The tables that pandas' `to_hdf` writes, in its formats `fixed` and `table`."""

import pickletools
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Array, View, map_values, slice_view, transpose
from blochtrack.lab.records.contents import Contents, Variable, split_fields
from blochtrack.lab.records.formats.packing import decode_attribute
from blochtrack.support.errors import InputError

_FRAME = "pandas frame"  # the attribute of a column that names its table
_LITERALS = {"UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE"}


def _literals(pickled: Any) -> list[Any]:
    """The words and numbers in a pickle, which is only scanned and never run."""
    literals: list[Any] = []
    memo: dict[Any, Any] = {}
    last = ""
    for opcode, value, _ in pickletools.genops(bytes(pickled)):
        if opcode.name in _LITERALS or (opcode.name == "GET" and value in memo):
            literals.append(memo[value] if opcode.name == "GET" else value)
        elif opcode.name == "PUT" and last in _LITERALS:
            memo[value] = literals[-1]
        last = opcode.name
    return literals


def _text(item: Any, key: str) -> str:
    """An attribute, which is empty where PyTables has pickled None."""
    text = str(decode_attribute(item.attrs.get(key, "")))
    return "" if text == "N." else text


def _restore_times(array: Array, kind: str) -> Array:
    if not kind.startswith(("datetime64", "timedelta64")):
        return array
    unit = re.search(r"\[(\w+)", kind)
    dtype = np.dtype(f"{'M' if kind[0] == 'd' else 'm'}8[{unit[1] if unit else 'ns'}]")
    return map_values(array, dtype, lambda part: part.astype(np.int64).view(dtype))


def _decode_categories(codes: Array, values: np.ndarray) -> Array:
    def look_up(part: np.ndarray) -> np.ndarray:
        if (part < 0).any():
            raise InputError("a category or a level of the index is missing in a row. Fill it in.")
        return np.asarray(values[part])

    return map_values(codes, values.dtype, look_up)


def _pickled_column(name: str, rows: int) -> Variable:
    def load() -> Array:
        raise InputError(
            f"pandas has pickled the column '{name}', and a pickle is never opened. Save the "
            'table with format="table", or as Parquet.'
        )

    return Variable(name, (rows,), np.dtype(object), load)


def _block(names: list[Any], values: Array) -> Iterator[Variable]:
    if len(names) != (values.shape[1:] or (1,))[0]:
        raise InputError("the table's columns have several levels of names. Give each one name.")
    for k, name in enumerate(names):
        column = slice_view(values, [slice(None), k]) if len(values.shape) > 1 else values
        yield Variable.of(str(decode_attribute(name)), column)


def _fixed_index(group: Any, key: str) -> Iterator[Variable]:
    if key in group:
        levels = [(group[key], None)]
    else:
        count = int(group.attrs[f"{key}_nlevels"])
        levels = [(group[f"{key}_level{k}"], group[f"{key}_label{k}"]) for k in range(count)]
    for level, codes in levels:
        values = _restore_times(level, _text(level, "kind"))
        name = _text(level, "name") or "index"
        if level.dtype.hasobject:
            yield _pickled_column(name, len(level if codes is None else codes))
        else:
            yield Variable.of(
                name, values if codes is None else _decode_categories(codes, values[:])
            )


def _fixed_columns(group: Any) -> Iterator[Variable]:
    index = list(_fixed_index(group, "axis1" if "nblocks" in group.attrs else "index"))
    if "nblocks" not in group.attrs:
        blocks = [([_text(group, "name") or "values"], group["values"])]
        order = []
    elif "axis0" not in group:
        raise InputError("the table's columns have several levels of names. Give each one name.")
    else:
        keys = [f"block{k}" for k in range(int(group.attrs["nblocks"]))]
        blocks = [(group[f"{key}_items"][()].tolist(), group[f"{key}_values"]) for key in keys]
        order = group["axis0"][()].tolist()
    variables: list[Variable] = []
    for names, dataset in blocks:
        if dataset.dtype.hasobject:
            variables += [
                _pickled_column(str(decode_attribute(name)), index[0].size) for name in names
            ]
        else:
            values = dataset if dataset.attrs.get("transposed", True) else transpose(dataset)
            variables += _block(names, _restore_times(values, _text(dataset, "value_type")))
    yield from [*index, *_sort_columns(variables, order)]


def _sort_columns(variables: list[Variable], names: list[Any]) -> list[Variable]:
    places = {str(decode_attribute(name)): place for place, name in enumerate(names)}
    return sorted(variables, key=lambda variable: places.get(variable.name, 0))


def _table_columns(group: Any) -> Iterator[Variable]:
    table = group["table"]
    variables: list[Variable] = []
    index, *fields = split_fields("", View(table.shape, table.dtype, table.__getitem__))
    info = _literals(group.attrs["info"])
    name = str(info[info.index("index_name") + 1]) if "index_name" in info else "index"
    for field in fields:
        values = _restore_times(field.array, _text(table, f"{field.name}_dtype"))
        if _text(table, f"{field.name}_meta") == "category":
            values = _decode_categories(values, group[f"meta/{field.name}/meta/table"]["values"])
        variables += _block(_literals(table.attrs[f"{field.name}_kind"]), values)
    yield Variable.of(name, _restore_times(index.array, _text(table, "index_kind")))
    yield from _sort_columns(variables, _literals(group.attrs["non_index_axes"])[1:])


def columns(name: str, group: Any) -> Iterator[Variable]:
    """The index and the columns, as `name/column`."""
    for column in _table_columns(group) if "table" in group else _fixed_columns(group):
        yield replace(column, name=f"{name}/{column.name}", attrs={_FRAME: name})


def as_table(contents: Contents) -> Contents:
    """A file that holds one frame and nothing else is a table, whose columns need no path."""
    frames = {variable.attrs.get(_FRAME) for variable in contents.variables}
    if len(frames) != 1 or not (frame := frames.pop()):
        return contents
    without_attrs = partial(replace, attrs={})
    variables = [
        without_attrs(v, name=v.name.removeprefix(f"{frame}/")) for v in contents.variables
    ]
    return replace(contents, format="a pandas table in HDF5", variables=variables, is_table=True)
