"""NumPy's archive. An array is unpacked when it is needed, which also tests its checksum."""

import zipfile
from collections.abc import Iterator
from functools import partial

import numpy as np

from blochtrack import progress
from blochtrack.records.arrays import Mapped
from blochtrack.records.contents import Contents, Request, Variable, split_fields
from blochtrack.records.formats import npy
from blochtrack.records.formats.compressed import check_unpacked


def recognises(request: Request) -> bool:
    if not request.head.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(request.path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _unpack(request: Request, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Mapped:
    check_unpacked(member.file_size)
    with archive.open(member) as file, progress.task("Unpacking", member.file_size) as advance:
        shape, fortran, dtype = npy.read_header(file)
        npy.refuse_objects(dtype)
        npy.check_length(shape, dtype, member.file_size - file.tell())

        def blocks() -> Iterator[np.ndarray]:
            while block := file.read(1 << 22):
                advance(len(block))
                yield np.frombuffer(block, np.uint8)

        stored = request.spool.store(blocks(), np.uint8)
    return Mapped(stored.file, stored.offset, dtype, shape, fortran)


def read(request: Request) -> Contents:
    archive = request.stack.enter_context(zipfile.ZipFile(request.path))
    variables = []
    for member in (m for m in archive.filelist if m.filename.endswith(".npy")):
        with archive.open(member) as file:
            shape, _, dtype = npy.read_header(file)
        name = member.filename[:-4]
        load = partial(_unpack, request, archive, member)
        if dtype.names and not dtype.hasobject:
            variables += split_fields(name, load())
        else:
            variables.append(Variable(name, shape, dtype, load))
    return Contents("npz", variables)
