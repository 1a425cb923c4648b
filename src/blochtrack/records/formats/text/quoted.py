"""Quoted fields that go over several lines, as a spreadsheet writes a note with a line break."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

_LONGEST = 1 << 16  # bytes of such a field at the end of a block
_FIELD = re.compile(rb'(?<![^,;\t|\n])"(?:[^"]|"")*+"(?![^,;\t|\n])')
_ROW = re.compile(rb"\n[-+]?[\d.][-+\d.eE]*[,;\t|]")  # between two stray quotes


def _open_lines(block: bytes) -> np.ndarray:
    """Find where the lines begin that have an odd number of quotes."""
    codes = np.frombuffer(block, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
    before = np.searchsorted(np.flatnonzero(codes == ord('"')), np.append(starts, len(block)))
    return np.asarray(starts[np.diff(before) % 2 == 1])


def _in_one_line(field: re.Match[bytes]) -> bytes:
    return field[0] if _ROW.search(field[0]) else field[0].replace(b"\n", b" ")


def with_whole_fields(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Give the same text, with a space for each line break within a field."""
    left = b""
    for own in blocks:
        block, left = left + own, b""
        if b'"' in block and len(_open_lines(block)):
            block = _FIELD.sub(_in_one_line, block)
            starts = _open_lines(block)
            for start in starts[starts > len(block) - _LONGEST][:1]:  # it may end in the next
                block, left = block[:start], block[start:]
        if block:
            yield block
    if left:
        yield left
