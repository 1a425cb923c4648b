"""Exports with titles, comments and clocks in odd places, and what `inspect` offers for them."""

import shlex

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.records.formats.text import body
from tests.helpers import blochtrack
from tests.records.sample import LONG, OTHER, T, U, reads, refused, saved
from tests.records.writers import hdf5, npz


@pytest.mark.parametrize(
    ("header", "delimiter"), [("t, uz", " "), ("t;uz", "\t"), ("t uz", ","), ("time (us),uz", " ")]
)
def test_a_header_with_another_delimiter(path, header, delimiter):
    np.savetxt(path, np.c_[T, U[0]], header=header, delimiter=delimiter)
    reads(path, U[0])


@pytest.mark.parametrize("block", [50, 1 << 20])
@pytest.mark.parametrize("columns", [["uz"], ["t", "uz"], ["shot", "t", "uz"]])
def test_a_title_above_each_shot(path, monkeypatch, block, columns):
    monkeypatch.setattr(body, "BLOCK_BYTES", block)
    shots = [
        f"Sweep {k}\nat noon\n{rows[columns].to_csv(index=False)}\n"
        for k, rows in LONG.groupby("shot")
    ]
    path.write_text("".join(shots))
    reads(path, dt=0.125)
    path.write_text("".join(shots).replace(f"{U[2, -1]}\n", "OVER\n"))
    refused(path, "'OVER' is not a number", dt=0.125)


def test_a_clock_in_the_header(path):
    saved(path, ["CH1(V),t0 = -2.5e-07s, tInc = 1.25e-07s,"], (f"{u:e},," for u in U[0]))
    assert reads(path, U[0], channels="CH1", time_scale=1e6).starts == pytest.approx([-0.25])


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


def test_labber_with_its_time_stamps(path):
    traces = {"Traces/S": U.T[:, None], "Traces/S_N": [30], "Traces/S_t0dt": [[0, 0.125]]}
    reads(hdf5(path, **traces, **{"Traces/Time stamp": 0.3 * np.arange(6), "Data/Data": OTHER}))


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


def test_a_comment_amid_samples_without_times(path):
    saved(path, ["uz"], U[0, :9], ["# lamp on"], U[0, 9:])
    assert "first at row 11" in reads(path, U[0], dt=0.125).notes[0]
    rows = [" ".join(map(str, row)) for row in U.T]
    assert reads(saved(path, rows[:9], ["# lamp on"], rows[9:]), dt=0.125, axes="time,shot").notes
    for cut, comment in (15, "# lamp on"), (9, "# shot 2"), (9, "#0.51"):
        refused(saved(path, ["uz"], U[0, :cut], [comment], U[0, cut:]), "as gaps", dt=1)


@pytest.mark.parametrize(
    "title", ["My run", "Run 5", "cold, 20 mK", "a b c d e f", "2024-01-31 noon", "5 shots"]
)
@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("shots", [1, 2, 6])
def test_a_line_of_text_above_a_bare_matrix(path, title, delimiter, shots):
    np.savetxt(path, U[:shots].T, header=title, comments="", delimiter=delimiter)
    reads(path, U[:shots], dt=0.125, axes="time,shot")


def test_arrays_that_end_in_a_short_axis(path):
    for values in U.T[:, :2], U.T[:, :3], U.T.reshape(3, 30, 2):
        npz(path, uz=values, dt=0.125)
        assert (
            "shot,time. State any other order"
            in reads(path, values.reshape(-1, values.shape[-1])).notes[0]
        )
    refused(path, "axis of only 2 values", iq_angle=0)
    npz(path, uz=np.stack([U, 9 + OTHER], -1), t=T)
    refused(path, "axis of only 2 values")
    npz(path, uz=np.stack([U, OTHER], -1).cumsum(axis=1), dt=1)
    refused(path, "axis of only 2 values")


def test_time_no_ignores_every_clock(path):
    uneven, options = T**2, {"time": "no", "dt": 0.125}
    pd.DataFrame({"No": range(30), "t": uneven, "uz": U[0]}).to_csv(path, index=False)
    reads(path, U[0], **options)
    pd.DataFrame(U.T, index=pd.Index(uneven, name="t")).to_csv(path)
    reads(path, axes="time,shot", **options)
    np.savetxt(path, np.c_[3 * T, U[0]])
    reads(path, U[0], **options)
    npz(path, uz=U[0], t=uneven, dt=9)
    reads(path, U[0], **options)
    npz(path, data=np.c_[3 * T, U[0]])
    refused(path, "looks like a clock", **options)
    reads(U[:, :, None], **options)


def offered(tmp_path, monkeypatch, name, **columns):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(columns).to_csv(name)
    lines = blochtrack("inspect", "--", name).splitlines()
    assert "Tracked" in blochtrack(*shlex.split(lines[-1])[1:])
    return {line.strip() for line in lines if "blochtrack track" in line}


def test_inspect_offers_no_index_constant_or_stamps(tmp_path, monkeypatch):
    stamps = 1.7e9 + np.abs(OTHER[0]).cumsum()
    [command] = offered(tmp_path, monkeypatch, "-a.csv", flag=0 * T, taken=stamps, volts=U[0])
    assert command.startswith("blochtrack track ./-a.csv --channels volts --dt 1 ")


def test_inspect_gives_each_detector_its_axis(tmp_path, monkeypatch):
    [command] = offered(tmp_path, monkeypatch, "r.csv", t=T, ux=U[0])
    assert "[{axis: x}]" in command
    [command] = offered(tmp_path, monkeypatch, "r.csv", t=T, uz=U[0], ux=OTHER[0])
    assert "--channels uz,ux --setup '{detectors: [{axis: z}, {axis: x}]}'" in command


def test_inspect_keeps_pairs_together(tmp_path, monkeypatch):
    commands = offered(tmp_path, monkeypatch, "r.csv", t=T, I_g=U[0], Q_g=U[1], I_e=U[2], Q_e=U[3])
    assert {command.split()[4] for command in commands} == {"I_g+Q_g", "I_e+Q_e"}


def test_inspect_offers_nothing_without_a_signal(path):
    npz(path, stamps=T, empty=0 * U)
    with pytest.raises(bt.InputError, match=r"none of .* could be the signal"):
        blochtrack("inspect", str(path))
