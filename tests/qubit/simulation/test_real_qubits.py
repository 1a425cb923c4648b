"""Heat, fluorescence, pulses, and runs that go on."""

from dataclasses import replace

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.qubit.estimators import METHODS, WINDOWS
from tests.common.helpers import EVERYTHING, assert_mean, plan_of, run_study

HETERODYNE = {"detectors": [{"kind": "fluorescence", "axis": a, "eta": 0.3} for a in "xy"], "t1": 1}
PULSED = {"detectors": [{"axis": "z"}], "pulses": [{"start": 0.1, "stop": 0.33, "rabi": [0, 9, 0]}]}


def test_the_exact_law_of_heterodyne_detection_holds_on_every_trajectory():
    setup, errors = bt.Setup([bt.Fluorescence("x", 0.2), bt.Fluorescence("y", 0.2)], t1=1), []
    for dt in 1 / 16, 1 / 32, 1 / 64:
        run = bt.simulate(setup, 2, dt, shots=200, seed=1, initial=(0.6, 0, 0.5))
        alpha = 1 + (1 - (run.states**2).sum(axis=2)) / (1 + run.states[:, :, 2]) ** 2
        errors.append(np.abs(alpha / (0.4 + (alpha[0, 0] - 0.4) * np.exp(run.times)) - 1).max())
    assert errors[0] < 2e-4
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.05)


@pytest.mark.parametrize("dt", [0.01, 0.3, 3, 100])
def test_a_record_replays_and_stays_in_the_ball_at_any_step(dt):
    run = bt.simulate(EVERYTHING, 40.4 * dt, dt, shots=150, seed=1, initial=(0, 0, 1))
    out = bt.track(EVERYTHING, run.record, run.times, initial=(0, 0, 1), check=False)
    np.testing.assert_allclose(out.states, run.states, atol=1e-9)
    run.record[:, ::7] *= np.geomspace(1, 1e25, 150)[:, None, None]
    for method in "bayes", "bayes_vector":
        wild = bt.track(
            EVERYTHING, run.record, dt, method=method, check=False, smooth=method == "bayes"
        )
        assert np.isfinite(wild.log_likelihood).all()
        assert wild.past is None or np.abs(wild.past).max() <= 1
        assert (
            max(np.linalg.norm(states, axis=2).max() for states in (run.states, wild.states))
            < 1 + 1e-12
        )


def test_saving_changes_no_pulsed_trajectory():
    fine, coarse = (
        bt.simulate(EVERYTHING, 0.7, 0.01, shots=3, seed=1, save_every=n) for n in (1, 7)
    )
    np.testing.assert_array_equal(fine.states[:, ::7], coarse.states)
    np.testing.assert_allclose(
        fine.record.reshape(3, -1, 7, 3).mean(axis=2), coarse.record, atol=1e-12
    )


@pytest.mark.parametrize("seed", [None, 4])
def test_a_run_goes_on_with_its_noise_and_clock(seed):
    whole = bt.simulate(EVERYTHING, 1, 0.01, shots=130, seed=4)
    first = bt.simulate(EVERYTHING, 0.33, 0.01, shots=130, seed=4)
    rest = bt.simulate(EVERYTHING, 0.67, 0.01, initial=first, seed=seed)
    np.testing.assert_allclose(rest.times, whole.times[33:])
    np.testing.assert_allclose(rest.record, whole.record[:, 33:], atol=1e-9)
    for start in first.states[:, -1], bt.track(EVERYTHING, first.record, 0.01):
        out = bt.track(EVERYTHING, rest.record, rest.times, initial=start)
        np.testing.assert_allclose(out.states, whole.states[:, 33:], atol=1e-9)
    branch = bt.simulate(EVERYTHING, 0.67, 0.01, initial=first, seed=5)
    assert abs(np.corrcoef(branch.record.ravel(), rest.record.ravel())[0, 1]) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_fluorescence_and_a_continued_pulsed_record(method):
    setup = replace(EVERYTHING, pulses=()) if method == "kalman" else EVERYTHING
    run = bt.simulate(setup, 1.01, 0.002, shots=400, seed=2, initial=(0, 0, 1), save_every=10)
    options = {"method": method, "tau": 0.3 if method in WINDOWS else None}
    whole = bt.track(setup, run.record, run.times, initial=(0, 0, 1), **options)
    first = bt.track(setup, run.record[:, :13], 0.02, initial=(0, 0, 1), **options)
    rest = bt.track(setup, run.record[:, 13:], run.times[13:], initial=first, **options)
    np.testing.assert_allclose(rest.states, whole.states[:, 13:], atol=1e-9)
    if METHODS[method].is_filter:
        assert np.sqrt(np.mean((whole.states - run.states) ** 2)) < 0.05  # binning loses 0.03
    else:
        assert (whole.states * run.states).sum(axis=2).mean() > 0.05


