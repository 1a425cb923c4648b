"""A sweep on a fitted setup: the fit's part of its errors, and what was not determined."""

import warnings

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.linalg import expm

import blochtrack as bt
from tests.common.helpers import Folder, plan_of, run_study

TAU, ETA = "detectors.uz.tau_meas", "detectors.uz.eta"
VALUES = {TAU: 0.6, ETA: 0.4, "rabi.y": 5.0}
ERRORS = np.array([0.03, 0.02, 0.1])
COVARIANCE = np.outer(ERRORS, ERRORS) * [[1, 0.7, 0], [0.7, 1, -0.3], [0, -0.3, 1]]
KALMAN = {"kind": "binned", "algorithm": "kalman", "delta_t": 0.1}


def driven(tau=0.6, eta=0.4, rabi=5.0):
    return {"detectors": [{"axis": "z", "tau_meas": tau, "eta": eta}], "rabi": [0, rabi, 0]}


def fitted(setup=None, **fit):
    covariance = pd.DataFrame(COVARIANCE, list(VALUES), list(VALUES)).to_dict()
    fit = {"status": "ok", "values": VALUES, "covariance": covariance} | fit
    return (setup or driven()) | {"fit": fit}


def answer(study, setup, target=0.003):
    return run_study(study | {"setup": setup}, target=target)["summary.csv"].iloc[0]


def delta_method(function, free=(0, 1, 2), stride=1):
    """From independent studies on setups that were never fitted."""
    centre, gradient = np.array(list(VALUES.values())), np.zeros(3)
    for i in free:
        step = stride * np.eye(3)[i] * ERRORS[i]
        up, down = (function(driven(*(centre + s * step).tolist())) for s in (1, -1))
        gradient[i] = (up - down) / (2 * step[i])
    return np.sqrt(gradient @ COVARIANCE @ gradient)


def exact_kalman(setup):
    return answer(KALMAN, setup)["answer_fidelity"]


def test_the_error_is_that_of_the_delta_method_and_the_sentence_gives_it():
    row = answer(KALMAN, fitted())
    assert row["fit_error"] == pytest.approx(delta_method(exact_kalman), rel=0.03)
    assert row["answer_error"] == pytest.approx(row["fit_error"], rel=0.01)
    assert row["answer_fidelity"] == exact_kalman(driven())
    assert f"fit alone gives +/- {row['fit_error']:.3f}" in row["answer"]


@pytest.mark.parametrize(
    ("study", "column"),
    [
        (KALMAN | {"algorithm": "bayes_vector", "latency": 0.2}, "answer_fidelity"),
        ({"kind": "feedback", "law": "steer", "gain": 5, "delta_t": 0.1}, "answer_fidelity"),
        ({"kind": "purification", "t_max": 2, "t_points": 3}, "final_length"),
    ],
    ids=["binned", "feedback", "purification"],
)
def test_a_simulated_answer_gains_the_same(study, column):
    expected = delta_method(lambda setup: answer(study, setup, 0.002)[column], stride=4)
    row, plain = answer(study, fitted()), answer(study, driven())
    assert row["fit_error"] == pytest.approx(expected, rel=0.2)
    assert row["answer_error"] == pytest.approx(np.hypot(row["fit_error"], plain["answer_error"]))


def test_a_value_that_is_swept_or_edited_counts_as_exact():
    expected = delta_method(exact_kalman, free=(0, 2))
    assert answer(KALMAN | {"eta": 0.4}, fitted())["fit_error"] == pytest.approx(expected, rel=0.05)
    edited = answer(KALMAN, fitted(values=VALUES | {ETA: 0.3}))
    assert edited["fit_error"] == pytest.approx(expected, rel=0.05)
    sweep = {"tau_meas": 0.6, "rabi": [[0, 5, 0]]}
    assert answer(KALMAN | {"eta": 0.4, "sweep": sweep}, fitted())["fit_error"] == 0


