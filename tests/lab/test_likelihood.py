"""The likelihood of many shots at once, against the scalar filter taking one sample at a time."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import blochtrack as bt
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.calibration import Calibration, Quadrature
from blochtrack.lab.likelihood.evaluation import Likelihood, log_likelihoods
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.options import Reading
from blochtrack.qubit.estimators import build
from blochtrack.qubit.estimators.runner import Controls, Runner
from blochtrack.qubit.parameters import Parameters
from tests.common.helpers import EVERYTHING, random_setup

START, GLITCH = (0.3, -0.5, 0.6), 1e6


def one_by_one(setup, record, dt):
    """The log density of each sample of one shot. A sample of 0 is missing."""
    runner = Runner(build("bayes", setup, dt), np.array([START]))
    samples = record[:, None, None]
    return np.array([runner.feed(x, None, controls=Controls(unseen=~x.any(2)))[0] for x in samples])


def in_a_fit(setup, record, dt, unscored=0, start=START):
    count = len(setup.detectors)
    screen = Screen(
        tuple(range(count)), Calibration((Quadrature(),) * count, (GLITCH / 2,) * count)
    )
    with open_record(record, setup.names, Reading(dt=dt)) as shots:
        model = Model.of(setup, start)
        data = Problem(shots, model, Parameters(), 1, screen=screen).data(None, model)
        return log_likelihoods(data, [Likelihood(model, data)], unscored)[0]


@pytest.mark.parametrize("dt", [0.002, 0.05, 0.5])
@pytest.mark.parametrize("seed", range(6))
def test_a_fit_scores_just_the_samples_that_it_should(seed, dt):
    """Shots end, glitches lie and a pulse begins anywhere between two logarithms."""
    pulse = bt.Pulse(11.3 * dt, 21 * dt, (2.0, 1.0, 0))
    setup = replace(random_setup(seed) if seed else EVERYTHING, pulses=[pulse])
    record = bt.simulate(setup, 45 * dt, dt, shots=6, seed=seed, initial=START).record
    lengths, glitches, expected = [45, 45, 45, 19, 33, 6], [13, 27, 44, 4, 32, 1], 0.0
    record[0, 35] *= 30
    for shot, length, glitch in zip(record, lengths, glitches, strict=True):
        shot[glitch], shot[length:] = 0, np.nan
        terms = one_by_one(setup, shot[:length], dt)
        terms[glitch], shot[glitch] = 0, GLITCH
        expected += terms[3:].sum()
    assert in_a_fit(setup, record, dt, unscored=3) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_tracking_scores_each_shot_up_to_its_own_end(seed):
    setup, lengths = random_setup(seed), [30, 1, 5, 8, 9, 22]
    record = bt.simulate(setup, 0.3, 0.01, shots=6, seed=seed, initial=START).record
    record[np.arange(30) >= np.c_[lengths]] = np.nan
    found = bt.track(setup, record, 0.01, initial=START, check=False).log_likelihood
    expected = [one_by_one(setup, x[:n], 0.01).sum() for x, n in zip(record, lengths, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_run_of_unlikely_samples_cannot_magnify_rounding_without_bound():
    """Each of them is mild, and no state is saved that would call for a normalisation."""
    record = np.full((1, 16, 3), -140.0)
    least, most = (norm.logpdf(record[0], level, 10).sum() for level in (1, -1))
    for axis in np.random.default_rng(1).normal(size=(20, 3)):
        setup = bt.Setup([bt.Detector(axis, 1.0, name=name) for name in "abc"])
        assert least - 1e-6 < in_a_fit(setup, record, 0.01, start=setup.detectors[0].axis) < most


def test_tracking_and_a_fit_agree_on_fluorescence_with_missing_samples():
    """A sample of 0 is evidence here, so a missing one must not be scored as such."""
    setup = bt.Setup([bt.Fluorescence("x", eta=0.8)], rabi=(0, 2, 0), t1=1)
    record = bt.simulate(setup, 2, 0.05, shots=6, seed=1, initial=START).record
    record[:, 5:30:3] = np.nan
    options = {"dt": 0.05, "missing": "skip"}
    with open_record(record, setup.names, Reading(**options)) as shots:
        data = Problem(shots, model := Model.of(setup, START), Parameters(), 1).data(None, model)
        [total] = log_likelihoods(data, [Likelihood(model, data)], 0)
    tracked = bt.track(setup, record, initial=START, check=False, **options)
    assert tracked.log_likelihood.sum() == pytest.approx(total, rel=1e-10)
