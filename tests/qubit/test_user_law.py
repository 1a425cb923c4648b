"""A user's own law in `simulate`, against the built-in laws and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import blochtrack as bt
from blochtrack.qubit.feedback import loop
from blochtrack.qubit.model.maps import ensemble_generator
from tests.common.helpers import EVERYTHING, assert_mean

PAPER = bt.Setup.isotropic(0.5)
GENERAL = replace(EVERYTHING, pulses=())
IDEAL = bt.Setup([bt.Detector("z")])
TARGET, DT = np.array([2, -1, 2]) / 3, 0.01


def run(setup, feedback, t_max=2, shots=5, **options):
    return bt.simulate(setup, t_max, DT, shots=shots, feedback=feedback, **{"seed": 1} | options)


def assert_same(one, other):
    for name in "states", "record", "drive":
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-7)


def steer(e, strength):
    return strength * np.cross(e, TARGET)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"latency": 0.07, "max_rabi": 1.5, "response_time": 0.03},
        {"estimator": "kalman", "latency": 0.08},
        {"estimator": "rectangular", "tau": 0.3, "latency": 0.02},
        {"assumed": replace(GENERAL, rabi=(1, 0, 0), t1=0.7), "latency": 0.05},
    ],
)
def test_a_copy_of_steer_gives_the_shots_of_the_built_in_one(settings):
    settings = settings | {"delta_t": 0.04}
    copy = bt.Feedback(law=steer, parameters={"strength": 5}, **settings)
    ours = run(GENERAL, copy, 1, 1100, save_every=3)
    assert_same(
        ours, run(GENERAL, bt.Feedback(TARGET, "steer", 5, **settings), 1, 1100, save_every=3)
    )
    assert ours.axes is None


def test_a_copy_of_direct_gets_the_bins_signal_and_the_assumed_setup():
    def direct(u, setup):
        axes = np.array([detector.axis for detector in setup.detectors])
        return 0.8 * (u - 0.4 * axes @ TARGET) / setup.tau_meas @ np.cross(axes, TARGET)

    settings = {"delta_t": 0.05, "latency": 0.13, "assumed": bt.Setup.isotropic(1, tau_meas=2)}
    ours = run(PAPER, bt.Feedback(law=direct, **settings))
    assert_same(ours, run(PAPER, bt.Feedback(TARGET, "direct", 0.8, **settings)))
    knowing = run(PAPER, bt.Feedback(law=direct, delta_t=0.05, latency=0.13))
    np.testing.assert_allclose(ours.drive[:, 18], knowing.drive[:, 18] / 2)


@pytest.mark.parametrize("law", ["steer", "flip"])
def test_a_built_in_law_gives_the_same_bin_by_bin(law, monkeypatch):
    feedback = bt.Feedback("z", law, 4 if law == "steer" else None, delta_t=0.04, latency=0.07)
    compiled = run(GENERAL, feedback)
    monkeypatch.setattr(loop, "runs_in_python", lambda *_: True)
    assert_same(run(GENERAL, feedback), compiled)


@pytest.mark.parametrize("delta_t", [0, DT])
def test_the_filter_of_a_wrong_belief_is_that_of_the_assumed_setup(delta_t):
    assumed = bt.Setup.isotropic(0.9, tau_meas=0.7)
    done = run(PAPER, bt.Feedback("z", "steer", 1e-7, delta_t=delta_t, assumed=assumed))
    with pytest.warns(bt.FitWarning):
        believed = bt.track(assumed, done.record, dt=DT).states[:, 1:-1]
    np.testing.assert_allclose(done.drive[:, 1:] / 1e-7, np.cross(believed, (0, 0, 1)), atol=1e-5)
    assert np.abs(believed - done.states[:, 1:-1]).max() > 0.1


def wander(t, memory, rng, u):
    memory["sum"] = memory.get("sum", 0) + u[:, :1] * rng.normal(size=(len(u), 3))
    axes = rng.normal(size=(*u.shape, 3))
    return {"drive": memory["sum"] / 10 + t, "axes": axes if t > 0.5 else None}


def test_a_run_goes_on_with_the_laws_memory_clock_and_random_numbers():
    def feedback():
        return bt.Feedback(law=wander, delta_t=0.04, latency=0.07)

    whole = run(GENERAL, feedback(), shots=1100, threads=2)
    first = run(GENERAL, feedback(), 1.01, 1100, threads=1)
    for _ in range(2):
        rest = run(GENERAL, feedback(), 0.99, 1100, initial=first)
        np.testing.assert_array_equal(rest.states[:, -1], whole.states[:, -1])
        np.testing.assert_array_equal(rest.axes, whole.axes[:, 101:])
    branch = run(GENERAL, feedback(), 0.99, 1100, initial=first, seed=2)
    assert np.abs(branch.axes[:, -1] - whole.axes[:, -1]).max(axis=(1, 2)).min() > 0
    assert np.abs(whole.axes[:76, -1] - whole.axes[1024:, -1]).max(axis=(1, 2)).min() > 0
    usual = [detector.axis for detector in GENERAL.detectors]
    np.testing.assert_allclose(whole.axes[:, :59] - usual, 0, atol=1e-15)
    assert run(GENERAL, None, 0.1, 1100, initial=first).axes is None


@pytest.mark.parametrize("settings", [{}, {"estimator": "exponential", "tau": 0.3}])
def test_detectors_that_stay_turned_act_like_a_setup_with_those_axes(settings):
    axes = np.array([[0, 0.6, -0.8], [2 / 3, 1 / 3, 2 / 3], [0, 0, -1]])
    detectors = [bt.Detector(n, 0.8, 0.4, phase_backaction=0.5) for n in axes]
    setup = bt.Setup([*detectors, bt.Fluorescence((1, 1, 0), 0.3)], rabi=(1, 0, 2), t1=2)
    given = np.vstack([3 * axes, [np.nan] * 3])
    settings = settings | {"delta_t": 0.02, "latency": 0.0}
    turned = run(
        setup, bt.Feedback(law=lambda e: {"drive": steer(e, 3), "axes": given}, **settings)
    )
    fixed = run(setup, bt.Feedback(TARGET, "steer", 3, **settings))
    assert_same(turned, fixed)
    np.testing.assert_allclose(turned.axes[0, -1], [d.axis for d in setup.detectors], atol=1e-15)


def across(e):
    """An axis in the xz plane at right angles to the estimate."""
    return {"axes": np.cross(e, (0, 1, 0))[:, None]}


def test_a_detector_across_the_state_purifies_every_shot_alike():
    """Jacobs' 1 - r² = exp(-t / tau_meas). Each bin's own outcome scatters it by √(2 t Δt)."""
    feedback = bt.Feedback(law=across, delta_t=0.001)
    done = bt.simulate(IDEAL, 2, 0.001, shots=200, seed=1, feedback=feedback, save_every=500)
    logarithm = np.log1p(-(done.states[:, 1:] ** 2).sum(axis=2))
    assert_mean(logarithm + done.times[1:], 0, bias=0.002)
    assert logarithm[:, -1].std() == pytest.approx(np.sqrt(2 * 2 * 0.001), rel=0.2)


def test_under_an_axis_that_turns_the_mean_state_obeys_the_master_equation():
    def axis(t):
        return np.array([np.sin(1.5 * t), 0, np.cos(1.5 * t)])

    setup = bt.Setup([bt.Detector("z", 0.2, 0.5)], t1=4)
    feedback = bt.Feedback(law=lambda t: {"axes": axis(t)}, delta_t=0.05)
    done = run(setup, feedback, 2, 8000, initial=(0, 0, 1), save_every=5)
    state, expected = np.array([0, 0, 1.0, 1]), []
    for t in done.times[:-1]:
        now = replace(setup, detectors=[bt.Detector(axis(t), 0.2, 0.5)])
        state = expm(ensemble_generator(now) * 0.05) @ state
        expected.append(state[:3])
    assert_mean(done.states[:, 8::8] - np.array(expected)[7::8], 0, bias=1e-4)
    np.testing.assert_allclose(done.axes[0, :, 0], [axis(t) for t in done.times[:-1]], atol=1e-12)


@pytest.mark.parametrize("late", [0, 1, 7])
def test_bayes_follows_axes_that_jump_and_looks_ahead_along_them(late):
    """An estimate that is the conditional mean is uncorrelated with its own error."""
    estimates = []

    def jump(e, rng):
        estimates.append(e)
        return {"drive": steer(e, 2), "axes": rng.normal((2, 0, 0), size=(len(e), 1, 3))}

    setup = bt.Setup([bt.Detector("z", 0.5, 0.6, phase_backaction=0.5)], rabi=(0, 1, 0), t1=5)
    done = run(setup, bt.Feedback(law=jump, delta_t=2 * DT, latency=late * DT), 6, 1000)
    r = done.states[:, 2 + late :: 2]
    e = np.stack(estimates, axis=1)[:, : r.shape[1]]
    assert (e**2).sum(axis=2).mean() > 0.2
    assert_mean(((r - e) * e).sum(axis=2).mean(axis=1), 0, bias=5e-4)


def faulty(e, t, fault):
    if t < 0.1:
        return e
    return {
        "shape": lambda: e[:, :2],
        "nan": lambda: e / 0 * 0,
        "none": lambda: None,
        "raises": lambda: {}["missing"],
        "key": lambda: {"omega": e},
        "axes": lambda: {"axes": e},
        "zero": lambda: {"axes": np.zeros((3, 3))},
        "turns": lambda: {"axes": np.eye(3)},
    }[fault]()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("shape", r"the shape \(5, 2\) for the drive of 5 shots"),
        ("nan", r"\[nan, nan, nan\] at t = 0.1"),
        ("none", "gave None"),
        ("raises", "(?s)KeyError.*line"),
        ("key", "the key 'omega'"),
        ("axes", r"the shape \(5, 3\) for the axes"),
        ("zero", "has no direction"),
        ("turns", "Use bayes or a window"),
    ],
)
def test_a_faulty_law_is_named(fault, message):
    feedback = bt.Feedback(
        law=faulty, estimator="kalman", delta_t=0.05, parameters={"fault": fault}
    )
    with pytest.raises(bt.InputError, match=message) as caught:
        run(PAPER, feedback)
    assert str(caught.value).startswith("faulty")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delta_t": 0}, "steer is called when a bin ends"),
        ({}, "steer needs the argument 'strength'"),
        ({"gain": 2}, "under parameters"),
        ({"parameters": {"strenght": 1}}, "strength"),
        ({"parameters": {"e": 1}}, "given e anyway"),
        ({"law": "flip", "parameters": {"a": 1}}, "none is named"),
        ({"assumed": IDEAL}, "assumed: it has 1 detector"),
        ({"assumed": 3}, "assumed"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(bt.InputError, match=message):
        run(PAPER, bt.Feedback(**{"law": steer, "delta_t": 0.05} | settings))
