"""Bare numbers of a stated type."""

import numpy as np

from blochtrack.lab.records.arrays import Mapped
from blochtrack.lab.records.contents import Contents, Request, Variable
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError


def recognises(request: Request) -> bool:
    return request.options.dtype is not None


def read(request: Request) -> Contents:
    dtype = np.dtype(request.options.dtype)
    size = request.path.stat().st_size
    if size % dtype.itemsize:
        raise InputError(
            f"its {size} bytes are no whole number of {dtype} values. Check {named('dtype')}, and "
            "that the file is complete."
        )
    if len(request.head) > 200 and all(b in b"\t\r\n" or 32 <= b < 127 for b in request.head):
        raise InputError(
            f"this is text, or starts with text. Leave {named('dtype')} out, or cut off the header."
        )
    file = request.stack.enter_context(request.path.open("rb"))
    return Contents(
        "raw binary", [Variable.of("array", Mapped(file, 0, dtype, (size // dtype.itemsize,)))]
    )
