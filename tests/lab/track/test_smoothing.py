"""The past quantum state, and the innovations."""

from dataclasses import replace

import numpy as np
import pytest

import blochtrack as bt
from tests.common.helpers import EVERYTHING, assert_mean, random_setup

RUN = bt.simulate(EVERYTHING, 0.8, 0.05, shots=9, seed=1, initial=(0.3, 0, 0.5))


@pytest.mark.parametrize("method", ["bayes", "bayes_sequential", "optimal"])
@pytest.mark.parametrize("outcomes", [None, np.array([1, -1, 1] * 3)], ids=["open", "outcomes"])
def test_past_states_follow_bayes_rule_on_the_rest_of_the_shot(method, outcomes):
    options, axis = {"method": method, "check": False}, np.array([0.6, 0, 0.8])
    out = bt.track(
        EVERYTHING,
        RUN.record,
        0.05,
        initial=(0.3, 0, 0.5),
        smooth=True,
        outcomes=outcomes,
        outcome_axis=axis,
        **options,
    )
    for sample in 0, 3, 8, 15:
        for k, n in enumerate(np.eye(3)):
            weights = []
            for sign in 1, -1:
                rest = bt.track(
                    EVERYTHING,
                    RUN.record[:, sample:],
                    RUN.times[sample:],
                    initial=sign * n,
                    **options,
                )
                last = 1 if outcomes is None else 1 + outcomes * (rest.states[:, -1] @ axis)
                weights.append(
                    (1 + sign * out.states[:, sample, k]) * np.exp(rest.log_likelihood) * last
                )
            np.testing.assert_allclose(
                out.past[:, sample, k], (weights[0] - weights[1]) / sum(weights), atol=1e-6
            )


def test_past_states_are_closer_to_the_truth():
    """A second detector, which the filter is not shown, knows the truth."""
    seen = bt.Setup([bt.Detector("z", 0.3, name="a")], t1=3, excited_population=0.4)
    run = bt.simulate(
        replace(seen, detectors=[*seen.detectors, bt.Detector("z", 0.003)]),
        8,
        0.01,
        shots=300,
        seed=1,
    )
    out = bt.track(seen, run.record[:, :, :1], 0.01, smooth=True)
    filtered, smoothed = (
        np.mean((states - run.states)[:, :, 2] ** 2) for states in (out.states, out.past)
    )
    assert smoothed < 0.7 * filtered


@pytest.mark.parametrize(
    ("setup", "dt", "method"), [(EVERYTHING, 0.02, "bayes"), (random_setup(1, 2), 0.8, "optimal")]
)
def test_innovations_are_white_with_unit_variance(setup, dt, method):
    run = bt.simulate(setup, 40 * dt, dt / 20, shots=3000, seed=1, save_every=20)
    e = bt.track(setup, run.record, dt, method=method, innovations=True).innovations
    for values, expected in (e, 0), (e**2, 1), (e[:, 1:] * e[:, :-1], 0):
        assert_mean(values.mean(axis=1), expected)


def test_methods_that_cannot_are_refused():
    for options in (
        {"smooth": True, "method": "bayes_vector"},
        {"innovations": True, "method": "direction"},
    ):
        with pytest.raises(bt.InputError, match="bayes"):
            bt.track(EVERYTHING, RUN.record, 0.05, **options)


def test_the_innovations_of_one_long_sharp_trace_stay_finite():
    """The lanes that no shot fills must not feed on their own innovations."""
    setup = bt.Setup([bt.Detector("z", 0.0625)], t1=200, excited_population=0.25)
    record = bt.simulate(setup, 10**6, 1, seed=1).record
    e = bt.track(setup, record, 1, innovations=True, check=False).innovations
    assert e.var() == pytest.approx(1, abs=0.1)
