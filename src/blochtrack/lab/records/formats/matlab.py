"""MATLAB 4 to 7, which must be loaded whole. Version 7.3 is HDF5.

scipy's reader can crash on a damaged file. So a process of its own turns the file into an npz.
"""

import math
import re
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import stack_cells
from blochtrack.lab.records.contents import Contents, Request
from blochtrack.lab.records.formats import npy
from blochtrack.support.errors import InputError

MAX_BYTES = 2e9  # of the file, and of its arrays as doubles
_TOO_LARGE = 3  # the converter's exit code
_OBJECTS = "MatlabOpaque", "MatlabFunction"  # such as a string, a datetime or a table


def _is_version_4(head: bytes) -> bool:
    """It has no signature, but starts with a matrix's type, size, complexity and name."""
    for machine, order in enumerate("<>"):
        kind, rows, columns, is_complex, size = struct.unpack(f"{order}5i", head[:20].ljust(20))
        is_type = kind // 100 == 10 * machine and kind % 100 // 10 < 6 and kind % 10 < 3
        is_named = size > 1 and re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + size])
        if is_type and min(rows, columns) >= 0 and is_complex in (0, 1) and is_named:
            return True
    return False


def recognises(request: Request) -> bool:
    is_5 = request.head.startswith(b"MATLAB") and request.head[124:128] in (b"\0\1IM", b"\1\0MI")
    return is_5 or (not request.options.dtype and _is_version_4(request.head))


def read(request: Request) -> Contents:
    target = Path(request.stack.enter_context(tempfile.TemporaryDirectory()), "arrays.npz")
    script = f"import sys, {__name__} as m; sys.exit(m.convert(*sys.argv[1:]))"
    command = [sys.executable, "-P", "-c", script, str(request.path), str(target)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode == _TOO_LARGE:
        raise InputError(
            "a MATLAB file before 7.3 is loaded whole, and this one is past the limit of "
            f"{MAX_BYTES / 1e9:g} GB. Save it with -v7.3."
        )
    if done.returncode:
        raise OSError("".join(done.stderr.strip().splitlines()[-1:]) or "scipy cannot read it")
    version = 4 if _is_version_4(request.head) else 5
    return replace(npy.read(replace(request, path=target)), format=f"MATLAB {version}")


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U"


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Fields and unlike cells get paths. What is not an array is kept as a word for its type."""
    if not isinstance(value, np.ndarray) or type(value).__name__ in _OBJECTS:
        yield name, np.array(type(value).__name__)
    elif value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _flatten(f"{name}/{field}", inner)
    elif not value.dtype.hasobject:
        yield name, np.char.rstrip(value, " ") if _is_text(value) else value  # rows are padded
    elif value.size > 1 and all(_is_text(cell) and cell.size <= 1 for cell in value.flat):
        yield name, np.array(["".join(cell.flat) for cell in value.ravel("F")])
    elif (array := stack_cells(items := list(value.ravel("F")))) is not None:
        if 8 * math.prod(array.shape) > MAX_BYTES:
            sys.exit(_TOO_LARGE)
        yield name, array[()]
    else:
        for number, item in enumerate(items, 1):
            yield from _flatten(f"{name}/{number}", item)


def _count_values(path: str) -> int:
    """Count them without loading them. `whosmat` fails on an object, which has no shape."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    with suppress(TypeError):
        return sum(math.prod(shape) for _, shape, _ in whosmat(path))
    count = 0
    with Path(path).open("rb") as file:
        for _, alone in varmats_from_mat(file):
            with suppress(TypeError):
                count += sum(math.prod(shape) for _, shape, _ in whosmat(alone))
    return count


def convert(path: str, target: str) -> int:
    import zipfile

    from scipy.io import loadmat

    if Path(path).stat().st_size > MAX_BYTES or 8 * _count_values(path) > MAX_BYTES:
        return _TOO_LARGE
    with zipfile.ZipFile(target, "w") as archive:
        for key, value in loadmat(path).items():
            for name, array in () if key.startswith("__") else _flatten(key, value):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)
    return 0
