"""The literal values come from an independent prototype."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf

import blochtrack as bt
from blochtrack.qubit.theory import purity
from blochtrack.qubit.theory.purity import cosine_probability

EDGES = np.linspace(0, 1, 11)


@pytest.mark.parametrize(
    ("eta", "window", "values"),
    [
        (1, "rectangular", [0.472332, 0.819479, 0.865309, 0.741929]),
        (1, "exponential", [0.628446, 0.930486, 0.904346, 0.769866]),
        (0.5, "rectangular", [0.449862, 0.658908, 0.595993, 0.437770]),
        (0.5, "exponential", [0.576647, 0.709423, 0.628904, 0.502287]),
        (0.1, "rectangular", [0.313832, 0.211242, 0.147944, 0.103783]),
        (0.1, "exponential", [0.348123, 0.250504, 0.190815, 0.140174]),
    ],
)
def test_window_fidelity(eta, window, values):
    np.testing.assert_allclose(bt.window_fidelity(window, [0.1, 0.5, 1, 2], eta), values, atol=1e-6)
    assert bt.window_fidelity(window, 3e-7, eta, tau_meas=3e-7) == pytest.approx(
        values[2], abs=1e-6
    )


def test_a_very_short_window_sees_the_mean_length_of_a_gaussian_vector():
    assert bt.window_fidelity("rectangular", 1e-8) == pytest.approx(np.sqrt(8e-8 / np.pi), rel=1e-6)


@pytest.mark.parametrize(
    ("eta", "means"), [(0.5, (0.558075, 0.732330)), (0.1, (0.137601, 0.348775))]
)
def test_the_fokker_planck_solution_ends_in_equation_7(eta, means):
    late = purity.fokker_planck(eta, 0, np.array([0.1, 12]), EDGES)
    limit = purity.stationary(eta, EDGES)
    for found in late, limit:
        np.testing.assert_allclose((found.purity[-1], found.length[-1]), means, atol=1e-6)
    np.testing.assert_allclose(late.probability[-1], limit.probability[0], atol=1e-6)


def test_the_fokker_planck_solution_holds_at_unit_efficiency():
    times = np.array([0.25, 0.5, 1, 2, 20])
    found = purity.fokker_planck(1, 0, times, EDGES)
    np.testing.assert_allclose(found.length, erf(np.sqrt(2 * times)), atol=1e-6)
    np.testing.assert_allclose(found.purity, [0.498712, 0.7328, 0.918027, 0.991208, 1], atol=1e-6)
    ends = np.arctanh(np.sqrt(EDGES[1:-1]))
    mass = [quad(lambda x: x * np.sinh(2 * x) * np.exp(-x * x), 0, end)[0] for end in (*ends, 30)]
    np.testing.assert_allclose(found.probability[1].cumsum(), np.array(mass) / mass[-1], atol=1e-6)


@pytest.mark.parametrize(("eta", "start"), [(1, 0), (0.5, 0.9), (0.1, 0)])
def test_the_naive_purity_solves_equation_8(eta, start):
    times = np.linspace(0, 1, 20_001)
    curve = purity.naive_purity(eta, start, times)
    assert curve[0] == pytest.approx(start**2, abs=1e-14)
    rate = 2 * (1 - curve / eta) + (1 - curve) ** 2
    np.testing.assert_allclose(np.gradient(curve, times)[1:-1], rate[1:-1], atol=1e-5)


def test_the_legendre_series_has_the_right_mean_and_norm():
    edges = np.linspace(-1, 1, 4001)
    probability = cosine_probability(0.6, edges)
    assert probability.sum() == pytest.approx(1)
    assert probability @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(np.exp(-0.3), abs=1e-6)
