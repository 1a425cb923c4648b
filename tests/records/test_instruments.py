"""Files as instruments and laboratories' programs save them."""

import gzip
import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.signal import lfilter

import blochtrack as bt
from blochtrack.records import record as records
from blochtrack.records.formats import compressed
from tests.helpers import run_study
from tests.records.sample import LONG, ONE, OTHER, T, U, reads, refused, saved
from tests.records.writers import hdf5, matlab_7_3, npz


def test_oscilloscopes(path):
    head = ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-2.5e-07,1.25e-07,"]
    saved(path, head, (f"{k},{OTHER[0, k]},{U[0, k]}," for k in range(30)))
    assert reads(path, U[0], channels="CH2", time_scale=1e6).starts == pytest.approx([-0.25])

    notes = ["Record Length,30", "Sample Interval,1.25e-07", ",", "Source,CH1", "Vertical Scale,1"]
    saved(
        path,
        (f"{n},,{t / 1e6:.12f},{u}," for n, t, u in zip(notes + [","] * 25, T, U[0], strict=True)),
    )
    reads(path, U[0], time_scale=1e6)

    head = [
        "SCOPE,1,Waveform",
        "Segments,6,SegmentSize,30",
        "Segment,TrigTime",
        "#1,noon",
        "Time,Ampl",
    ]
    rows = [f"{t},{u}" for t, u in zip(LONG.t, LONG.uz, strict=True)]
    reads(saved(path, head, rows), channels="Ampl")
    refused(saved(path, head, rows[:-30]), "announces 6 shots", channels="Ampl")
    reads(saved(path, ["# Sample rate: 8 MSa/s", "uz"], U[0]), U[0], time_scale=1e6)


def test_a_lock_in_and_labber(path):
    ticks = 7 * 10**13 + 7500 * np.arange(30)
    hdf5(path, **{"dev/demod/x": U[0], "dev/demod/timestamp": ticks, "dev/clockbase": 60_000})
    reads(path, U[0], channels="x", time="timestamp")
    refused(path, "'dev/demod/timestamp' as time", channels="x")
    name, traces = "Traces/ADC - Signal", np.stack([U.T, OTHER.T], 1)
    hdf5(
        path, **{name: traces, f"{name}_N": [25], f"{name}_t0dt": [[1, 0.125]], "Data/Data": [1, 2]}
    )
    assert reads(path, U[:, :25], channels=name, axes="time,iq,shot", iq_angle=0).starts[0] == 1
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(125 * np.arange(30), "ns")
    pd.DataFrame({"time": stamps, "uz": U[0]}).to_parquet(path)
    reads(path, U[0], time_scale=1e6)


@pytest.mark.parametrize("columns", [["uz"], ["t", "uz"], ["shot", "t", "uz"]])
@pytest.mark.parametrize("mark", ["", "# "])
def test_a_header_before_each_shot(path, columns, mark):
    path.write_text(
        "".join(mark + rows[columns].to_csv(index=False) for _, rows in LONG.groupby("shot"))
    )
    reads(path, dt=0.125)


@pytest.mark.parametrize("line", ["", "# next"])
def test_lines_between_shots_without_times(path, line):
    saved(path, ["uz"], *([*shot, line] for shot in U))
    refused(path, "row 32 .* Give shot as gaps", dt=0.125)
    reads(path, dt=0.125, shot="gaps")
    reads(path, U.ravel(), dt=0.125, shot="no")


@pytest.mark.parametrize("value", ["#N/A", "#DIV/0!", "#WERT!", "OVERLOAD"])
def test_a_word_among_the_samples(path, value):
    refused(saved(path, ["uz"], U[0, :9], [value], U[0, 9:]), f"row 11.*'{value}' is not", dt=1)


@pytest.mark.parametrize(
    "labels", [LONG.shot, LONG.shot / 10, "n" + LONG.shot.astype(str), (5 * LONG.shot + 3) % 6]
)
@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_an_unused_column_that_labels_shots(path, labels, write):
    write(pd.DataFrame({"k": labels, "uz": LONG.uz}), path)
    refused(path, "Give shot as 'k'", dt=0.125)
    reads(path, dt=0.125, shot="k")


