"""NumPy's file of one array. Nothing is unpickled."""

import io
import math
import os
from typing import IO

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.arrays import Mapped
from blochtrack.records.contents import Contents, Request, split_fields
from blochtrack.records.options import named


def recognises(request: Request) -> bool:
    return request.head.startswith(b"\x93NUMPY")


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if (version := np.lib.format.read_magic(file)) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    if version == (3, 0):  # as 2.0, but in UTF-8. NumPy has no public reader for it.
        text = file.read(int.from_bytes(file.read(4), "little")).decode("utf-8", "replace")
        escaped = text.encode("latin1", "backslashreplace")
        file = io.BytesIO(len(escaped).to_bytes(4, "little") + escaped)
    return np.lib.format.read_array_header_2_0(file)


def refuse_objects(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            "it holds Python objects, which are never unpickled. Save a numeric array; pad "
            f"shots of unequal length with NaN and give {named('lengths')} as nan."
        )


def check_length(shape: tuple[int, ...], dtype: np.dtype, size: int) -> None:
    if size != (expected := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"the array is truncated or damaged, or others follow it: it has {size} of {expected} "
            "bytes. Copy it again, or save one array."
        )


def read(request: Request) -> Contents:
    file = request.stack.enter_context(request.path.open("rb"))
    shape, fortran, dtype = read_header(file)
    refuse_objects(dtype)
    check_length(shape, dtype, os.fstat(file.fileno()).st_size - file.tell())
    array = Mapped(file, file.tell(), dtype, shape, fortran)
    return Contents("npy", split_fields("" if dtype.names else "array", array))
