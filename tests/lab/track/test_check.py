import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.helpers import random_setup

SETUP = bt.Setup([bt.Detector("z", 0.6, 0.4), bt.Detector("x", 0.8, 0.5)], t1=60)
DT = 0.004


def findings(setup, record, dt):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bt.track(setup, record, dt)
    return " ".join(str(w.message) for w in caught if w.category is bt.FitWarning)


def numbers_after(words, message):
    return [float(n) for n in re.search(words + r" ([-\d.e, ]*\d)", message)[1].split(",")]


def with_tau_meas(values):
    """More noise leaves the dephasing as it is."""
    detectors = [
        replace(d, tau_meas=value, eta=min(d.eta * d.tau_meas / value, d.eta))
        for d, value in zip(SETUP.detectors, values, strict=True)
    ]
    return replace(SETUP, detectors=detectors)


@pytest.fixture(scope="module")
def record():
    return bt.simulate(SETUP, 1920 * DT, DT, shots=150, seed=1).record


@pytest.mark.parametrize("dt", [0.01, 0.3, 1, 4])
@pytest.mark.parametrize(("shots", "samples"), [(1, 1), (1, 10), (3, 30), (2000, 2), (30, 1500)])
def test_a_correct_record_raises_no_warning(dt, shots, samples):
    setups = [
        SETUP,
        bt.Setup.isotropic(),
        bt.Setup([bt.Detector("z")]),
        random_setup(shots + samples),
    ]
    steps = 2 * int(np.ceil(20 * dt))
    for seed, setup in enumerate(setups * (1 if shots > 3 else 8)):
        run = bt.simulate(setup, samples * dt, dt / steps, shots=shots, seed=seed, save_every=steps)
        assert findings(setup, run.record, dt) == ""


@pytest.mark.parametrize("gain", [1 - 0.7, np.sqrt(1 - 0.7**2)], ids=["low-pass", "same variance"])
def test_coloured_noise_is_reported_and_the_advice_clears_it(record, gain):
    signal = bt.track(SETUP, record, DT).states[:, :-1, [2, 0]]
    coloured = signal + lfilter([gain], [1, -0.7], record - signal, axis=1)
    message = findings(SETUP, coloured, DT)
    assert "limited bandwidth" in message
    assert numbers_after("correlate at", message) == pytest.approx([0.7, 0.7], abs=0.04)
    factor = int(numbers_after("rebin", message)[0])
    setup = with_tau_meas(numbers_after("tau_meas to", message)) if "tau_meas" in message else SETUP
    bins = coloured[:, : 1920 // factor * factor].reshape(150, -1, factor, 2).mean(axis=2)
    assert findings(setup, bins, DT * factor) == ""


@pytest.mark.parametrize("wrong", [0.2, 0.7, 1.4, 1e6])
def test_a_wrong_tau_meas_is_named_with_the_right_one(record, wrong):
    message = findings(with_tau_meas([0.6, 0.8 * wrong]), record, DT)
    assert message.startswith("The model does not fit ux:")
    assert numbers_after("tau_meas is", message) == pytest.approx([0.8], rel=0.02)


def test_a_wrong_gain(record):
    message = findings(SETUP, record * [30, 30], DT)
    assert numbers_after("multiplied by", message) == pytest.approx([30, 30], rel=0.03)


def test_increments_given_as_means(record):
    assert "look like increments u dt," in findings(SETUP, record * DT, DT)


def test_an_offset(record):
    message = findings(SETUP, record - [0, 0.5], DT)
    assert message.startswith("The model does not fit ux:")
    assert numbers_after("about", message) == pytest.approx([-0.5], abs=0.12)


def test_a_dead_channel(record):
    assert "ux: the samples have no noise" in findings(SETUP, record * [1, 0], DT)
    assert "no noise" in findings(bt.Setup.isotropic(), np.ones((3, 20, 3)), 1.0)


def test_far_too_little_noise_is_not_blamed_on_tau_meas(record):
    assert "bandwidth" not in findings(SETUP, 1e-4 * record, DT)
    message = findings(SETUP, 3e-3 * record, DT)
    assert "tau_meas is" not in message
    assert numbers_after("multiplied by", message) == pytest.approx([3e-3, 3e-3], rel=0.05)


def test_a_reversed_sign_under_a_drive():
    setup = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 2.5, 0))
    record = bt.simulate(setup, 4, 0.02, shots=500, seed=1, initial=(0, 0, 1)).record
    bt.track(setup, record, 0.02, initial=(0, 0, 1))
    with pytest.warns(bt.FitWarning, match="sign reversed"):
        bt.track(setup, -record, 0.02, initial=(0, 0, 1))


def test_no_warning_on_the_simulators_coarse_steps_or_under_a_very_fast_drive():
    setup = bt.Setup.isotropic()
    assert findings(setup, bt.simulate(setup, 100, 2, shots=2000, seed=2).record, 2) == ""
    setup = bt.Setup([bt.Detector("z")], rabi=(0, 1256.6, 0))
    record = bt.simulate(setup, 50, 1e-4, shots=128, seed=2, save_every=10_000).record
    assert findings(setup, record, 1) == ""


def test_slow_noise_that_neighbours_hide_is_found(record):
    slow = lfilter([0.14], [1, -0.99], np.random.default_rng(1).normal(size=record.shape), axis=1)
    message = findings(SETUP, record + 3 * slow, DT)
    assert "sums of 64 innovations" in message
    assert "blochtrack fit" in message


def test_plain_noise_of_the_right_size_is_no_fit():
    setup = bt.Setup([bt.Detector("z", 20)])
    noise = np.random.default_rng(1).normal(0, np.sqrt(20 / 0.05), (2000, 200, 1))
    assert "plain noise explains the record better" in findings(setup, noise, 0.05)
