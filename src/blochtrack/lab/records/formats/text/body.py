"""The rows below the heading, as numbers. Arrow parses what is clean, and Python the rest."""

import codecs
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from blochtrack.lab.records.contents import COMMENT, EMPTY, HEADER, MARK
from blochtrack.lab.records.formats.arrow import as_floats, as_integers, code_column
from blochtrack.lab.records.formats.text.cells import (
    COMPLEX,
    FILLERS,
    has_data,
    has_row_shape,
    is_comment,
    is_number,
    split,
    strip_comment_mark,
)
from blochtrack.lab.records.formats.text.header import MISSING
from blochtrack.lab.records.formats.text.heading import Heading
from blochtrack.lab.records.formats.words import Words
from blochtrack.lab.records.options import Reading, named
from blochtrack.support import progress
from blochtrack.support.errors import InputError

BLOCK_BYTES = 1 << 22
_LONGEST_LINE = 1 << 26
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}
_MARK = re.compile(  # a comment that is a row, or that speaks of a shot
    r"[-+\d.][-+\d.eE,;|\s]*$|.*\b(shot|run|rep|trace|segment|trial|sweep|frame|gap|missing)",
    re.IGNORECASE,
)
_FAULT = "\0"  # starts a word that is a message


def blocks(path: Path, encoding: str) -> Generator[bytes, None, None]:
    """Whole lines in UTF-8 that end in a line feed, except perhaps the last."""
    try:
        decoder = None if encoding == "utf_8" else codecs.getincrementaldecoder(encoding)("replace")
        with path.open("rb") as file, progress.task("Reading", path.stat().st_size) as advance:
            left = b""
            while block := file.read(BLOCK_BYTES):
                advance(len(block))
                block = left + (decoder.decode(block).encode() if decoder else block)
                end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
                if len(left := block[end:]) > _LONGEST_LINE:
                    raise InputError(
                        f"a line is over {_LONGEST_LINE >> 20} MB long. If the file is raw binary, "
                        f"give {named('dtype')}."
                    )
                if end:
                    yield _line_feeds(block[:end])
            if left:
                yield _line_feeds(left)
    except (LookupError, UnicodeError, TypeError):
        raise InputError(f"'{encoding}' is not its encoding. Try utf-8 or cp1252.") from None


