"""Quantum jumps: rates, visits, repeated readouts, and zeros and ones."""

import re
from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm

import blochtrack as bt
from blochtrack.lab.records import record as records
from tests.common.faults import SHORTEST, telegraph
from tests.common.fits import assert_finds

WARM = bt.Setup([bt.Detector("z", 0.8)], t1=3, excited_population=0.3)


def test_the_rates_of_one_trace():
    rng = np.random.default_rng(1)
    z, states = telegraph(rng, 100, 0.2, 1, 100_000)
    raw = 30 - 4 * (z + rng.normal(0, 1, z.shape))
    fit = bt.fit(SHORTEST, raw, 1)
    assert fit.status == "ok"
    assert_finds(fit, {"t1": 100, "excited_population": 0.2, "gain.uz": -4})
    rates = fit.rates.set_index("parameter")
    assert (abs(rates["value"] - [0.002, 0.008]) < 3 * rates["stderr"]).all()
    counted = np.count_nonzero(np.diff(states[0, :, 2]) > 0)  # a perfect readout's error
    assert (rates["stderr"] / rates["value"]).between(0.8 / counted**0.5, 1.5 / counted**0.5).all()
    assert "rate_up" in repr(fit)
    visits = bt.track(fit, raw, jumps=True).jumps
    path = np.repeat(visits["z"], (visits["stop"] - visits["start"]).astype(int))
    assert np.mean(path == states[0, :, 2]) > 0.99
    assert list(visits["complete"]) == [False, *[True] * (len(visits) - 2), False]


@pytest.mark.parametrize("chunk", [3, 1000])
def test_the_path_is_the_likeliest_of_all(monkeypatch, tmp_path, chunk):
    monkeypatch.setattr(records, "CHUNK_SAMPLES", chunk)
    u = np.random.default_rng(2).normal(0, 1.5, (20, 9))
    generator = np.array([[-0.3, 0.3], [0.7, -0.7]]) / 3
    paths = np.array(list(product((0, 1), repeat=9)))
    first = np.log(np.array([0.5, 0.5]) @ expm(generator / 2))[paths[:, 0]]
    prior = first + np.log(expm(generator))[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    scores = prior - ((u[:, None] - (2 * paths - 1)) ** 2).sum(axis=2) / 1.6
    out = bt.track(WARM, u, 1, jumps=True, check=False, out=tmp_path / "states.parquet")
    found = np.repeat(out.jumps["z"], (out.jumps["stop"] - out.jumps["start"]).astype(int))
    assert np.array_equal(found, 2 * paths[scores.argmax(axis=1)].ravel() - 1)
    total = np.log(np.exp(scores).sum(axis=1)) - 9 * np.log(1.6 * np.pi) / 2
    np.testing.assert_allclose(out.log_likelihood, total)


def test_repeated_readouts_with_one_value_each():
    rng = np.random.default_rng(3)
    z = telegraph(rng, 6, 0.1, 1500, 12, first=0.4)[1][:, :, 2]
    fit = bt.fit(SHORTEST, z + rng.normal(0, 0.35, z.shape), 1)
    assert fit.status == "ok"
    assert_finds(fit, {"t1": 6, "excited_population": 0.1})


def test_zeros_and_ones_have_two_error_rates():
    rng = np.random.default_rng(4)
    up = telegraph(rng, 30, 0.3, 1000, 40)[1][:, :, 2] > 0
    fit = bt.fit(SHORTEST, (up ^ (rng.random(up.shape) < np.where(up, 0.1, 0.02))) * 1, 1)
    assert fit.status == "ok"
    assert_finds(fit, {"t1": 30, "excited_population": 0.3})
    [words] = [note.split() for note in fit.notes if "errs" in note]
    assert [float(words[6]), float(words[12])] == pytest.approx([0.02, 0.1], rel=0.15)


def test_a_driven_qubit_has_no_visits():
    with pytest.raises(bt.InputError, match="needs a qubit that only jumps"):
        bt.track(bt.Setup(WARM.detectors, (0, 1, 0)), np.zeros((2, 9)), 1, jumps=True)


def test_the_report_gives_the_rates_before_the_calibration_with_one_power_of_ten():
    qubit = bt.Setup([bt.Detector("z", 1e-6)], t1=2e-4, excited_population=0.3)
    run = bt.simulate(qubit, 0.05, 5e-7, seed=1, save_every=2, initial=(0, 0, -1))
    report = repr(bt.fit(bt.Setup([bt.Detector("z")]), 5 + 2 * run.record, 1e-6))
    assert re.search(r"\nt1 +\([12]\.\d+ \+/- 0\.\d+\)e-4\n", report)
    assert report.index("rate_down") < report.index("offset.uz")