def test_the_errors_survive_a_noise_that_only_the_sweep_completes():
    setup = fitted(driven() | {"noise": {"rabi.z": {"time": 1}}})
    row = answer(KALMAN | {"sweep": {"noise.rabi.z.size": 0}}, setup)
    assert row["fit_error"] == pytest.approx(answer(KALMAN, fitted())["fit_error"], rel=0.05)


def test_a_value_at_which_f_is_stationary_counts_and_one_on_its_bound_too():
    fit = {"values": {"rabi.z": 0.0}, "covariance": {"rabi.z": {"rabi.z": 0.25}}}
    change = exact_kalman(driven() | {"rabi": [0, 5, 0.5]}) - exact_kalman(driven())
    assert answer(KALMAN, fitted(**fit))["fit_error"] == pytest.approx(abs(change), rel=0.01)
    fit = {"values": {ETA: 1.0}, "covariance": {ETA: {ETA: 0.01}}}
    change = exact_kalman(driven(eta=1)) - exact_kalman(driven(eta=np.exp(-0.1)))
    row = answer(KALMAN, fitted(driven(eta=1), **fit))
    assert row["fit_error"] == pytest.approx(change / np.sqrt(2), rel=0.01)


def test_the_size_of_a_fitted_noise_counts():
    def noisy(size):
        return driven() | {"noise": {"offset": {"size": size, "time": 1}}}

    name = "noise.offset.size"
    fit = {"values": {name: 0.8}, "covariance": {name: {name: 0.01}}}
    high, low = (exact_kalman(noisy(size)) for size in (0.4, 1.2))
    row = answer(KALMAN, fitted(noisy(0.8), **fit))
    assert row["fit_error"] == pytest.approx((high - low) / 8, rel=0.2)


def test_each_latency_and_belief_has_its_own_part():
    study = KALMAN | {"latency": [0, 0.3], "assumed": {"rabi.y": [3, 5]}}
    errors = run_study(study | {"setup": fitted()})["summary.csv"].set_index(
        ["assumed.rabi.y", "latency"]
    )["fit_error"]
    wrong = KALMAN | {"latency": 0.3, "assumed": {"rabi.y": 3}}
    expected = delta_method(lambda setup: answer(wrong, setup)["best_fidelity"])
    assert errors.nunique() == 4
    assert errors[3, 0.3] == pytest.approx(expected, rel=0.1)


def test_a_solution_is_as_uncertain_as_its_fidelity():
    study = KALMAN | {"latency": [0, 0.3], "solve": {"fidelity": 0.62, "for": "latency"}}
    expected = delta_method(lambda s: run_study(study | {"setup": s})["solution.csv"]["value"][0])
    row = run_study(study | {"setup": fitted()})["solution.csv"].iloc[0]
    assert 0.9 < (row["high"] - row["low"]) / (2 * 1.96 * expected) < 1.5


@pytest.fixture(scope="module")
def jumps():
    setup = bt.Setup([bt.Detector("z", 0.3, 0.4)], t1=10, excited_population=0.3)
    run = bt.simulate(setup, 400, 0.02, shots=10, seed=1, save_every=5)
    return bt.fit(bt.Setup([bt.Detector("z")]), run.record, 0.1)


@pytest.mark.parametrize("is_old", [False, True])
def test_an_eta_that_no_record_measured_is_named_only_where_it_matters(jumps, is_old, tmp_path):
    jumps.save(tmp_path / "fitted.yaml")
    setup = yaml.safe_load((tmp_path / "fitted.yaml").read_text())
    if is_old:
        setup["fit"] = {"status": "ok", "findings": []}
    row = answer(KALMAN, setup)
    assert "eta" not in row["answer"]
    assert np.isnan(row["eta"])
    assert ("no covariance" in row["answer"]) == is_old == ("fit_error" not in row)
    moving = KALMAN | {"sweep": {"rabi.y": 3}}
    assert f"depends on {ETA}" in answer(moving, setup)["warning"]
    stated = answer(moving | {"eta": 1}, setup)["answer"]
    assert stated.startswith("With eta = 1")
    assert "depends on" not in stated


