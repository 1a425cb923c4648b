"""What the first lines say: the delimiter, the columns, their names, and any metadata."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from blochtrack.lab.records.contents import base_name, exceeds_float_precision, normalise_name
from blochtrack.lab.records.formats.text.cells import (
    COMPLEX,
    DELIMITERS,
    has_data,
    is_number,
    split,
    strip_comment_mark,
)
from blochtrack.lab.records.formats.text.header import (
    find_named_header,
    find_unnamed_header,
    first_row,
    header_cells,
    is_unit,
    sniff_delimiter,
    with_the_rows_delimiter,
)
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError

MAX_COLUMNS = 200_000
_MOST_NOTES = 2100  # lines of a preamble that are searched for metadata
_SETTING = re.compile(r"([^\W\d][^:=]*?)\s*[:=]\s*(.+)")
_WHOLE = re.compile(r"-?\d{1,20}")


@dataclass
class Heading:
    delimiter: str
    start: int  # the number of lines above the first row
    names: list[str]  # of all cells
    has_header: bool
    repeats: set[str]  # the header and its units, which may come again
    above: str = ""
    titles: int = 0  # lines of text above the header, which may come again with it
    columns: list[int] = field(default_factory=list)  # the cells that are read
    texts: set[int] = field(default_factory=set)  # those of them that hold words
    complexes: set[int] = field(default_factory=set)
    labels: set[int] = field(default_factory=set)  # those whose cells stay as they were typed
    origins: dict[int, int] = field(default_factory=dict)  # the first of ticks too long for a float
    attrs: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def with_labels(self, names: set[str]) -> "Heading":
        """Take the columns with these base names for labels."""
        labels = {i for i in self.columns if base_name(self.names[i]) in names}
        origins = {i: origin for i, origin in self.origins.items() if i not in labels}
        return replace(self, labels=labels, complexes=self.complexes - labels, origins=origins)


def _metadata(lines: Sequence[str], delimiter: str) -> dict[str, str]:
    """Keys with values, written as `key: value`, `key = value` or in neighbouring cells."""
    attrs: dict[str, str] = {}
    for line in map(strip_comment_mark, lines):
        is_delimited = delimiter != " " and delimiter in line
        cells = split(line, delimiter) if is_delimited else re.split(r";|\t|,(?!\d{3}\b)", line)
        cells = [cell.strip() for cell in cells]
        if len(cells) > 2 and is_number(cells[1]) and re.fullmatch(r"\w?(s|Hz|Sa?/s)", cells[2]):
            cells[1:3] = [" ".join(cells[1:3])]
        for cell, after in pairwise([*cells, ""]):
            if pair := _SETTING.fullmatch(cell):
                attrs.setdefault(pair[1], pair[2])
            elif cell and after and not is_number(cell) and (cell is cells[0] or is_number(after)):
                attrs.setdefault(cell.rstrip(":= "), after)
    return attrs


def _notes_beside(heading: Heading, rows: list[list[str]], filled: set[int]) -> int:
    """Take notes that an empty column sets off from the data. Gives the data's first cell."""
    gap = next((i for i in range(max(filled)) if i not in filled), 0)
    if gap < 2 or any(is_number(row[0]) for row in rows):
        return 0
    heading.attrs |= {row[0].strip(): row[1].strip() for row in rows if row[0].strip()}
    return gap


def _classify(heading: Heading, i: int, cells: list[str]) -> None:
    """Note whether a column holds words, complex numbers or long ticks."""
    numeric = sum(map(is_number, cells))
    whole = [int(cell) for cell in cells if _WHOLE.fullmatch(cell)]
    if cells and not numeric:
        heading.texts.add(i)
    if any(map(COMPLEX.fullmatch, cells)):
        heading.complexes.add(i)
    if whole and len(whole) == numeric and exceeds_float_precision(whole[0]):
        heading.origins[i] = whole[0]


