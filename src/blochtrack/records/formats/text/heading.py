"""What the first lines say: the delimiter, the columns, their names, and any metadata."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.contents import UNIT, is_long, plain
from blochtrack.records.formats.text.cells import (
    COMPLEX,
    DELIMITERS,
    FILLERS,
    has_data,
    is_number,
    split,
    uncommented,
)
from blochtrack.records.options import Undecided, named

HEAD_LINES = 2000
MAX_COLUMNS = 200_000
_UNITS = re.compile(
    r"[(\[](?!.*\d[ij]\)).*|[pnuµμmk]?(s|v|a|hz|sec|volts?|seconds?)|sequence|counts|a\.u\.|-|"
)
_WHOLE = re.compile(r"-?\d{1,20}")
_MISSING = re.compile(r"#.*|over\w*|ovl|n/?a|null|none|missing|err\w*|-{1,2}|\?+", re.IGNORECASE)


@dataclass
class Heading:
    delimiter: str
    start: int  # the number of lines above the first row
    names: list[str]  # of all cells
    has_header: bool
    repeats: set[str]  # the header and its units, which may come again
    above: str = ""
    columns: list[int] = field(default_factory=list)  # the cells that are read
    texts: set[int] = field(default_factory=set)  # those of them that hold words
    complexes: set[int] = field(default_factory=set)
    counts: set[int] = field(default_factory=set)  # whole numbers that a float can hold
    origins: dict[int, int] = field(default_factory=dict)  # the first of those that it cannot
    attrs: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = uncommented(line)
    return split(UNIT.sub("", line) if delimiter == " " else line, delimiter)


def _structure(head: list[str], decimal: str | None) -> tuple[str, list[int]]:
    """The delimiter and the cells that hold numbers, judged by the last lines."""
    tail: list[str] = []
    for line in (line for line in reversed(head) if has_data(line)):
        if re.search(r"(^|[\s,;|\"'])[-+−.]*\d|\dj\)", line):
            tail.append(line)
        elif len(tail) > 1:
            break
        if len(tail) >= 30 or (len(tail) > 2 and len(line) > 10_000):
            break
    for delimiter in DELIMITERS:
        spaced = sum(bool(re.search(r"\d,\d+ +[-+]?\d+,\d", line)) for line in tail)
        if delimiter == "," and (
            2 * spaced > len(tail) or (decimal == "comma" and '"' not in "".join(tail))
        ):
            continue
        rows = [split(line, delimiter) for line in tail]
        counts = Counter(
            i
            for row in rows
            if len(row) > 1 or delimiter == " "
            for i, cell in enumerate(row)
            if is_number(cell)
        )
        if dense := sorted(i for i, count in counts.items() if 2 * count > len(rows)):
            return delimiter, dense
    return ",", []


def _all_numbers(cells: list[str], dense: list[int]) -> bool:
    return bool(dense) and len(cells) > dense[-1] and all(is_number(cells[i]) for i in dense)


def _named_header(
    head: list[str], wanted: set[str], delimiter: str, dense: list[int]
) -> tuple[int, str] | None:
    """The line that names most of what is wanted; of equals, the first that fits the data below."""

    def fits(cells: list[str], header: list[str]) -> bool:
        chosen = [cell for cell, name in zip(cells, header, strict=False) if plain(name) in wanted]
        return bool(chosen) and all(map(is_number, chosen)) and not any(cells[len(header) :])

    best, found, taken = (0, False, 0), None, ""
    for number, line in enumerate(head):
        if line == taken or not any(word in line.casefold() for word in wanted):
            continue
        if _all_numbers(split(line, delimiter), dense):
            continue
        data = list(islice(filter(has_data, head[number + 1 :]), 3))
        for mark in DELIMITERS:
            cells = _header_cells(line, mark)
            score = (
                len(wanted & set(map(plain, cells))),
                any(fits(split(t, mark), cells) for t in data),
                len(cells),
            )
            between = head[found[0] + 1 : number] if found else []
            is_later = bool(
                found
                and number > found[0]
                and not any(_all_numbers(split(t, delimiter), dense) for t in between)
            )
            if score[0] and (score > best or (score == best and is_later)):
                best, found, taken = score, (number, mark), line
    return found


def _is_ramp(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a line of numbers counts the columns or gives their times, as pandas writes it."""
    cells = [cell.strip() for cell in cells if is_number(cell)]
    if len(cells) >= 5:
        with suppress(ValueError):
            steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
            return bool(steps.min() > 0 and steps.max() < 1.3 * steps.min())
    if not cells or cells != [str(i) for i in range(len(cells))] or len(below) < 4:
        return False
    with suppress(ValueError):
        if (np.diff([float(row[0]) for row in below]) > 0).all() and len(below[0]) == len(
            cells
        ) > 1:
            return False  # a clock that starts at 0
    return all(re.search(r"[.,eE]", cell) for row in below for cell in row[-len(cells) :])


