"""Finding a text file's delimiter, header and first row, past titles and preambles."""

import numpy as np
import pandas as pd
import pytest

from blochtrack.lab.records.formats.text import body, header
from tests.common.sample_record import LONG, OTHER, T, U, reads, refused, saved

ROWS = [f"{n / 7:.3f};{n * n % 5 / 3:.3f}" for n in range(9)]


@pytest.mark.parametrize(
    ("header", "delimiter"), [("t, uz", " "), ("t;uz", "\t"), ("t uz", ","), ("time (us),uz", " ")]
)
def test_a_header_with_another_delimiter(path, header, delimiter):
    np.savetxt(path, np.c_[T, U[0]], header=header, delimiter=delimiter)
    reads(path, U[0])


def test_long_preambles(path):
    rows = [f"{t},{u}" for t, u in zip(LONG.t, LONG.uz, strict=True)]
    reads(saved(path, [f"note {k}" for k in range(2000)], ["t,uz"], rows[:30]), U[0])
    head = ["SCOPE,1,Waveform", "Segments,3000,SegmentSize,30", "Segment,TrigTime,TimeSince"]
    triggers = (f"#{k + 1},01-Jan-2024 10:00:00,{k / 1000}" for k in range(3000))
    reads(
        saved(path, head, triggers, ["Time,Ampl"], rows * 500),
        np.tile(U, (500, 1)),
        channels="Ampl",
    )


@pytest.mark.parametrize(
    "title", ["My run", "Run 5", "cold, 20 mK", "a b c d e f", "2024-01-31 noon", "5 shots"]
)
@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("shots", [1, 2, 6])
def test_a_line_of_text_above_a_bare_matrix(path, title, delimiter, shots):
    np.savetxt(path, U[:shots].T, header=title, comments="", delimiter=delimiter)
    reads(path, U[:shots], dt=0.125, axes="time,shot")


def test_a_bad_first_row_is_not_lost(path):
    for first in "OVER", "N/A", '""':
        refused(saved(path, ["uz", first], U[0]), "row 2", dt=1)
    rows = [",".join(map(str, shot)) for shot in U]
    refused(
        saved(path, [rows[0].replace(str(U[0, 7]), "x")], rows[1:]), "row 1", dt=1, axes="shot,time"
    )


def test_units_odd_column_names_and_settings_beside_the_samples(path):
    reads(saved(path, ["t,uz", "-,-"], (f"{t},{u}" for t, u in zip(T, U[0], strict=True))), U[0])
    rows = [f"{t},{v},{u}" for t, v, u in zip(T, OTHER[0], U[0], strict=True)]
    reads(saved(path, ["x-axis,1,2", "second,Volt,Volt"], rows), U[0], time="x-axis", channels="2")
    reads(saved(path, ['t,other,"Voltage, V"'], rows), U[0], channels="Voltage, V")
    refused(saved(path, [f"{u:.3f}".replace(".", ",") for u in U[0]]), "Give decimal", dt=1)
    pd.DataFrame({"t": T, "uz": U[0], "drive": T > 1, "kelvin": 0.02 + 0.01 * (T > 2)}).to_csv(path)
    reads(path, U[0])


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


@pytest.mark.parametrize("block", [50, 1 << 22])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_quoted_field_with_a_line_break(path, monkeypatch, block, end):
    monkeypatch.setattr(body, "BLOCK_BYTES", block)
    notes = np.full(180, "", object)
    notes[[0, 17, 179]] = "cooled\ndown", 'he said "stop",\n\nand\n2 more', "end\n"
    LONG.assign(**{"a\nnote": notes}).to_csv(path, index=False, lineterminator=end)
    reads(path)


def test_stray_quotes_swallow_no_row(path):
    reads(saved(path, ["t,uz,note"], (f'{t},{u},"' for t, u in zip(T, U[0], strict=True))), U[0])


@pytest.mark.parametrize("value", ["#N/A", "#DIV/0!", "#WERT!", "OVERLOAD"])
def test_a_word_among_the_samples(path, value):
    refused(saved(path, ["uz"], U[0, :9], [value], U[0, 9:]), f"row 11.*'{value}' is not", dt=1)
