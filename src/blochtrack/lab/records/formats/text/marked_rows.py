"""Rows whose first cell is a label that begins like a comment, such as #1.

Such a cell is put in quotes before the text is parsed, which makes its line a row.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from blochtrack.lab.records.contents import base_name
from blochtrack.lab.records.formats.text.cells import (
    has_data,
    has_row_shape,
    is_comment,
    is_number,
    split,
)
from blochtrack.lab.records.formats.text.header import header_cells, sniff_delimiter

_TIGHT_MARK = re.compile(r"(#|//|%)(?![#/%]* )")  # with a space after it, it begins a comment
_DATE = re.compile(r"\s*\d+[-:/.]\d+[-:/.]\d")
_TAIL = 9  # lines that show how many cells a row has


class MarkedRows(NamedTuple):
    """The shape of a table whose first column holds labels."""

    delimiter: str
    width: int
    header: int  # the number of its line
    is_named: bool  # by `select` or `by`, so that #1 beside 1 is a label of its own

    def _first_cell(self, line: str) -> str:
        return (line.replace("\t", " ") if self.delimiter == " " else line).split(self.delimiter)[0]

    def _quote_labels(self, lines: list[str]) -> list[str]:
        """Quote the marked labels. A mark before another row's label strikes its row out."""
        labels = set(map(self._first_cell, lines)) - {""}
        may_have_space = self.is_named and self.delimiter != " "

        def quote(line: str) -> str:
            is_marked = is_comment(line) and (may_have_space or _TIGHT_MARK.match(line))
            if not is_marked or not has_row_shape(line, self.delimiter, self.width):
                return line
            label = self._first_cell(line)
            is_struck = label.lstrip("#/% ") in labels
            if is_struck and not (self.is_named and _TIGHT_MARK.match(line)):
                return line
            return '"' + label.replace('"', '""') + '"' + line[len(label) :]

        return list(map(quote, lines))

    def quote_head(self, head: list[str]) -> list[str]:
        return [*head[: self.header + 1], *self._quote_labels(head[self.header + 1 :])]

    def quote_blocks(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        for block in blocks:
            if b"#" in block or b"%" in block or b"//" in block:
                lines = block.decode("utf-8", "surrogateescape").split("\n")
                yield "\n".join(self._quote_labels(lines)).encode("utf-8", "surrogateescape")
            else:
                yield block


def find_marked_rows(
    head: list[str], labels: Collection[str], decimal: str | None
) -> MarkedRows | None:
    """Give the table's shape, if its first column holds words or is named as one of `labels`.

    Among numbers or dates, a comment's mark means that a row was struck out.
    """
    unmarked = ["x" + line.lstrip("#/%") if _TIGHT_MARK.match(line) else line for line in head]
    delimiter, numeric = sniff_delimiter(unmarked, decimal)
    tail = [line for line in unmarked if has_data(line)][-_TAIL:]
    widths = Counter(len(split(line, delimiter)) for line in tail)
    if not numeric or (width := widths.most_common(1)[0][0]) < 2:
        return None
    rows = [
        n
        for n, line in enumerate(unmarked)
        if has_data(line) and has_row_shape(line, delimiter, width)
    ]
    if not rows:
        return None
    names = {n: header_cells(head[n], delimiter) for n in set(range(rows[-1])) - set(rows)}
    headers = sorted(n for n in names if len(names[n]) == width and any(names[n]))
    headers = [n for n in headers if not any(map(is_number, names[n]))]
    # A header may be repeated, and one of numbers looks like a row.
    header = head.index(head[headers[-1]]) if headers else rows[0]
    first_names = (
        name for n in (header, *headers) for name in header_cells(head[n], delimiter)[:1]
    )
    is_named = any(base_name(name) in labels for name in first_names)
    firsts = (split(head[n], delimiter)[0] for n in rows if n > header and has_data(head[n]))
    is_word = [not (is_number(cell) or _DATE.match(cell)) for cell in firsts if cell.strip()]
    has_labels = is_named or any(is_word) or not is_word
    return MarkedRows(delimiter, width, header, is_named) if has_labels else None
