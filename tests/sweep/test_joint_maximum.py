"""The best design over several parameters at once, and each one's interval."""

import re

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import lfilter

import blochtrack as bt
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.intervals import Interval
from tests.common.helpers import plan_of
from tests.common.hills import HILLS, ridge, trials


def best_row(**keys):
    summary = bt.run_study(**{"kind": "windows", "target_stderr": 0.003} | keys).summary
    return summary.loc[summary["best_fidelity"].idxmax()]


def holds(row, name, truth):
    return row[f"best_{name}_low"] <= truth <= row[f"best_{name}_high"]


def assert_recommends_inside_its_intervals(answer, count):
    spans = re.findall(r"best (?:parameters\.)?(\w+) lies between (\S+) and (\S+)", answer)
    assert len(spans) == count
    for name, low, high in spans:
        assert float(low) <= float(re.search(rf"\b{name} = (-?[\d.]+)", answer)[1]) <= float(high)


@pytest.mark.parametrize("hill", HILLS)
def test_a_search_reaches_the_top_and_its_intervals_hold_it(hill):
    outcome = trials(hill, 2, True, 15)
    assert outcome.held >= 0.86  # 95 % of 30 intervals, less two errors
    assert outcome.closed > 0.9
    assert outcome.loss < 0.3


def test_a_search_follows_a_ridge_in_three_parameters():
    outcome = trials(ridge, 3, True, 6)
    assert outcome.held >= 0.83 and outcome.closed > 0.9 and outcome.loss < 0.3


def test_a_grid_claims_no_more_than_it_shows_of_a_ridge():
    outcome = trials(ridge, 2, False, 40)
    assert outcome.held >= 0.95 and outcome.closed > 0.3


def tilted(age, slope):
    return np.exp(-age) * (1 + slope * age)


def stretched(age, power):
    return np.exp(-(age**power))


def exact_maximum(window, start):
    def loss(x):
        return -bt.window_fidelity(lambda age: window(age, x[1]), x[0])

    return minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-9})


def test_a_window_is_tuned_together_with_tau_through_negative_values():
    row = best_row(window=tilted, tau=[0.2, 3], parameters={"slope": [-0.3, 2]}, refine=0.02)
    truth = exact_maximum(tilted, [0.45, 0.45])
    assert holds(row, "tau", truth.x[0]) and holds(row, "parameters.slope", truth.x[1])
    assert row["best_tau_high"] < 1.04 * row["best_tau_low"]
    assert row["answer_fidelity"] == pytest.approx(-truth.fun, abs=2e-5)
    assert_recommends_inside_its_intervals(row["answer"], 2)


def test_without_refine_the_intervals_hold_both_the_listed_design_and_the_maximum():
    row = best_row(window=stretched, tau=[0.3, 2], parameters={"power": [0.7, 3]})
    tau, power = exact_maximum(stretched, [0.67, 1.1]).x
    assert row["parameters.power"] in (0.7, 3)
    assert holds(row, "tau", tau) and holds(row, "parameters.power", power)
    assert_recommends_inside_its_intervals(row["answer"], 2)


def test_a_maximum_at_an_edge_leaves_that_end_open():
    row = best_row(window=stretched, tau=[0.3, 2], parameters={"power": [1.5, 3]}, refine=0.02)
    truth = minimize_scalar(
        lambda tau: -bt.window_fidelity(lambda age: stretched(age, 1.5), tau), bounds=(0.3, 2)
    )
    assert row["parameters.power"] == 1.5 and np.isnan(row["best_parameters.power_low"])
    assert holds(row, "tau", truth.x)
    assert "widen the grid" in row["answer"]


def test_a_parameter_without_effect_gets_no_interval_and_spoils_no_other():
    def window(age, idle):
        return np.exp(-age)

    row = best_row(window=window, tau=[0.3, 2], parameters={"idle": [0.5, 4]}, refine=0.02)
    assert row[["best_parameters.idle_low", "best_parameters.idle_high"]].isna().all()
    assert holds(row, "tau", 0.61539) and row["best_tau_high"] < 0.62


@pytest.mark.slow
def test_each_whole_number_and_word_is_tuned_before_they_are_compared():
    def window(age, order, shape):
        return np.exp(-((age / order) ** (order / 2))) * (1 if shape == "plain" else age)

    parameters = {"order": [1, 2, 4], "shape": ["late", "plain"]}
    row = best_row(window=window, tau=[0.15, 2], parameters=parameters, refine=0.02)
    assert (row["best_parameters.order"], row["parameters.shape"]) == (2, "plain")
    assert holds(row, "tau", 0.61539 / 2)
    assert "The best parameters.shape is plain" in row["answer"]
    assert_recommends_inside_its_intervals(row["answer"], 2)


@pytest.mark.slow
def test_simulated_values_on_a_level_ridge_give_its_height_and_no_place_along_it():
    """Only the product counts. On narrow bins this is the exponential window, whose F is exact."""

    def low_pass(u, dt, first, second):
        return lfilter([1], [1, -np.exp(-dt / (first * second))], u, axis=1)

    parameters = {"first": [0.2, 3.0], "second": [1.0, 1.5]}
    row = best_row(
        kind="binned", algorithm=low_pass, delta_t=0.05, parameters=parameters, refine=0.05
    )
    time = row["parameters.first"] * row["parameters.second"]
    assert time == pytest.approx(0.6154, rel=0.05)
    assert row["answer_fidelity"] == pytest.approx(0.9363, abs=4 * row["answer_error"] + 1e-3)
    assert row[["best_parameters.second_low", "best_parameters.second_high"]].isna().all()


@pytest.mark.slow
def test_the_gain_and_tau_of_a_loop_are_tuned_together():
    """A cubic through 25 points with errors of 3e-4 has F = 0.4866 at 8.26 and 0.394."""
    loop = {"law": "steer", "estimator": "exponential", "eta": 0.5, "latency": 0.1, "delta_t": 0.05}
    row = best_row(kind="feedback", **loop, gain=[0.5, 3, 20], tau=[0.1, 0.5, 3], refine=0.05)
    assert row["answer_fidelity"] == pytest.approx(0.4866, abs=3 * row["answer_error"])
    assert holds(row, "gain", 8.26) and holds(row, "tau", 0.394)
    assert_recommends_inside_its_intervals(row["answer"], 2)


def test_a_value_is_not_rounded_out_of_its_interval():
    assert sentences.format_best(Interval(1234.5, 1232, 1237)) == "1234"


def test_a_loop_without_a_window_can_be_refined():
    study = {"kind": "feedback", "law": "direct", "gain": [1, 2], "refine": 0.1}
    assert any(job.after for job in plan_of(study).jobs.values())
