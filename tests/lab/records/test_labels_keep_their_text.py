"""A label keeps its type and its text in every format, and two that differ are never pooled."""

import json
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import xarray as xr
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import blochtrack as bt
from blochtrack.lab.records.layout.selecting import with_labels
from blochtrack.lab.records.opening import labels_of
from blochtrack.lab.records.options import Reading
from tests.common.sample_record import ONE, refused, saved
from tests.common.writers import TABLES, hdf5, matlab_7_3, npz

SAMPLES = 4  # of each label
AWKWARD = [
    *("1", "01", "1.0", "007", "1e3", "-0", "1,5", "2+3j", "#1", "#", "%a", "//b", "#N/A", "NA"),
    *("é1", "e\u03011", '"D1"', "D1", "d1", "a,b", "a=b", "a;b", "a b", "a  b"),
    *("[0, 1]", "=x", "\\"),
]
WORDS = st.sampled_from(AWKWARD) | st.text("01.#aé-", min_size=1, max_size=3)
WHOLE = st.integers(-3, 3) | st.integers(2**62, 2**62 + 3) | st.integers(-(2**63), 2**63 - 1)
FLOATS = st.sampled_from([0.3, 0.1 + 0.2, 1.0, 2.0, 5e9, 5e9 + 0.5]) | st.floats(-1e30, 1e30)


def lists(elements):
    return st.lists(elements, min_size=2, max_size=4, unique=True)


def _hdf5(path, **columns):
    texts = {k: v.astype(h5py.string_dtype()) for k, v in columns.items() if v.dtype.kind == "U"}
    hdf5(path, **columns | texts)


def _cells(path, **columns):
    texts = {k: v.astype(object) for k, v in columns.items() if v.dtype.kind == "U"}
    scipy.io.savemat(path, columns | texts, appendmat=False)


def _dataset(**columns):
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


TEXT = {name: TABLES[name] for name in ("csv", "semicolons", "spaces", "xz")}
TYPED = {
    "parquet": TABLES["parquet"],
    "feather": TABLES["feather"],
    "categories": lambda path, **c: (
        pd.DataFrame(c).astype(dict.fromkeys(c.keys() - {"uz"}, "category")).to_parquet(path)
    ),
    "npz": npz,
    "hdf5": _hdf5,
    "pandas": lambda path, **c: pd.DataFrame(c).to_hdf(path, key="run", format="table"),
    "pandas' default": lambda path, **c: pd.DataFrame(c).to_hdf(path, key="run"),
    "netcdf": lambda path, **c: _dataset(**c).to_netcdf(path, engine="h5netcdf"),
    "frame": lambda path, **c: pd.DataFrame(c),
    "xarray": lambda path, **c: _dataset(**c),
}
pytestmark = pytest.mark.filterwarnings("ignore::Warning:tables")


def signal(count):
    return np.random.default_rng(1).normal(size=(count, SAMPLES)).round(3)


def written(write, path, name, labels):
    """The path, or the arrays in memory. The labels come first, where a comment's mark would."""
    result = write(path, **{name: np.repeat(labels, SAMPLES), "uz": signal(len(labels)).ravel()})
    return result if isinstance(result, pd.DataFrame | xr.Dataset) else path


def assert_same(labels, expected):
    assert [(type(x), x) for x in labels] == [(type(x), x) for x in expected]


def assert_selects_each(record, expected):
    """`by` finds these labels, and each selects its own rows, as `by` does and as a user would."""
    each = labels_of(record, ["lab"], Reading(channels="uz"))
    assert_same([labels["lab"] for labels in each], expected)
    for labels, values in zip(each, signal(len(each)), strict=True):
        for select in with_labels(Reading(), labels).select, labels:
            read = bt.read_record(record, ONE, select=select, dt=1)
            np.testing.assert_array_equal(read.values.ravel(), values)


@pytest.mark.parametrize("format", TYPED)
@settings(max_examples=4)
@given(labels=lists(WORDS) | lists(WHOLE) | lists(FLOATS))
@example(labels=["1", "01", "1.0", "007"])
@example(labels=["é1", "e\u03011", '"D1"', "D1", " D1"])
@example(labels=[2**62, 2**62 + 1])
@example(labels=[1.0, 2.0])
def test_a_typed_file_gives_back_its_labels(format, labels):
    with tempfile.TemporaryDirectory() as folder:
        assert_selects_each(written(TYPED[format], Path(folder, "a"), "lab", labels), labels)
        if not isinstance(labels[0], float):
            record = written(TYPED[format], Path(folder, "b"), "shot", labels)
            assert_same(bt.read_record(record, ONE, dt=1).labels.tolist(), labels)


@pytest.mark.parametrize("format", TEXT)
@settings(max_examples=10)
@given(labels=lists(WORDS).map(lambda words: [*words, "z"]) | lists(WHOLE) | lists(FLOATS))
@example(labels=["1", "01", "1.0"])
@example(labels=["1", "1.0"])
@example(labels=["007", "008"])
@example(labels=["#1", "#2"])
@example(labels=["1", "2", "#2"])
@example(labels=[str(2**64), str(2**64 + 1)])
def test_a_text_file_gives_back_its_labels(format, labels):
    assume(format != "spaces" or "#" not in labels)  # which is just how a comment begins
    with tempfile.TemporaryDirectory() as folder:
        assert_selects_each(written(TEXT[format], Path(folder, "a"), "lab", labels), labels)
        is_struck = any(str(x) != (bare := str(x).lstrip("#%/")) and bare in labels for x in labels)
        if not isinstance(labels[0], float) and not is_struck:
            record = written(TEXT[format], Path(folder, "b"), "shot", labels)
            assert_same(bt.read_record(record, ONE, dt=1).labels.tolist(), labels)


