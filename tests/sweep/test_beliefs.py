"""`assumed`: estimators that are built for another setup than the true one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import blochtrack as bt
from blochtrack.qubit.model.maps import ensemble_generator, propagator
from blochtrack.sweep.sampling.points import BinPoint
from blochtrack.sweep.sampling.task import Task
from tests.common.helpers import assert_mean, plan_of, run_study

SETUP = {"detectors": [{"axis": "z", "tau_meas": 0.6, "eta": 0.4}], "rabi": [0, 5, 0]}
STUDY = {"kind": "binned", "setup": SETUP, "delta_t": 0.1, "algorithm": "kalman"}


def beliefs_of(**keys):
    study = plan_of(STUDY | keys).study
    return study.beliefs(study.cases()[0])


def test_a_wrong_filter_reaches_what_it_does_on_a_simulated_record():
    detectors = [bt.Detector("z", 0.6, 0.5), bt.Detector("x", 1.0, 0.5)]
    true = bt.Setup(detectors, (0, 3, 0))
    believed = bt.Setup([detectors[0], replace(detectors[1], tau_meas=4.0)], (0, 2, 0))
    run = bt.simulate(true, 20, 0.0125, shots=600, seed=3, save_every=8)
    estimates = bt.track(believed, run.record, 0.1, method="bayes_vector", check=False).states
    setup = {"detectors": [{"axis": d.axis, "tau_meas": d.tau_meas, "eta": 0.5} for d in detectors]}
    table = run_study(
        STUDY
        | {"setup": setup | {"rabi": [0, 3, 0]}, "algorithm": "bayes_vector", "latency": [0, 0.4]}
        | {"assumed": {"rabi.y": 2, "detectors.ux.tau_meas": 4}}
    )["fidelity.parquet"]
    assert len(table) == 2
    assert (table["loss_to_informed"] > 0.03).all()
    for row, late in zip(table.itertuples(), (0, 4), strict=True):
        carried = propagator(ensemble_generator(believed), row.latency)[:3, :3]
        e = estimates[:, 50 : 190 - late] @ carried.T
        overlap = np.sum(e * run.states[:, 50 + late : 190], axis=2) / np.linalg.norm(e, axis=2)
        assert_mean(overlap.mean(axis=1), row.fidelity, bias=0.001)


@pytest.mark.parametrize("setup", [SETUP, {}], ids=["driven", "isotropic"])
def test_exact_values_allow_for_a_belief_or_stand_aside(setup):
    assumed = [{"eta": 0.2}, {"rabi.y": 4}]
    keys = {"setup": setup, "assumed": assumed, "latency": 0.2}
    table = run_study(STUDY | keys)["fidelity.parquet"]
    exact = table.dropna(subset="fidelity_exact")
    assert len(exact) == (2 if setup else 1)
    assert (abs(exact["fidelity"] - exact["fidelity_exact"]) < 4 * exact["stderr"] + 2e-4).all()


def test_the_true_belief_changes_nothing():
    plain = run_study(STUDY)["fidelity.parquet"]
    table = run_study(STUDY | {"assumed": {"eta": [0.2, 0.4]}})["fidelity.parquet"]
    assert table["fidelity"][1] == plain["fidelity"][0] != table["fidelity"][0]


def test_the_limits_hold_the_exact_ones_although_the_truth_is_not_listed():
    keys = {"assumed": {"rabi.y": [4, 4.5, 6], "eta": 0.45}, "refine": 0.02}
    tables = run_study(STUDY | keys)
    study = plan_of(STUDY | keys).study
    [case] = study.cases()

    def exact(rabi):
        belief = study.make_belief(case, {"rabi.y": rabi})
        return BinPoint("kalman", 0.1, belief=belief).exact(Task(case.setup))

    row = tables["summary.csv"].iloc[0]
    for side, end in ("lowest", 4), ("highest", 6):
        limit = brentq(lambda rabi: exact(rabi) - exact(5.0) + 0.01, 5, end, xtol=1e-4)
        low, high = row[[f"{side}_assumed.rabi.y_low", f"{side}_assumed.rabi.y_high"]]
        assert low <= limit <= high < low + 0.05 * abs(limit - 5)
    assert row["highest_assumed.eta"] == 0.45
    assert np.isnan(row[["highest_assumed.eta_high", "lowest_assumed.eta"]].astype(float)).all()
    assert "up to 0.45 at least" in row["answer"]
    planned = tables["fidelity.parquet"].query("not refined")
    assert planned["assumed.rabi.y"].tolist() == [4, 4.5, 6]
    assert set(planned["assumed.eta"]) == {0.45}


def test_an_infinite_time_has_a_lower_limit():
    row = run_study(STUDY | {"assumed": {"t1": [0.1, 1, 10]}})["summary.csv"].iloc[0]
    assert 0.1 <= row["lowest_assumed.t1_low"] < row["lowest_assumed.t1_high"] <= 10


def test_a_users_function_gets_the_assumed_setup():
    def signed(u, setup):
        return u * np.array([0, 0, np.sign(setup.rabi[1])])

    keys = {"algorithm": signed, "assumed": {"rabi.y": [-5, 5]}, "target_stderr": 0.01}
    wrong, right = bt.run_study(**STUDY | keys).table["fidelity"]
    assert right == pytest.approx(-wrong, abs=1e-3)
    assert right > 0.1


def test_no_belief_is_called_the_best_and_no_wrong_filter_optimal():
    keys = {"algorithm": "optimal", "assumed": {"eta": [0.2, 0.4, 0.8]}, "target_stderr": 0.01}
    result = bt.run_study(**STUDY | keys)
    assert "The best of" not in repr(result)
    assert ["optimal" in text for text in result.summary["answer_design"]] == [False, True, False]
    assert (result.table["loss_to_optimal"] > 0).tolist() == [True, False, True]
    figure = result.plot()
    assert figure.axes[0].get_xlabel().startswith("assumed efficiency η")
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert "true value" in legend
    assert not {"best", "optimal"} & set(legend)


def test_solve_keeps_each_belief_and_can_run_along_one():
    keys = {"assumed": {"rabi.y": [4, 5]}, "solve": {"fidelity": 0.65, "for": "assumed.rabi.y"}}
    [value] = run_study(STUDY | keys)["solution.csv"]["value"]
    keys = {"assumed": {"rabi.y": value}, "sweep": {"rabi.y": [4.6, 5.5]}}
    solution = run_study(STUDY | keys | {"solve": {"fidelity": 0.65, "for": "rabi.y"}})
    assert solution["solution.csv"]["value"].item() == pytest.approx(5, abs=0.01)


def test_a_belief_overrides_the_sweep():
    sweep = {"detectors.uz.tau_meas": 2, "detectors.uz.eta": 0.3, "rabi": [[1, 2, 3]]}
    belief = beliefs_of(sweep=sweep, assumed={"dephasing": 4, "eta": 0.5, "rabi.y": 7})[0]
    assert belief.setup == bt.Setup([bt.Detector("z", 0.25, 0.5)], (1, 7, 3))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"assumed": {"rabi.w": 1}}, "assumed: unknown key 'rabi.w'"),
        ({"assumed": {"eta": 1.5}}, "assumed: eta"),
        ({"assumed": {"initial.z": 1}}, "forgotten"),
        ({"assumed": {"detectors": ["uz"]}}, "which detectors there are"),
        ({"assumed": 0.5}, "assumed: expected keys"),
        ({"assumed": {"detectors.uz.phase_backaction": 5}}, "assumed detectors.uz.phase_back"),
        ({"assumed": {"rabi.x": 1}, "sweep": {"rabi.phi": 1}}, "angles in both"),
        ({"assumed": {"rabi.y": 0}, "algorithm": "bayes_vector"}, "never forgets"),
    ],
)
def test_bad_beliefs_are_refused_before_any_job(keys, message):
    with pytest.raises(bt.InputError, match=message):
        plan_of(STUDY | keys)


NOISY = SETUP | {"noise": {"rabi.y": {"size": 1.5, "time": 10}}}
FOUR_TERMS = "offset", "rabi.x", "rabi.y", "rabi.z"


def test_a_filter_is_best_if_it_assumes_the_true_noise():
    assumed = [{"noise.rabi.y.size": [0, 1.5, 5]}, {"noise.rabi.y.time": [0.1, 10]}]
    keys = {"setup": NOISY, "algorithm": "bayes", "assumed": assumed, "time_unit": "µs"}
    result = bt.run_study(**STUDY | keys, target_stderr=0.003)
    assert sorted(result.table["loss_to_informed"] > 0.015) == [False, True, True, True]
    row = result.summary.iloc[0]
    assert 0 < row["lowest_assumed.noise.rabi.y.size"] < 1.5
    assert "assumed.noise.rabi.y.time may go from the true 10 µs" in row["answer"]
    size, time = (ax.get_xlabel() for ax in result.plot().axes)
    assert size.startswith("assumed σ on Ω") and size.endswith("(rad/µs)")
    assert time.startswith("assumed T") and time.endswith("(µs)")


def test_bayes_runs_under_noise_and_nothing_is_called_optimal():
    usual = plan_of({"kind": "binned", "setup": NOISY, "delta_t": 0.1}).study.algorithm
    assert "bayes" in usual and "optimal" not in usual
    keys = {"setup": NOISY, "algorithm": "optimal", "delta_t": [0.1, 0.3], "target_stderr": 0.01}
    keys |= {"sweep": {"noise.rabi.y.size": [0.5, 2]}, "assumed": {"eta": 0.4}}
    result = bt.run_study(**STUDY | keys, solve={"fidelity": 0.6, "for": "noise.rabi.y.size"})
    assert "optimal" not in repr(result) + " ".join(result.summary["answer"])
    assert result.table["loss_to_optimal"].isna().all()
    assert result.summary["slope"].isna().all()
    assert "optimal" not in [text.get_text() for text in result.plot().legends[0].texts]


def test_a_filter_that_takes_noisy_jumps_for_a_collapse_does_not_run():
    setup = {"detectors": [{"axis": "z"}], "noise": {"rabi.x": {"size": 1, "time": 1}}}
    study = {"kind": "binned", "setup": setup, "delta_t": 0.1}
    assert plan_of(study).study.algorithm == ["bayes", "direction"]
    with pytest.raises(bt.InputError, match="never forgets"):
        plan_of(study | {"algorithm": "bayes_vector"})


@pytest.mark.parametrize("key", ["sweep", "assumed"])
@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"noise.rabi.y.size": [1, -1]}, "0 or more"),
        ({"noise.rabi.y.time": [1, -1]}, "greater than 0"),
        ({"leakage.rate": -1}, "0 or more"),
        ({f"noise.{name}.size": [0, 1] for name in FOUR_TERMS}, "625 hidden levels"),
    ],
)
def test_bad_noise_on_an_axis_is_refused_before_any_job(key, axes, message):
    noise = {name: {"size": 0, "time": 3} for name in FOUR_TERMS}
    setup = SETUP | {"noise": noise, "leakage": {"rate": 0, "time": 1}}
    with pytest.raises(bt.InputError, match=message):
        plan_of({"kind": "binned", "setup": setup, "delta_t": 0.1, key: axes})
