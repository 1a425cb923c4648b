"""The steps that find a text file's header."""

import pytest

from blochtrack.records.formats.text import header

ROWS = [f"{n / 7:.3f};{n * n % 5 / 3:.3f}" for n in range(9)]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["a note", "1,5;x;2,5", "3,5;y;4,5"], (";", [0, 2])),
        (["1,5 2,5", "3,5 4,5"], (" ", [0, 1])),
        (["no", "numbers"], (",", [])),
    ],
)
def test_the_delimiter_and_the_cells_with_numbers(lines, expected):
    assert header.sniff_delimiter(lines, None) == expected


def test_the_header_is_the_line_that_names_what_is_wanted():
    assert header.find_named_header(["uz was off", "t;uz", "s;V", *ROWS], {"uz"}, ";", [0, 1]) == (
        1,
        ";",
    )


@pytest.mark.parametrize(("under", "row"), [("s;V", 2), ("", 2), ("0;#N/A", 1), ("NA;NA", 1)])
def test_units_are_skipped_and_a_bad_row_is_not(under, row):
    assert header.first_row(["t;uz", under, *ROWS], 0, ";", {"uz"}) == row


@pytest.mark.parametrize(
    ("above", "expected"), [([], (None, 0)), (["title", "a;b"], (1, 2)), (["a;b", "s;V"], (0, 2))]
)
def test_a_header_that_names_nothing_wanted(above, expected):
    assert header.find_unnamed_header([*above, *ROWS], ";", [0, 1]) == expected