def test_nor_does_a_record_measure_eta_if_its_drive_commutes_with_the_detector():
    setup = bt.Setup([bt.Detector("x", 0.3, 0.4)], rabi=(2, 0, 0))
    record = bt.simulate(setup, 2, 0.01, shots=300, seed=1, save_every=2).record
    with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
        fit = bt.fit(bt.Setup([bt.Detector("x")], rabi=(2, 0, 0)), record, 0.02)
    result = bt.run_study(kind="windows", setup=fit, tau=1, target_stderr=0.01)
    assert result.table["eta"].isna().all()


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"covariance": {ETA: {TAU: 1}}}, "not in every row"),
        ({"covariance": {ETA: {ETA: -1}}}, "not symmetric and positive"),
        ({"covariance": {ETA: {ETA: 1, TAU: 2}, TAU: {ETA: 2, TAU: 1}}}, "and positive"),
        ({"undetermined": {"t1": 3}}, "values lacks t1"),
    ],
)
def test_a_damaged_covariance_is_refused(fit, message):
    with pytest.raises(bt.InputError, match=message):
        plan_of(KALMAN | {"setup": fitted(**fit)})


@pytest.mark.slow
def test_the_pipeline_gives_the_same(tmp_path):
    (tmp_path / "fitted.yaml").write_text(yaml.safe_dump(fitted(), sort_keys=True))
    study = KALMAN | {"name": "s", "setup": "fitted.yaml"}
    folder = Folder(tmp_path, {"target_stderr": 0.003, "studies": [study]})
    assert "the setup's fit alone" in folder.snakemake()
    error = folder.tables()["s/summary.csv"]["fit_error"][0]
    assert error == pytest.approx(answer(KALMAN, fitted())["fit_error"])


def final_z(run):
    return {"z": run.states[:, -1, 2], "curve": run.states[:, :: len(run.times) - 1, 2]}


@pytest.mark.parametrize("shards", [1, 2])
def test_a_statistic_has_the_error_that_the_master_equation_gives(shards):
    def exact(setup):
        [detector], rabi = setup["detectors"], setup["rabi"][1]
        dephasing = 1 / (2 * detector["eta"] * detector["tau_meas"])
        return expm(np.array([[-dephasing, rabi], [-rabi, 0]]))[1, 1]

    study = {"kind": "statistic", "function": final_z, "simulate": {"t_max": 1}, "shards": shards}
    result = bt.run_study(**study, setup=fitted() | {"initial": [0, 0, 1]}, target_stderr=0.004)
    row = result.summary.set_index("name").loc["z"]
    assert row["fit_error"] == pytest.approx(delta_method(exact), rel=0.15)
    assert row["answer_error"] == pytest.approx(np.hypot(row["stderr"], row["fit_error"]))
    assert "fit alone gives" in row["answer"]


def test_the_printed_table_of_a_statistic_has_the_whole_error():
    study = {"kind": "statistic", "function": final_z, "simulate": {"t_max": 1}}
    setup = fitted() | {"initial": [0, 0, 1]}
    result = bt.run_study(**study, setup=setup, sweep={"t1": [5, 9]}, target_stderr=0.002)
    errors = result.summary.set_index("name").loc["z", "answer_error"]
    assert all(f"+/- {error:.3f}" in str(result) for error in errors)


def test_a_statistic_says_if_it_depends_on_what_the_record_did_not_determine():
    setup = fitted(undetermined={"t1": 0.5}, values=VALUES | {"t1": None}) | {"initial": [0, 0, 1]}
    study = {"kind": "statistic", "function": final_z, "simulate": {"t_max": 1}}
    with pytest.warns(UserWarning, match="did not determine t1"):
        bt.run_study(**study, setup=setup, target_stderr=0.01)
