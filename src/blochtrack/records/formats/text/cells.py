"""A line's cells, and which of them are numbers."""

import csv
import re

DELIMITERS = "\t", ";", ",", "|", " "
COMMENTS = "#", "//", "%"
FILLERS = ' \t\r\n,;|"\x1a\xa0\0'  # all that an empty row may hold
_NUMBER = re.compile(r"[-+−]?(nan|inf|[\d.,]*\d[.,]?(e[-+−]?\d+)?)", re.IGNORECASE)
_REAL = r"(?:nan|inf|\d+\.?\d*(?:[eE][-+]?\d+)?)"
COMPLEX = re.compile(rf"\(?[-+]?{_REAL}(?:[-+]{{1,2}}{_REAL}[ij]|j)\)?")  # as in NumPy or MATLAB
_ERROR_VALUE = re.compile(r"#(N/?[AVD]|[A-ZÁ¡¿/0]+[!?])($|[\s,;|\"])")  # a spreadsheet's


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
    return (bool(text) and not is_comment(text)) or line.strip() == '""'  # pandas' lone NaN


def uncommented(line: str) -> str:
    return line.lstrip("#%/ \ufeff")
