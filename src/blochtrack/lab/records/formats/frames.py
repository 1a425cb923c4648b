"""The tables that pandas' `to_hdf` writes, in its formats `fixed` and `table`."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Array, map_values, slice_view, transpose
from blochtrack.lab.records.contents import Contents, Variable, split_fields
from blochtrack.lab.records.formats.hdf5_types import has_bit_fields, readable_attributes, values_of
from blochtrack.lab.records.formats.packing import decode_attribute
from blochtrack.lab.records.formats.pickles import scan_literals, scan_texts
from blochtrack.support.errors import InputError

_FRAME = "pandas frame"  # the attribute of a column that names its table


def _text(item: Any, key: str) -> str:
    """An attribute, which is empty where PyTables has pickled None."""
    text = str(decode_attribute(item.attrs.get(key, "")))
    return "" if text == "N." else text


def _decode_categories(codes: Array, values: np.ndarray) -> Array:
    def look_up(part: np.ndarray) -> np.ndarray:
        if (part < 0).any():
            raise InputError("a category or a level of the index is missing in a row. Fill it in.")
        return np.asarray(values[part])

    return map_values(codes, values.dtype, look_up)


def _restore_type(array: Array, kind: str) -> Array:
    if kind == "bool":
        return map_values(array, bool, lambda part: part != 0)
    if not kind.startswith(("datetime64", "timedelta64")):
        return array
    unit = re.search(r"\[(\w+)", kind)
    dtype = np.dtype(f"{'M' if kind[0] == 'd' else 'm'}8[{unit[1] if unit else 'ns'}]")
    return map_values(array, dtype, lambda part: part.astype(np.int64).view(dtype))


def _pickled_column(name: str, rows: int) -> Variable:
    def load() -> Array:
        raise InputError(
            f"pandas has pickled the column '{name}', and a pickle is never opened. Save the "
            'table with format="table", or as Parquet.'
        )

    return Variable(name, (rows,), np.dtype(object), load)


def _text_columns(names: list[str], dataset: Any, rows: int) -> list[Variable]:
    """Read a block that pandas has pickled. It is refused on use, unless it holds only text."""

    def load(k: int) -> Array:
        if (texts := scan_texts(dataset[0])) is None or len(texts) != rows * len(names):
            return _pickled_column(names[k], rows).array
        return np.array(texts[k :: len(names)], object)

    return [
        Variable(name, (rows,), np.dtype(object), partial(load, k)) for k, name in enumerate(names)
    ]


def _join_levels(levels: Sequence[Sequence[Any]]) -> list[str]:
    """Name the columns. Several levels of names make a path, such as q1/I."""
    names = zip(*levels, strict=True)
    return ["/".join(filter(None, (str(decode_attribute(x)) for x in name))) for name in names]


def _block(names: list[str], values: Array) -> Iterator[Variable]:
    for k, name in enumerate(names):
        column = slice_view(values, [slice(None), k]) if len(values.shape) > 1 else values
        yield Variable.of(name, column)


def _fixed_levels(group: Any, key: str) -> list[tuple[Any, Any]]:
    """List the levels of an index, each as its values and any codes that pick from them."""
    if f"{key}_categories" in group:
        return [(group[f"{key}_categories"], group[key])]
    if key in group:
        return [(group[key], None)]
    count = int(group.attrs[f"{key}_nlevels"])
    return [(group[f"{key}_level{k}"], group[f"{key}_label{k}"]) for k in range(count)]


def _fixed_index(group: Any, key: str) -> Iterator[Variable]:
    for level, codes in _fixed_levels(group, key):
        values = _restore_type(values_of(level), _text(level, "kind"))
        name = _text(group.get(key, level), "name") or "index"
        if level.dtype.hasobject:
            yield _pickled_column(name, len(level if codes is None else codes))
        else:
            yield Variable.of(
                name, values if codes is None else _decode_categories(codes, values[:])
            )


def _fixed_names(group: Any, key: str) -> list[str]:
    """Name the columns. There are no names if pandas has pickled them, for their mixed types."""
    levels = _fixed_levels(group, key)
    if any(level.dtype.hasobject for level, _ in levels):
        return []
    names = (values_of(level)[:][() if codes is None else codes[:]] for level, codes in levels)
    return _join_levels([level.tolist() for level in names])


def _fixed_columns(group: Any) -> Iterator[Variable]:
    if "nblocks" in group.attrs:
        keys = [f"block{k}" for k in range(int(group.attrs["nblocks"]))]
        blocks = [(_fixed_names(group, f"{key}_items"), group[f"{key}_values"]) for key in keys]
        order = _fixed_names(group, "axis0")
    else:
        blocks = [([_text(group, "name") or "values"], group["values"])]
        order = []
    if not blocks or "shape" in blocks[0][1].attrs:  # an empty table holds a made-up value
        return
    index = list(_fixed_index(group, "axis1" if "nblocks" in group.attrs else "index"))
    variables: list[Variable] = []
    for names, dataset in blocks:
        if not names:
            variables.append(_pickled_column(dataset.name.rpartition("/")[2], index[0].size))
        elif dataset.dtype.hasobject:
            variables += _text_columns(names, dataset, index[0].size)
        else:
            values = values_of(dataset)
            if not readable_attributes(dataset).get("transposed", True):
                values = transpose(values)
            kind = "bool" if has_bit_fields(dataset) else _text(dataset, "value_type")
            variables += _block(names, _restore_type(values, kind))
    yield from [*index, *_sort_columns(variables, order)]


def _sort_columns(variables: list[Variable], names: list[str]) -> list[Variable]:
    places = {name: place for place, name in enumerate(names)}
    return sorted(variables, key=lambda variable: places.get(variable.name, 0))


def _table_names(literals: list[Any], columns: int, has_levels: bool) -> list[str]:
    """Name the columns from a list that has the same number of entries for each in turn."""
    entries = len(literals) // columns
    if not entries or len(literals) % columns:  # the names are of mixed types
        return [str(k) for k in range(columns)]
    return _join_levels([literals[k::entries] for k in range(entries if has_levels else 1)])


def _table_values(group: Any, field: Variable, kind: str) -> Array:
    """Decode a field. `kind` is the attribute that holds its type."""
    table = group["table"]
    if _text(table, f"{field.name}_meta") != "category":
        return _restore_type(field.array, _text(table, kind))
    stored = group.get(f"meta/{field.name}/meta/table")  # there is none if all are missing
    categories = np.zeros(0) if stored is None else values_of(stored)[:]["values"]
    return _decode_categories(field.array, categories)


def _table_columns(group: Any) -> Iterator[Variable]:
    table = group["table"]
    variables: list[Variable] = []
    index, *fields = split_fields("", values_of(table))
    info = scan_literals(group.attrs["info"])
    name = str(info[info.index("index_name") + 1]) if "index_name" in info else "index"
    has_levels = "MultiIndex" in info
    for field in fields:
        literals = scan_literals(table.attrs[f"{field.name}_kind"])
        names = _table_names(literals, math.prod(field.shape[1:]), has_levels)
        variables += _block(names, _table_values(group, field, f"{field.name}_dtype"))
    yield Variable.of(name, _table_values(group, index, "index_kind"))
    order = _table_names(
        scan_literals(group.attrs["non_index_axes"])[1:], len(variables), has_levels
    )
    yield from _sort_columns(variables, order)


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
