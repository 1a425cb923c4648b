"""Parquet."""

from collections.abc import Iterator
from typing import Any

from blochtrack.lab.records.contents import Contents, Request


def recognises(request: Request) -> bool:
    return request.head.startswith(b"PAR1")


def read(request: Request) -> Contents:
    import pyarrow.parquet as pq

    from blochtrack.lab.records.formats import arrow

    # With pre_buffer, the whole file would be held in memory.
    options = {"pre_buffer": False, "buffer_size": 1 << 20, "page_checksum_verification": True}
    file = request.stack.enter_context(pq.ParquetFile(request.path, **options))
    schema = file.schema_arrow

    def batches(position: int) -> Iterator[Any]:
        for batch in file.iter_batches(
            1 << 16, columns=[schema.names[position]], use_threads=False
        ):
            yield batch.column(0)

    return arrow.read_table("Parquet", request, schema, file.metadata.num_rows, batches)
