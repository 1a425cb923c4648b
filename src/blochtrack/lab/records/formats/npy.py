"""NumPy's npy and npz. Nothing is unpickled, and an archive's array is unpacked on first use."""

import io
import math
import os
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from blochtrack.lab.records.arrays import Mapped
from blochtrack.lab.records.contents import Contents, Request, Variable, split_fields
from blochtrack.lab.records.formats.compressed import check_unpacked
from blochtrack.lab.records.options import named
from blochtrack.support import progress
from blochtrack.support.errors import InputError

_MAGIC = b"\x93NUMPY"


def recognises(request: Request) -> bool:
    return request.head.startswith(_MAGIC) or _is_archive(request)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if (version := np.lib.format.read_magic(file)) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    if version == (3, 0):  # as 2.0, but in UTF-8. NumPy has no public reader for it.
        text = file.read(int.from_bytes(file.read(4), "little")).decode("utf-8", "replace")
        escaped = text.encode("latin1", "backslashreplace")
        file = io.BytesIO(len(escaped).to_bytes(4, "little") + escaped)
    return np.lib.format.read_array_header_2_0(file)


def _refuse_objects(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            "it holds Python objects, which are never unpickled. Save a numeric array; pad "
            f"shots of unequal length with NaN and give {named('lengths')} as nan."
        )


def _check_length(shape: tuple[int, ...], dtype: np.dtype, size: int) -> None:
    if size != (expected := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"the array is truncated or damaged, or others follow it: it has {size} of {expected} "
            "bytes. Copy it again, or save one array."
        )


def read(request: Request) -> Contents:
    if not request.head.startswith(_MAGIC):
        return _read_archive(request)
    file = request.stack.enter_context(request.path.open("rb"))
    shape, fortran, dtype = _read_header(file)
    _refuse_objects(dtype)
    _check_length(shape, dtype, os.fstat(file.fileno()).st_size - file.tell())
    array = Mapped(file, file.tell(), dtype, shape, fortran)
    return Contents("npy", split_fields("" if dtype.names else "array", array))


def _is_archive(request: Request) -> bool:
    if not request.head.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(request.path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _unpack(request: Request, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Mapped:
    check_unpacked(member.file_size)
    with archive.open(member) as file, progress.task("Unpacking", member.file_size) as advance:
        shape, fortran, dtype = _read_header(file)
        _refuse_objects(dtype)
        _check_length(shape, dtype, member.file_size - file.tell())

        def blocks() -> Iterator[np.ndarray]:
            while block := file.read(1 << 22):
                advance(len(block))
                yield np.frombuffer(block, np.uint8)

        stored = request.spool.store(blocks(), np.uint8)
    return Mapped(stored.file, stored.offset, dtype, shape, fortran)


def _read_archive(request: Request) -> Contents:
    archive = request.stack.enter_context(zipfile.ZipFile(request.path))
    variables = []
    for member in (m for m in archive.filelist if m.filename.endswith(".npy")):
        with archive.open(member) as file:
            shape, _, dtype = _read_header(file)
        name = member.filename[:-4]
        load = partial(_unpack, request, archive, member)
        if dtype.names and not dtype.hasobject:
            variables += split_fields(name, load())
        else:
            variables.append(Variable(name, shape, dtype, load))
    return Contents("npz", variables)