def _line_feeds(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _with_single_spaces(line: str) -> str:
    """Part the cells by one space. Those within quotes stay."""
    return " ".join(re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split())


def _as_counts(column: Any) -> np.ndarray | None:
    """Give at once what `Words.code_label` gives cell by cell, if all are plain whole numbers."""
    with suppress(ValueError):
        whole = column.cast(pa.int64())
        counts = as_integers(whole)
        if whole.cast(column.type).equals(column) and (np.abs(counts.astype(float)) < 1e15).all():
            return counts
    return None


class Body:
    """Parses the rows block by block, and notes the lines that it skips."""

    def __init__(self, heading: Heading, options: Reading) -> None:
        self.heading = heading
        self.words = Words()
        self.decimal = options.decimal
        self.stated = bool(options.decimal)
        self.padded = bool(options.lengths)
        self.dtype = complex if heading.complexes else float
        self.texts = heading.texts | heading.labels
        self.origins = heading.origins
        self.count = 0  # of rows so far
        self.skipped: list[tuple[int, int, int]] = []
        self.notes: list[str] = []
        self.last_lines: list[str] = []
        self.has_struck_row = False

    @property
    def decimal_marks(self) -> str:
        """Those that a label may have, if it is a number."""
        if self.decimal == "comma":
            return ","
        return "." if self.decimal or self.heading.delimiter == "," else ".,"

    def fault(self, value: np.ndarray) -> str:
        """Why a cell is no number, if it is not just empty."""
        word = str(self.words.texts(value.real)[0])
        if not word or word.startswith(_FAULT):
            return word[1:]
        remedy = (
            "Use one decimal mark throughout." if is_number(word) else "Mend or remove that row."
        )
        return f"{word[:40]!r} is not a number here. {remedy}"

    def _may_be_a_title(self, line: str) -> bool:
        """Whether it has a word where a row has its first number, and not one for a bad value."""
        first = next((i for i in self.heading.columns if i not in self.heading.texts), 0)
        cell = "".join(split(line, self.heading.delimiter)[first : first + 1] or [line]).strip()
        return bool(cell) and not is_number(cell) and not MISSING.fullmatch(cell)

    def _with_whole_titles(self, stream: Iterable[bytes]) -> Iterator[bytes]:
        """The same text in blocks that do not part a title from the header below it."""
        left = b""
        for block in stream:
            block = left + block
            end = len(block)
            while end and len(block) - end < BLOCK_BYTES + len(left):
                start = block.rfind(b"\n", 0, end - 1) + 1
                line = block[start:end].decode("utf-8", "replace")
                if has_data(line) and not self._may_be_a_title(line):
                    break
                end = start
            yield block[:end]
            left = block[end:]
        yield left

    def _find_titles(self, lines: list[str], repeats: set[str]) -> set[int]:
        """The places of the lines of text that stand right above a repeated header."""
        titles = set()
        allowed = 0
        for i in reversed(range(len(lines))) if self.heading.titles else ():
            if lines[i].strip().lstrip("\ufeff") in repeats:
                allowed = self.heading.titles
            elif allowed and has_data(lines[i]):
                if self._may_be_a_title(lines[i]):
                    titles.add(i)
                    allowed -= 1
                else:
                    allowed = 0
        return titles

    def rows(self, stream: Iterable[bytes]) -> Iterator[np.ndarray]:
        for block in self._with_whole_titles(stream) if self.heading.titles else stream:
            end = block.rfind(b"\n") + 1
            if end:
                yield self._parse_block(block[:end])
                tail = block[max(end - 4096, 0) : end].decode("utf-8", "replace")
                self.last_lines = tail.split("\n")[-13:-1]
            if last := block[end:].decode("utf-8", "replace").rstrip("\x1a\0"):
                self._check_last(last)
                yield self._parse_block(last.encode() + b"\n")

    def _line(self, row: int) -> int:
        return self.heading.start + len(self.skipped) + row + 1

    def _parse_block(self, block: bytes) -> np.ndarray:
        values = self._parse_with_arrow(block)
        if values is None or self._repeats_header(block):
            text = block.decode("utf-8", "backslashreplace")
            lines, places = self._keep_data_lines(text.split("\n")[:-1])
            tidy = map(_with_single_spaces, lines) if self.heading.delimiter == " " else lines
            values = self._parse_with_arrow("\n".join([*tidy, ""]).encode(), are_rows=True)
            values = self._parse_by_cell(lines, places) if values is None else values
        self.count += len(values)
        return values

    def _repeats_header(self, block: bytes) -> bool:
        """Arrow would take a header of numbers for a row."""
        lines = (line for line in self.heading.repeats if is_number(line[-1:]) and len(line) > 8)
        return any(f"\n{line}\n".encode() in b"\n" + block for line in lines)

    def _keep_data_lines(self, lines: list[str]) -> tuple[list[str], list[int]]:
        """The lines that are rows, and their numbers in the file."""
        kept: list[str] = []
        places = []
        repeats = {line for line in self.heading.repeats if len(line) > 8 or not is_number(line)}
        titles = self._find_titles(lines, repeats)
        for i, line in enumerate(lines):
            row = self.count + len(kept)
            if i in titles or line.strip().lstrip("\ufeff") in repeats:
                self.skipped.append((row, HEADER, self._line(row)))
            elif line[:1].isdigit() or has_data(line):
                places.append(self._line(row))
                kept.append(line)
            else:
                kind = MARK if _MARK.match(strip_comment_mark(line.strip())) else COMMENT
                self.skipped.append((row, kind if line.strip(FILLERS) else EMPTY, self._line(row)))
                self._note_struck_row(line, self.skipped[-1][2])
        return kept, places

    def _note_struck_row(self, line: str, number: int) -> None:
        """Note the first comment that may be a row, whose label begins with the comment's mark."""
        heading = self.heading
        is_like_row = 0 in self.texts and has_row_shape(line, heading.delimiter, len(heading.names))
        if is_like_row and not self.has_struck_row:
            self.has_struck_row = True
            self.notes.append(
                f"Row {number} was skipped as a comment, and so are others like it: "
                f"{line[:40]!r}. If it begins with a label, put that in double quotes."
            )

    def _parse_with_arrow(self, block: bytes, are_rows: bool = False) -> np.ndarray | None:
        """None unless every line is a full row. `are_rows` says that none is a comment."""
        heading = self.heading
        comma = self.decimal == "comma"
        cells = len(split(block[: block.find(b"\n")].decode("utf-8", "replace"), heading.delimiter))
        if not block or not heading.columns[-1] < cells <= min(len(heading.names) + 1, 2000):
            return None
        if heading.complexes:
            return None
        names = list(map(str, range(cells)))
        spare = range(len(heading.names), cells)
        types = {
            names[i]: pa.string() if i in self.texts else pa.float64() for i in heading.columns
        }
        types |= {names[i]: pa.int64() for i in self.origins}
        types |= {names[i]: pa.null() for i in spare}
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=heading.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""],
                    decimal_point="," if comma else ".",
                ),
            )
            if b'"' in block and len(table) != block.count(b"\n"):
                return None
            values = np.empty((len(table), len(heading.columns)))
            for position, i in enumerate(heading.columns):
                column = table.column(position).chunk(0)
                if i in heading.labels and (counts := _as_counts(column)) is not None:
                    values[:, position] = counts
                elif i in self.texts:
                    firsts = () if i or are_rows else column.unique().to_pylist()
                    if any(is_comment(cell.strip()) for cell in firsts):
                        return None
                    values[:, position] = code_column(column, self._converter(i))
                elif column.null_count:
                    return None
                elif i in self.origins:
                    values[:, position] = as_integers(column) - self.origins[i]
                else:
                    values[:, position] = as_floats(column)
            has_points = self.decimal is None and b"." in block
            if has_points and (not self.texts or (np.abs(np.modf(values)[0]) > 0).any()):
                self.decimal = "point"
            return values
        return None

    def _parse_by_cell(self, lines: list[str], places: list[int]) -> np.ndarray:
        heading = self.heading
        width = len(heading.names)
        needed = heading.columns[-1] + 1
        rows = [split(line, heading.delimiter) for line in lines]
        for row, line, place in zip(rows, lines, places, strict=True):
            if (extra := "".join(row[width:]).strip()) and not is_comment(extra):
                raise InputError(
                    f"row {place} has {len(row)} values for {width} columns. If it has decimal "
                    "commas, separate the columns by semicolons or tabs."
                )
            if len(row) < needed:
                if heading.delimiter == " " and not self.padded:  # a missing cell shifts the others
                    raise InputError(f"row {place} {_describe_short_row(line, len(row), needed)}")
                row += [f"{_FAULT}the row {_describe_short_row(line, len(row), needed)}"] * (
                    needed - len(row)
                )
        numeric = [i for i in heading.columns if i not in self.texts]
        if self.decimal is None:
            numbered = zip(rows, places, strict=True)
            self._find_decimal([(row[i], place) for row, place in numbered for i in numeric])
        values: np.ndarray = np.empty((len(rows), len(heading.columns)), self.dtype)
        for position, i in enumerate(heading.columns):
            convert = self._converter(i)
            values[:, position] = [convert(row[i].strip()) for row in rows]
        return values

    def _converter(self, i: int) -> Callable[[str], Any]:
        if i in self.texts:
            code = self.words.code_label if i in self.heading.labels else self.words.code
            return lambda cell: code(cell.strip())
        if i in self.heading.complexes:
            return self._parse_complex
        if origin := self.origins.get(i):
            return lambda cell: (
                (int(cell) if cell.isdecimal() else self._parse_number(cell)) - origin
            )
        return self._parse_number

    def _parse_complex(self, cell: str) -> complex:
        if COMPLEX.fullmatch(cell):
            with suppress(ValueError):
                return complex(re.sub(r"i(?!n)", "j", cell).replace("+-", "-"))
        return self._parse_number(cell)

    def _find_decimal(self, cells: list[tuple[str, int]]) -> None:
        cells = [cell for cell in cells if is_number(cell[0])]
        commas, points = ([cell for cell in cells if mark in cell[0]] for mark in ",.")
        if commas and all(_GROUPED[","].fullmatch(cell.strip()) for cell, _ in commas):
            raise InputError(
                f"row {commas[0][1]}: the comma in {commas[0][0]!r} could mark decimals or "
                f"thousands. Give {named('decimal')} as comma or point."
            )
        if commas or points:
            self.decimal = "comma" if len(commas) > len(points) else "point"

    def _parse_number(self, cell: str) -> float:
        other = "." if self.decimal == "comma" else ","
        text = cell.strip().strip("'").replace("−", "-")
        if other in text and self.stated and _GROUPED[other].fullmatch(text):
            text = text.replace(other, "")
        if other not in text and "_" not in text:
            with suppress(ValueError):
                return float(text.replace(",", "."))
        return self.words.code(cell.strip())

    def _check_last(self, line: str) -> None:
        """A file cut inside its last number looks like one that only lacks the last line break."""
        delimiter = self.heading.delimiter
        number = self._line(self.count)
        if not has_data(line):
            return
        cells = split(line, delimiter)
        above = [split(text, delimiter) for text in self.last_lines if has_data(text)]
        needed = min(len(above[-1]), self.heading.columns[-1] + 1) if above else 0
        if len(cells) < needed and not self.padded:
            raise InputError(f"row {number} {_describe_short_row(line, len(cells), needed)}")
        if not is_number(cell := cells[-1].strip()):
            return

        def decimals(text: str) -> int:
            return len(re.sub(r"^[^.,]*", "", text.strip()))

        others = [decimals(row[-1]) for row in above]
        slack = 3 if len(set(others)) > 1 else 0  # where trailing zeros are not printed
        if len(others) >= 12 and decimals(cell) < min(others) - slack:
            raise InputError(
                f"row {number} ends in {cell!r}, with fewer digits than the rows above and no "
                "line break, so the file looks truncated. Remove that row or end it with a break."
            )
        self.notes.append(f"The last row, {number}, has no line break. Check that it is complete.")


def _describe_short_row(line: str, count: int, needed: int) -> str:
    return (
        f"has {count} of {needed} values, so the file is truncated or damaged there: "
        f"{line.strip()[:60]!r}. Export it again or remove the row."
    )
