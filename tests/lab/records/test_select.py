"""`select` keeps one label of a dimension, of a swept axis or of a column."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blochtrack as bt

Z = bt.Setup([bt.Detector("z")])
VALUES = np.random.default_rng(1).normal(size=(3, 4, 6, 10))  # qubit, amplitude, shot, time
STATES = np.random.default_rng(2).integers(2, size=(3, 4, 6))
AMPLITUDES = np.array([0.1, 0.2, 0.3, 0.4], "float32")


def dataset():
    dims = "qubit", "amp", "shot", "time"
    coords = {"qubit": ["a", "b", "c"], "amplitude": ("amp", AMPLITUDES)}
    return xr.Dataset({"uz": (dims, VALUES), "state": (dims[:3], STATES)}, coords)


def table():
    qubit, amplitude, shot, t = np.indices(VALUES.shape).reshape(4, -1)
    columns = {"qubit": np.array(list("abc"))[qubit], "amplitude": AMPLITUDES[amplitude]}
    columns |= {"shot": shot, "t": t, "uz": VALUES.ravel(), "state": STATES.ravel().repeat(10)}
    return pd.DataFrame(columns).sort_values(["shot", "t"], kind="stable")


def saved(layout, folder):
    if layout in ("scipy", "h5netcdf"):
        dataset().to_netcdf(path := folder / "run.nc", engine=layout)
    elif layout == "csv":
        table().to_csv(path := folder / "run.csv", index=False)
    elif layout == "parquet":
        table().to_parquet(path := folder / "run.parquet", index=False)
    elif layout == "npz":
        names = {"qubit": list("abc"), "amplitude": AMPLITUDES}
        np.savez(path := folder / "run.npz", uz=VALUES, state=STATES, **names)
    else:
        return dataset() if layout == "xarray" else table()
    return path


@pytest.mark.parametrize(
    "layout", ["scipy", "h5netcdf", "csv", "parquet", "npz", "xarray", "frame"]
)
def test_every_layout_gives_the_same_part(layout, tmp_path):
    options = {"axes": "qubit,amplitude,shot,time"} if layout == "npz" else {}
    record, select = saved(layout, tmp_path), "qubit=b,amplitude=0.3"
    read = bt.read_record(record, Z, select=select, prepared="state", dt=1, **options)
    np.testing.assert_allclose(read.values[:, :, 0], VALUES[1, 2])
    np.testing.assert_array_equal(read.prepared[:, 2] > 0, STATES[1, 2])


def test_an_axis_without_labels_counts_from_zero():
    read = bt.read_record(VALUES[0], Z, axes="power,shot,time", select={"power": 3}, dt=1)
    np.testing.assert_allclose(read.values[:, :, 0], VALUES[0, 3])


@pytest.mark.parametrize("layout", ["scipy", "npz"])
def test_labels_keep_working_after_a_slice(layout, tmp_path):
    read = bt.read_record(saved(layout, tmp_path), Z, channels="uz[2,1:3]", prepared="state", dt=1)
    np.testing.assert_array_equal(read.prepared[:, 2] > 0, STATES[2, 1:3].ravel())


@pytest.mark.parametrize("layout", ["scipy", "npz"])
def test_a_labelled_axis_is_not_taken_for_shots_without_a_word(layout, tmp_path):
    notes = " ".join(bt.read_record(saved(layout, tmp_path), Z, dt=1).notes)
    assert "'qubit' was read as shot" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": "qubit=d"}, "qubit=d picks nothing. The labels are a, b, c"),
        ({"select": "amplitude=x"}, "The labels are 0.1, 0.2, 0.3, 0.4"),
        ({"select": "qbit=a"}, "no dimension or column 'qbit'. Did you mean 'qubit'"),
        ({"select": "qubit"}, "must pair each name once with a label"),
        ({"axes": "shot,shot,shot,tiem"}, "takes 'tiem' for a swept axis.*Did you mean 'time'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(bt.InputError, match=message):
        bt.read_record(dataset(), Z, dt=1, **options)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_labels_that_netcdf_stores_letter_by_letter(engine, tmp_path):
    values = np.random.default_rng(1).normal(size=(3, 20, 30))
    named = xr.Dataset({"uz": (("qubit", "shot", "time"), values)}, {"qubit": ["q1", "q2", "q10"]})
    named.to_netcdf(tmp_path / "run.nc", engine=engine, encoding={"qubit": {"dtype": "S1"}})
    setup = bt.Setup([bt.Detector("z")])
    record = bt.read_record(tmp_path / "run.nc", setup, select="qubit=q10", dt=1)
    np.testing.assert_array_equal(record.values[:, :, 0], values[2])
