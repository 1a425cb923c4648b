"""Delimited text as people save it, turned into columns of numbers."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.decoding import find_encoding
from blochtrack.records.options import Reading

MAX_BYTES = 20e9
_DELIMITERS = "\t", ";", ",", "|", " "
_COMMENTS = "#", "//", "%"
_FILLERS = ' \t\n,;|"\x1a\xa0'  # all that an empty row may hold
_HEAD_LINES, _BATCH_CELLS = 2000, 250_000
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}


def plain(name: str) -> str:
    """A column's name without letter case, padding or a unit in brackets."""
    name = unicodedata.normalize("NFC", name)
    return (_UNIT.sub("", name).strip() or name).strip(" \t\"'\ufeff").casefold()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' not in line:
        return line.rstrip("\n").split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?(nan|inf|[\d.,]*\d[.,]?(e[-+−]?\d+)?)", cell.strip(), re.I))


class TextTable:
    """`header` is None if no line names the `wanted` columns and the file is a bare matrix."""

    def __init__(self, path: Path, wanted: Sequence[str], options: Reading) -> None:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"text files end at {MAX_BYTES / 1e9:g} GB. Convert it to HDF5.")
        self.path, self.decimal = path, options.decimal
        self.stated = options.decimal is not None
        self.encoding = options.encoding or find_encoding(path, tuple(wanted))
        self.notes: list[str] = []
        self.empty_row = 0  # the first that lies between samples, if any
        self.header: list[str] | None = None
        self.start, self.delimiter = 0, " "  # the data begin after `start` lines
        self._find_start(list(islice(self._lines(), _HEAD_LINES)), {plain(w) for w in wanted})

    def _lines(self) -> Iterator[str]:
        try:
            with self.path.open(encoding=self.encoding, errors="replace") as file:
                yield from file
        except (LookupError, UnicodeError):
            raise InputError(
                f"'{self.encoding}' is not its encoding. Try utf-8 or cp1252."
            ) from None

    def _find_start(self, head: list[str], wanted: set[str]) -> None:
        if any("\0" in line for line in head[:5]):
            raise InputError("this is no text, Parquet, npy, npz or HDF5 file. Export it as one.")
        # The header is the line that names most detectors; of equals, the last above the data.
        best = (0, False, 0)
        for number, line in enumerate(head, 1):
            line = line.lstrip("#%/ \ufeff")
            if not any(word in line.casefold() for word in wanted):
                continue
            below = (text for text in head[number:] if self._has_data(text))
            data = list(islice(below, 3))
            for delimiter in _DELIMITERS:
                cells = _split(_UNIT.sub("", line) if delimiter == " " else line, delimiter)
                fits = any(self._fits(_split(text, delimiter), cells, wanted) for text in data)
                score = len(wanted & set(map(plain, cells))), fits, len(cells)
                if score[0] and score >= best and (score > best or number != self.start):
                    best, self.header, self.delimiter, self.start = score, cells, delimiter, number
        if self.header is None:
            self._find_matrix(head)

    @staticmethod
    def _fits(cells: list[str], header: list[str], wanted: set[str]) -> bool:
        named = [cell for cell, name in zip(cells, header, strict=False) if plain(name) in wanted]
        return bool(named) and all(map(_is_number, named)) and not any(cells[len(header) :])

    @staticmethod
    def _has_data(line: str) -> bool:
        text = line.strip(_FILLERS)
        return bool(text) and not text.startswith(_COMMENTS)

    def _find_matrix(self, head: list[str]) -> None:
        self.above = ""  # the last line that is not numbers
        for number, line in enumerate(head):
            if not self._has_data(line):
                continue
            for delimiter in _DELIMITERS:
                cells = _split(line.rstrip("\n" + delimiter), delimiter)
                if delimiter == "," and (self.decimal == "comma" or re.search(r"\d \S", line)):
                    continue
                if (len(cells) > 1 or delimiter == " ") and all(map(_is_number, cells)):
                    self.delimiter, self.start, self.width = delimiter, number, len(cells)
                    return
            self.above = line.strip()
        raise InputError(
            "found neither a header with the detectors' names nor a row of numbers. The last "
            f"line tried was {self.above[:80]!r}. Name the columns with channels."
        )

    def _rows(self, columns: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header) if self.header else self.width
        needed = max(i for i, name in enumerate(self.header or "x" * width) if name.strip()) + 1
        started, empty = False, 0
        before: list[str] = []  # the last cells of the rows above
        for number, line in islice(enumerate(self._lines(), 1), self.start, None):
            if not line[0].isdigit() and not self._has_data(line):
                if started and not empty and not line.strip(_FILLERS):
                    empty = number
                continue
            cells = _split(line, self.delimiter)
            if not started and not any(map(_is_number, cells)):
                continue  # units under the header
            started, self.empty_row = True, empty
            short = len(cells) < (needed if line[-1] != "\n" else max(columns) + 1)
            # With spaces, a missing cell shifts the others.
            if short or (self.delimiter == " " and len(cells) < needed):
                raise InputError(
                    f"row {number} has {len(cells)} of {needed} values, so the file is truncated "
                    f"or damaged there: {line.strip()[:60]!r}. Export it again or remove the row."
                )
            extra = "".join(cells[width:]).strip()
            if extra and not extra.startswith(_COMMENTS):
                raise InputError(
                    f"row {number} has {len(cells)} values for {width} columns. If it has "
                    "decimal commas, separate the columns by semicolons or tabs."
                )
            if line[-1] != "\n" and len(cells) - 1 in columns:
                self._check_last(number, cells[-1].strip(), before)
            before = [*before[-11:], cells[-1]]
            yield number, cells

    def _check_last(self, number: int, cell: str, before: list[str]) -> None:
        """A file cut inside its last number looks like one that only lacks the last line break."""

        def decimals(text: str) -> int:
            return len(re.sub(r"^[^.,]*", "", text.strip()))

        others = list(map(decimals, before))
        if len(others) >= 12 and decimals(cell) < min(others) - 3 * (min(others) < max(others)):
            raise InputError(
                f"row {number} ends in {cell!r}, with fewer digits than the rows above and no "
                "line break, so the file looks truncated. Remove that row or end it with a break."
            )
        self.notes.append(f"The last row, {number}, has no line break. Check that it is complete.")

    def batches(
        self, columns: Sequence[int], label: int | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, list[str]]]:
        """The rows' numbers, values[row, column], and the text of the column `label`."""
        rows = self._rows([*columns, *([] if label is None else [label])])
        while batch := list(islice(rows, _BATCH_CELLS // len(columns) + 1)):
            lines = np.array([number for number, _ in batch])
            cells = [row[column] for _, row in batch for column in columns]
            labels = [] if label is None else [row[label].strip() for _, row in batch]
            yield lines, self._numbers(cells, lines, columns).reshape(len(batch), -1), labels

    def _numbers(self, cells: list[str], lines: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        def place(i: int) -> str:
            column = columns[i % len(columns)]
            name = repr(self.header[column].strip()) if self.header else column + 1
            return f"row {lines[i // len(columns)]}, column {name}"

        joined = "".join(cells)
        if self.decimal is None and "," in joined:
            marked = [i for i, cell in enumerate(cells) if "," in cell]
            if all(_GROUPED[","].fullmatch(cells[i].strip()) for i in marked):
                raise InputError(
                    f"{place(marked[0])}: the comma in {cells[marked[0]]!r} could mark decimals or "
                    "thousands. Give decimal as comma or point."
                )
            self.decimal = "comma" if "." not in joined else None
        if self.decimal is None and "." in joined:
            self.decimal = "comma" if joined.count(",") > joined.count(".") else "point"
        mark, other = ",." if self.decimal == "comma" else ".,"
        if other not in joined and "_" not in joined:
            try:
                return np.array(
                    [c.replace(",", ".") for c in cells] if mark == "," else cells, float
                )
            except ValueError:
                pass
        return np.array([self._number(cell, mark, other, place, i) for i, cell in enumerate(cells)])

    def _number(
        self, cell: str, mark: str, other: str, place: Callable[[int], str], i: int
    ) -> float:
        text = cell.strip().strip("'").replace("−", "-")
        if self.stated and _GROUPED[other].fullmatch(text):
            text = text.replace(other, "")
        if not text:
            return np.nan  # which is refused later, unless it is padding or is not kept
        if other in text or not _is_number(text) or text.count(mark) > 1:
            mixed = other in text and _is_number(text)
            remedy = "Use one decimal mark throughout." if mixed else "Mend or remove that row."
            raise InputError(f"{place(i)}: {cell.strip()[:40]!r} is not a number here. {remedy}")
        return float(text.replace(",", "."))
