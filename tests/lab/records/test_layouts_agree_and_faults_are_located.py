"""Every layout of a record gives the same samples, and every fault names its place."""

import h5py
import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.lab.records import record as records
from blochtrack.support import text_files as decoding
from tests.common.writers import hdf5

SETUP = bt.Setup([bt.Detector("z"), bt.Detector("x")])
VALUES = np.random.default_rng(0).normal(0, 5, (6, 20, 2)).round(4)
DT = 0.0125
TABLE = pd.DataFrame(
    {"shot": np.repeat(range(6), 20), "t": np.tile(np.arange(20) * DT, 6)}
    | {"uz": VALUES[:, :, 0].ravel(), "ux": VALUES[:, :, 1].ravel()}
)
CLEAN = TABLE.to_csv(index=False, float_format="%.4f")
HEADER, BODY = CLEAN.split("\n", 1)


def read(path, setup=SETUP, **options):
    """The record, and its shots."""
    record = bt.read_record(path, setup, **options)
    return record, [
        shot[:n].tolist() for shot, n in zip(record.values, record.lengths, strict=True)
    ]


def assert_reads(path, expected=VALUES, dt=DT, **options):
    record, shots = read(path, **options)
    assert record.dt == dt
    assert len(shots) == len(expected)
    for found, values in zip(shots, expected, strict=True):
        np.testing.assert_allclose(np.reshape(found, values.shape), values, atol=1e-12)


