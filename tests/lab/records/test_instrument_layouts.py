"""Files as oscilloscopes, lock-ins and Labber save them."""

import numpy as np
import pandas as pd
import pytest

from tests.common.sample_record import LONG, OTHER, T, U, reads, refused, saved
from tests.common.writers import hdf5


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


def test_labber_with_its_time_stamps(path):
    traces = {"Traces/S": U.T[:, None], "Traces/S_N": [30], "Traces/S_t0dt": [[0, 0.125]]}
    reads(hdf5(path, **traces, **{"Traces/Time stamp": 0.3 * np.arange(6), "Data/Data": OTHER}))


def test_labber_needs_no_axes(path):
    hdf5(
        path, **{"Traces/S": U[:, :5].T[:, None], "Traces/S_N": [5], "Traces/S_t0dt": [[0, 0.125]]}
    )
    reads(path, U[:, :5])


def test_labone_with_a_row_for_each_field(path):
    rows = ["chunk;timestamp;size;fieldname" + ";" * 30]
    for k in range(6):
        fields = {
            "timestamp": 7 * 10**13 + 10**6 * k + 125 * np.arange(30),
            "x": U[k],
            "y": OTHER[k],
        }
        rows += [";".join(map(str, [k, 7, 30, name, *values])) for name, values in fields.items()]
    reads(saved(path, rows), channels="x+y", iq_angle=0, time="timestamp", time_scale=1e-3)
    reads(path, U.ravel(), channels="x", dt=0.125, shot="no", time="no")
    refused(saved(path, rows[:-1], [rows[-1][:60]]), "row 19 does not hold", channels="x", dt=1)