@pytest.mark.parametrize("format", ["parquet", "npz", "hdf5", "pandas", "netcdf", "frame"])
def test_narrow_and_wide_types(tmp_path, format):
    for number, (stored, expected) in enumerate(
        [
            (np.array([0.1, 2], "f4"), [0.1, 2.0]),
            (np.array([3, -4], "i1"), [3, -4]),
            (np.array([2**63, 2**63 + 1], "u8"), [str(2**63), str(2**63 + 1)]),
            (np.array([True, False]), [1, 0] if format == "netcdf" else [True, False]),
        ]
    ):
        assert_selects_each(written(TYPED[format], tmp_path / str(number), "lab", stored), expected)


def test_arrows_bytes_are_text(path):
    assert_selects_each(written(TYPED["parquet"], path, "lab", [b"1", b"01"]), ["1", "01"])


def test_a_column_that_is_selected_may_have_a_space_after_the_mark(path):
    written(TEXT["csv"], path, "lab", ["a", "# 1"])
    path.write_text(path.read_text() + "# a,9.5\n")
    assert_selects_each(path, ["a", "# 1"])


def test_long_labels_stay_apart_beside_a_missing_one(path):
    labels = np.repeat([2**62, 2**62 + 1, None], SAMPLES).tolist()
    pq.write_table(pa.table({"lab": labels, "uz": signal(3).ravel()}), path)
    frame = pd.DataFrame({"lab": pd.array(labels, "Int64"), "uz": signal(3).ravel()})
    for record in path, frame:
        assert_selects_each(record, [str(2**62), str(2**62 + 1), ""])


def test_matlabs_cells_of_text(path):
    labels = ["1", "01", "é1"]
    each = labels_of(written(_cells, path, "lab", labels), ["lab"], Reading(channels="uz"))
    assert each == [{"lab": label} for label in labels]
    cells = np.empty(2, object)
    cells[:] = [np.array([*map(ord, word)], "u2") for word in ("é1", "q10")]
    matlab_7_3(path, lab=cells, uz=signal(2))
    with h5py.File(path, "r+") as file:
        for cell in file["#refs#"].values():
            cell.attrs["MATLAB_class"] = np.bytes_("char")
    assert_selects_each(path, ["é1", "q10"])


@pytest.mark.parametrize(
    ("labels", "typed"),
    [
        (["a", "e\u03011"], "é1"),
        (["a", "é1"], "e\u03011"),
        (["a", "007"], "7"),
        (["a", "b,c"], "b,c"),
        (["a", " a"], '" a"'),
        ([0.2, 0.1 + 0.2], "0.3"),
        ([True, False], "0"),
    ],
)
def test_a_label_is_found_as_people_type_it(path, labels, typed):
    read = bt.read_record(written(npz, path, "lab", labels), ONE, select=f"lab={typed}", dt=1)
    np.testing.assert_array_equal(read.values.ravel(), signal(2)[1])


@pytest.mark.parametrize(("labels", "typed"), [(["01", "1.0"], "1"), ([10**7, 1], "10000001")])
def test_a_label_that_is_not_there_picks_no_other(path, labels, typed):
    refused(written(npz, path, "lab", labels), "picks nothing", select=f"lab={typed}", dt=1)


def test_files_of_a_folder_do_not_pool_their_labels(tmp_path):
    written(TEXT["csv"], tmp_path / "a.csv", "lab", ["1", "2"])
    written(TEXT["csv"], tmp_path / "b.csv", "lab", ["01", "2"])
    each = labels_of(tmp_path, ["lab"], Reading(channels="uz"))
    assert [labels["lab"] for labels in each] == ["1", "2", "01"]
    refused(tmp_path, "picks nothing", select=with_labels(Reading(), each[0]).select, dt=1)


@pytest.mark.parametrize(
    "options",
    [
        {"select": "group=D2", "channels": "i"},
        {"select": 'group="D2"', "channels": "i"},
        {"channels": "D2/i"},
        {"channels": '"D2"/i'},
    ],
)
def test_qibocals_names_need_no_quotes(path, options):
    fields = [np.rec.fromarrays([values, values], names="i,q") for values in signal(2)]
    npz(path, **{json.dumps(f"D{k}"): values for k, values in enumerate(fields, 1)})
    read = bt.read_record(path, ONE, dt=1, **options)
    np.testing.assert_array_equal(read.values.ravel(), signal(2)[1])


def test_a_row_that_was_struck_out_stays_out(path):
    rows = ["0,0.5", "#1,9.5", "1,-0.5", "2,0.25"]
    assert bt.read_record(saved(path, ["t,uz"], rows), ONE).lengths.tolist() == [3]
    rows = ["a,0,0.5", "# a,1,9.5", "#a,1,8.5", "a,1,-0.5", "#b,0,0.25", "#b,1,0.5", "#lamp on"]
    read = bt.read_record(saved(path, ["#gain,5,1", "shot,t,uz"], rows), ONE)
    assert read.labels.tolist() == ["a", "#b"]
    assert read.lengths.tolist() == [2, 2]
    assert "Row 4 was skipped" in read.notes[0]