@pytest.fixture(params=[1 << 20, 50, 7], autouse=True)
def _chunk_size(request, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_SAMPLES", request.param)


@pytest.fixture
def text(tmp_path):
    def write(content, encoding="utf-8"):
        (path := tmp_path / "r.csv").write_bytes(content.encode(encoding))
        return path

    return write


VARIANTS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last break": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",", float_format="%.4f"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "commented header": "# " + CLEAN.replace(",", " "),
    "preamble": "Run of uz, ux at 20 µK\nModel,DSO\nChannels,uz,ux\nPoints,120\n\n" + CLEAN,
    "units": "Shot,Time (µs),UZ [V],Ux [V]\n,µs,V,V\n" + BODY,
    "comments and empty rows": CLEAN.replace("\n3,", "\n# again\n\n,,,\n3,"),
    "extra columns": TABLE.assign(note="a, b", x=1)[
        ["x", "ux", "note", "t", "uz", "shot"]
    ].to_csv(),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "typeset minus": CLEAN.replace("-", "−"),
    "interleaved shots": TABLE.sort_values(["t", "shot"]).to_csv(index=False),
    "named shots": TABLE.assign(shot="run " + TABLE["shot"].astype(str)).to_csv(index=False),
    "rounded times": TABLE.assign(t=TABLE["t"].round(3)).to_csv(index=False),
    "running clock": TABLE.assign(t=np.arange(120) * DT + 1000).to_csv(index=False),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_text_as_people_save_it(text, variant):
    assert_reads(text(VARIANTS[variant]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp437"]
)
def test_encodings(text, encoding):
    assert_reads(text(VARIANTS["preamble"], encoding))


def test_a_header_in_a_legacy_code_page(text):
    header = "Запись с осциллографа, первый опыт\nshot,t,первый,второй\n"
    path = text(header + BODY, "cp1251")
    assert_reads(path, channels="первый,второй", encoding="cp1251")
    with pytest.raises(bt.InputError, match="encoding"):
        bt.read_record(path, SETUP, channels="первый,второй")


@pytest.mark.parametrize("head_bytes", [200, 204, 208])
def test_the_encoding_is_not_judged_by_half_a_character(text, monkeypatch, head_bytes):
    monkeypatch.setattr(decoding, "_HEAD_BYTES", head_bytes)
    assert_reads(text(f"# a note {'−' * 100}\n" + VARIANTS["typeset minus"]))


@pytest.mark.parametrize(
    ("dt", "style"), [(1 / 30, "%.2f"), (1 / 3e6, "%.5g"), (0.0123456789, "%r")]
)
def test_dt_from_rounded_times(text, dt, style):
    rows = "".join(f"{style % (i * dt)},1,2\n" for i in range(2000))
    assert read(text("t,uz,ux\n" + rows))[0].dt == pytest.approx(dt, rel=1e-12)


def replaced(row, line):
    lines = CLEAN.splitlines(keepends=True)
    return "".join([*lines[: row - 1], line, *lines[row:]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (replaced(9, ""), "row 9: a gap in time"),
        (replaced(3, ""), "row 3: a gap in time"),
        (replaced(9, "0,0.0905,1,1\n"), "row 9: uneven time"),
        (replaced(9, "0,0.0500,1,1\n"), "row 9: time does not advance"),
        (replaced(9, "0,,1,1\n"), "row 9: the time is nan"),
        (replaced(9, "0,0.0875,NaN,1\n"), "row 9, column 'uz': the value is empty or NaN"),
        (replaced(9, "0,0.0875,1,\n"), "row 9, column 'ux': the value is empty"),
        (replaced(9, "0,0.0875,1,9.9e37\n"), "row 9, column 'ux': the value is 9.9e"),
        (replaced(9, "0,0.0875,1,n/a\n"), "row 9, column 'ux': 'n/a' is not a number"),
        (replaced(9, "0,0.0875,1,5,2,5\n"), "row 9 has 6 values"),
        (replaced(9, ",0.0875,1,1\n"), "row 9 has no shot"),
        (CLEAN[:-9], "row 121 has 3 of 4 values.*truncated"),
        (CLEAN[:-3], "row 121 ends in .*truncated"),
        (CLEAN.replace("ux", "uy"), "no column for the detector 'ux'"),
        (CLEAN.replace("shot", "uz"), "both fit 'uz'"),
        (TABLE.drop(columns="shot").to_csv(index=False), "row 22: time does not advance"),
        (TABLE.drop(columns="t").to_csv(index=False), "does not give the sample width"),
        ("t;uz;ux\n0;1,234;2\n1;1;2\n", "could mark decimals or thousands"),
        ("t;uz;ux\n0;1,5;2\n1;1.5;2.5\n", "one decimal mark"),
        ("t,CH1,CH2\n0,1,2\n", "no header names the detectors uz, ux"),
        (BODY, "no header names"),
        (HEADER, "no samples"),
        ("", "empty"),
    ],
    ids=lambda value: value[:25],
)
def test_faults_in_text(text, content, words):
    with pytest.raises(bt.InputError, match=f"r.csv: .*{words}"):
        read(text(content))


def test_dt_that_contradicts_the_times(text):
    with pytest.raises(bt.InputError, match=r"advance by 0\.0125"):
        read(text(CLEAN), dt=0.02)
    assert_reads(text(CLEAN), dt=12.5, time_scale=1000)


def test_a_bare_matrix_of_time_by_shot(tmp_path):
    np.savetxt(path := tmp_path / "r.txt", VALUES[:, :, 0].T, header="made by a scope")
    one = bt.Setup([bt.Detector("z")])
    np.testing.assert_allclose(read(path, one, dt=DT, axes="time,shot")[1], VALUES[:, :, :1])
    with pytest.raises(bt.InputError, match="state axes"):
        read(path, one, dt=DT)


def test_binary_layouts(tmp_path):
    times, each = np.arange(20) * DT, {"uz": VALUES[:, :, 0], "ux": VALUES[:, :, 1]}
    TABLE.to_parquet(path := tmp_path / "r")
    assert_reads(path)
    assert_reads(
        hdf5(path, t=times.astype("f4"), **{f"run/{k.upper()}": v for k, v in each.items()})
    )
    assert_reads(hdf5(path, t=times, a=each["ux"].T, b=each["uz"].T), channels="b,a")
    assert_reads(hdf5(path, data=VALUES.transpose(2, 1, 0), dt=DT), axes="detector,time,shot")
    np.savez_compressed(
        path := tmp_path / "r.npz", dt=DT, **{k: v.reshape(3, 2, 20) for k, v in each.items()}
    )
    assert_reads(path)
    np.savez(path, times=np.arange(21) * DT, record=VALUES, states=np.zeros(3))
    assert_reads(path)
    np.save(path := tmp_path / "r.npy", np.asfortranarray(VALUES))
    np.testing.assert_allclose(read(path, dt=DT)[1], VALUES)


def test_counts_with_offset_gain_range_and_rebin(tmp_path, text):
    counts = (VALUES * [1e4, -2e4] + [100, 50]).round().astype("i4")
    options = {"t_start": 0.05, "t_stop": 0.2, "rebin": 4}
    expected = VALUES[:, 4:16].reshape(6, 3, 4, 2).mean(axis=2)
    path = hdf5(tmp_path / "r.h5", counts=counts, dt=DT)
    assert_reads(path, expected, 0.05, offset="100,50", gain=[1e4, -2e4], **options)
    assert_reads(text(replaced(3, "0,0.0125,NaN,1\n")), expected, 0.05, **options)


def test_shots_of_unequal_length(tmp_path, text):
    lengths = np.array([20, 3, 11, 1, 20, 7])
    kept = np.arange(20) < lengths[:, None]
    expected = [shot[:n] for shot, n in zip(VALUES, lengths, strict=True)]
    padded = np.where(kept[:, :, None], VALUES, np.nan)
    assert_reads(text(TABLE[kept.ravel()].to_csv(index=False)), expected)
    assert_reads(hdf5(tmp_path / "a.h5", record=padded, lengths=lengths, dt=DT), expected)
    assert_reads(path := hdf5(tmp_path / "b.h5", record=padded, dt=DT), expected, lengths="nan")
    with pytest.raises(
        bt.InputError, match=r"'record'\[1, 3, 0\] \(shot 1, sample 3\).*lengths as nan"
    ):
        read(path)


def test_faults_in_arrays(tmp_path):
    def refused(path, words, **options):
        with pytest.raises(bt.InputError, match=f"{path.name}: .*{words}"):
            read(path, dt=DT, **options)

    path = tmp_path / "r.h5"
    refused(hdf5(path, record=np.zeros((2, 20, 2))), "ambiguous")
    refused(hdf5(path, record=VALUES), "gives 6 detectors", axes="detector,time,shot")
    refused(hdf5(path, uz=VALUES[0]), "no dataset for 'ux'")
    refused(hdf5(path, uz=np.zeros(5), ux=np.zeros(6)), "same number")
    refused(hdf5(path, record=VALUES + 0j), "quadrature")
    with h5py.File(path, "w") as file:
        file.create_dataset("record", (10**6, 10**6, 2), "i1", chunks=(10, 10, 2))
    refused(path, "past the limits")
    np.save(pickled := tmp_path / "p.npy", np.array([{}, {}]))
    refused(pickled, "never unpickled")
    np.savez(pickled := tmp_path / "p.npz", record=np.array([{}, {}]))
    refused(pickled, "never unpickled")

    np.save(tmp_path / "r.npy", VALUES)
    np.savez(tmp_path / "r.npz", VALUES)
    TABLE.to_parquet(tmp_path / "r.parquet")
    hdf5(path, record=VALUES)
    for whole in tmp_path.glob("r.*"):
        whole.write_bytes(whole.read_bytes()[:-100])
        refused(whole, "truncated")


def test_empty_rows_between_samples_without_times_get_a_note(text):
    assert "first at row 3" in read(text("uz,ux\n1,2\n,\n,\n3,4\n"), dt=1)[0].notes[0]
    assert not read(text("uz,ux\n\n# note\n1,2\n3,4\n,\n"), dt=1)[0].notes
    assert not read(text("t,uz,ux\n0,1,2\n,,\n1,3,4\n"))[0].notes
