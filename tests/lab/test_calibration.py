"""The whitening against the exact law of an autoregression."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import blochtrack as bt
from blochtrack.lab.likelihood.calibration import Quadrature, to_lanes
from blochtrack.qubit import kernels

A = (0.7, -0.2)
RESPONSE = lfilter([1 - sum(A)], [1, *np.negative(A)], np.eye(1, 400)[0])


def covariance(samples):
    """Of unit white noise behind the low-pass."""
    return toeplitz([RESPONSE[lag:] @ RESPONSE[: 400 - lag] for lag in range(samples)])


def test_the_likelihood_is_the_density_of_the_coloured_values():
    """A qubit at z = +1, given the two samples before the time range."""
    v, setup = np.random.default_rng(1).normal(1, 2, 9), bt.Setup([bt.Detector("z", 0.9)])
    out = bt.track(setup, [v], 0.1, initial=(0, 0, 1), whitening=[A], t_start=0.2, check=False)
    whole, given = (
        multivariate_normal(np.ones(n), 9 * covariance(n)).logpdf(v[:n]) for n in (9, 2)
    )
    assert out.log_likelihood[0] == pytest.approx(whole - given)


def test_a_steady_signal_is_weighted_as_generalised_least_squares_would():
    v, out = np.random.default_rng(1).normal(size=(1, 7)), kernels.empty(7, 1, kernels.lanes_for(1))
    Quadrature(whitening=A).apply(to_lanes(v), out, 0, steady=True)
    assert out[:, 0, 0].sum() == pytest.approx(np.linalg.solve(covariance(7), v[0]).sum())


def test_short_steady_shots_behind_a_low_pass_give_the_right_tau_meas():
    rng = np.random.default_rng(1)
    z = rng.choice([-1, 1], (20_000, 1))
    raw = lfilter([0.15], [1, -0.85], z + rng.normal(0, 2.5, (20_000, 70)))[:, 58:]
    setup = bt.Setup([bt.Detector("z", 5)])
    free = {"free": ["detectors.uz.tau_meas", "gain"], "calibrate": False, "whitening": [0.85]}
    table = bt.fit(setup, raw, 1, **free).table
    assert (np.abs(table["value"] - [6.25, 1]) < 4 * table["stderr"]).all(), table


@pytest.mark.parametrize("shots", [1, 5, 700])
def test_shots_with_unlike_histories_are_whitened_as_each_is_alone(shots):
    rng = np.random.default_rng(shots)
    raw, starts = rng.normal(size=(shots, 9000 if shots < 9 else 20)), rng.integers(0, 4, shots)
    record = {"uz": raw, "t": starts[:, None] + np.arange(raw.shape[1])}
    found = bt.read_record(record, bt.Setup([bt.Detector("z")]), whitening=[A], t_start=2)
    for shot in np.flatnonzero(starts == 0):
        expected = lfilter([1, *np.negative(A)], 1 - sum(A), raw[shot])[2:]
        np.testing.assert_allclose(found.values[shot, : len(expected), 0], expected, atol=1e-12)
    for shot in np.flatnonzero(starts >= 2):
        assert found.values[shot, 0, 0] == pytest.approx(raw[shot, 0])


def test_the_likelihood_of_first_samples_that_lack_their_history_is_a_density():
    grid = np.linspace(-9, 11, 81)
    shots = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    setup = bt.Setup([bt.Detector("z", 0.2)])
    out = bt.track(setup, shots, 0.1, whitening=[A], check=False)
    assert np.exp(out.log_likelihood).sum() * 0.25**2 == pytest.approx(1, abs=1e-6)


def test_a_long_shot_is_whitened_across_its_tiles():
    raw = np.random.default_rng(1).normal(size=20_000)
    found = bt.read_record(raw, bt.Setup([bt.Detector("z")]), dt=1, whitening=[A]).values[0, :, 0]
    expected = lfilter([1, *np.negative(A)], 1 - sum(A), raw)
    np.testing.assert_allclose(found[len(A) :], expected[len(A) :], atol=1e-12)
