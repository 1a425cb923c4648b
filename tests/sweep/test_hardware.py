"""The Kalman filter, latency, bandwidth and the widest bin."""

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.sweep.kinds.binned.summary import kalman_table
from tests.common.helpers import assert_mean, plan_of, random_setup, run_study

DRIVEN = {"detectors": [{"axis": "z", "eta": 0.6}], "rabi": [0, 3, 0]}
WARM = bt.Setup(
    [bt.Fluorescence("x", 0.4), bt.Detector("z", 2)], (0, 2, 0), t1=1, excited_population=0.2
)


@pytest.mark.parametrize("eta", [1, 0.5, 0.1])
def test_narrow_bins_give_the_exponential_window(eta):
    a, b, c = bt.kalman_coefficients(bt.Setup.isotropic(eta), 1e-5)
    np.testing.assert_allclose(
        (np.eye(3) - a) / 1e-5, np.eye(3) * np.sqrt(1 + 2 * eta) / eta, atol=2e-3
    )
    np.testing.assert_allclose(np.c_[b / b[0, 0], c], np.eye(3, 4), atol=1e-9)


@pytest.mark.parametrize("setup", [random_setup(3, 2), WARM], ids=["tilted", "fluorescence"])
def test_no_regression_on_past_bins_does_better(setup):
    run, (a, b, c) = (
        bt.simulate(setup, 12, 0.02, shots=40_000, seed=1, save_every=20),
        bt.kalman_coefficients(setup, 0.4),
    )
    r = np.zeros((40_000, 3))
    for u in run.record.swapaxes(0, 1):
        r = r @ a.T + u @ b.T + c
    directions = bt.track(setup, run.record[:100], 0.4, method="kalman", check=False).states[:, -1]
    np.testing.assert_allclose(
        directions, (r / np.linalg.norm(r, axis=1, keepdims=True))[:100], atol=1e-12
    )
    past, truth = np.c_[np.ones(40_000), run.record[:, -15:].reshape(40_000, -1)], run.states[:, -1]
    assert_mean(past[:, :, None] * (truth - r)[:, None], 0)  # so no other weights do better
    best = past @ np.linalg.lstsq(past, truth)[0]
    assert np.mean((truth - r) ** 2) < 1.003 * np.mean((truth - best) ** 2)


def test_reference_fidelities_and_exported_coefficients():
    study = {
        "kind": "binned",
        "setup": DRIVEN,
        "delta_t": [0.05, 0.4],
        "algorithm": ["kalman", "optimal"],
    }
    tables = run_study(study, target=7e-4)
    found = tables["fidelity.parquet"]["fidelity"]
    np.testing.assert_allclose(found, [0.790, 0.757, 0.820, 0.783], atol=0.004)
    found = run_study({"kind": "binned", "delta_t": 0.05, "algorithm": "kalman"}, target=7e-4)
    assert found["fidelity.parquet"]["fidelity"][0] == pytest.approx(0.935, abs=0.003)
    row = kalman_table(plan_of(study).study).iloc[1]
    for key, matrix in zip(
        "abc",
        bt.kalman_coefficients(bt.Setup([bt.Detector("z", eta=0.6)], (0, 3, 0)), 0.4),
        strict=True,
    ):
        np.testing.assert_array_equal(row[key], matrix)


@pytest.mark.parametrize(
    ("setup", "words"),
    [
        (bt.Setup([bt.Detector("z")]), "conserved"),
        (bt.Setup([bt.Detector("z")], t1=2), "no detector disturbs"),
        (bt.Setup([bt.Detector("z")], (1, 0, 0), pulses=[bt.Pulse(0, 1, (1, 0, 0))]), "pulses"),
    ],
)
def test_a_setup_without_a_kalman_filter(setup, words):
    with pytest.raises(bt.InputError, match=words):
        bt.kalman_coefficients(setup, 0.1)


