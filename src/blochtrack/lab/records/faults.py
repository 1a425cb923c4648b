"""Telling a fault of a file from a fault of this package."""

import errno
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from blochtrack.support.errors import InputError, located

# These libraries parse files, and raise errors of every kind on a damaged one.
_PARSERS = (
    *("h5py", "pyarrow", "scipy.io", "numpy.lib.format", "numpy.lib._format"),
    *("zipfile", "gzip", "bz2", "lzma", "zlib", "_lzma"),
)
# How they word what a healthy file may have, and they lack.
_NO_FILTER = re.compile(r"filter.*not registered|plugin|can't open directory")
_NO_FEATURE = re.compile(r"conversion path|NumPy equivalent|encrypted")


def _is_file_error(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [type(error).__module__, *(frame.f_globals.get("__name__", "") for frame in frames)]
    return isinstance(error, OSError | EOFError) or any(
        module.startswith(_PARSERS) for module in modules
    )


def _describe(error: Exception) -> str:
    if getattr(error, "errno", None) == errno.ENOSPC:
        return "no space to unpack it. Point TMPDIR to a larger disk."
    if isinstance(error, PermissionError):
        return "it may not be read, or another program holds it open. Check that."
    reason = str(error).splitlines()[0][:120] if str(error) else "it ends early"
    if _NO_FILTER.search(str(error)):
        return "its data are compressed by a filter that h5py lacks, such as LZO. Save with zlib."
    if isinstance(error, NotImplementedError) or _NO_FEATURE.search(reason):
        return f"it uses a feature that cannot be read here ({reason}). Save it without that."
    return f"the file is truncated or damaged ({reason}). Copy it again."


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn a library's error about the file into an InputError that names the file."""
    with located(name):
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or not _is_file_error(error):
                raise
            raise InputError(_describe(error)) from None
