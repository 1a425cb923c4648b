"""Shots that are stored one by one, or differ in length."""

import h5py
import numpy as np
import pytest

import blochtrack as bt
from tests.common.sample_record import ONE, OTHER, T, U, reads, refused
from tests.common.writers import ARRAYS, hdf5, npz

LENGTHS = [30, 12, 1, 0, 29, 30]
SHOTS = [u[:n] for u, n in zip(U, LENGTHS, strict=True)]
CLOCKS = [10 * k + T[:n] for k, n in enumerate(LENGTHS)]
matlab = pytest.mark.parametrize("write", [ARRAYS["matlab 5"], ARRAYS["matlab 7.3"]])


def cells(items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = np.atleast_2d(item)
    return array


def structs(**fields):
    array = np.empty(6, [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cells(items)
    return array


def reads_ragged(path, starts=None, **options):
    record = bt.read_record(path, ONE, **options)
    assert record.dt == 0.125
    assert list(record.lengths) == LENGTHS
    for values, shot in zip(record.values, SHOTS, strict=True):
        np.testing.assert_array_equal(values[: len(shot), 0], shot)
    assert list(record.starts) == (starts or [0] * 6)


@matlab
def test_cells_and_structs_are_shots(path, write):
    write(path, uz=cells(U), t=T)
    reads(path)
    write(path, uz=cells([u[:, None] for u in U + 1j * OTHER])[:, None], dt=0.125)
    reads(path, OTHER, iq_angle=np.pi / 2)
    write(path, runs=structs(uz=U, t=[T] * 6))
    reads(path)


@matlab
def test_cells_of_unequal_length(path, write):
    write(path, uz=cells(SHOTS), dt=0.125)
    refused(path, r"shot 1, sample 12.*lengths as nan")
    reads_ragged(path, lengths="nan")
    write(path, runs=structs(uz=SHOTS, t=CLOCKS))
    refused(path, r"\[12\] of shot 1.*lengths as nan")
    reads_ragged(path, [0, 10, 20, 0, 40, 50], lengths="nan")


@matlab
def test_cells_are_not_overlooked(path, write):
    write(path, mean=U[0], traces=cells(U), dt=0.125)
    refused(path, "no dataset for .uz. among .*mean.*traces")
    write(path, both=cells([U, OTHER[:2]]), dt=0.125)
    refused(path, "both/1.*both/2")
    reads(path, channels="both/1")


def test_hdf5_vectors_of_unequal_length(path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("uz", (6,), h5py.vlen_dtype(float))
        for k, shot in enumerate(SHOTS):
            dataset[k] = shot
    refused(path, "lengths as nan", dt=0.125)
    reads_ragged(path, dt=0.125, lengths="nan")

    hdf5(
        path,
        **{f"shot_{k}/uz": shot for k, shot in enumerate(SHOTS)},
        **{f"shot_{k}/t": clock for k, clock in enumerate(CLOCKS)},
    )
    options = {"channels": "shot_*/uz", "time": "shot_*/t", "lengths": "nan"}
    reads_ragged(path, [0, 10, 20, 0, 40, 50], **options)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_the_padding_of_times_is_not_a_clock(path, filler):
    kept = np.arange(30) < np.c_[LENGTHS]
    times = np.where(kept, T, filler)
    npz(path, uz=np.where(kept, U, filler), t=times, lengths=LENGTHS)
    reads_ragged(path)
    times[4, 20:] += 1
    npz(path, uz=U, t=times, lengths=LENGTHS)
    refused(path, r"'t'\[20\] of shot 4: a gap")


def test_shots_of_one_sample_are_not_joined(path):
    npz(path, uz=U[:, :1], ux=OTHER[:, :1], t=T[:1])
    two = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    assert bt.read_record(path, two, dt=0.125).values.shape == (6, 1, 2)
    npz(path, record=U[:3, :1, None])
    reads(path, U[:3, :1], dt=0.125)
