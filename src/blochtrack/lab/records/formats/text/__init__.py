"""Delimited text as people and instruments save it."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Array, View
from blochtrack.lab.records.contents import MAX_UNPACKED, Contents, Request, Variable, base_name
from blochtrack.lab.records.formats.text.body import BLOCK_BYTES, Body, blocks
from blochtrack.lab.records.formats.text.cells import join_quoted_lines
from blochtrack.lab.records.formats.text.heading import find_heading
from blochtrack.lab.records.formats.text.marked_rows import find_marked_rows
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError
from blochtrack.support.text_files import find_encoding

_HEAD_LINES = 2000 + 100  # of preamble, and then a header and some rows
_LONGEST_HEAD = 1 << 26  # bytes


def recognises(request: Request) -> bool:
    return True


def _head(stream: Iterator[bytes]) -> tuple[bytes, list[str]]:
    """The first blocks, and their lines up to some rows past the longest preamble.

    Lines that start with # do not count, since a sequence has one for each of its shots.
    """
    first = b""
    for block in stream:
        first += block
        lines = first.count(b"\n") - first.count(b"\n#")
        enough = 8 + _HEAD_LINES if len(first) < BLOCK_BYTES else 8
        if lines >= enough or len(first) > _LONGEST_HEAD:
            break
    head = []
    left = _HEAD_LINES
    for line in io.BytesIO(first):
        head.append(line.rstrip(b"\n").decode("utf-8", "replace"))
        if not line.startswith(b"#"):
            left -= 1
        if not left:
            break
    return first, head


def read(request: Request) -> Contents:
    if request.path.stat().st_size > MAX_UNPACKED:
        raise InputError(f"text files end at {MAX_UNPACKED / 1e9:g} GB. Convert it to HDF5.")
    encoding = request.options.encoding or find_encoding(request.path)
    lines = blocks(request.path, encoding)
    request.stack.callback(lines.close)
    first, head = _head(stream := join_quoted_lines(lines))
    if any("\0" in line.rstrip("\0") or line.count("\0") > 20 for line in head[:5]):
        raise InputError(
            "this is no text, and in no format that is read. If it is raw binary, give "
            f"{named('dtype')} and {named('shape')}. Otherwise export it as HDF5 or CSV."
        )
    marked = find_marked_rows(head, request.selected, request.options.decimal)
    head = marked.quote_head(head) if marked else head
    heading = find_heading(head, request.wanted, request.options.decimal)
    heading = heading.with_labels({base_name(request.options.shot or "shot"), *request.selected})
    body = Body(heading, request.options)
    rest = b"".join(first.split(b"\n", heading.start)[heading.start :])
    parts = body.rows((marked.quote_blocks if marked else iter)(chain([rest], stream)))
    table = request.spool.store(parts, body.dtype, (len(heading.columns),))
    if not (rows := table.shape[0]):
        raise InputError("there are no samples below the header. Export the file again.")

    dtypes = [np.dtype(complex if cell in heading.complexes else float) for cell in heading.columns]

    def part(dtype: np.dtype, index: tuple[Any, ...]) -> np.ndarray:
        return table[index] if dtype.kind == "c" else table[index].real

    def column(position: int) -> Array:
        dtype = dtypes[position]
        return View((rows,), dtype, lambda box: part(dtype, (box[0], position)))

    def why_missing(position: int, index: tuple[int, ...]) -> str:
        return body.fault(table[index[0], position : position + 1])

    variables = [
        Variable(
            heading.names[cell],
            (rows,),
            dtypes[i],
            partial(column, i),
            words=body.words.texts,
            is_text=cell in heading.texts,
            why_missing=partial(why_missing, i),
            origin=heading.origins.get(cell, 0),
            decimal_marks=body.decimal_marks,
        )
        for i, cell in enumerate(heading.columns)
    ]
    positions = {variable: i for i, variable in enumerate(variables)}

    def matrix(chosen: Sequence[Variable]) -> Array:
        picks = np.array([positions[variable] for variable in chosen])
        dtype = np.result_type(*{variable.dtype for variable in chosen})
        return View((rows, len(picks)), dtype, lambda box: part(dtype, (box[0], picks[box[1]])))

    skipped = np.array(body.skipped, int).reshape(-1, 3)
    return Contents(
        "text",
        variables,
        heading.attrs,
        heading.notes + body.notes,
        is_table=True,
        has_header=heading.has_header,
        above=heading.above,
        matrix=matrix,
        line=lambda row: heading.start + row + 1 + int(skipped[:, 0].searchsorted(row, "right")),
        skipped=skipped[(skipped[:, 0] > 0) & (skipped[:, 0] < rows)],
    )
