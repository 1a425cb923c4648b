"""Loops on a qubit with noise and leakage."""

from dataclasses import replace

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.qubit.feedback.batch import start_loop
from blochtrack.qubit.feedback.loop import Loop, Timing
from tests.common.helpers import assert_mean

DT = 0.01
QUIET = bt.Setup([bt.Detector("z", 0.4, 0.6), bt.Detector((1, 1, 0), 1, 0.5)], rabi=(0, 2, 0), t1=6)
NOISY = replace(
    QUIET,
    noise={
        "rabi.y": bt.Noise(1.5, 4),
        "offset": bt.Noise(0.7, kind="line", frequency=0.4),
        "rate_up": bt.Noise(1, 3, "telegraph"),
    },
    leakage=bt.Leakage(0.2, 2, 1.5),
)
LONE = bt.Setup([bt.Detector((1, 0, 1), 0.3)], rabi=(0, 3, 0), noise={"rabi.x": bt.Noise(2, 0.3)})
HUM = replace(LONE, noise={"rabi.y": bt.Noise(2.5, kind="line", frequency=0.4)})


def run(setup, feedback, t_max=1, shots=5, **options):
    return bt.simulate(setup, t_max, DT, shots=shots, feedback=feedback, **{"seed": 1} | options)


def steer(e):
    return 3 * np.cross(e, (0, 0, 1))


@pytest.mark.parametrize(
    "idle", [bt.Feedback("x", "direct", 0), bt.Feedback(law=lambda: (0, 0, 0), delta_t=0.05)]
)
def test_an_idle_loop_gives_the_shots_and_paths_of_the_open_one(idle):
    closed, opened = (run(NOISY, one, 2, 300, save_every=3) for one in (idle, None))
    np.testing.assert_allclose(closed.states, opened.states, atol=1e-9)
    np.testing.assert_allclose(closed.record, opened.record, atol=1e-9)
    assert closed.noise["leakage"].any()
    for name, path in opened.noise.items():
        np.testing.assert_allclose(closed.noise[name], path, atol=1e-12)


@pytest.mark.parametrize("setup", [NOISY, LONE, HUM])
def test_bayes_is_the_conditional_mean_of_the_state_a_latency_later(setup):
    """It is then uncorrelated with its own error. The filter that ignores the noise is not.

    The look ahead takes the drive and the dephasing in turn, which errs by up to 0.005 here.
    """

    def miss(assumed):
        estimates = []
        feedback = bt.Feedback(
            law=lambda e: steer(estimates.append(e) or e),
            delta_t=2 * DT,
            latency=23 * DT,
            assumed=assumed,
        )
        r = run(setup, feedback, 6, 1000).states[:, 25::2]
        e = np.stack(estimates, axis=1)[:, : r.shape[1]]
        return ((r - e) * e).sum(axis=2).mean(axis=1)

    assert_mean(miss(setup), 0, bias=0.005)
    assert miss(setup.without_noise()).mean() < -0.02


def test_a_law_is_given_the_filters_estimate_of_the_noise():
    estimates = []

    def watch(noise):
        estimates.append(noise["rabi.y"])
        return 0, 0, 0

    setup = replace(LONE, noise={"rabi.y": bt.Noise(1.5, 10)})
    truth = run(setup, bt.Feedback(law=watch, delta_t=0.05), 10, 1000).noise["rabi.y"][:, -1]
    assert estimates[-1].var() > 0.2 * truth.var()
    assert_mean((truth - estimates[-1]) * estimates[-1], 0, bias=0.02)


@pytest.mark.parametrize("settings", [{"response_time": 0.1}, {"delta_t": 0.04, "latency": 0.07}])
def test_as_the_noise_vanishes_the_hidden_levels_give_the_plain_filter(settings):
    faint = replace(QUIET, noise={"rabi.z": bt.Noise(1e-8, 1)}, leakage=bt.Leakage(1e-12, 1))
    feedback = bt.Feedback("z", "steer", 3, **settings)
    np.testing.assert_allclose(run(faint, feedback).drive, run(QUIET, feedback).drive, atol=1e-6)


@pytest.mark.parametrize(
    "settings", [{"estimator": "kalman"}, {"estimator": "exponential", "tau": 1}]
)
def test_other_estimators_run_as_if_there_were_no_noise(settings):
    feedback = bt.Feedback("z", "steer", 3, delta_t=0.04, latency=0.07, **settings)
    unaware = run(NOISY, replace(feedback, assumed=QUIET))
    np.testing.assert_array_equal(run(NOISY, feedback).drive, unaware.drive)


def test_a_run_goes_on_with_the_noise_and_the_filters_levels():
    feedback = bt.Feedback("z", "steer", 3, delta_t=0.04, latency=0.07)
    whole = run(NOISY, feedback, 1, 200)
    first = run(NOISY, feedback, 0.51, 200)
    for _ in range(2):
        rest = run(NOISY, feedback, 0.49, 200, initial=first)
        np.testing.assert_allclose(rest.states[:, -1], whole.states[:, -1], atol=1e-9)
    for later in feedback, None:
        branch = run(NOISY, later, 0.1, 200, initial=first, seed=2)
        np.testing.assert_allclose(branch.noise["rabi.y"][:, 0], first.noise["rabi.y"][:, -1])


def means(setup, feedback, timing, bins):
    return start_loop(Loop(setup, feedback, timing), np.zeros((3, 1024)), (1,), True).means(bins)


def test_a_coarse_run_follows_the_noise_of_the_fine_one():
    feedback = bt.Feedback("x", "direct", 0.7)
    fine = means(NOISY, feedback, Timing((0, 1), (0.002, 0.002), 0), 4000)[0]
    coarse = means(NOISY, feedback, Timing((0, 1), (0.004, 0.004), 0, True), 2000)[0]
    assert_mean(fine - coarse, 0, bias=2e-3)
    assert (fine - coarse).std() < 0.3 * fine.std()


def test_every_control_variate_has_the_mean_0_under_any_law():
    def wild(u, rng):
        return {"drive": u[:, :3] ** 2 / 20, "axes": rng.normal(size=(*u.shape, 3)) + u[..., None]}

    setup = replace(NOISY, detectors=[*QUIET.detectors, bt.Fluorescence("x", 0.5)])
    feedback = bt.Feedback(law=wild, delta_t=0.1)
    controls = means(setup, feedback, Timing((0, 4), (0.025, 0.025), 0), 200)[3:]
    assert len(controls) == 11
    assert (controls.std(axis=1) > 1e-4).all()
    assert_mean(controls.T, 0)
