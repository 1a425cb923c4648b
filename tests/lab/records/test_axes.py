"""Which axis of an array or a wide table is which, and which values are I and Q."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import blochtrack as bt
from tests.common.sample_record import OTHER, T, U, reads, refused
from tests.common.writers import hdf5, matlab_7_3, npz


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


@pytest.mark.parametrize(
    ("i", "q", "words"),
    [
        (U[:0], U[:0], "are empty"),
        (0 * U + 1, 0 * U, "constant"),
        (U, U[:, :20], r"shapes \(6, 30\) and \(6, 20\)"),
    ],
)
def test_what_is_wrong_with_i_and_q_is_named(path, i, q, words):
    npz(path, I=i, Q=q, state=np.arange(6) % 2)
    with pytest.raises(bt.InputError, match=words):
        bt.readout(path, prepared="state", dt=1)
