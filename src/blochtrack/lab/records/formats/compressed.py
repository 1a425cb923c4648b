"""gzip, bzip2, xz, Zstandard, and a zip archive of one file, around any format."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

from blochtrack.lab.records.contents import MAX_UNPACKED, Request
from blochtrack.support import progress, wording
from blochtrack.support.errors import InputError

_TRIAL = 1 << 27  # bytes, after which the whole size is projected


def _stream(request: Request, file: IO[bytes]) -> Any:
    head = request.head
    if head.startswith(b"\x1f\x8b\x08"):
        return gzip.open(file)
    if re.match(rb"BZh\d1AY&SY", head):
        return bz2.open(file)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.open(file)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return pa.CompressedInputStream(file, "zstd")
    if head.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) == 1 and not names[0].endswith(".npy"):
            return archive.open(names[0])
    return None


def check_unpacked(size: float) -> None:
    if size > MAX_UNPACKED:
        raise InputError(
            f"unpacked, it has about {wording.past(size / 1e9, 'GB', MAX_UNPACKED / 1e9)}. Split "
            "it, or save it as HDF5."
        )


def unpack(request: Request) -> Path | None:
    """A temporary file with the content, or None if the file is not compressed."""
    size = request.path.stat().st_size
    with request.path.open("rb") as file:
        if (stream := _stream(request, file)) is None:
            return None
        target = Path(request.stack.enter_context(tempfile.TemporaryDirectory()), request.path.stem)
        with target.open("wb") as out, progress.task("Unpacking", size) as advance:
            done = 0
            while block := stream.read(1 << 22):
                out.write(block)
                advance(file.tell() - done)
                done = file.tell()
                if out.tell() >= _TRIAL:
                    check_unpacked(out.tell() * size / done)
    return target
