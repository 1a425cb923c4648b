"""Records as xarray, netCDF4, pandas and Arrow write them."""

import datetime

import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.io
import xarray as xr

import blochtrack as bt
from tests.common.sample_record import LONG, ONE, OTHER, T, U, reads, refused
from tests.common.writers import hdf5, npz

TWO = bt.Setup([bt.Detector("z"), bt.Detector("x")])
BOTH = np.stack([U, OTHER], -1)
ENGINES = "netcdf4", "h5netcdf", "scipy"


def random_times(rng, count):
    """Numbers, dates or durations, with a step that makes a library choose its own unit."""
    steps = np.arange(count) * np.timedelta64(rng.choice([20, 500, 1000, 3000, 10**6]), "ns")
    return [np.arange(count) / 8, np.datetime64("2024-03-01T10:00") + steps, steps][rng.integers(3)]


def width(times):
    step = np.diff(np.asarray(times)[:2])[0]
    return step / np.timedelta64(1, "s") if isinstance(step, np.timedelta64) else step


def random_dataset(rng):
    """With the setup and the options that read it."""
    names = list(rng.permutation(["ux", "uy", "uz"])[: rng.integers(1, 4)])
    time, detector = rng.choice(["time", "t", "sample"]), rng.choice(["detector", "observable"])
    sizes = {"rep": rng.integers(2, 6), time: rng.integers(2, 12), detector: 3, "part": 2}
    parts = list(rng.permutation([["I", "Q"], ["real", "imag"], ["re", "im"]][rng.integers(3)]))
    labels = {detector: list(rng.permutation(["ux", "uy", "uz"])), "part": parts}
    array = xr.DataArray(rng.normal(size=list(sizes.values())), dims=list(sizes), coords=labels)
    array = array.assign_coords({time: random_times(rng, sizes[time])})
    array = array.transpose(*rng.permutation(list(sizes)))
    paired = rng.random() < 0.5
    array = array if paired else array.isel(part=0, drop=True)
    data = array.to_dataset(name="record") if rng.random() < 0.6 else array.to_dataset(detector)
    if "uz" in data:
        data["uz"] = data["uz"].T
    setup = bt.Setup([bt.Detector(name[1]) for name in names])
    return data, setup, {"iq_angle": 0.7} if paired else {}, (time, detector)


@pytest.mark.parametrize("engine", [*ENGINES, "in memory"])
def test_a_random_dataset_is_read_as_xarray_reads_it(path, engine):
    rng = np.random.default_rng(list(engine.encode()))
    for _ in range(30):
        data, setup, options, (time, detector) = random_dataset(rng)
        if engine in ENGINES:
            data.to_netcdf(path, engine=engine)
            data = xr.load_dataset(path, engine=engine)
        record = bt.read_record(path if engine in ENGINES else data, setup, **options)
        array = data["record"] if "record" in data else data.to_dataarray(detector)
        array = array.sel({detector: list(setup.names)})
        if options:
            i, q = (
                array.sel(part=array.part.isin(words)).squeeze("part")
                for words in (["I", "real", "re"], ["Q", "imag", "im"])
            )
            array = i.drop_vars("part") * np.cos(0.7) + q.drop_vars("part") * np.sin(0.7)
        np.testing.assert_allclose(
            record.values, array.transpose("rep", time, detector), atol=1e-12
        )
        assert record.dt == pytest.approx(width(data[time]), rel=1e-9)


FRAMES = {
    "fixed": (lambda frame, path: frame.to_hdf(path, key="a/run", mode="w"), pd.read_hdf),
    "table": (
        lambda frame, path: frame.to_hdf(
            path,
            key="run",
            mode="w",
            format="table",
            data_columns=["ux"],
            complevel=3,
            complib="blosc",
        ),
        pd.read_hdf,
    ),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "feather": (lambda frame, path: pyarrow.feather.write_feather(frame, path), pd.read_feather),
}


