"""Samples that are missing: the filter averages over what they might have been."""

from dataclasses import replace

import numpy as np
import pytest

import blochtrack as bt
from tests.common.helpers import EVERYTHING
from tests.common.qutip_model import mean_states

START = 0.6, -0.5, 0.4
NO_NOISE = {"rabi.z": bt.Noise(0.0)}  # which brings the general engine in


@pytest.mark.parametrize(
    ("method", "noise", "shots"),
    [
        ("bayes", {}, 1),
        ("bayes", {}, 9),
        ("bayes", NO_NOISE, 9),
        ("bayes_sequential", {}, 9),
        ("bayes_vector", {}, 9),
        ("optimal", {}, 9),
    ],
)
def test_the_state_follows_the_master_equation_through_a_gap(method, noise, shots):
    record = bt.simulate(EVERYTHING, 0.5, 0.002, shots=shots, seed=1, initial=START).record
    record[0, :220] = np.nan
    options = {"initial": START, "missing": "skip", "method": method, "check": False}
    states = bt.track(replace(EVERYTHING, noise=noise), record, 0.002, **options).states[0]
    expected = mean_states(EVERYTHING, START, 0.002 * np.arange(221))
    np.testing.assert_allclose(states[:221], expected, atol=2e-3)


def test_a_cavity_dephases_the_qubit_during_a_gap():
    cavity = bt.Cavity(linewidth=8, chi=1)
    setup = bt.Setup([bt.Detector("z", 0.5, 0.8, cavity=cavity)], rabi=(0, 2, 0))
    run = bt.simulate(setup, 1, 0.02, shots=3000, seed=1, initial=(1, 0, 0))
    record = run.record[:1].copy()
    record[0, :-1] = np.nan
    states = bt.track(setup, record, 0.02, initial=(1, 0, 0), missing="skip", check=False).states
    np.testing.assert_allclose(states[0, -2], run.states[:, -2].mean(axis=0), atol=4 * 0.01)


def test_every_smoother_gives_the_same_past_across_gaps():
    run = bt.simulate(EVERYTHING, 0.6, 0.002, shots=6, seed=2, initial=START)
    record = run.record.copy()
    record[:, 100:200] = record[::2, 5:290:3] = np.nan
    options = {"initial": START, "missing": "skip", "smooth": True, "check": False}
    fast = bt.track(EVERYTHING, record, 0.002, **options)
    general = bt.track(replace(EVERYTHING, noise=NO_NOISE), record, 0.002, **options)
    np.testing.assert_allclose(general.past, fast.past, atol=1e-8)
    np.testing.assert_allclose(general.log_likelihood, fast.log_likelihood, rtol=1e-10)
    optimal = bt.track(EVERYTHING, record, 0.002, method="optimal", **options)
    whole = [
        bt.track(EVERYTHING, run.record, 0.002, method=method, **options).past
        for method in ("optimal", "bayes")
    ]
    assert np.std(optimal.past - fast.past) < np.std(whole[0] - whole[1])  # the step's own error


def test_the_filter_claims_what_it_reaches_with_half_of_the_samples_missing():
    setup = bt.Setup([bt.Detector("z", 0.5, phase_backaction=0.5, eta=0.8)], rabi=(0, 3, 0))
    run = bt.simulate(setup, 10, 0.02, shots=400, seed=3)
    record = run.record.copy()
    record[:, :-1][np.random.default_rng(1).random((400, 499)) < 0.5] = np.nan
    result = bt.track(setup, record, 0.02, missing="skip")
    excess = np.sum(result.states * (result.states - run.states), axis=2).mean(axis=1)
    assert abs(excess.mean()) < 4 * excess.std() / 20 < 0.03
    assert result.status == "ok"
