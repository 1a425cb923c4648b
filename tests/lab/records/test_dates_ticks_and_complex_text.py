"""Values that are not plain floats: dates, ticks since 1970 and complex numbers."""

import tarfile

import numpy as np
import pandas as pd
import pytest

from blochtrack.lab.records.formats import words
from tests.common.sample_record import LONG, OTHER, T, U, reads, refused, saved
from tests.common.writers import FORMATS, hdf5

DATES = pd.Timestamp("2024-01-31 23:59:58") + pd.to_timedelta(T, "s")
TICKS = 1_706_745_598_000_000_001 + 110 * np.arange(30)
Z = U + 1j * OTHER


def table(path, header, times, values=U[0]):
    return saved(path, [header], (f"{t},{u}" for t, u in zip(times, values, strict=True)))


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%f+02:00"])
def test_dates_count_from_the_first_row(path, form):
    dates = DATES.strftime(form)
    assert reads(table(path, "time,uz", dates), U[0]).starts == [0]
    reads(hdf5(path, time=np.array(dates, "S"), uz=U))


@pytest.mark.parametrize("name", ["parquet", "feather", "npz"])
def test_types_of_time(path, name):
    FORMATS[name](path, t=DATES.to_numpy(), uz=U[0])
    assert reads(path, U[0]).starts == [0]
    FORMATS[name](path, t=pd.to_timedelta(T + 2, "s").to_numpy(), uz=U[0])
    assert reads(path, U[0]).starts == [2]
    FORMATS[name](path, t=DATES.where(T != 1).to_numpy(), uz=U[0])
    refused(path, "the time is nan")


def test_a_fault_among_dates_is_named(path):
    dates = list(DATES.strftime("%Y-%m-%d %H:%M:%S.%f"))
    refused(table(path, "time,uz", [*dates[:20], "later", *dates[21:]]), "row 22")
    refused(table(path, "stamp,uz", dates[:20] + dates[21:], U[0, 1:]), "stamp", dt=0.125)
    refused(table(path, "time,uz", DATES.strftime("%H:%M:%S.%f")), "row 18: time does not advance")
    refused(table(path, "time,uz", DATES.strftime("%d/%m/%Y %H:%M")), "no time like")


@pytest.mark.parametrize("name", ["csv", "semicolons", "parquet", "npz", "hdf5"])
def test_ticks_since_1970_keep_every_digit(path, name):
    FORMATS[name](path, t=TICKS, uz=U[0])
    record = reads(path, U[0], width=110)
    assert record.starts == [0]
    assert str(TICKS[0]) in record.notes[-1]
    FORMATS[name](path, t=TICKS[0] + 1001 * np.arange(30), uz=U[0])
    assert reads(path, U[0], width=1001).starts == [float(TICKS[0])]
    FORMATS[name](path, t=TICKS + 110 * (np.arange(30) > 25), uz=U[0])
    refused(path, "a gap in time")


@pytest.mark.parametrize("name", ["csv", "semicolons", "parquet", "feather", "npz"])
@pytest.mark.parametrize(
    "labels", [TICKS[0] + np.arange(6), [5, 2**62 + 1, 2**62, -3, -(2**60), 1]]
)
def test_long_labels_keep_every_digit(path, name, labels):
    FORMATS[name](path, shot=np.repeat(labels, 30), uz=U.ravel())
    assert reads(path, dt=0.125).labels.astype(int).tolist() == list(labels)
    FORMATS[name](path, stamp=np.repeat(labels, 30), uz=U.ravel())
    if labels[0] == TICKS[0]:  # these count up
        refused(path, "stamp", dt=0.125)
    assert reads(path, dt=0.125, shot="stamp").labels.astype(int).tolist() == list(labels)


@pytest.mark.parametrize("name", ["csv", "parquet"])
def test_labels_are_as_typed(path, name):
    for labels in ["a", "1", "2.50", "03", "4e0", "f"], ["0.50", "1", "2", "3", "4", "5"]:
        FORMATS[name](path, shot=np.repeat(labels, 30), uz=U.ravel())
        assert reads(path, dt=0.125).labels.tolist() == labels
    FORMATS[name](path, shot=np.repeat(DATES[:6], 30), uz=U.ravel())
    assert pd.DatetimeIndex(reads(path, dt=0.125).labels).equals(DATES[:6])


def test_too_many_words_do_not_become_one_shot(path, monkeypatch):
    monkeypatch.setattr(words, "MAX_WORDS", 3)
    FORMATS["csv"](path, shot=np.repeat(list("abcdef"), 30), uz=U.ravel())
    refused(path, "different texts", dt=0.125)


def test_a_fault_among_ticks_is_named(path):
    for word in "", "later":
        refused(table(path, "t,uz", [*TICKS[:25], word, *TICKS[26:]]), "row 27")


def test_complex_numbers_as_text(path):
    turned = {"iq_angle": np.pi / 2}
    LONG.assign(uz=Z.ravel()).to_csv(path, index=False)
    refused(path, "iq_angle")
    reads(path, OTHER, **turned)
    np.savetxt(path, Z)
    reads(path, OTHER, dt=0.125, axes="shot,time", **turned)
    table(path, "t,uz", T, [f"{z.real}{z.imag:+}i" for z in Z[0]])
    reads(path, OTHER[0], **turned)
    path.write_text(path.read_text() + "3.75,1+2\n")
    refused(path, r"row 32.*1\+2", **turned)


def test_a_tar_archive_is_refused_by_name(path):
    archive = path.with_suffix(".tgz")
    with tarfile.open(archive, "w:gz") as file:
        file.add(table(path, "t,uz", T), "r.csv")
    refused(archive, "a tar archive. Unpack it")