@pytest.mark.parametrize("format", FRAMES)
def test_a_random_frame_is_read_as_pandas_reads_it(path, format):
    rng, (write, read) = np.random.default_rng(list(format.encode())), FRAMES[format]
    for _ in range(15):
        shots, samples = rng.integers(2, 6), rng.integers(5, 20)
        times = np.tile(random_times(rng, samples), shots)
        frame = pd.DataFrame({"shot": np.repeat(np.arange(shots), samples), "t": times})
        for name in "ux", "uz", "other":
            frame[name] = rng.normal(0, 99, len(frame)).astype(rng.choice(["f8", "f4", "i2"]))
        frame, index = (
            frame[rng.permutation(frame.columns)],
            [[], ["t"], ["shot", "t"]][rng.integers(3)],
        )
        write(frame.set_index(index) if index else frame, path)
        record, back = bt.read_record(path, TWO), read(path).reset_index()
        np.testing.assert_array_equal(record.values.reshape(-1, 2), back[["uz", "ux"]])
        assert record.values.shape == (shots, samples, 2)
        assert record.dt == pytest.approx(width(back["t"]), rel=1e-9)


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_more_of_pandas_hdf(path):
    named = LONG.assign(shot="n" + LONG.shot.astype(str))
    two = named.assign(lab=np.repeat(["b", "01", None], 60))
    for frame in two, two.astype({"shot": object, "lab": object}):  # apart, or in one block
        frame.to_hdf(path, key="run", mode="w")
        assert reads(path, U[2:4], select="lab=01").labels.tolist() == ["n2", "n3"]
    LONG.assign(shot=[(shot,) for shot in LONG.shot]).to_hdf(path, key="run", mode="w")
    refused(path, "pickled the column 'shot'")
    for frame in named, named.astype({"shot": "category"}):
        frame.to_hdf(path, key="run", mode="w", format="table")
        assert reads(path).labels[1] == "n1"
    pd.DataFrame(U, columns=T).to_hdf(path, key="run", mode="w")
    reads(path, axes="shot,time")
    pd.Series(U[0], pd.Index(T, name="t"), name="uz").to_hdf(path, key="run", mode="w")
    reads(path, U[0])


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
def test_arrows_own_types(path, write):
    def table(**columns):
        write(pa.table(columns), path)
        return path

    for kind, step, seconds in (pa.time64("ns"), 125, 125e-9), (pa.time32("ms"), 125, 0.125):
        ticks = pa.array(10**7 + step * np.arange(30), f"int{kind.bit_width}").cast(kind)
        assert reads(table(t=ticks, uz=U[0]), U[0], seconds).starts == [0]
    reads(table(uz=pa.FixedShapeTensorArray.from_numpy_ndarray(U)), dt=0.125)
    stored = np.ascontiguousarray(BOTH.transpose(0, 2, 1)).transpose(0, 2, 1)
    for column in pa.FixedShapeTensorArray.from_numpy_ndarray(stored), BOTH.tolist():
        np.testing.assert_array_equal(bt.read_record(table(record=column), TWO, dt=1).values, BOTH)
    pairs = pa.StructArray.from_arrays([OTHER[0], U[0]], ["Q", "I"])
    reads(table(t=T, v=pairs), U[0], channels="v.I+v.Q", iq_angle=0)
    table(uz=[None, list(U[1]), [*U[2, :9], None, None]])
    refused(path, r"shot 0, sample 0.*lengths as nan", dt=1, axes="shot,time")
    record = bt.read_record(path, ONE, dt=1, lengths="nan")
    assert list(record.lengths) == [0, 30, 9]
    np.testing.assert_array_equal(record.values[1, :, 0], U[1])


def test_labels_without_named_dimensions(path):
    npz(path, record=BOTH[:, :, ::-1], names=["ux", "uz"], dt=0.125)
    np.testing.assert_array_equal(bt.read_record(path, TWO).values, BOTH)
    reads(path)
    reads(path, OTHER, channels="ux")
    npz(path, record=BOTH, names=["uy", "uz"], dt=0.125)
    with pytest.raises(bt.InputError, match="has the labels uy, uz, but the detectors are uz, ux"):
        bt.read_record(path, TWO)


