"""Ordinary files with something beside their data."""

import sqlite3
import struct
import warnings
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import blochtrack as bt
from blochtrack.records.formats.text import body
from tests.records.sample import LONG, T, U, reads, refused, saved
from tests.records.writers import matlab_7_3, npz


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind):
    """As MATLAB 7 stores one: the class 17, three names, and a handle into its own store."""
    handle = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4").tobytes()
    inner = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    inner += element(1, b"") + element(6, handle)
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, inner))


def test_matlab_objects_beside_the_data(path):
    scipy.io.savemat(path, {"signal": U, "t": T}, appendmat=False)
    with path.open("ab") as file:
        file.write(matlab_object("comment", "string") + matlab_object("when", "datetime"))
    reads(path)

    matlab_7_3(path, signal=U, t=T, when=np.array([0xDD000000, 2, 1, 1, 1, 1.0]))
    with h5py.File(path, "r+") as file:
        file["when"].attrs.update(MATLAB_class=np.bytes_("datetime"), MATLAB_object_decode=3)
    reads(path)
    refused(path, "when", channels="when", time="no", dt=1)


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


def test_fields_with_greek_names(path):
    table = LONG.rename(columns={"uz": "σz"}).to_records(index=False)
    with warnings.catch_warnings(action="ignore"):  # NumPy speaks of its own old releases
        npz(path, table=table)
        np.save(single := path.with_suffix(".npy"), table)
    reads(single, channels="σz")
    reads(path, channels="table/σz")


@pytest.mark.parametrize("write", ["to_parquet", "to_feather"])
def test_a_range_index_as_the_time(path, write):
    getattr(pd.DataFrame({"uz": U[0]}, pd.RangeIndex(8, 128, 4, name="t")), write)(path)
    assert reads(path, U[0], width=4).starts == [8]
    reads(path, U[0], time="t", time_scale=1 / 32)
    reads(path, U[0], dt=0.125)


def test_only_whole_words_speak_of_shots(path):
    def table(name):
        pd.DataFrame({"t": T, "uz": U[0], name: np.arange(30) // 3 % 2}).to_csv(path, index=False)
        return path

    for name in "prepulse", "repump", "pruned", "framework":
        reads(table(name), U[0])
    for name in "rep", "nreps", "RunID", "shotNumber", "repetition_2", "segment":
        refused(table(name), "labels of shots")


def test_a_database_is_named(path):
    with closing(sqlite3.connect(path)) as database:
        LONG.to_sql("results", database)
    refused(path, "SQLite.*QCoDeS.*export")


@pytest.mark.parametrize(
    ("i", "q", "words"),
    [
        (U[:0], U[:0], "are empty"),
        (0 * U + 1, 0 * U, "constant"),
        (U, U[:, :20], r"shapes \(6, 30\) and \(6, 20\)"),
    ],
)
def test_what_is_wrong_with_i_and_q_is_named(path, i, q, words):
    npz(path, I=i, Q=q, state=np.arange(6) % 2)
    with pytest.raises(bt.InputError, match=words):
        bt.readout(path, prepared="state", dt=1)
