"""Finding the delimiter, the header and the first row among a file's first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from blochtrack.lab.records.contents import UNIT, normalise_name
from blochtrack.lab.records.formats.text.cells import (
    DELIMITERS,
    FILLERS,
    has_data,
    is_number,
    split,
    strip_comment_mark,
)

_UNITS = re.compile(
    r"[(\[](?!.*\d[ij]\)).*|[pnuµμmk]?(s|v|a|hz|sec|volts?|seconds?)|units?|sequence|counts|a\.u\.|-|"
)
_USUAL = "t", "time", "shot", "ux", "uy", "uz"  # names that tell a header from a title
MISSING = re.compile(r"#.*|over\w*|ovl|n/?a|null|none|missing|err\w*|-{1,2}|\?+", re.IGNORECASE)


def is_unit(cell: str) -> bool:
    return bool(_UNITS.fullmatch(cell.strip().casefold()))


def header_cells(line: str, delimiter: str) -> list[str]:
    line = strip_comment_mark(line)
    return split(UNIT.sub("", line) if delimiter == " " else line, delimiter)


def _last_rows(head: list[str]) -> list[str]:
    """The last lines that hold numbers, which are the least likely to be preamble."""
    tail: list[str] = []
    for line in (line for line in reversed(head) if has_data(line)):
        if re.search(r"(^|[\s,;|\"'])[-+−.]*\d|\dj\)", line):
            tail.append(line)
        elif len(tail) > 1:
            break
        if len(tail) >= 30 or (len(tail) > 2 and len(line) > 10_000):
            break
    return tail


def _has_decimal_commas(rows: list[str], decimal: str | None) -> bool:
    spaced = sum(bool(re.search(r"\d,\d+ +[-+]?\d+,\d", line)) for line in rows)
    return 2 * spaced > len(rows) or (decimal == "comma" and '"' not in "".join(rows))


def sniff_delimiter(head: list[str], decimal: str | None) -> tuple[str, list[int]]:
    """The delimiter, and the cells that hold numbers in most rows."""
    tail = _last_rows(head)
    for delimiter in DELIMITERS:
        if delimiter == "," and _has_decimal_commas(tail, decimal):
            continue
        rows = [row for line in tail if len(row := split(line, delimiter)) > 1 or delimiter == " "]
        counts = Counter(i for row in rows for i, cell in enumerate(row) if is_number(cell))
        if numeric := sorted(i for i, count in counts.items() if 2 * count > len(tail)):
            return delimiter, numeric
    return ",", []


def _all_numbers(cells: list[str], numeric: list[int]) -> bool:
    return bool(numeric) and len(cells) > numeric[-1] and all(is_number(cells[i]) for i in numeric)


def with_the_rows_delimiter(
    head: list[str], wanted: Sequence[str], decimal: str | None
) -> list[str]:
    """The lines, in which a header such as `t, uz` above rows with spaces is parted like them."""
    delimiter, numeric = sniff_delimiter(head, decimal)
    rows = (
        n for n, x in enumerate(head) if has_data(x) and _all_numbers(split(x, delimiter), numeric)
    )
    row = next(rows, 0)
    if (above := next((n for n in reversed(range(row)) if head[n].strip()), None)) is None:
        return head
    count = len(split(head[row], delimiter))
    known = {*map(normalise_name, wanted), *_USUAL}
    for mark in delimiter, *DELIMITERS:
        names = [name.strip() for name in header_cells(head[above], mark)]
        is_clean = all(name and name[-1] not in ",;" and not is_number(name) for name in names)
        if len(names) == count > 1 and is_clean and known & set(map(normalise_name, names)):
            line = head[above] if mark == delimiter else delimiter.join(f'"{x}"' for x in names)
            return [*head[:above], line, *head[above + 1 :]]
    return head


def find_named_header(
    head: list[str], wanted: set[str], delimiter: str, numeric: list[int]
) -> tuple[int, str] | None:
    """The line that names most of what is wanted; of equals, the first that fits the data below."""

    def fits(cells: list[str], header: list[str]) -> bool:
        chosen = [
            cell
            for cell, name in zip(cells, header, strict=False)
            if normalise_name(name) in wanted
        ]
        return bool(chosen) and all(map(is_number, chosen)) and not any(cells[len(header) :])

    best = 0, False, 0
    header_line: tuple[int, str] | None = None
    taken = ""
    for number, line in enumerate(head):
        if line == taken or not any(word in line.casefold() for word in wanted):
            continue
        if _all_numbers(split(line, delimiter), numeric):
            continue
        data = list(islice(filter(has_data, head[number + 1 :]), 3))
        for mark in DELIMITERS:
            cells = header_cells(line, mark)
            fits_below = any(fits(split(row, mark), cells) for row in data)
            score = len(wanted & set(map(normalise_name, cells))), fits_below, len(cells)
            between = head[header_line[0] + 1 : number] if header_line else []
            has_rows_between = any(_all_numbers(split(row, delimiter), numeric) for row in between)
            is_later = header_line and number > header_line[0] and not has_rows_between
            if score[0] and (score > best or (score == best and is_later)):
                best = score
                header_line = (number, mark)
                taken = line
    return header_line


def _is_first_row(cells: list[str], chosen: list[int]) -> bool:
    """Whether a line under the header is a row, even a bad one, and not a line of units."""
    wanted_cells = [cells[i].strip() for i in chosen if i < len(cells)]
    has_units = not is_number(cells[0]) and all(cell and is_unit(cell) for cell in wanted_cells)
    if any(map(is_number, cells)) and not has_units:
        return True
    if not any(wanted_cells):
        return len(cells) == 1
    is_missing = all(map(MISSING.fullmatch, cells)) and (len(cells) == 1 or set(cells) != {"-"})
    return is_missing or any(cell.startswith("#") for cell in wanted_cells)


def first_row(head: list[str], header: int, delimiter: str, wanted: set[str]) -> int:
    """The first row's line, past any units under the header."""
    names = header_cells(head[header], delimiter)
    chosen = [i for i, name in enumerate(names) if normalise_name(name) in wanted]
    lines = (n for n in range(header + 1, len(head)) if has_data(head[n]))
    return next((n for n in lines if _is_first_row(split(head[n], delimiter), chosen)), len(head))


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
        rises = (np.diff([float(row[0]) for row in below]) > 0).all()
        if rises and len(below[0]) == len(cells) > 1:
            return False  # a clock that starts at 0
    return all(re.search(r"[.,eE]", cell) for row in below for cell in row[-len(cells) :])