def test_on_thermal_jumps_the_filter_claims_what_it_reaches():
    """The truth is a classical telegraph signal, which our simulator did not make."""
    rng, dt, population = np.random.default_rng(1), 0.02, 0.2
    excited = np.zeros((4000, 500), bool)
    for k in range(1, 500):
        jumps = rng.random(4000) < dt / 4 * np.where(excited[:, k - 1], 1 - population, population)
        excited[:, k] = excited[:, k - 1] ^ jumps
    record = 2.0 * excited - 1 + rng.normal(0, np.sqrt(0.2 / dt), excited.shape)
    setup = bt.Setup([bt.Detector("z", 0.2)], t1=4, excited_population=population)
    z = bt.track(setup, record[:, :, None], dt, initial=(0, 0, -1)).states[:, 1:, 2]
    for side in z > 0, z < 0:
        assert_mean((((z > 0) == excited) - (1 + abs(z)) / 2).sum(axis=1, where=side), 0)
    assert (z[excited] > 0).mean() > 0.75


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: bt.Setup([bt.Fluorescence("x", 0.6), bt.Fluorescence("y", 0.6)], t1=1),
            "add up to 1.2",
        ),
        (lambda: bt.Setup([bt.Fluorescence("x", 0.6)]), "finite t1"),
        (lambda: bt.Setup([bt.Fluorescence()], t1=1, excited_population=1), "never emits"),
        (lambda: bt.Fluorescence((1, 0, 0.1)), "off the equator"),
        (lambda: bt.Pulse(2, 1, (0, 1, 0)), "stops at 1, before it starts at 2"),
        (lambda: bt.Setup(excited_population=2), "between 0 and 1"),
        (
            lambda: bt.simulate(EVERYTHING, 1, 1, shots=2, initial=bt.simulate(EVERYTHING, 1, 1)),
            "1 shots",
        ),
        (lambda: bt.track(EVERYTHING, np.zeros((2, 3)), [0, 1, 1]), "times must rise"),
        (lambda: plan_of({"kind": "windows", "tau": 1, "setup": PULSED}), "stationary state"),
        (lambda: plan_of({"kind": "binned", "delta_t": 1, "setup": PULSED}), "stationary state"),
        (lambda: plan_of({"kind": "windows", "tau": 1, "setup": HETERODYNE, "eta": 0.6}), "add up"),
        (
            lambda: plan_of(
                {
                    "kind": "windows",
                    "tau": 1,
                    "setup": HETERODYNE,
                    "sweep": {"detectors.ux.tau_meas": 2},
                }
            ),
            "for a dispersive",
        ),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(bt.InputError, match=words):
        make()


def test_pulses_in_studies():
    study = {
        "kind": "purification",
        "t_max": 0.5,
        "t_points": 3,
        "setup": PULSED | {"detectors": [], "t_phi": 0.2},
    }
    table = run_study(study | {"initial": [0, 0, 1], "sweep": {"pulses.0.stop": [0.1, 0.33]}})[
        "purity.parquet"
    ]
    assert table.query("t == 0.5")["purity"].round(3).between(0.01, 0.6).tolist() == [False, True]
    study = {
        "kind": "record",
        "setup": PULSED,
        "initial": [0, 0, 1],
        "delta_t": 0.1,
        "simulate": {"t_max": 2, "dt": 0.05, "shots": 2000},
    }
    tables = run_study(
        study | {"sweep": {"pulses.0.rabi.y": {"start": 7, "stop": 11, "points": 9}}}
    )
    found = tables["summary.csv"].iloc[-1]
    assert abs(found["best"] - 9) < found["high"] - found["low"] < 1.5


def test_the_usual_algorithms_that_can_serve_a_setup_run():
    study = {
        "kind": "binned",
        "delta_t": 0.5,
        "setup": {"detectors": [{"axis": "z"}], "t1": 2, "excited_population": 0.3},
    }
    summary = run_study(study)["summary.csv"]
    assert list(summary["algorithm"]) == [
        "bayes_vector",
        "bayes_sequential",
        "direction",
        "optimal",
    ]
    assert "rule out rotation" in summary["answer"][0]