def _bare_header(head: list[str], delimiter: str, dense: list[int]) -> tuple[int | None, int]:
    """The header's line, if there is one, and the first row's."""
    lines = [
        (n, split(line, delimiter))
        for n, line in enumerate(head[: max(2_000_000 // len(dense), 30)])
        if has_data(line)
    ]
    usual = Counter(len(cells) for _, cells in lines[-20:]).most_common(1)[0][0]

    def is_units(cells: list[str]) -> bool:
        return len(cells) > dense[-1] and all(
            _UNITS.fullmatch(cells[i].strip().casefold()) and cells[i].strip() for i in dense
        )

    def is_row(cells: list[str], after: list[str]) -> bool:
        """Also one with a bad cell, which must not be lost as preamble."""
        filled = [cells[i] for i in dense if i < len(cells) and cells[i].strip()]
        numbers = sum(is_number(cell) or bool(_MISSING.fullmatch(cell.strip())) for cell in filled)
        if (
            2 * len(filled) < len(dense)
            or is_units(after)
            or (len(cells) != usual and not is_number(cells[0]))
        ):
            return False
        return 2 * numbers > len(filled) or (
            numbers == 1 and len(filled) == 2 and is_number(filled[0])
        )

    first = next(
        (
            i
            for i, (_, cells) in enumerate(lines)
            if is_row(cells, lines[i + 1][1] if i + 1 < len(lines) else [])
        ),
        len(lines) - 1,
    )
    (start, cells), rows, units = lines[first], iter(lines[first + 1 :]), False
    below = [cells for _, cells in islice(rows, 20)]
    if _is_ramp(cells, below) and not (below and _is_ramp(below[0], [])):
        return start, start + 1
    header = None
    for number in [n for n in range(start) if head[n].strip(FILLERS)][:-4:-1]:
        names = _header_cells(head[number], delimiter)
        fits = len(names) == len(cells) if delimiter == " " else len(names) > dense[-1]
        if not fits or not (
            units or _is_ramp(names, below) or not any(is_number(names[i]) for i in dense)
        ):
            break
        header, own = number, [names[i].strip().casefold() for i in dense]
        if not (units := all(_UNITS.fullmatch(name) for name in own)):
            break
    return header, start


def _metadata(lines: Sequence[str], delimiter: str) -> dict[str, str]:
    """Keys with values, written as `key: value`, `key = value` or in neighbouring cells."""
    found: dict[str, str] = {}
    for line in map(uncommented, lines):
        cells = (
            split(line, delimiter)
            if delimiter != " " and delimiter in line
            else re.split(r";|\t|,(?!\d{3}\b)", line)
        )
        cells = [cell.strip() for cell in cells]
        if len(cells) > 2 and is_number(cells[1]) and re.fullmatch(r"\w?(s|Hz|Sa?/s)", cells[2]):
            cells[1:3] = [" ".join(cells[1:3])]
        for cell, after in pairwise([*cells, ""]):
            if pair := re.fullmatch(r"([^\W\d][^:=]*?)\s*[:=]\s*(.+)", cell):
                found.setdefault(pair[1], pair[2])
            elif cell and after and not is_number(cell) and (cell is cells[0] or is_number(after)):
                found.setdefault(cell.rstrip(":= "), after)
    return found


def _choose_columns(heading: Heading, head: list[str], units: list[str]) -> None:
    lines = [
        line
        for line in head[heading.start :]
        if has_data(line) and line.strip() not in heading.repeats
    ]
    rows = [
        split(line, heading.delimiter) for line in lines[: max(200_000 // len(heading.names), 3)]
    ]
    filled = Counter(i for row in rows for i, cell in enumerate(row) if cell.strip())
    numeric = Counter(i for row in rows for i, cell in enumerate(row) if is_number(cell))
    first = 0
    if not heading.has_header:
        heading.names = [""] * (max(filled) + 1)
        gap = next((i for i in range(len(heading.names)) if not filled[i]), 0)
        if gap > 1 and not numeric[0]:  # notes beside the data, set off by an empty column
            heading.attrs |= {row[0].strip(): row[1].strip() for row in rows if row[0].strip()}
            first = gap
    for i, name in list(enumerate(heading.names))[first:]:
        if name and not filled[i] and i < len(units) and is_number(units[i]):
            heading.attrs[name] = units[
                i
            ].strip()  # a column whose only value stands under its name
        elif name or filled[i]:
            heading.columns.append(i)
    heading.texts = {i for i in heading.columns if filled[i] and not numeric[i]}
    heading.complexes = {
        i for row in rows for i, cell in enumerate(row) if COMPLEX.fullmatch(cell.strip())
    }
    for i in heading.columns:
        whole = [int(row[i]) for row in rows if i < len(row) and _WHOLE.fullmatch(row[i].strip())]
        if len(whole) == filled[i] and not any(abs(number) >= 2**53 for number in whole):
            heading.counts.add(i)
        elif whole and len(whole) == numeric[i] and is_long(whole[0]):
            heading.origins[i] = whole[0]
    if not heading.has_header:
        for number, i in enumerate(heading.columns, 1):
            heading.names[i] = str(number)


def find_heading(head: list[str], wanted: Sequence[str], decimal: str | None) -> Heading:
    if max(line.count(mark) for line in head[-3:] for mark in DELIMITERS[:4]) > MAX_COLUMNS:
        raise InputError(
            f"text ends at {MAX_COLUMNS} columns. Save a row for each shot, or use HDF5."
        )
    delimiter, dense = _structure(head, decimal)
    words = {plain(word) for word in wanted if not is_number(word)}
    header: int | None
    if found := _named_header(head, words, delimiter, dense):
        header, delimiter = found
        chosen = [
            i
            for i, name in enumerate(_header_cells(head[header], delimiter))
            if plain(name) in words
        ]
        start = header + 1
        while start < len(head):  # past any units under the header
            cells = split(head[start], delimiter)
            own = [cells[i].strip() for i in chosen if i < len(cells)]
            is_units = not any(map(is_number, cells)) or (
                not is_number(cells[0]) and all(c and _UNITS.fullmatch(c.casefold()) for c in own)
            )
            is_bad = (
                not any(own)
                or (
                    all(map(_MISSING.fullmatch, cells)) and (len(cells) == 1 or set(cells) != {"-"})
                )
                or any(c.startswith("#") for c in own)
            )
            if has_data(head[start]) and (
                not is_units or (is_bad and (any(own) or len(cells) == 1))
            ):
                break
            start += 1
    elif dense:
        header, start = _bare_header(head, delimiter, dense)
    else:
        last = next((line.strip() for line in reversed(head) if line.strip()), "")
        raise InputError(
            "found neither a header with the detectors' names nor a row of numbers. The last line "
            f"tried was {last[:80]!r}. Name the columns with {named('channels')}."
        )
    pairs = [line.strip() for line in head[start : start + 500] if has_data(line)]
    if header is None and not decimal and all(re.fullmatch(r"-?\d+,\d+", line) for line in pairs):
        counts = len(pairs) > 4 and all(
            int(a.split(",")[0]) < int(b.split(",")[0]) for a, b in pairwise(pairs)
        )
        if not counts and (
            sum("," not in word for word in wanted) != 2
            or any(re.search(r",0\d", line) for line in pairs)
        ):
            raise Undecided(
                f"the comma in {pairs[0]!r} could mark decimals or part two columns. Give "
                f"{named('decimal')} as comma or point.",
                [{"decimal": "comma"}, {"decimal": "point"}],
            )
    if header is None:
        above = next((line.strip() for line in reversed(head[:start]) if has_data(line)), "")
        heading, units = Heading(delimiter, start, [""] * (dense[-1] + 1), False, set(), above), []
    else:
        names = [name.strip() for name in _header_cells(head[header], delimiter)]
        under = [line for line in head[header + 1 : start] if has_data(line)]
        heading = Heading(
            delimiter, start, names, True, {line.strip() for line in (head[header], *under)}
        )
        units = split(under[0], delimiter) if under else []
        for line in under:
            if not all(
                is_number(c) or _UNITS.fullmatch(c.strip().casefold())
                for c in split(line, delimiter)
            ):
                heading.notes.append(
                    f"The line {line.strip()[:40]!r} was taken for a part of the header."
                )
        names[0] = names[0] or "index"  # as pandas leaves it
        if all(map(is_number, names)):
            heading.notes.append(f"Row {header + 1} rises evenly, so it was read as the header.")
    heading.attrs = _metadata(
        [
            line
            for n, line in enumerate(head[:start])
            if n != header and line.strip() not in heading.repeats
        ],
        delimiter,
    )
    _choose_columns(heading, head, units)
    return heading
