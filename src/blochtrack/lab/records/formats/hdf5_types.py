"""HDF5's types that h5py does not convert."""

from contextlib import suppress
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Array, Box, View
from blochtrack.lab.records.formats.packing import decode_attribute

_BOOKKEEPING = "DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "_Netcdf4Dimid", "_Netcdf4Coordinates"
CONVERSION_ERRORS = OSError, TypeError, ValueError, KeyError, RuntimeError  # any may be h5py's


def readable_attributes(item: Any) -> dict[str, Any]:
    """Give a group's or a dataset's attributes, without the empty and the unreadable ones."""
    from h5py import Empty

    attrs = {}
    for key in (key for key in item.attrs if key not in _BOOKKEEPING):
        with suppress(*CONVERSION_ERRORS):
            if not isinstance(value := item.attrs[key], Empty):
                attrs[decode_attribute(key)] = decode_attribute(value)
    return attrs


def has_numpy_type(dataset: Any) -> bool:
    with suppress(TypeError, ValueError):
        return dataset.dtype is not None
    return False


def has_bit_fields(dataset: Any) -> bool:
    """Tell whether it holds bit fields, which is how PyTables stores booleans."""
    from h5py import h5t

    return bool(dataset.id.get_type().detect_class(h5t.BITFIELD))


def _stored_dtype(kind: Any) -> np.dtype:
    """Describe the bytes of an HDF5 type. What NumPy cannot hold as it is stays opaque."""
    from h5py import h5t

    with suppress(TypeError, ValueError):
        if not kind.dtype.hasobject:
            return np.dtype(kind.dtype)
    if kind.get_class() != h5t.COMPOUND:
        return np.dtype(f"V{kind.get_size()}")
    members = range(kind.get_nmembers())
    return np.dtype(
        {
            "names": [decode_attribute(kind.get_member_name(k)) for k in members],
            "formats": [_stored_dtype(kind.get_member_type(k)) for k in members],
            "offsets": [kind.get_member_offset(k) for k in members],
            "itemsize": kind.get_size(),
        }
    )


def values_of(dataset: Any) -> Array:
    """Give a dataset's values. Those that h5py may fail to convert are copied byte by byte."""
    from h5py import h5s

    if has_numpy_type(dataset) and (dataset.dtype.hasobject or not has_bit_fields(dataset)):
        return dataset
    kind = dataset.id.get_type()
    dtype = _stored_dtype(kind)

    def read(box: Box) -> np.ndarray:
        ranges = [range(size)[part] for size, part in zip(dataset.shape, box, strict=True)]
        values = np.empty(shape := tuple(map(len, ranges)), dtype)
        if values.size:
            space = dataset.id.get_space()
            if ranges:
                starts = tuple(part.start for part in ranges)
                space.select_hyperslab(starts, shape, tuple(part.step for part in ranges))
            dataset.id.read(h5s.create_simple(shape), space, values, kind)
        return values

    return View(dataset.shape, dtype, read)
