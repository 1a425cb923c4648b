"""Shots that an acquisition left at zero, in the middle of a record."""

import numpy as np
import pytest
from scipy.linalg import expm

import blochtrack as bt

SETUP = bt.Setup([bt.Detector("z", 0.5, 0.5)], rabi=(0, 3, 0))


@pytest.fixture
def record():
    record = bt.simulate(SETUP, 2, 0.02, shots=60, seed=1).record
    record[[7, 30]] = 0
    return record


def test_a_shot_of_zeros_is_named(record, tmp_path):
    np.savez(tmp_path / "run.npz", uz=np.where(record, record + 2048, 0)[:, :, 0], dt=0.02)
    for given in record, tmp_path / "run.npz":
        with pytest.raises(bt.InputError, match="shot 7 holds only zeros"):
            bt.track(SETUP, given, dt=0.02)


def test_it_can_be_skipped_like_one_that_was_not_seen(record):
    skipped = bt.track(SETUP, record, dt=0.02, missing="skip", initial=(0, 0, 1))
    x, z = expm(2 * np.array([[-2, 3], [-3, 0]])) @ [0, 1]  # by the master equation
    assert np.allclose(skipped.states[[7, 30], -1], [x, 0, z], atol=1e-3)
    assert not skipped.log_likelihood[[7, 30]].any()


@pytest.mark.parametrize("bright", [0.3, 5])
def test_a_dark_shot_among_photon_counts_is_data(bright):
    counts = np.random.default_rng(1).poisson(bright, (60, 100, 1))
    counts[7] = 0
    assert np.array_equal(bt.read_record(counts, SETUP, dt=0.02).values, counts)
