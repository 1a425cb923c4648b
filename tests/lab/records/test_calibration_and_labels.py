"""The options that whiten the values and say what is known of each shot."""

import numpy as np
import pytest
from scipy.signal import lfilter

import blochtrack as bt
from blochtrack.lab.records import record as records
from tests.common.sample_record import LONG, ONE, T, U, reads, refused
from tests.common.writers import hdf5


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
