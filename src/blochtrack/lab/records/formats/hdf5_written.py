"""Which values of an HDF5 dataset were written. HDF5 makes up zeros for the others."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Array, Box, View
from blochtrack.lab.records.contents import check_size
from blochtrack.lab.records.formats.hdf5_types import values_of
from blochtrack.lab.records.hdf5_files import Mapping, open_file, release, virtual_mappings
from blochtrack.support.errors import InputError

Places = Sequence[np.ndarray]  # an index for each axis, which broadcast against each other
IsWritten = Callable[[Places], np.ndarray]
_DEEPEST = 16  # virtual datasets within each other
_FEWEST, _PIECE = 8, 1 << 16  # values: of an end that counts as blank, and of one look at a source
_COMMON = 0.25  # a fraction of the values at which the fill value is one like any other


def _never_written(places: Places) -> np.ndarray:
    return np.zeros(np.broadcast_shapes(*(index.shape for index in places)), bool)


def _written_chunks(dataset: Any) -> IsWritten | None:
    """Try to read each chunk, until all that are stored have been found.

    HDF5's list of chunks has wrong places in the latest layout, if the one axis that can grow is
    not the first.
    """
    if dataset.external or not dataset.size:
        return None
    if not (chunks := dataset.chunks):
        return None if dataset.id.get_storage_size() else _never_written
    starts = [range(0, size, chunk) for size, chunk in zip(dataset.shape, chunks, strict=True)]
    grid = list(map(len, starts))
    if (left := dataset.id.get_num_chunks()) >= math.prod(grid):
        return None
    check_size(1, 100 * math.prod(grid))
    written = np.zeros(grid, bool)
    for number, offset in enumerate(product(*starts)):
        if not left:
            break
        with suppress(RuntimeError, OSError):  # it is not stored
            dataset.id.read_direct_chunk(offset)
            written.flat[number] = True
            left -= 1
    return lambda places: written[tuple(i // n for i, n in zip(places, chunks, strict=True))]


def _hyperslab_indices(
    space: Any, shape: tuple[int, ...], number: int | None = None
) -> Places | None:
    """List what a regular selection takes of each axis. One without a limit ends with `shape`."""
    from h5py import h5s

    if space.get_select_type() == h5s.SEL_ALL:
        return [np.arange(size) for size in shape]
    if not space.is_regular_hyperslab():
        return None
    axes = []
    hyperslab = space.get_regular_hyperslab()
    for size, start, stride, count, block in zip(shape, *hyperslab, strict=True):
        if count == h5s.UNLIMITED and number is not None:
            start = start + number * stride
            count = 1
        stop = size if count == h5s.UNLIMITED else start + count * stride
        firsts = np.arange(start, stop, stride)
        index = (firsts[:, None] + np.arange(size if block == h5s.UNLIMITED else block)).ravel()
        axes.append(index[index < size] if h5s.UNLIMITED in (count, block) else index)
    return axes


def _filled_by_source(
    here: Places, there: Places, shape: tuple[int, ...], inner: IsWritten | None, places: Places
) -> np.ndarray:
    """Say which of the places one source fills. It maps its values in the order of the rows."""
    ranks = [np.searchsorted(indices, index) for indices, index in zip(here, places, strict=True)]
    is_filled: np.ndarray = np.logical_not(_never_written(places))
    for indices, rank, index in zip(here, ranks, places, strict=True):
        is_filled &= np.append(indices, -1)[rank] == index
    if not is_filled.any():
        return is_filled
    chosen = [np.broadcast_to(rank, is_filled.shape)[is_filled] for rank in ranks]
    flat = np.ravel_multi_index(chosen, list(map(len, here)))
    sizes = list(map(len, there))
    exists = flat < math.prod(sizes)
    if exists.any():
        within = np.unravel_index(flat[exists], sizes)
        source = np.array([indices[rank] for indices, rank in zip(there, within, strict=True)])
        inside: Any = (source < np.array(shape)[:, None]).all(axis=0)
        inside[inside] = inner(list(source[:, inside])) if inner else True
        exists[exists] = inside
    is_filled[is_filled] = exists
    return is_filled


def _rows_before_a_stop(source: Any) -> int | None:
    """Count the rows before a blank end, which a stopped run leaves within allocated storage."""
    if source.is_virtual or source.dtype.kind not in "iufc" or not (source.ndim and source.size):
        return None
    width = source.size // len(source)
    rows = len(source)
    step = max(_PIECE // width, 1)
    while rows:
        part = source[max(rows - step, 0) : rows].reshape(-1, width)
        filled = np.flatnonzero((part != source.fillvalue).any(axis=1))
        rows -= len(part) - (filled[-1] + 1 if len(filled) else 0)
        if len(filled):
            break
    if (len(source) - rows) * width < _FEWEST:
        return None
    if not rows:
        return 0 if source.ndim > 1 and source.dtype.kind in "fc" else None
    head = source[: min(step, rows)]
    is_rare = np.mean(head == source.fillvalue) < _COMMON and len(np.unique(head)) > 3
    return int(rows) if is_rare else None


def _inspect_source(
    name: str, mapping: Mapping, depth: int
) -> tuple[tuple[int, ...], IsWritten | None]:
    if mapping.path and depth < _DEEPEST:
        with ExitStack() as stack:
            file = stack.enter_context(open_file(mapping.path))
            if (source := file.get(mapping.dataset)) is not None and hasattr(source, "is_virtual"):
                stack.callback(release, source)
                inner = _written_test(name, source, depth + 1)
                if (rows := _rows_before_a_stop(source)) is None:
                    return source.shape, inner
                return source.shape, lambda at: (at[0] < rows) & (inner(at) if inner else True)
    raise InputError(
        f"'{name}' is virtual, and its source '{mapping.dataset}' in {mapping.file_name} is "
        "missing. Put that file back beside this one."
    )


def _written_test(name: str, dataset: Any, depth: int = 0) -> IsWritten | None:
    """Give a test of places, or None if all were written."""
    if not dataset.is_virtual:
        return _written_chunks(dataset)
    sources = []
    covered = 0
    is_regular = True
    for mapping in virtual_mappings(dataset):
        shape, inner = _inspect_source(name, mapping, depth)
        here = _hyperslab_indices(mapping.here, dataset.shape, mapping.block)
        if here is None or (there := _hyperslab_indices(mapping.there, shape)) is None:
            covered += 0 if inner else mapping.here.get_select_npoints()
            is_regular = False
            continue
        sources.append(partial(_filled_by_source, here, there, shape, inner))
        stored = math.prod(int((i < size).sum()) for i, size in zip(there, shape, strict=True))
        covered += 0 if inner else min(math.prod(map(len, here)), stored)
    if covered >= dataset.size or (np.isnan(dataset.fillvalue) and not is_regular):
        return None
    if not is_regular:
        raise InputError(
            f"'{name}' is virtual, and its sources fill only {covered} of its {dataset.size} "
            "values. Give the sources instead."
        )

    def is_written(places: Places) -> np.ndarray:
        is_filled = _never_written(places)
        for source in sources:
            is_filled |= source(places)
        return is_filled

    return is_written


def mask_unwritten(name: str, dataset: Any) -> Array:
    """Give the dataset, with NaN where nothing was written."""
    values = values_of(dataset)
    if not (dataset.is_virtual or dataset.dtype.kind in "iufc"):
        return values
    if (is_written := _written_test(name, dataset)) is None or dataset.dtype.kind not in "iufc":
        return values
    if is_written is _never_written:
        raise InputError(f"'{name}' was created but never written. Check that the run finished.")

    def read(box: Box) -> np.ndarray:
        places = (np.arange(*part.indices(n)) for part, n in zip(box, dataset.shape, strict=True))
        return np.where(is_written(np.ix_(*places)), values[box], np.nan)

    return View(dataset.shape, np.result_type(dataset.dtype, np.float32), read)
