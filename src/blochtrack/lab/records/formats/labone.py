"""LabOne's CSV with a row for each field: chunk, timestamp, size, fieldname and the values."""

import re
import tempfile
from typing import IO

import numpy as np

from blochtrack.lab.records.arrays import Mapped
from blochtrack.lab.records.contents import Contents, Request, Variable
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError

_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?chunk([;,\t])timestamp\1size\1fieldname", re.IGNORECASE)
_MOST_FIELDS = 200


def recognises(request: Request) -> bool:
    return bool(_HEADER.match(request.head))


def _row(line: bytes, delimiter: bytes, number: int) -> tuple[int, str, np.ndarray]:
    """The chunk, the field and its values. Ticks stay whole numbers."""
    try:
        chunk, _, size, name, *cells = line.strip().split(delimiter)
        kind = int if name == b"timestamp" else float
        values = np.array([kind(cell) for cell in cells[: int(size)]], kind)
        if len(values) == int(size):
            return int(chunk), name.decode("utf-8", "replace"), values
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"row {number} does not hold as many numbers as its size says: {line[:60]!r}. Export the "
        "file again, or remove that chunk."
    )


def read(request: Request) -> Contents:
    """Each field's chunks follow one another, and each chunk is a shot."""
    fields: dict[str, tuple[IO[bytes], np.dtype, list[tuple[int, int]]]] = {}
    with request.path.open("rb") as file:
        delimiter = re.split(rb"(?i)chunk", next(file))[1][:1]
        for number, line in (pair for pair in enumerate(file, 2) if pair[1].strip()):
            chunk, name, values = _row(line, delimiter, number)
            if name not in fields:
                if len(fields) == _MOST_FIELDS:
                    raise InputError(f"it has over {_MOST_FIELDS} fields. Export fewer.")
                store = request.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                fields[name] = store, values.dtype, []
            fields[name][0].write(values.tobytes())
            fields[name][2].append((chunk, len(values)))
    if not fields:
        raise InputError("there are no samples below the header. Export the file again.")
    variables = []
    for name, (values_file, dtype, _) in fields.items():
        values_file.flush()
        array = Mapped(values_file, 0, dtype, (values_file.tell() // 8,))
        variables.append(Variable.of(name, array))
    sizes = fields[max(variables, key=lambda variable: variable.size).name][2]
    chunks = request.spool.store((np.full(size, chunk) for chunk, size in sizes), np.int64)
    variables += [Variable.of(name, chunks, same_as="chunk") for name in ("shot", "chunk")]
    note = f"Each chunk is a shot. If they are one stream, give {named('shot')} as no."
    return Contents("LabOne's CSV", variables, notes=[] if request.options.shot else [note])
