"""HDF5 files that are sound, although h5py cannot read all of them or misplaces their chunks."""

import h5py
import numpy as np
import pandas as pd
import pytest
from h5py import h5a, h5d, h5s, h5t

import blochtrack as bt
from tests.common.sample_record import LONG, ONE, T, U, reads, refused
from tests.common.writers import hdf5

STATES = np.arange(6) % 2 == 1


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("maxshape", [(4, None), (None, 80), (None, None), (4, 80)])
@pytest.mark.parametrize("chunks", [(1, 10), (2, 5)])
def test_a_growing_dataset_has_what_was_written(path, libver, maxshape, chunks):
    expected = np.full((4, 30), np.nan)
    with h5py.File(path, "w", libver=libver) as file:
        dataset = file.create_dataset("uz", (4, 80), float, maxshape=maxshape, chunks=chunks)
        dataset[:2, :20] = expected[:2, :20] = U[:2, :20]
        dataset[2:, :30] = expected[2:] = U[2:4]
    assert reads(path, expected, dt=0.125, lengths="nan").lengths.tolist() == [20, 20, 30, 30]


def one_bit():
    """The type of PyTables' booleans since its version 3.12."""
    return h5t.decode(h5t.STD_B8LE.encode()[:-2] + b"\1\0")


@pytest.mark.parametrize("kind", [one_bit(), h5t.UNIX_D32LE])
def test_an_attribute_or_a_dataset_of_an_odd_type_spoils_nothing(path, kind):
    with h5py.File(hdf5(path, uz=U, t=T), "r+") as file:
        for item in file["/"], file["uz"]:
            h5a.create(item.id, b"odd", kind, h5s.create(h5s.SCALAR))
        h5d.create(file.id, b"odd", kind, h5s.create_simple((7,)))
    reads(path)


def test_a_name_in_a_code_page_or_an_empty_attribute_spoils_nothing(path):
    with h5py.File(hdf5(path, uz=U, t=T), "r+") as file:
        file.create_group("°C".encode("cp1252"))["µs".encode("cp1252")] = [1, 2]
        file["uz"].attrs["µs".encode("cp1252")] = 1
        file["uz"].attrs["scale_factor"] = file["uz"].attrs["_FillValue"] = h5py.Empty("f")
    reads(path)


def test_booleans_of_one_bit_are_read(path):
    with h5py.File(hdf5(path, uz=U, t=T), "r+") as file:
        dataset = h5d.create(file.id, b"state", one_bit(), h5s.create_simple((6,)))
        dataset.write(h5s.ALL, h5s.ALL, STATES.astype("u1"), one_bit())
    np.testing.assert_array_equal(reads(path, prepared="state").prepared[:, 2] > 0, STATES)


def test_a_missing_filter_is_named(path):
    with h5py.File(path, "w") as file:
        lzo = {"compression": 305, "allow_unknown_filter": True}
        dataset = file.create_dataset("uz", U.shape, float, chunks=U.shape, **lzo)
        dataset.id.write_direct_chunk((0, 0), b"packed")
    refused(path, "compressed by a filter", dt=1)


@pytest.mark.filterwarnings("ignore")  # PyTables warns of pickles
@pytest.mark.parametrize("format", ["fixed", "table"])
class TestPandas:
    def test_booleans(self, path, format):
        LONG.assign(state=STATES.repeat(30)).to_hdf(path, key="run", format=format)
        np.testing.assert_array_equal(reads(path, prepared="state").prepared[:, 2] > 0, STATES)

    def test_levels_of_names_are_paths(self, path, format):
        pd.concat({"q1": -LONG, "q2": LONG}, axis=1).to_hdf(path, key="run", format=format)
        reads(path, channels="q2/uz", time="q2/t", shot="q2/shot")

    def test_an_index_of_categories_gives_its_labels(self, path, format):
        shots = pd.CategoricalIndex(np.repeat(list("fedcba"), 30), name="shot")
        LONG[["t", "uz"]].set_index(shots).to_hdf(path, key="run", format=format)
        assert reads(path).labels.tolist() == list("fedcba")

    def test_an_odd_table_does_not_spoil_its_neighbour(self, path, format):
        LONG.to_hdf(path, key="run", format=format)
        days = pd.date_range("2024", periods=2).date
        others = [pd.DataFrame({"a": [], "b": []}), pd.DataFrame({"a": [1, 2], 3: [4, 5]}, days)]
        if format == "table":
            others.append(pd.DataFrame({"a": pd.Categorical([None, None])}))
        for number, other in enumerate(others):
            other.to_hdf(path, key=f"other{number}", format=format)
        np.testing.assert_array_equal(bt.read_record(path, ONE).values[:, :, 0], U)