def _choose_columns(heading: Heading, head: list[str], units: list[str]) -> None:
    lines = [x for x in head[heading.start :] if has_data(x) and x.strip() not in heading.repeats]
    rows = [split(x, heading.delimiter) for x in lines[: max(200_000 // len(heading.names), 3)]]
    columns: dict[int, list[str]] = {}
    for i, cell in (pair for row in rows for pair in enumerate(row) if pair[1].strip()):
        columns.setdefault(i, []).append(cell.strip())
    if not heading.has_header:
        first = _notes_beside(heading, rows, set(columns))
        names = {i: str(n) for n, i in enumerate(sorted(i for i in columns if i >= first), 1)}
        heading.names = [names.get(i, "") for i in range(max(columns) + 1)]
    for i, name in enumerate(heading.names):
        if name and i not in columns and i < len(units) and is_number(units[i]):
            heading.attrs[name] = units[i].strip()  # its only value stands under its name
        elif columns and i not in columns and (pair := _SETTING.fullmatch(name)):
            heading.attrs[pair[1]] = pair[2]
        elif name or (i in columns and heading.has_header):
            heading.columns.append(i)
            _classify(heading, i, columns.get(i, []))


def _check_lone_commas(rows: list[str], wanted: Sequence[str]) -> None:
    """Lines such as 12,5 are two columns only if the first counts up or two are wanted."""
    if not all(re.fullmatch(r"-?\d+,\d+", line) for line in rows):
        return
    firsts = [int(line.split(",")[0]) for line in rows]
    counts_up = len(rows) > 4 and all(a < b for a, b in pairwise(firsts))
    is_pair = sum("," not in word for word in wanted) == 2
    if not counts_up and (not is_pair or any(re.search(r",0\d", line) for line in rows)):
        raise Undecided(
            f"the comma in {rows[0]!r} could mark decimals or part two columns. Give "
            f"{named('decimal')} as comma or point.",
            [{"decimal": "comma"}, {"decimal": "point"}],
        )


def _with_header(
    head: list[str], delimiter: str, header: int, start: int
) -> tuple[Heading, list[str]]:
    """The heading, and the cells of the line under its header."""
    names = [name.strip() for name in header_cells(head[header], delimiter)]
    names[0] = names[0] or "index"  # as pandas leaves it
    under = [line for line in head[header + 1 : start] if has_data(line)]
    heading = Heading(delimiter, start, names, True, {x.strip() for x in (head[header], *under)})
    for line in under:
        if not all(is_number(cell) or is_unit(cell) for cell in split(line, delimiter)):
            heading.notes.append(
                f"The line {line.strip()[:40]!r} was taken for a part of the header."
            )
    if all(map(is_number, names)):
        heading.notes.append(f"Row {header + 1} rises evenly, so it was read as the header.")
    return heading, split(under[0], delimiter) if under else []


def _locate(
    head: list[str], wanted: Sequence[str], decimal: str | None
) -> tuple[str, int | None, int]:
    """The delimiter, the header's line if there is one, and the first row's."""
    delimiter, positions = sniff_delimiter(head, decimal)
    words = {normalise_name(word) for word in wanted if not is_number(word)}
    if match := find_named_header(head, words, delimiter, positions):
        return match[1], match[0], first_row(head, *match, words)
    if positions:
        return delimiter, *find_unnamed_header(head, delimiter, positions)
    last = next((line.strip() for line in reversed(head) if line.strip()), "")
    raise InputError(
        "found neither a header with the detectors' names nor a row of numbers. The last line "
        f"tried was {last[:80]!r}. Name the columns with {named('channels')}. For raw binary "
        f"give {named('dtype')}, and for a code page other than cp1252 {named('encoding')}."
    )


def find_heading(head: list[str], wanted: Sequence[str], decimal: str | None) -> Heading:
    """Read a file's first lines. `wanted` are names that its header may have."""
    if max(line.count(mark) for line in head[-3:] for mark in DELIMITERS[:4]) > MAX_COLUMNS:
        raise InputError(
            f"text ends at {MAX_COLUMNS} columns. Save a row for each shot, or use HDF5."
        )
    typed = head
    head = with_the_rows_delimiter(head, wanted, decimal)
    delimiter, header, start = _locate(head, wanted, decimal)
    if header is not None:
        heading, units = _with_header(head, delimiter, header, start)
        heading.repeats.add(typed[header].strip())
        heading.titles = sum(map(has_data, head[:header]))
    else:
        if not decimal:
            rows = [line.strip() for line in head[start : start + 500] if has_data(line)]
            _check_lone_commas(rows, wanted)
        above = next((line.strip() for line in reversed(head[:start]) if has_data(line)), "")
        heading = Heading(delimiter, start, split(head[start], delimiter), False, set(), above)
        units = []
    preamble = [line for line in head[:start] if line.strip() not in heading.repeats]
    heading.attrs = _metadata(preamble[:_MOST_NOTES], delimiter)
    _choose_columns(heading, head, units)
    return heading
