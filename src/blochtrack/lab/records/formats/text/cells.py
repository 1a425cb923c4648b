"""A line's cells, which of them are numbers, and quoted fields that span several lines."""

import csv
import re
from collections.abc import Iterable, Iterator

import numpy as np

_LONGEST = 1 << 16  # bytes of such a field at the end of a block
_FIELD = re.compile(rb'(?<![^,;\t|\n])"(?:[^"]|"")*+"(?![^,;\t|\n])')
_ROW = re.compile(rb"\n[-+]?[\d.][-+\d.eE]*[,;\t|]")  # between two stray quotes
DELIMITERS = "\t", ";", ",", "|", " "
COMMENTS = "#", "//", "%"
FILLERS = ' \t\r\n,;|"\x1a\xa0\0'  # all that an empty row may hold
_NUMBER = re.compile(r"[-+−]?(nan|inf|[\d.,]*\d[.,]?(e[-+−]?\d+)?)", re.IGNORECASE)
_REAL = r"(?:nan|inf|\d+\.?\d*(?:[eE][-+]?\d+)?)"
COMPLEX = re.compile(rf"\(?[-+]?{_REAL}(?:[-+]{{1,2}}{_REAL}[ij]|j)\)?")  # as in NumPy or MATLAB
_ERROR_VALUE = re.compile(r"#(N/?[AVD]|[A-ZÁ¡¿/0]+[!?])($|[\s,;|\"])")  # a spreadsheet's
_QUOTED_LABEL = re.compile(r'"(?:[^"]|"")*+"(?=[\s,;|]).*[\s,;|"][-+(]?\.?\d')  # then a number


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().strip("'")) or COMPLEX.fullmatch(cell.strip()))


def is_comment(text: str) -> bool:
    return text.startswith(COMMENTS) and not _ERROR_VALUE.match(text)


def has_data(line: str) -> bool:
    text = line.strip(FILLERS)
    if is_comment(text):
        return bool(_QUOTED_LABEL.match(line))
    return bool(text) or line.strip() == '""'  # pandas' lone NaN


def has_row_shape(line: str, delimiter: str, width: int) -> bool:
    """Tell whether a line has a cell for each column, and a number in one after the first."""
    cells = split(line, delimiter)
    return len(cells) == width and any(map(is_number, reversed(cells[1:])))


def strip_comment_mark(line: str) -> str:
    return line.lstrip("#%/ \ufeff")


def _open_lines(block: bytes) -> np.ndarray:
    """Find where the lines begin that have an odd number of quotes."""
    codes = np.frombuffer(block, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
    before = np.searchsorted(np.flatnonzero(codes == ord('"')), np.append(starts, len(block)))
    return np.asarray(starts[np.diff(before) % 2 == 1])


def _in_one_line(field: re.Match[bytes]) -> bytes:
    return field[0] if _ROW.search(field[0]) else field[0].replace(b"\n", b" ")


def join_quoted_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Give the same text, with a space for each line break within a field."""
    left = b""
    for incoming in blocks:
        block = left + incoming
        left = b""
        if b'"' in block and len(_open_lines(block)):
            block = _FIELD.sub(_in_one_line, block)
            starts = _open_lines(block)
            for start in starts[starts > len(block) - _LONGEST][:1]:  # it may end in the next
                block, left = block[:start], block[start:]
        if block:
            yield block
    if left:
        yield left
