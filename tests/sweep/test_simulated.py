"""The studies' numbers. Literal values come from an independent prototype."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

import blochtrack as bt
from blochtrack.sweep.answers.scores import exact_value
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.kinds.binned.summary import leads
from blochtrack.sweep.kinds.purification import run as purification
from blochtrack.sweep.sampling.moments import ControlVariates, Moments, pool
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint, measure
from blochtrack.sweep.sampling.task import Task
from tests.common.helpers import plan_of, random_setup, run_study

identical = partial(pd.testing.assert_frame_equal, check_exact=True)


def test_unequal_parts_pool_to_the_mean_and_error_of_the_whole():
    values = np.random.default_rng(0).normal(size=112) + np.arange(112)
    total = pool(Moments.of(part) for part in np.split(values, [100, 110]))
    assert total.mean == pytest.approx(values.mean())
    assert total.stderr == pytest.approx(values.std(ddof=1) / np.sqrt(112))


@pytest.mark.parametrize("window", ["rectangular", "exponential"])
@pytest.mark.parametrize(("eta", "tau"), [(0.1, 0.02), (1, 3), (1, 0.05), (0.5, 0.43)])
def test_errors_are_honest_over_many_seeds(window, eta, tau):
    z, exact = [], bt.window_fidelity(window, tau, eta)
    for seed in range(40):  # benchmarks/step_bias.py takes more
        task = Task(bt.Setup.isotropic(eta), seed=seed, target_stderr=1e-3)
        part = measure(task, [WindowPoint(window, tau)])
        stderr = Moments(part["trajectories"], part["fidelity"], part["fidelity_squares"]).stderr
        assert stderr <= 1e-3
        z.append((part["fidelity"] - exact) / stderr)
    assert abs(np.mean(z)) < 4.5 / np.sqrt(len(z))
    assert abs(np.std(z) - 1) < 3.5 / np.sqrt(2 * len(z))


def test_binned_fidelities():
    reference = {
        "bayes_vector": [0.99373, 0.97458, 0.93425, 0.86199, 0.71744],
        "rotation": [0.98677, 0.93902, 0.81236, 0.54613, 0.07650],
        "bayes_sequential": [0.98775, 0.95421, 0.89503, 0.79592, 0.60277],
        "direction": [0.34510, 0.62586, 0.81945, 0.86530, 0.74192],
        "optimal": [0.99390, 0.97681, 0.94446, 0.88549, 0.74366],
    }
    tables = run_study({"kind": "binned", "delta_t": [0.05, 0.2, 0.5, 1, 2]}, target=4e-4)
    table, summary = tables["fidelity.parquet"], tables["summary.csv"].set_index("algorithm")
    assert table["stderr"].max() <= 4e-4
    assert np.all(
        np.abs(table["fidelity"] - np.ravel(list(reference.values()))) < 4 * table["stderr"]
    )
    assert np.all(table["loss_to_optimal"] > -4 * table["stderr"])
    slopes = summary.loc[["bayes_vector", "rotation", "bayes_sequential"]]
    assert np.all(np.abs(slopes["slope"] - [1 / 8, 1 / 4, 1 / 4]) < 4 * slopes["slope_stderr"])
    assert np.isnan(summary.loc["direction", "slope"])
    assert summary.loc["direction", "leads_from"] == pytest.approx(0.98, abs=0.02)


def test_optimal_is_never_beaten_on_a_laboratory_setup():
    detectors = [
        {"axis": "z", "eta": 0.4, "phase_backaction": 0.8},
        {"axis": [1, 0, 1], "eta": 0.7},
    ]
    setup = {"detectors": detectors, "rabi": [0, 2, 0], "t1": 3}
    table = run_study({"kind": "binned", "setup": setup, "delta_t": [0.2, 1.5]})["fidelity.parquet"]
    assert np.all(table["loss_to_optimal"] > -4 * table["stderr"])
    assert table["loss_to_optimal"].max() > 0.1
    assert table[["eta", "length_exact"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("eta", "initial"), [(1, None), (0.1, None), (0.5, [0, 0.6, 0]), (0.5, [0, 0, 1])]
)
def test_purification_agrees_with_fokker_planck(eta, initial):
    study = {"kind": "purification", "eta": eta, "t_max": 1, "t_points": 11, "initial": initial}
    tables = run_study(study, target=6e-4)
    means, bins = tables["purity.parquet"], tables["distribution.parquet"]
    for name in "purity", "length":
        assert means[f"{name}_stderr"].max() <= 6e-4
        assert np.all(
            np.abs(means[name] - means[f"{name}_exact"]) <= 4 * means[f"{name}_stderr"] + 1e-12
        )
    bins = bins[(bins["density_exact"] > 0.1) & (bins["t"] > 0.15)]
    assert ((bins["density"] - bins["density_exact"]) / bins["density_stderr"]).std() < 1.25


@pytest.mark.parametrize(
    ("study", "alone"),
    [
        ({"kind": "windows", "tau": [0.4, 0.45, 2]}, {"tau": 0.45, "window": "exponential"}),
        ({"kind": "binned", "delta_t": [0.3, 1.1]}, {"delta_t": 1.1, "algorithm": "rotation"}),
    ],
)
def test_a_point_depends_only_on_itself_and_the_seed(study, alone):
    def table(seed=1, **changes):
        tables = run_study(study | {"eta": [0.5, 1]} | changes, seed, target=0.002)
        return tables["fidelity.parquet"].drop(
            columns=["best_tau", "loss_to_optimal"], errors="ignore"
        )

    whole, point = table(), table(eta=0.5, **alone)
    identical(whole, table(points_per_job=1))
    identical(whole.merge(point[["eta", *alone]]), point)
    assert table(2, eta=0.5, **alone)["fidelity"][0] != point["fidelity"][0]


def test_shards_pool_independent_streams_to_the_target():
    study = {"kind": "windows", "window": "rectangular", "tau": 0.7}
    one, five = (
        run_study(study | {"shards": n}, target=1e-4)["fidelity.parquet"].iloc[0] for n in (1, 5)
    )
    assert five["stderr"] <= 1e-4
    assert five["samples"] == pytest.approx(one["samples"], rel=0.35)
    assert abs(five["fidelity"] - five["fidelity_exact"]) < 4 * five["stderr"]


def test_seconds_give_the_same_as_microseconds():
    def fidelities(unit):
        detectors = [
            {"axis": a, "tau_meas": t * unit, "eta": 0.5} for a, t in (("z", 0.3), ("x", 0.4))
        ]
        setup = {"detectors": detectors, "rabi": [0, 2 / unit, 0], "t1": 9 * unit}
        studies = {"kind": "windows", "tau": 0.2 * unit}, {"kind": "binned", "delta_t": 0.25 * unit}
        tables = [run_study(study | {"setup": setup})["fidelity.parquet"] for study in studies]
        return pd.concat(tables)["fidelity"]

    np.testing.assert_allclose(fidelities(1e-6), fidelities(1), atol=1e-9)


def test_one_undriven_detector_gives_the_collapsed_state():
    setup = {"detectors": [{"axis": "z", "tau_meas": 2, "eta": 0.1}], "initial": [0.6, 0, 0.3]}
    study = {"kind": "windows", "window": "rectangular", "tau": [0.37, 3], "setup": setup}
    table = run_study(study, target=1e-3)["fidelity.parquet"]
    assert np.all(np.abs(table["fidelity"] - erf(np.sqrt(table["tau"] / 4))) < 4 * table["stderr"])
    np.testing.assert_allclose(table["fidelity_exact"], erf(np.sqrt(table["tau"] / 4)))


def test_the_burn_in_waits_for_slow_relaxation():
    setup = {
        "detectors": [{"axis": "z", "tau_meas": 1e4}],
        "t1": 50,
        "t_phi": 1,
        "initial": [0, 0, 1],
    }
    table = run_study({"kind": "windows", "tau": 1, "window": "exponential", "setup": setup})
    assert table["fidelity.parquet"]["length"][0] > 1 - 1e-4


def test_noise_does_not_change_the_lead():
    def spans(second):
        curves = {"a": [0.9, 0.8, 0.7], "b": second}
        rows = [
            (a, t, exact_value(f)._replace(independent=1e-3))
            for a in curves
            for t, f in zip((1, 2, 3), curves[a], strict=True)
        ]
        found = leads(pd.DataFrame(rows, columns=["algorithm", "delta_t", "value"]))
        return [(name, since.best) for name, since in found]

    assert spans([0.899, 0.801, 0.699]) == [("a", 1)]
    assert spans([0.6, 0.7, 0.8]) == [("a", 1), ("b", pytest.approx(2.5))]


def test_a_qubit_at_rest_is_pointed_out_and_its_plateau_stays_below_the_ceiling():
    setup = {"detectors": [{"axis": "z", "tau_meas": 0.6}], "t1": 2}
    study = {"kind": "windows", "window": "exponential", "tau": [2, 4, 8, 16, 32], "setup": setup}
    [row] = run_study(study)["summary.csv"].itertuples()
    assert 0.9999 < row.best_fidelity <= 1
    assert "has decayed to z = -1" in row.answer


def test_the_burn_in_waits_for_an_estimator_that_is_slower_than_the_qubit():
    setup = {"detectors": [{"axis": axis, "tau_meas": 300} for axis in "xyz"], "t1": 1}
    study = {"kind": "binned", "algorithm": "rotation", "delta_t": 2, "setup": setup}
    study["sweep"] = {"initial": [[0, 0, 1], [0, 0, -1]]}
    table = run_study(study, target=0.01)["fidelity.parquet"]
    assert abs(table["fidelity"].diff()[1]) < 4 * np.hypot(*table["stderr"])


@pytest.mark.parametrize("setup", [{"t_phi": 0.1}, {"rabi": [0, 1, 0]}])
def test_a_qubit_without_detectors_settles(setup):
    setup = setup | {"detectors": [], "initial": [0.6, 0, 0.8]}
    summary = run_study({"kind": "purification", "t_max": 3, "setup": setup})["summary.csv"]
    assert summary["ceiling"][0] == pytest.approx(0.8 if "t_phi" in setup else 1)


def test_errors_cover_with_the_control_variate_over_many_seeds():
    study = {"kind": "purification", "eta": 0.5, "t_max": 1, "t_points": 21, "dt": 0.0125}
    exact, pulls = run_study(study)["purity.parquet"].iloc[[5, 20]], []
    for seed in range(150):
        [job] = plan_of(study, seed).jobs.values()
        task = replace(job.spec.task, shard=1)  # only the first shard solves for the exact result
        part = purification.run(job.spec.model_copy(update={"task": task}))
        for name in "purity", "length":
            found = Moments(part["trajectories"], part[name], part[f"{name}_squares"])
            pulls.append((found.mean[[5, 20]] - exact[f"{name}_exact"]) / found.stderr[[5, 20]])
    assert np.abs(np.mean(pulls, axis=0)).max() < 4 / np.sqrt(150)
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_controls_cancel_their_share_of_the_noise_and_add_no_bias():
    rng, z = np.random.default_rng(1), []
    for _ in range(400):
        total = ControlVariates()
        for _ in range(2):
            control, noise = rng.exponential(size=(2, 128)) - 1
            rounding = 1e-17 + 1e-20 * noise
            total.add(np.array([5 + 3 * control + noise]), np.array([control, rounding]))
        z.append([*(total.moments().mean - 5), *total.moments().stderr])
    errors, stated = np.transpose(z)
    assert abs(errors.mean()) < 4 * errors.std() / 20
    assert errors.std() == pytest.approx(stated.mean(), rel=0.13)
    assert stated.mean() == pytest.approx(1 / 16, rel=0.03)


HETERODYNE = bt.Setup([bt.Fluorescence(axis, 0.3) for axis in "xy"], (0, 1, 0), t1=1)


@pytest.mark.parametrize("setup", [random_setup(2, 3), HETERODYNE], ids=["random", "fluorescence"])
@pytest.mark.parametrize("point", [WindowPoint("exponential", 0.3), BinPoint("rotation", 0.15)])
def test_controls_keep_the_plain_mean_and_lower_its_variance(monkeypatch, point, setup):
    task, rows = Task(setup, target_stderr=3e-4), []
    for has_control in True, False:
        monkeypatch.setattr(costs, "has_control", lambda _, answer=has_control: answer)
        rows.append(measure(task, [point]))
    assert abs(rows[0]["fidelity"] - rows[1]["fidelity"]) < 4 * 2**0.5 * 3e-4
    controlled, plain = (row["fidelity_squares"] / row["trajectories"] for row in rows)
    assert controlled < plain / 1.3