def test_windows_with_latency_and_response_time_agree_with_the_exact_result():
    study = {
        "kind": "windows",
        "eta": 0.5,
        "tau": [0.1, 0.4, 1],
        "latency": [0, 0.137],
        "response_time": [0, 0.004, 0.1, 0.4],
    }
    tables = run_study(study, target=4e-4)
    table = tables["fidelity.parquet"]
    assert len(table) == 48
    assert len(tables["summary.csv"]) == 16
    assert ((table["fidelity"] - table["fidelity_exact"]).abs() < 4.5 * table["stderr"]).all()
    assert table.groupby(["window", "tau", "response_time"])["dt"].nunique().max() == 1


def test_bins_with_latency_and_response_time_agree_with_the_exact_result():
    study = {
        "kind": "binned",
        "delta_t": [0.3, 1],
        "algorithm": "direction",
        "latency": [0, 0.21],
        "response_time": [0, 0.05],
    }
    for row in run_study(study, target=5e-4)["fidelity.parquet"].itertuples():
        exact = bt.window_fidelity(
            "rectangular", row.delta_t, latency=row.latency, response_time=row.response_time
        )
        assert abs(row.fidelity - exact) < 4.5 * row.stderr


def test_a_model_bridges_a_latency_as_a_delayed_trajectory_shows():
    setup = bt.Setup([bt.Detector("z", eta=0.6)], (0, 3, 0))
    run = bt.simulate(setup, 110, 0.02, shots=1500, seed=1, save_every=10)
    study = {
        "kind": "binned",
        "setup": DRIVEN,
        "delta_t": 0.2,
        "latency": 0.4,
        "algorithm": ["optimal", "direction"],
    }
    unseen = bt.Setup([], (0, 3, 0), t_phi=1.2)
    forward = bt.simulate(unseen, 0.4, 0.4, shots=3, initial=np.eye(3)).states[:, -1]
    for row in run_study(study, target=1e-3)["fidelity.parquet"].itertuples():
        e = bt.track(setup, run.record, 0.2, method=row.algorithm).states[:, 50:-2]
        e = e @ forward if row.algorithm == "optimal" else e
        overlap = (e * run.states[:, 52:]).sum(axis=2) / np.linalg.norm(e, axis=2)
        assert_mean(overlap.mean(axis=1), row.fidelity, bias=3 * row.stderr)


def test_the_widest_bin_lies_between_the_points_or_is_flagged():
    study = {
        "kind": "binned",
        "delta_t": [0.1, 0.3, 0.6, 1],
        "algorithm": ["bayes_vector", "rotation"],
        "tolerated_loss": 0.05,
    }
    summary = run_study(study)["summary.csv"]
    np.testing.assert_allclose(summary["widest_delta_t"], [0.48, 0.2], atol=0.02)  # F = 0.938
    assert "bayes_vector allows the widest bins: delta_t = 0.4" in summary["answer"][0]


@pytest.mark.parametrize(
    ("keys", "words"), [({"latency": -1}, "0 or more"), ({"response_time": 200}, "one unit")]
)
def test_absurd_times_are_refused(keys, words):
    with pytest.raises(bt.InputError, match=words):
        plan_of({"kind": "windows", "tau": 1} | keys)


def test_the_exported_forecast_is_the_mean_state_a_latency_later():
    setup = {"detectors": [{"axis": "z"}], "rabi": [0, 3, 0], "t1": 2}
    study = {"kind": "binned", "algorithm": "kalman", "delta_t": 0.2, "latency": [0, 0.4]}
    [row] = run_study(study | {"setup": setup}, target=0.01)["kalman.parquet"].itertuples()
    qubit = bt.Setup([bt.Detector("z")], (0, 3, 0), t1=2)
    states = bt.simulate(qubit, 0.4, 0.005, shots=2000, seed=1, initial=(0.6, 0, 0.8)).states
    assert row.latencies == [0, 0.4]
    assert_mean(states[:, -1], np.array(row.forecasts[1]) @ (0.6, 0, 0.8, 1))