def test_what_is_known_of_each_shot_follows_its_dimensions(path):
    result = np.array([[0, 1], [1, 1], [0, 0]])
    data = {
        "uz": (("state", "rep", "sample"), U.reshape(2, 3, 30)),
        "end": (("rep", "state"), result),
    }
    coords = {"start": ("state", [1, 0]), "time": ("rep", [5.0, 6, 9]), "sample": T}
    xr.Dataset(data, coords).to_netcdf(path)
    record = reads(path, prepared="start", outcomes="end")
    assert list(record.prepared[:, 2]) == [1, 1, 1, -1, -1, -1]
    assert list(record.outcomes) == list(2 * result.T.ravel() - 1)


def test_a_plain_unit_is_shown_and_not_applied(path):
    time = xr.DataArray(T, dims="time", attrs={"units": "microseconds"})
    xr.DataArray(U, dims=("shot", "time"), coords={"time": time}, name="uz").to_netcdf(path)
    assert "the unit 'microseconds'" in " ".join(reads(path).notes)


def test_times_of_day_and_zones_in_memory():
    zoned = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(T, "s")
    for times in zoned, [datetime.time(10, 0, int(t), int(t % 1 * 1e6)) for t in T]:
        reads(pd.DataFrame({"t": times, "uz": U[0]}), U[0])


def netcdf(path, written=6, ticks=None, format="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("shot", 6)
        file.createDimension("time", 30)
        variable = file.createVariable("uz", "i2", ("shot", "time"))
        variable[:written] = COUNTS[:written]
        variable.setncatts(attributes)
        if ticks is not None:
            file.createVariable("time", "i8", ("time",), fill_value=-1)[: len(ticks)] = ticks
    return path


COUNTS = (100 * U).round()


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_the_default_fill_of_a_stopped_run(path, format):
    netcdf(path, 4, format=format, scale_factor=0.5)
    refused(path, r"shot 4 holds only the fill value.*'uz\[:4\]'", dt=0.125)
    reads(path, COUNTS[:4] / 2, channels="uz[:4]", dt=0.125)


def test_valid_ranges(path):
    low, high = np.int16([COUNTS.min(), COUNTS.max()])
    reads(netcdf(path, valid_range=[low, high]), COUNTS, dt=0.125)
    for limit in {"valid_range": [low, high - 1]}, {"valid_min": low + 1}, {"valid_max": high - 1}:
        refused(netcdf(path, **limit), f"outside the file's {min(limit)}", dt=0.125)


def test_long_ticks_with_a_fill_value_keep_every_digit(path):
    ticks = 1_706_745_598_000_000_001 + 125 * np.arange(30)
    reads(netcdf(path, ticks=ticks), COUNTS, 125)
    refused(netcdf(path, ticks=ticks[:20]), r"\[20\]: the time is nan")


def test_zeros_of_a_stopped_run(path):
    stopped = U * (np.arange(180) < 100).reshape(6, 30)
    hdf5(path, uz=stopped, t=T, end=[0, 1, 1, 0, 0, 0])
    refused(path, r"shot 3, sample 10.*only zeros.*'uz\[:3\]'")
    assert list(reads(path, U[:3], channels="uz[:3]", outcomes="end").outcomes) == [-1, 1, 1]
    hdf5(path, uz=U.T * (T < 2)[:, None], t=T)
    refused(path, r"t_stop 2\.")
    reads(path, U[:, :16], t_stop=2)
    hdf5(path, uz=U.reshape(2, 3, 30) * np.c_[[1, 1, 0]], t=T)
    refused(path, r"shot 2 holds.*'uz\[:,:2\]'")
    counts = np.random.default_rng(1).poisson(0.5, (6, 30)) * np.c_[[1, 1, 1, 1, 1, 0]]
    reads(hdf5(path, uz=counts, t=T), counts)  # a dark shot is no fault


def test_matlab_4(path):
    scipy.io.savemat(path, {"uz": U + 1j * OTHER, "dt": 0.125}, format="4", appendmat=False)
    reads(path, iq_angle=0)
