"""Feather, which is Arrow's own file."""

from collections.abc import Iterator
from typing import Any

from blochtrack.lab.records.contents import Contents, Request
from blochtrack.support.errors import InputError


def recognises(request: Request) -> bool:
    return request.head.startswith((b"ARROW1", b"FEA1"))


def read(request: Request) -> Contents:
    import pyarrow as pa

    from blochtrack.lab.records.formats import arrow

    if request.head.startswith(b"FEA1"):
        raise InputError("this is Feather's version 1. Save it again with a pyarrow since 0.17.")
    file = request.stack.enter_context(pa.OSFile(str(request.path)))

    def batches(position: int) -> Iterator[Any]:
        options = pa.ipc.IpcReadOptions(included_fields=[position], use_threads=False)
        reader = pa.ipc.open_file(file, options=options)
        for number in range(reader.num_record_batches):
            yield reader.get_batch(number).column(0)

    return arrow.read_table(
        "Feather", request, pa.ipc.open_file(file).schema, sum(map(len, batches(0))), batches
    )
