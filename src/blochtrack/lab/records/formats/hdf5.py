"""HDF5, and with it netCDF 4 and MATLAB 7.3."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.records.arrays import Array, pad_rows, stack_cells, transpose
from blochtrack.lab.records.contents import Contents, Request, Variable, split_fields
from blochtrack.lab.records.formats import frames
from blochtrack.lab.records.formats.hdf5_types import (
    CONVERSION_ERRORS,
    has_numpy_type,
    readable_attributes,
    values_of,
)
from blochtrack.lab.records.formats.hdf5_written import mask_unwritten
from blochtrack.lab.records.formats.packing import decode_attribute, decode_cf
from blochtrack.lab.records.hdf5_files import (
    find_linked_file,
    has_signature,
    link_of,
    linked_files,
    open_file,
    release,
)
from blochtrack.support.errors import InputError

MAX_DATASETS = 100_000
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


def recognises(request: Request) -> bool:
    return has_signature(request.path)


@cache
def register_filters() -> None:
    """Blosc, Zstd and others. Once netCDF4 is imported, its own would be found, and would fail."""
    import hdf5plugin

    hdf5plugin.register(force="netCDF4" in sys.modules)


def _ragged(dataset: Any, dtype: np.dtype) -> Array:
    """Vectors of variable length, whose lengths HDF5 only gives with their values."""
    starts = range(0, len(dataset), 256)
    longest = max(len(vector) for start in starts for vector in dataset[start : start + 256])
    return pad_rows(len(dataset), longest, dtype, dataset.__getitem__)


def _variables(name: str, dataset: Any) -> list[Variable]:
    import h5py

    attrs = readable_attributes(dataset)
    if dataset.shape is None or str(attrs.get("NAME")).startswith(_PLACEHOLDER):
        return []
    matlab = attrs.get("MATLAB_class")
    if attrs.get("MATLAB_empty"):  # the dataset holds the shape
        return [Variable.of(name, np.empty((0, 0)), attrs=attrs)]
    if dataset.dtype.names:
        array = mask_unwritten(name, dataset)
        return split_fields(name, transpose(array) if matlab else array, attrs=attrs)
    inner = h5py.check_vlen_dtype(dataset.dtype)
    if isinstance(inner, np.dtype) and inner.kind in "iufc" and dataset.ndim == 1 and dataset.size:
        return [Variable.of(name, _ragged(dataset, inner), attrs=attrs)]
    dims: tuple[str, ...] = ()
    with suppress(*CONVERSION_ERRORS):
        dims = tuple(d[0].name.rsplit("/", 1)[-1] if len(d) else d.label for d in dataset.dims)
        if dims[:1] == ("",) and dataset.is_scale and (len(dims) == 1 or dataset.dtype == "S1"):
            dims = (name.rsplit("/", 1)[-1], *dims[1:])
    load = partial(mask_unwritten, name, dataset)
    variable = Variable(name, dataset.shape, dataset.dtype, load, attrs, dims, same_as=dataset.id)
    if matlab:
        text = not re.fullmatch(r"double|single|logical|u?int\d+", str(matlab))  # or an object
        variable = replace(
            variable, shape=dataset.shape[::-1], load=lambda: transpose(load()), is_text=text
        )
    return [decode_cf(variable)]


class _Walk(NamedTuple):
    attrs: dict[str, Any]  # of the groups
    stack: ExitStack


def _broken_link(name: str, link: Any, referrer: Path) -> Variable:
    def load() -> Array:
        if path := hasattr(link, "filename") and find_linked_file(
            referrer, link.filename, "HDF5_EXT_PREFIX"
        ):
            open_file(path).close()  # which says so if another program holds it
        place = f" in {link.filename}" if hasattr(link, "filename") else ""
        raise InputError(f"'{name}' links to '{link.path}'{place}, which is missing. Put it back.")

    return Variable(name, (2,), np.dtype(float), load, {"broken link": link.path})


def _walk(group: Any, prefix: str, above: list[Any], walk: _Walk) -> Iterator[Variable]:
    """Yield a group's variables. `visititems` would skip soft and external links."""
    import h5py

    walk.attrs.update({prefix + key: value for key, value in readable_attributes(group).items()})
    for key in (key for key in group if key not in ("#refs#", "#subsystem#")):
        try:
            item = group[key]
        except (KeyError, RuntimeError, OSError):
            if not isinstance(link := link_of(group, key), h5py.SoftLink | h5py.ExternalLink):
                raise
            yield _broken_link(prefix + decode_attribute(key), link, Path(group.file.filename))
            continue
        yield from _variables_within(item, prefix + decode_attribute(key), above, walk)


def _variables_within(item: Any, name: str, above: list[Any], walk: _Walk) -> Iterator[Variable]:
    import h5py

    if item.id in above:
        return
    if isinstance(item, h5py.Group) and "pandas_type" in item.attrs:
        yield from frames.columns(name, item)
    elif isinstance(item, h5py.Group):
        yield from _walk(item, f"{name}/", [*above, item.id], walk)
    elif not isinstance(item, h5py.Dataset):
        return
    elif not has_numpy_type(item):
        yield from split_fields(name, values_of(item)) if item.shape else ()
    elif h5py.check_ref_dtype(item.dtype) and "#refs#" in item.file:
        yield from _cells(item, name, [*above, item.id], walk)
    else:
        if item.is_virtual:
            walk.stack.callback(release, item)
        yield from _variables(name, item)


def _is_matlab_text(variable: Variable) -> bool:
    return variable.attrs.get("MATLAB_class") == "char" and variable.is_vector


def _cells(dataset: Any, name: str, above: list[Any], walk: _Walk) -> Iterator[Variable]:
    """MATLAB stores cells, and a field of several structs, as references."""
    if dataset.size > MAX_DATASETS:
        raise InputError(f"'{name}' has over {MAX_DATASETS} cells. Save the shots as one array.")
    file = dataset.file
    cells = [
        list(_variables_within(file[reference], f"{name}/{number}", above, walk))
        for number, reference in enumerate(np.ravel(dataset[()]), 1)
    ]
    lone = [cell[0].array for cell in cells if len(cell) == 1 and cell[0].is_numeric]
    is_flat = all(v.name.rpartition("/")[0] == name for cell in cells for v in cell)
    if is_flat and len(lone) == len(cells) and (array := stack_cells(lone)) is not None:
        yield Variable.of(name, array)
    elif is_flat and len(cells) > 1 and all(len(c) == 1 and _is_matlab_text(c[0]) for c in cells):
        units = (cell[0].read_all().astype("<u2").tobytes() for cell in cells)
        yield Variable.of(name, np.array([text.decode("utf-16-le", "replace") for text in units]))
    else:
        yield from chain.from_iterable(cells)


def read(request: Request) -> Contents:
    register_filters()
    file = request.stack.enter_context(open_file(request.path, linked_files(request.path).is_live))
    contents = Contents("MATLAB 7.3" if request.head.startswith(b"MATLAB") else "HDF5", [])
    for variable in _walk(file, "", [file["/"].id], _Walk(contents.attrs, request.stack)):
        contents.variables.append(variable)
        if len(contents.variables) > MAX_DATASETS:
            raise InputError(f"it has over {MAX_DATASETS} datasets. Save the shots as one array.")
    return frames.as_table(contents)