def _is_row(cells: list[str], after: list[str], numeric: list[int], usual: int) -> bool:
    """Also one with a bad cell, which must not be lost as preamble."""
    filled = [cells[i] for i in numeric if i < len(cells) and cells[i].strip()]
    numbers = sum(is_number(cell) or bool(MISSING.fullmatch(cell.strip())) for cell in filled)
    has_units = len(after) > numeric[-1] and all(
        after[i].strip() and is_unit(after[i]) for i in numeric
    )
    words = [cell for cell in cells if re.match(r"\s*[^\W\d]", cell) and not is_number(cell)]
    is_title = (  # such as "5 shots" above numbers that are not whole
        any(not MISSING.fullmatch(word.strip()) and word not in after for word in words)
        and len(after) == len(numeric)
        and cells[0].isdecimal()
        and not after[0].strip().lstrip("-").isdecimal()
        and len(words) == len(cells) - 1
    )
    is_misfit = len(cells) != usual and not is_number(cells[0])
    if 2 * len(filled) < len(numeric) or is_title or has_units or is_misfit:
        return False
    return 2 * numbers > len(filled) or (numbers == 1 and len(filled) == 2 and is_number(filled[0]))


def _header_above(
    lines: list[str], delimiter: str, numeric: list[int], rows: list[list[str]]
) -> int | None:
    """The last of the lines that names the rows' cells, or the one above their units."""
    header = None
    units = False
    for number in [n for n, line in enumerate(lines) if line.strip(FILLERS)][:-4:-1]:
        names = header_cells(lines[number], delimiter)
        fits = len(names) == len(rows[0]) if delimiter == " " else len(names) > numeric[-1]
        if not fits or not (
            units or _is_ramp(names, rows[1:]) or not any(is_number(names[i]) for i in numeric)
        ):
            break
        header = number
        if not (units := all(is_unit(names[i]) for i in numeric)):
            break
    return header


def find_unnamed_header(
    head: list[str], delimiter: str, numeric: list[int]
) -> tuple[int | None, int]:
    """The line of a header that names nothing wanted, if there is one, and the first row's."""
    numbers = [
        n for n, line in enumerate(head[: max(2_000_000 // len(numeric), 30)]) if has_data(line)
    ]
    lines = [split(head[n], delimiter) for n in numbers]
    usual = Counter(map(len, lines[-20:])).most_common(1)[0][0]
    pairs = enumerate(pairwise([*lines, []]))
    first = next((i for i, pair in pairs if _is_row(*pair, numeric, usual)), len(lines) - 1)
    start = numbers[first]
    rows = lines[first : first + 21]
    if _is_ramp(rows[0], rows[1:]) and not (rows[1:] and _is_ramp(rows[1], [])):
        return start, start + 1
    return _header_above(head[:start], delimiter, numeric, rows), start
