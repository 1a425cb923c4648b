"""The exact fidelity of linear estimators. Literal values come from an independent prototype."""

import numpy as np
import pytest
from scipy.special import erf

import blochtrack as bt
from blochtrack.qubit.theory.exact import fidelity
from blochtrack.qubit.theory.exact.weights import of_algorithm, of_window
from blochtrack.qubit.theory.mean import blind_fidelity, mean_state
from tests.common.helpers import assert_mean, random_setup

D = bt.Detector
TILTED = bt.Setup([D("z", 0.6, 0.4), D((1, 0, 1), 0.8, 0.5, 0.5)], (0, 1, 0), 6, None, 0.1)
THREE = bt.Setup([D("z", 0.5, 0.7), D((1, 0, 0.4), 1.5, 0.5), D("y", 4, 0.9)], (0.5, 0, 0))
WARM = bt.Setup([D("z", 0.5, 0.6)], t1=5, excited_population=0.3)
WEAK = bt.Setup([bt.Fluorescence("x", 0.1), bt.Fluorescence("y", 0.1)], (0, 0.1, 0), 4)
CENTRE = 0.0, 0.0, 0.0


@pytest.mark.parametrize(
    ("setup", "window", "tau", "expected"),
    [
        (TILTED, "exponential", 0.4, 0.718275),
        (TILTED, "rectangular", 0.7, 0.676642),
        (THREE, "exponential", 0.4, 0.802499),
        (WARM, "exponential", 0.4, 0.748470),
    ],
)
def test_windows_on_other_setups(setup, window, tau, expected):
    assert bt.window_fidelity(window, tau, setup=setup) == pytest.approx(expected, abs=5e-6)


def test_kalman():
    setup = bt.Setup([D("z", 0.6, 0.4)], (0, 5, 0), 3)
    found = fidelity.linear_fidelity(setup, CENTRE, of_algorithm(setup, "kalman", 0.3))
    assert found == pytest.approx(0.5922, abs=5e-5)


def test_a_collapsed_state_gives_an_error_function():
    tau = np.array([0.01, 1, 40, 4000])
    setup = "{detectors: [{axis: [1, 2, 0], tau_meas: 2, eta: 0.1}], initial: [0.6, 0, 0.3]}"
    found = bt.window_fidelity("rectangular", tau, setup=setup)
    np.testing.assert_allclose(found, erf(np.sqrt(tau / 4)), atol=1e-7)


def test_the_papers_setup_needs_no_symmetry(monkeypatch):
    expected = bt.window_fidelity("two_pole", 0.3, 0.5, latency=0.1, response_time=0.2)
    monkeypatch.setattr(fidelity, "is_isotropic", lambda setup: False)
    found = bt.window_fidelity("two_pole", 0.3, 0.5, latency=0.1, response_time=0.2)
    assert found == pytest.approx(expected, abs=5e-6)


def test_a_low_pass_before_an_exponential_window_is_the_two_pole_window():
    behind = bt.window_fidelity("exponential", 0.3, setup=THREE, response_time=0.3)
    assert behind == pytest.approx(bt.window_fidelity("two_pole", 0.3, setup=THREE), abs=5e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_estimated_error_holds(seed):
    rng, setup = np.random.default_rng(seed), random_setup(seed)
    time = 10 ** rng.uniform(-1.5, 1)
    linear = (
        of_algorithm(setup, "kalman", time / 5) if seed % 2 else of_window(setup, "gaussian", time)
    )
    integral = fidelity._Integral(setup, CENTRE, linear.behind_low_pass(0.1 * (seed % 3)), 0.2)
    assert integral.refine_until_converged() == pytest.approx(
        integral.value(128, 24), abs=fidelity.ERROR / 2
    )


def test_what_cannot_be_resolved_is_null(monkeypatch):
    monkeypatch.setattr(fidelity, "_MAX_WORK", 3e3)
    assert np.isnan(bt.window_fidelity("exponential", 30, setup=THREE))


def test_a_blind_guess_has_the_length_of_the_mean_state():
    assert blind_fidelity(WEAK, CENTRE) == pytest.approx(np.hypot(0.8, 1) / 1.32)
    assert blind_fidelity(bt.Setup([D("z")]), (0.6, 0, -0.3)) == pytest.approx(0.3)
    cavity = bt.Setup([D("z", 0.5, 0.8, cavity=bt.Cavity(4, 1))], (0, 2, 0), 0.7)
    states = bt.simulate(cavity, 12, 0.02, shots=2000, seed=1, save_every=50).states[:, 6:]
    assert_mean(states.mean(axis=1), mean_state(cavity, CENTRE))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setup": bt.Setup([D("z", cavity=bt.Cavity(9))])}, "behind a cavity"),
        ({"setup": bt.Setup([D("z")], pulses=[bt.Pulse(0, 1, (1, 0, 0))])}, "pulses"),
        ({"setup": bt.Setup()}, "no detector"),
        ({"setup": WARM, "eta": 0.5}, "Leave out eta"),
    ],
)
def test_setups_without_an_exact_value(keys, words):
    with pytest.raises(bt.InputError, match=words):
        bt.window_fidelity("exponential", 1, **keys)
