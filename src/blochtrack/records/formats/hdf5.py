"""HDF5, and with it netCDF 4 and MATLAB 7.3."""

import errno
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.arrays import Array, Box, View, padded, transposed
from blochtrack.records.contents import Contents, Request, Variable, check_size, with_fields
from blochtrack.records.formats import cells, frames
from blochtrack.records.formats.packing import attribute, decoded

MAX_DATASETS = 100_000
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"
_BOOKKEEPING = "DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "_Netcdf4Dimid", "_Netcdf4Coordinates"


def recognises(request: Request) -> bool:
    """The signature may lie behind a user block, of 512 bytes times a power of two."""
    with request.path.open("rb") as file:
        starts = [
            0,
            *(512 << n for n in range(max(request.path.stat().st_size.bit_length() - 9, 0))),
        ]
        return any(
            file.seek(start) >= 0 and file.read(8) == b"\x89HDF\r\n\x1a\n" for start in starts
        )


@cache
def register_filters() -> None:
    """Blosc, Zstd and others. Once netCDF4 is imported, its own would be found, and would fail."""
    import hdf5plugin

    hdf5plugin.register(force="netCDF4" in sys.modules)


def _open(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r", rdcc_nbytes=1 << 26)
    except OSError as error:
        if error.errno in (errno.ENOLCK, errno.ENOSYS):  # a file system without locks
            return h5py.File(path, "r", rdcc_nbytes=1 << 26, locking=False)
        if "lock" not in str(error).replace("block", "") and "already open" not in str(error):
            raise
    with suppress(OSError):
        return h5py.File(path, "r", swmr=True)
    raise InputError(
        "another program holds the file open for writing. Close it there. If that program has "
        "crashed, run `h5clear -s` on the file."
    )


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for key in (key for key in item.attrs if key not in _BOOKKEEPING):
        with suppress(OSError, TypeError):  # a type that NumPy lacks
            found[attribute(key)] = attribute(item.attrs[key])
    return found


def _check_sources(name: str, dataset: Any) -> None:
    """Without its sources, a virtual dataset reads as its fill value."""
    covered, own = 0, Path(dataset.file.filename)
    for source in dataset.virtual_sources():
        places = (
            [own]
            if source.file_name == "."
            else [
                own.parent / source.file_name,
                Path(source.file_name),
                own.parent / Path(source.file_name).name,
            ]
        )
        if path := next(filter(Path.is_file, places), None):
            with _open(path) as file:
                if source.dset_name in file:
                    covered += source.vspace.get_select_npoints()
                    continue
        raise InputError(
            f"'{name}' is virtual, and its source '{source.dset_name}' in {source.file_name} is "
            "missing. Put that file back beside this one."
        )
    if covered < dataset.size and not np.isnan(dataset.fillvalue):
        raise InputError(
            f"'{name}' is virtual, and its sources fill only {covered} of its {dataset.size} "
            "values. Give the sources instead."
        )


def _readable(name: str, dataset: Any) -> Array:
    """What was never written reads as NaN, not as the zeros that HDF5 would make up."""
    if dataset.is_virtual:
        _check_sources(name, dataset)
        return dataset
    if not dataset.size or dataset.external or dataset.dtype.kind not in "iufc":
        return dataset
    if not dataset.chunks:
        if not dataset.id.get_storage_size():
            raise InputError(
                f"'{name}' was created but never written. Check that the run finished."
            )
        return dataset
    grid = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() >= math.prod(grid):
        return dataset
    check_size(1, 100 * math.prod(grid))
    written = np.zeros(grid, bool)
    dataset.id.chunk_iter(
        lambda chunk: written.__setitem__(
            tuple(np.floor_divide(chunk.chunk_offset, dataset.chunks).astype(int)), True
        )
    )

    def read(box: Box) -> np.ndarray:
        parts = zip(box, dataset.shape, dataset.chunks, strict=True)
        places = [np.arange(*part.indices(size)) // chunk for part, size, chunk in parts]
        return np.where(written[np.ix_(*places)], dataset[box], np.nan)

    return View(dataset.shape, np.result_type(dataset.dtype, np.float32), read)


def _ragged(dataset: Any, dtype: np.dtype) -> Array:
    """Vectors of variable length, whose lengths HDF5 only gives with their values."""
    starts = range(0, len(dataset), 256)
    longest = max(len(vector) for start in starts for vector in dataset[start : start + 256])
    return padded(len(dataset), longest, dtype, dataset.__getitem__)


def _variables(name: str, dataset: Any) -> list[Variable]:
    import h5py

    attrs = _attributes(dataset)
    if dataset.shape is None or str(attrs.get("NAME")).startswith(_PLACEHOLDER):
        return []
    matlab = attrs.get("MATLAB_class")
    if attrs.get("MATLAB_empty"):  # the dataset holds the shape
        return [Variable.of(name, np.empty((0, 0)), attrs=attrs)]
    if dataset.dtype.names:
        return with_fields(
            name,
            transposed(_readable(name, dataset)) if matlab else _readable(name, dataset),
            attrs=attrs,
        )
    inner = h5py.check_vlen_dtype(dataset.dtype)
    if isinstance(inner, np.dtype) and inner.kind in "iufc" and dataset.ndim == 1 and dataset.size:
        return [Variable.of(name, _ragged(dataset, inner), attrs=attrs)]
    dims: tuple[str, ...] = ()
    with suppress(RuntimeError, KeyError, OSError):
        dims = tuple(d[0].name.rsplit("/", 1)[-1] if len(d) else d.label for d in dataset.dims)
        dims = (name.rsplit("/", 1)[-1],) if dims == ("",) and dataset.is_scale else dims
    load = partial(_readable, name, dataset)
    variable = Variable(name, dataset.shape, dataset.dtype, load, attrs, dims, same_as=dataset.id)
    if matlab:
        text = matlab in ("char", "string")
        variable = replace(
            variable, shape=dataset.shape[::-1], load=lambda: transposed(load()), is_text=text
        )
    return [decoded(variable)]


def _broken(name: str, link: Any) -> Variable:
    def load() -> Array:
        place = f" in {link.filename}" if hasattr(link, "filename") else ""
        raise InputError(f"'{name}' links to '{link.path}'{place}, which is missing. Put it back.")

    return Variable(name, (2,), np.dtype(float), load, {"broken link": link.path})


def _walk(
    group: Any, prefix: str, above: list[Any], attrs: dict[str, Any], raw: bool = False
) -> Iterator[Variable]:
    """`visititems` would skip soft and external links. `raw` keeps pandas' datasets as they are."""
    import h5py

    attrs |= {prefix + key: value for key, value in _attributes(group).items()}
    for key in (key for key in group if key not in ("#refs#", "#subsystem#")):
        link = group.get(key, getlink=True)
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            if not isinstance(link, h5py.SoftLink | h5py.ExternalLink):
                raise
            yield _broken(prefix + attribute(key), link)
            continue
        yield from _within(item, prefix + attribute(key), above, attrs, raw)


def _within(
    item: Any, name: str, above: list[Any], attrs: dict[str, Any], raw: bool = False
) -> Iterator[Variable]:
    import h5py

    if item.id in above:
        return
    if isinstance(item, h5py.Group) and "pandas_type" in item.attrs and not raw:
        yield from frames.columns(name, item)
    elif isinstance(item, h5py.Group):
        yield from _walk(item, f"{name}/", [*above, item.id], attrs, raw)
    elif not isinstance(item, h5py.Dataset):
        return
    elif h5py.check_ref_dtype(item.dtype) and "#refs#" in item.file:
        yield from _cells(item, name, [*above, item.id], attrs)
    else:
        yield from _variables(name, item)


def _cells(dataset: Any, name: str, above: list[Any], attrs: dict[str, Any]) -> Iterator[Variable]:
    """MATLAB stores cells, and a field of several structs, as references."""
    if dataset.size > MAX_DATASETS:
        raise InputError(f"'{name}' has over {MAX_DATASETS} cells. Save the shots as one array.")
    file = dataset.file
    found = [
        list(_within(file[reference], f"{name}/{number}", above, attrs))
        for number, reference in enumerate(np.ravel(dataset[()]), 1)
    ]
    lone = [each[0].array for each in found if len(each) == 1 and each[0].is_numeric]
    is_flat = all(v.name.rpartition("/")[0] == name for each in found for v in each)
    if is_flat and len(lone) == len(found) and (array := cells.joined(lone)) is not None:
        yield Variable.of(name, array)
    else:
        yield from chain.from_iterable(found)


def read(request: Request) -> Contents:
    register_filters()
    file = request.stack.enter_context(_open(request.path))
    contents = Contents("MATLAB 7.3" if request.head.startswith(b"MATLAB") else "HDF5", [])
    is_raw = any(map(frames.is_internal, request.wanted))
    for variable in _walk(file, "", [file["/"].id], contents.attrs, is_raw):
        contents.variables.append(variable)
        if len(contents.variables) > MAX_DATASETS:
            raise InputError(f"it has over {MAX_DATASETS} datasets. Save the shots as one array.")
    return contents if is_raw else frames.as_table(contents)