def test_an_unused_clock(path):
    table = pd.DataFrame({"us": T, "marker": np.arange(30) // 5 % 2, "uz": U[0]})
    table.to_csv(path, index=False)
    reads(path, U[0], dt=0.125)
    table.drop([7, 8]).to_csv(path, index=False)
    refused(path, "'us' looks like a clock", dt=0.125)
    reads(path, np.delete(U[0], [7, 8]), dt=0.125, time="no")
    npz(path, uz=U, clock=np.append(T[:-1], 9))
    refused(path, "'clock' looks like a clock", dt=0.125)


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
@pytest.mark.parametrize("index", [True, False])
def test_wide_tables(path, write, index):
    write(pd.DataFrame(U), path, index=index)
    reads(path, axes="shot,time", dt=0.125)
    write(pd.DataFrame(U, columns=T), path, index=index)
    reads(path, axes="shot,time")
    write(pd.DataFrame(U.T, index=pd.Index(T, name="us")), path, index=index)
    reads(path, axes="time,shot", dt=None if index else 0.125)
    pd.DataFrame({"uz": list(U), "end": [0, 1] * 3}).to_parquet(path)
    assert list(reads(path, dt=0.125, outcomes="end").outcomes) == [-1, 1] * 3


def test_a_folder_and_a_pattern(tmp_path):
    for shot, number in enumerate([1, 2, 9, 10, 11, 100]):
        LONG[LONG.shot == shot][["t", "uz"]].to_csv(tmp_path / f"trace_{number}.csv", index=False)
    reads(tmp_path)
    (tmp_path / "notes.txt").write_text("cold")
    refused(tmp_path, "Give a pattern")
    reads(pattern := str(tmp_path / "trace_*.csv"))
    study = {
        "kind": "record",
        "record": pattern,
        "setup": {"detectors": [{"axis": "z"}]},
        "method": "bayes",
    }
    total = bt.track(ONE, U[:, :, None], 0.125, check=False).log_likelihood.sum()
    assert run_study(study)["likelihood.parquet"]["log_likelihood"][0] == pytest.approx(total)
    saved(tmp_path / "trace_9.csv", ["t,uz", "0,1", "0.125,nan"])
    refused(pattern, "trace_9.csv: row 3")
    saved(tmp_path / "trace_9.csv", ["t,uz", "0,1", "0.25,1"])
    refused(pattern, "trace_9.csv: its sample width")


def test_links_and_virtual_datasets(path):
    source = hdf5(path.with_name("source.h5"), raw=U)
    layout = h5py.VirtualLayout(U.shape, "f8")
    layout[:] = h5py.VirtualSource(source.name, "raw", U.shape)
    with h5py.File(path, "w", userblock_size=8192) as file:
        file.update({"old/uz": OTHER, "uz": h5py.SoftLink("/outer"), "loop": h5py.SoftLink("/")})
        file["outer"], file.attrs["dt"] = h5py.ExternalLink(source.name, "raw"), 0.125
        file.create_virtual_dataset("virtual", layout)
    reads(path)
    reads(path, channels="virtual")
    source.unlink()
    refused(path, "source.h5", channels="outer")
    refused(path, "source.h5", channels="virtual")
    refused(hdf5(path, **{"a/uz": U, "b/uz": OTHER}), "both fit", dt=1)
    reads(hdf5(path, **{"a/uz": U, "a/t": T, "b/uz": OTHER, "t": 2 * T}), channels="a/uz")


def test_what_was_never_written_is_not_read_as_zeros(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("uz", (8, 30), "f8", chunks=(2, 30))[:6] = U
    refused(path, r"shot 6, sample 0", dt=0.125)
    reads(path, dt=0.125, channels="uz[:6]")


def test_a_file_that_another_program_holds_open(path):
    script = "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, hdf5(path, uz=U)], **pipes) as writer:
        writer.stdout.readline()
        refused(path, "another program holds record open", dt=1)
        writer.communicate(b"\n")


def test_complex_and_compound_types(path):
    turned = (U + 1j * OTHER) * np.exp(0.4j)
    for write in npz, hdf5, matlab_7_3:
        write(path, uz=turned, dt=0.125)
        reads(path, iq_angle=0.4)
    refused(path, "Give iq_angle")
    both = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    found = bt.read_record(path, both, channels="uz", iq_angle=[0.4, 0.4 + np.pi / 2]).values
    np.testing.assert_allclose(found, np.stack([U, OTHER], -1), atol=1e-9)
    reads(hdf5(path, data=turned.view([("I", "f8"), ("Q", "f8")]), dt=0.125), iq_angle=0.4)
    scipy.io.savemat(path, {"run": {"uz": U, "t": T, "note": "cold"}}, appendmat=False)
    reads(path)
    refused(path, "the values are real", iq_angle=1)


def test_netcdf_dimensions_packing_and_fill_values(path):
    counts = (U.T * 100).round().astype("i2")
    for missing in False, True:
        with scipy.io.netcdf_file(path, "w") as file:
            file.createDimension("time", 30)
            file.createDimension("repetition", 6)
            file.createVariable("time", "d", ("time",))[:] = T
            variable = file.createVariable("uz", "h", ("time", "repetition"))
            variable[:], variable.scale_factor, variable.add_offset = counts, np.float64(0.01), 3
            variable._FillValue = counts[4, 2] if missing else np.int16(-9999)
        refused(path, "fill value") if missing else reads(path, counts.T / 100 + 3)


def test_raw_binary(path):
    U.astype(">f8").tofile(path)
    reads(path, dtype=">f8", shape="-1,30", dt=0.125)
    refused(path, "do not fill the shape", dtype=">f8", shape="-1,7", dt=0.125)
    refused(path, "give dtype", dt=0.125)


def test_formats_that_are_refused_by_name(path, monkeypatch):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.xml", "")
    refused(path, "workbook. Save the sheet as CSV")
    for content, words in (
        (b"TDSm\x0e\0\0\0", "TDMS"),
        *((pickle.dumps(U, n), "pickle") for n in (0, 2, 5)),
    ):
        path.write_bytes(content)
        refused(path, words)
    monkeypatch.setattr(compressed, "_TRIAL", 1)
    path.write_bytes(gzip.compress(bytes(10**7)) * 2500)
    refused(path, "past the limit of 20")


@pytest.mark.parametrize("chunk", [7, 1000])
def test_whitening_undoes_a_low_pass(monkeypatch, chunk):
    monkeypatch.setattr(records, "CHUNK_SAMPLES", chunk)
    coloured = 5 + 3 * lfilter([0.5], [1, -0.7, 0.2], U)
    options = {"dt": 0.125, "offset": 5, "gain": 3, "whitening": [0.7, -0.2]}
    reads(coloured, U[:, 2:], t_start=0.25, **options)
    found, v = bt.read_record(coloured, ONE, **options).values[:, :, 0], (coloured - 5) / 3
    a = 0.7 / 1.2  # the correlation of neighbours, which is the best predictor of order 1
    np.testing.assert_allclose(found, np.c_[v[:, 0], (v[:, 1] - a * v[:, 0]) / (1 - a), U[:, 2:]])
    refused(coloured, "stable filter", dt=1, whitening=[0.7, 0.4])


def test_prepared_states_and_outcomes(path):
    LONG.assign(start=LONG.shot % 2, end=np.where(LONG.t == T[-1], LONG.shot // 3, np.nan)).to_csv(
        path
    )
    record = reads(path, prepared="start", outcomes="end")
    assert record.prepared[:, 2].tolist() == [-1, 1] * 3
    assert record.outcomes.tolist() == [-1] * 3 + [1] * 3
    refused(path, "changes within this shot", outcomes="uz")
    hdf5(path, uz=U, t=T, start=np.eye(3)[[0, 1, 2] * 2], end=np.arange(6))
    np.testing.assert_array_equal(reads(path, prepared="start").prepared[:3], np.eye(3))
    refused(path, "must hold two values", outcomes="end")


def test_labber_needs_no_axes(path):
    hdf5(
        path, **{"Traces/S": U[:, :5].T[:, None], "Traces/S_N": [5], "Traces/S_t0dt": [[0, 0.125]]}
    )
    reads(path, U[:, :5])


def test_a_bad_first_row_is_not_lost(path):
    for first in "OVER", "N/A", '""':
        refused(saved(path, ["uz", first], U[0]), "row 2", dt=1)
    rows = [",".join(map(str, shot)) for shot in U]
    refused(
        saved(path, [rows[0].replace(str(U[0, 7]), "x")], rows[1:]), "row 1", dt=1, axes="shot,time"
    )


def test_what_stands_beside_a_matrix_is_no_sample(path):
    wide = pd.DataFrame(U)
    wide.assign(run=range(100, 106)).to_csv(path, index=False)
    refused(path, "'run' is unlike", dt=0.125, axes="shot,time")
    assert reads(path, dt=0.125, axes="shot,time", shot="run").labels[0] == 100
    pd.concat([pd.Series(T, name="us"), wide.T], axis=1).to_csv(path)
    reads(path, axes="time,shot")
    npz(path, data=np.c_[T, U.T])
    refused(path, "looks like a clock", axes="time,shot", dt=1)
    reads(path, axes="time,shot", time="data[:,0]", channels="data[:,1:]")


def test_labels_of_rows_in_arrays_and_frames(path):
    npz(path, record=np.c_[U.ravel(), OTHER.ravel()], shot=LONG.shot)
    reads(path, dt=0.125, axes="time,iq", iq_angle=0)
    reads(LONG.set_index(["shot", "t"]))
    reads(pd.Series(U[0]), U[0], dt=0.125)
    LONG.sort_values(["t", "shot"])[["shot", "uz"]].rename(columns={"shot": "shot_id"}).to_csv(
        path, index=False
    )
    refused(path, "shot_id", dt=1)
    reads(
        hdf5(path, dt=0.125, **{f"shot_{5 * n}/uz": u for n, u in enumerate(U)}),
        channels="shot_*/uz",
    )
    npz(path, uz=U.ravel(), lengths=[30] * 6, dt=0.125)
    reads(path)


def test_widths_in_metadata(path):
    assert (
        reads(hdf5(path, uz=U, dt=0.125), U[:, 4::2], 0.25, channels="uz[:,4::2]").starts[0] == 0.5
    )
    reads(hdf5(path, **{"b/uz": U, "b/dt": 0.125, "a/t": 3 * T}))
    for line in (
        "dt (ms): 125",
        "dt = 125 ms",
        "Sample rate: 8 Hz",
        "fs,0.008,kHz",
        "a = 1; dt = 125 ms",
    ):
        reads(saved(path, [f"# {line}", "uz"], U[0]), U[0])
        assert reads(path, U[0], 7, dt=7).notes
    reads(saved(path, ["Sample rate: 50,000 Hz", "uz"], U[0]), U[0], 2e-5)
    reads(saved(path, ["# segments: 2", "# increment: 0", "uz"], U[0]), U[0], dt=0.125)


def test_more_exports(path):
    reads(saved(path, ["t,uz", "-,-"], (f"{t},{u}" for t, u in zip(T, U[0], strict=True))), U[0])
    rows = [f"{t},{v},{u}" for t, v, u in zip(T, OTHER[0], U[0], strict=True)]
    reads(saved(path, ["x-axis,1,2", "second,Volt,Volt"], rows), U[0], time="x-axis", channels="2")
    reads(saved(path, ['t,other,"Voltage, V"'], rows), U[0], channels="Voltage, V")
    refused(saved(path, [f"{u:.3f}".replace(".", ",") for u in U[0]]), "Give decimal", dt=1)
    pd.DataFrame({"t": T, "uz": U[0], "drive": T > 1, "kelvin": 0.02 + 0.01 * (T > 2)}).to_csv(path)
    reads(path, U[0])
