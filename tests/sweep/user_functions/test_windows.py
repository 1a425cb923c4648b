import numpy as np
import pytest
from scipy.signal import fftconvolve

import blochtrack as bt
from tests.common.helpers import random_setup, run_study

BEST = {  # tau and F at eta = 1 and 0.5, from an independent prototype
    "gaussian": [(0.607, 0.928870), (0.361, 0.710697)],
    "triangular": [(1.407, 0.926363), (0.837, 0.708907)],
    "two_pole": [(0.237, 0.885921), (0.137, 0.671943)],
}


def exponential(age):
    return 5 * np.exp(-age)


def box(age, width=1.0):
    return age < width


@pytest.mark.parametrize("window", BEST)
def test_the_further_windows_have_their_exact_fidelity(window):
    for eta, (tau, expected) in zip((1, 0.5), BEST[window], strict=True):
        around = bt.window_fidelity(window, tau * np.array([0.98, 1, 1.02]), eta)
        assert around[1] == pytest.approx(expected, abs=5e-6)
        assert around.argmax() == 1


@pytest.mark.parametrize("window", BEST)
def test_their_simulation_meets_it(window):
    study = {"kind": "windows", "eta": [0.5, 1], "window": window, "tau": [0.05, 0.5, 3]}
    table = run_study(study | {"response_time": [0, 0.2]}, target=6e-4)["fidelity.parquet"]
    deviation = (table["fidelity"] - table["fidelity_exact"]).abs()
    assert (deviation < 4 * table["stderr"] + 2e-4).all()


@pytest.mark.parametrize("delays", [{}, {"latency": 0.1, "response_time": 0.3}])
def test_a_copy_of_a_window_has_its_exact_fidelity(delays):
    own = bt.window_fidelity(exponential, [0.1, 2], 0.5, **delays)
    assert own == pytest.approx(bt.window_fidelity("exponential", [0.1, 2], 0.5, **delays))
    own = bt.window_fidelity(box, 0.2, parameters={"width": np.pi}, **delays)
    assert own == pytest.approx(bt.window_fidelity("rectangular", 0.2 * np.pi, **delays), abs=1e-6)


def test_a_setup_may_come_in_any_form(tmp_path):
    text = "{detectors: [{axis: x, eta: 0.5}, {axis: y, eta: 0.5}, {axis: z, eta: 0.5}], "
    (file := tmp_path / "setup.yaml").write_text(text := text + "initial: [0, 1, 0]}")
    plain = bt.Setup.isotropic(0.5)
    expected = bt.simulate(plain, 1, 0.1, seed=1, initial=(0, 1, 0)).states
    for setup in file, str(file), text:
        np.testing.assert_array_equal(bt.simulate(setup, 1, 0.1, seed=1).states, expected)
        assert (
            bt.kalman_coefficients(setup, 0.1)[1] == bt.kalman_coefficients(plain, 0.1)[1]
        ).all()
        assert bt.window_fidelity("gaussian", 1, setup=setup) == bt.window_fidelity(
            "gaussian", 1, 0.5
        )


@pytest.mark.parametrize("tau", [0.013, 0.25, 30])
def test_tracking_with_a_window_is_a_convolution(tau):
    """The longest has more samples than taps, and is merged."""
    setup, dt, samples = random_setup(1, 2), 0.01, 6000
    record = bt.simulate(setup, samples * dt, dt, shots=5, seed=1).record
    axes = np.array([d.axis for d in setup.detectors]) / np.c_[list(setup.tau_meas)]
    ages = np.arange(samples + 1) * dt / tau
    weights = -np.diff((1 + ages) * np.exp(-ages))
    expected = fftconvolve(record @ axes, weights[None, :, None], axes=1)[:, :samples]
    expected /= np.linalg.norm(expected, axis=2, keepdims=True)
    options = {"method": "two_pole", "tau": tau, "check": False}
    first = bt.track(setup, record[:, :777], dt, **options)
    rest = bt.track(setup, record[:, 777:], dt, initial=first, **options)
    found = np.concatenate([first.states[:, 1:], rest.states[:, 1:]], axis=1)
    assert np.abs(found - expected)[:, 100:].mean() < (1e-3 if tau > 1 else 1e-7)


@pytest.mark.parametrize(
    ("window", "words"),
    [
        (lambda age: np.ones_like(age), "never decays"),
        (lambda age: 1 / (1 + age), "never decays"),
        (lambda age: np.exp(age), "gave inf at the age 7"),
        (lambda age: np.sqrt(1 - age), "gave nan at the age 1"),
        (lambda age: 0 * age, "is 0 at every age"),
        (lambda age: np.exp(-age) / age, "diverges at 0"),
        (lambda age: 1.0, r"gave the shape \(\)"),
        (lambda age, tau: np.exp(-age / tau), "in units of tau already"),
        (lambda age: None, "gave None"),
        (lambda age: np.exp((1j - 1) * age), "complex numbers"),
        (lambda age: 1 if age < 1 else 0, "it raised ValueError"),
    ],
)
def test_a_faulty_profile_is_named(window, words):
    with pytest.raises(bt.InputError, match=f"lambda.*{words}"):
        bt.window_fidelity(window, 1)


def test_a_long_tail_is_accepted():
    assert 0.85 < bt.window_fidelity(lambda age: 1 / (1 + age**2), 0.4) < 0.93634


def test_a_jump_within_a_step_brings_no_bias():
    """The box ends 0.4 into a step. The samples' mean weights would be off by 0.0018."""
    [row] = bt.run_study(kind="windows", window=box, tau=1.2, target_stderr=4e-4).table.itertuples()
    assert abs(row.fidelity - bt.window_fidelity("rectangular", 1.2)) < 3 * row.stderr


@pytest.mark.filterwarnings("ignore:at 1 point")
def test_the_bias_of_a_stated_step_is_measured():
    def late(age):
        return (age > 0.3) & (age < 0.42)

    study = {"kind": "windows", "window": late, "tau": 1, "dt": 0.25}
    [row] = bt.run_study(**study, target_stderr=1e-3).table.itertuples()
    assert 4 * row.stderr < abs(row.fidelity - row.fidelity_exact) < row.step_bias
