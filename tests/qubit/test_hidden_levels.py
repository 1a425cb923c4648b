"""The filter that knows the noise's statistics, against sums over paths and the true states."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

import blochtrack as bt
from blochtrack.qubit.estimators import build
from blochtrack.qubit.estimators.runner import Controls, Runner
from blochtrack.qubit.model.levels import Levels
from tests.common.helpers import assert_mean

WATCHED = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
JUMPING = bt.Setup([bt.Detector("z", 0.3, 0.5)], t1=3)
START = np.array([0.6, 0, -0.8])


def follow(setup, record, dt, controls=(), final=(0, 0, 0), estimator=None):
    """The estimates and the smoothed ones [shot, time, x, y, z and the noise], and log L."""
    shots, samples, _ = record.shape
    runner = Runner(estimator or build("bayes", setup, dt), np.tile(START, (shots, 1)))
    states = np.zeros((shots, samples + 1, 3 + len(setup.path_names)))
    states[:, 0, :3] = START
    earlier = runner.fork()
    log_likelihood = runner.feed(record, states[:, 1:], controls=Controls(*controls))
    final = np.tile(np.array(final, float), (shots, 1))
    past, _ = earlier.smooth(record, states, final, controls=Controls(*controls))
    return states, past, log_likelihood


@pytest.mark.parametrize(
    "detectors",
    [
        [bt.Detector((1, 0, 2), 0.3, 0.5, 0.7, "uz")],
        [bt.Detector("z", 0.3, 0.7), bt.Fluorescence("x", 0.3)],
        [bt.Detector("z", 0.3, 0.7, cavity=bt.Cavity(2)), bt.Detector("x")],
    ],
)
def test_a_telegraph_on_the_offset_is_the_sum_over_its_paths(detectors):
    quiet = bt.Setup(detectors, (1, 2, 0), 4)
    term = bt.Noise(2, 0.5, "telegraph", share=0.3)
    dt = 0.2
    record = np.random.default_rng(1).normal(0.5, 2, (1, 6, len(detectors)))
    paths = np.array(list(product((0, 1), repeat=6)))
    offsets = term.mean + term.step_average(dt) * (2 * paths - term.mean)
    states, _, given_path = follow(
        quiet, record - offsets[..., None] * np.eye(len(detectors))[0], dt
    )
    on = 0.3 + np.exp(-dt / 0.5) * np.c_[np.zeros(64), paths[:, :-1] - 0.3]
    joint = given_path + np.log(np.where(paths, on, 1 - on)).sum(axis=1)
    posterior = np.exp(joint - logsumexp(joint))

    noisy = replace(quiet, noise={"detectors.uz.offset": term})
    filtered, past, log_likelihood = follow(noisy, record, dt)
    assert log_likelihood[0] == pytest.approx(logsumexp(joint), abs=1e-6)
    assert filtered[0, -1, :3] == pytest.approx(posterior @ states[:, -1], abs=1e-6)
    assert past[0, :-1, 3] == pytest.approx(2 * posterior @ paths, abs=1e-6)


@pytest.mark.parametrize("levels", [3, 5, 12])
def test_ehrenfests_chain_has_the_autocovariance_of_the_gaussian_noise(levels):
    hidden = Levels(replace(WATCHED, noise={"rabi.z": bt.Noise(0.7, 2, levels=levels)}))
    [values] = hidden.values("rabi.z", np.zeros(1))
    [(new, old, probability)] = hidden.transitions(0.9)
    covariance = np.sum(values[new] * probability * (values * hidden.prior)[old])
    assert covariance == pytest.approx(0.49 * np.exp(-0.45))
    assert np.bincount(new, probability * hidden.prior[old]) == pytest.approx(hidden.prior)


NOISY = {
    "gaussian drive": replace(WATCHED, noise={"rabi.y": bt.Noise(2, 5)}),
    "strong constant drive": replace(WATCHED, noise={"rabi.y": bt.Noise(4)}),
    "line on the drive": replace(
        WATCHED, noise={"rabi.y": bt.Noise(3, kind="line", frequency=0.2)}
    ),
    "gaussian offset": replace(JUMPING, noise={"offset": bt.Noise(1, 4)}),
    "line on the offset": replace(
        WATCHED, noise={"offset": bt.Noise(1.5, kind="line", frequency=0.7)}
    ),
    "telegraph rate": replace(JUMPING, noise={"rate_up": bt.Noise(2, 6, "telegraph", share=0.3)}),
    "leakage": replace(WATCHED, leakage=bt.Leakage(0.2, 6, 1.5)),
    "leakage and two terms": replace(
        WATCHED,
        noise={"offset": bt.Noise(1, 2, "telegraph"), "rabi.y": bt.Noise(1, 3)},
        leakage=bt.Leakage(0.2, 6, 1.5),
    ),
}


@pytest.mark.parametrize("setup", NOISY.values(), ids=NOISY)
def test_the_filter_reaches_the_fidelity_that_it_claims_and_a_plain_one_does_not(setup):
    run = bt.simulate(setup, 12, 0.01, shots=768, seed=2, initial=START, save_every=2)
    states, past, log_likelihood = follow(setup, run.record, 0.02)
    plain, _, plain_log_likelihood = follow(setup.without_noise(), run.record, 0.02)

    def overclaim(estimates):
        claimed = np.linalg.norm(estimates, axis=2)
        return np.mean(claimed - (estimates * run.states).sum(axis=2) / claimed)

    assert abs(overclaim(states[..., :3])) < 0.01 < overclaim(plain)
    assert log_likelihood.mean() > plain_log_likelihood.mean()
    for row, path in enumerate(run.noise.values(), 3):
        errors = [np.mean((path - x[..., row])[:, 1:] ** 2) for x in (past, states)]
        assert errors[0] < errors[1] < path.var()
        for estimate in states[:, 1:, row], past[:, 1:, row]:  # the error is orthogonal to it
            products = ((path[:, 1:] - estimate) * estimate).mean(axis=1)
            assert_mean(products, 0, bias=0.02 * path.var())


def test_a_final_result_tells_the_smoother_that_a_qubit_has_not_leaked():
    setup = NOISY["leakage"]
    record = np.full((1, 200, 1), 1.5)
    states, past, _ = follow(setup, record, 0.02, final=(0, 0, -1, -1))
    assert states[0, -1, 3] > 0.5
    assert past[0, -1, 2:] == pytest.approx([-1, 0], abs=1e-9)


def test_a_drive_and_axes_for_each_shot_are_those_of_another_setup():
    rng = np.random.default_rng(3)
    setup = bt.Setup([bt.Detector("z", 0.5, 0.5, 0.4), bt.Detector("x")], t1=5)
    setup = replace(setup, noise={"offset": bt.Noise(0.5, 1)})
    record = rng.normal(0, 10, (3, 300, 2))
    drives = rng.normal(0, 2, (3, 3))
    axes = rng.normal(size=(3, 2, 3))
    axes[0] = (0, 0, -1), (1, 0, 0)
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    controls = [np.repeat(values[:, None], 300, axis=1) for values in (drives, axes)]
    together = follow(setup, record, 0.004, controls, (0, 0.5, 0))
    for shot in range(3):
        turned = [replace(d, axis=n) for d, n in zip(setup.detectors, axes[shot], strict=True)]
        same = replace(setup, detectors=turned, rabi=drives[shot])
        alone = follow(same, record[[shot]], 0.004, final=(0, 0.5, 0))
        for ours, theirs in zip(together, alone, strict=True):
            assert ours[shot] == pytest.approx(theirs[0], abs=1e-4)


def test_an_outlier_leaves_the_state_in_the_ball():
    record = np.zeros((2, 20, 1))
    record[:, 5, 0] = 1e6, -1e6
    states, past, log_likelihood = follow(NOISY["leakage and two terms"], record, 0.05)
    assert np.isfinite(log_likelihood).all()
    assert np.linalg.norm(states[..., :3], axis=2).max() <= 1 + 1e-9
    assert np.abs(past[..., :3]).max() <= 1 + 1e-9


def test_too_many_levels_are_refused_by_the_filter_and_not_by_the_simulator():
    pink = replace(WATCHED, noise={"offset": [bt.Noise(0.2, 10**k) for k in range(4)]})
    assert bt.simulate(pink, 1, 0.1, seed=1).noise["offset"].any()
    with pytest.raises(bt.InputError, match=r"625 hidden levels.* limit is 256"):
        build("bayes", pink, 0.1)
