"""A statistic's errors against closed forms: the step, random numbers, `reduce` and rare values."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import blochtrack as bt
from blochtrack.sweep.kinds.statistic import run as sampling
from blochtrack.sweep.kinds.statistic.tails import pareto_shape
from tests.common.helpers import Folder, plan_of

Z = {"detectors": [{"axis": "z"}]}
ALONG_X = Z | {"initial": [1, 0, 0]}
ONE_STEP = {"t_max": 1, "dt": 1}


def statistic(function, simulate, target, setup=Z, **keys):
    keys |= {"function": function, "simulate": simulate, "target_stderr": target, "setup": setup}
    return bt.run_study(kind="statistic", **keys)


def assert_holds(table, truth, target):
    assert (np.abs(table["mean"] - truth) <= 4 * table["stderr"]).all()
    assert (table["stderr"] <= 1.2 * target).all()


def crossed(level, t):
    """artanh z is a Wiener process with the drift ±1, so images give the chance of a crossing."""
    a = np.arctanh(level)
    return np.mean(
        [
            norm.cdf((v * t - a) / t**0.5) + np.exp(2 * v * a) * norm.cdf((-v * t - a) / t**0.5)
            for v in (1, -1)
        ],
        axis=0,
    )


def passage(run, level):
    reached = np.abs(run.states[:, :, 2]) >= level
    return np.where(reached.any(axis=1), run.times[reached.argmax(axis=1)], np.nan)


@pytest.mark.parametrize(("level", "t_max", "target"), [(0.9, 14, 0.015), (0.4, 2, 0.003)])
def test_a_first_passage_has_no_bias_of_the_step(level, t_max, target):
    table = statistic(passage, {"t_max": t_max}, target, parameters={"level": level}).table
    assert_holds(table, level * np.arctanh(level), target)


def test_a_stated_step_is_left_alone():
    result = statistic(passage, {"t_max": 14, "dt": 0.1}, 0.02, parameters={"level": 0.9})
    [row] = result.table.itertuples()
    assert row.mean > 0.9 * np.arctanh(0.9) + 8 * row.stderr
    assert row.dt == 0.1
    assert np.isnan(row.step_bias)


def test_a_curve_of_crossings_is_right_between_the_shared_places_and_in_shards():
    def so_far(run):
        return np.maximum.accumulate(run.states[:, :, 2], axis=1) >= 0.7

    table = statistic(so_far, {"t_max": 2}, 0.006, shards=2).table
    times = table["index"] * table["dt"]
    assert_holds(table[times > 0.2], crossed(0.7, times[times > 0.2]), 0.006)


def test_a_sum_over_the_steps_becomes_the_integral():
    table = statistic(
        lambda run: run.states[:, :, 0].sum(1) * run.times[1], {"t_max": 2}, 0.002, ALONG_X
    ).table
    assert_holds(table, 2 * (1 - np.exp(-1)), 0.002)


def test_a_value_without_a_limit_keeps_its_step():
    with pytest.warns(UserWarning, match="holds only for this step"):
        result = statistic(lambda run: run.record[:, 0, 0] ** 2, {"t_max": 1, "shots": 2000}, 1)
    [row] = result.table.itertuples()
    assert abs(row.mean - (1 + 1 / row.dt)) < 4 * row.stderr
    assert np.isnan(row.step_bias)


def test_a_function_that_needs_all_its_samples_still_runs():
    table = statistic(lambda run: run.states[:, 30, 0], {"t_max": 4}, 0.01, ALONG_X).table
    assert_holds(table, np.exp(-15 * table["dt"]), 0.01)


@pytest.mark.parametrize(
    "draw",
    [lambda rng, n: rng.random(n), lambda rng, n: np.random.default_rng().random(n)],
    ids=["rng", "unseeded"],
)
def test_random_numbers_are_new_in_each_batch(draw):
    def measured(run, rng):
        return draw(rng, len(run.states)) < (1 + run.states[:, -1, 0]) / 2

    [row] = statistic(measured, {"t_max": 2}, 0.002, ALONG_X).table.itertuples()
    assert abs(row.mean - (1 + np.exp(-1)) / 2) < 5 * row.stderr < 0.011


def test_rng_follows_from_the_seed():
    means = [
        statistic(lambda run, rng: rng.random(len(run.states)), ONE_STEP, 0.1, seed=seed).table
        for seed in (1, 1, 2)
    ]
    assert means[0].equals(means[1])
    assert means[0]["mean"][0] != means[2]["mean"][0]


def test_a_statistic_may_continue_its_run():
    def later(run, setup):
        return bt.simulate(setup, 1, 0.5, initial=run).states[:, -1, 0]

    assert_holds(statistic(later, ONE_STEP, 0.01, ALONG_X).table, np.exp(-1), 0.01)


@pytest.mark.slow
def test_the_pipeline_reduces_the_shots_of_all_shards(tmp_path, mine):
    study = {"name": "q", "kind": "statistic", "setup": Z, "simulate": {"t_max": 1}, "shards": 2}
    study |= {"function": "mine.py:last_z", "reduce": "mine.py:quantile"}
    study |= {"parameters": {"p": [0.7, 0.9]}}
    folder = Folder(tmp_path, {"target_stderr": 0.01, "studies": [study]})
    folder.snakemake()
    table = folder.tables()["q/statistic.parquet"]
    truth = [
        np.tanh(brentq(lambda y, p=p: norm.cdf([y - 1, y + 1]).mean() - p, 0, 9))
        for p in table["parameters.p"]
    ]
    assert_holds(table, truth, 0.01)


def test_the_error_of_a_reduced_mean_is_the_standard_error():
    shots = ONE_STEP | {"shots": 2000}
    plain, reduced = (
        statistic(lambda run: {"z": run.states[:, -1, 2]}, shots, 1, **keys).table.iloc[0]
        for keys in ({}, {"reduce": lambda values: values["z"].mean()})
    )
    assert reduced["mean"] == pytest.approx(plain["mean"])
    assert reduced["stderr"] == pytest.approx(plain["stderr"], rel=4 * 0.05)


def test_reduce_gets_frames_and_masks_and_may_return_a_series():
    def coherence(run):
        x = pd.DataFrame(run.states[:, :, 0], columns=run.times)
        return {"x": x, "up": run.states[:, -1, 2] > 0}

    def rates(values):
        means = values["x"][values["up"]].mean().iloc[1:]
        return {"rate": -np.log(means) / means.index}

    table = statistic(coherence, {"t_max": 1, "dt": 0.5}, 0.02, ALONG_X, reduce=rates).table
    assert table["index"].tolist() == [0.5, 1]
    assert_holds(table, 0.5, 0.02)


def test_reduce_stops_at_its_limit(monkeypatch):
    keys = {"function": lambda run: {"z": run.states[:, -1]}, "reduce": lambda v: v["z"].var()}
    with pytest.raises(bt.InputError, match="past the limit"):
        plan_of({"kind": "statistic", "simulate": ONE_STEP | {"shots": 4_000_000}} | keys)
    monkeypatch.setattr(sampling, "MOST_KEPT", 10_000)
    with pytest.warns(UserWarning, match="above target_stderr"):
        assert statistic(simulate=ONE_STEP, target=1e-4, **keys).table["shots"][0] == 3072


@pytest.mark.parametrize(
    "reduce",
    [lambda v: v["z"].max(), lambda v: np.log(v["weight"].mean()), lambda v: v["weight"].var()],
)
def test_resampling_gives_no_error_to_what_a_few_shots_carry(reduce):
    def values(run):
        return {"z": run.states[:, -1, 2], "weight": np.exp(5 * run.record[:, 0, 0])}

    with pytest.warns(UserWarning, match="No error"):
        table = statistic(values, ONE_STEP | {"shots": 4000}, 1, reduce=reduce).table
    assert table["stderr"].isna().all()


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_fit_finds_a_tails_shape(shape):
    excesses = (np.random.default_rng(1).random(4000) ** -shape - 1) / shape
    assert abs(pareto_shape(excesses) - shape) < 4 * (1 + shape) / 4000**0.5


def test_an_event_that_never_came_has_an_upper_limit():
    def values(run):
        bins = np.digitize(run.states[:, -1:, 2], [0, 2]) == np.arange(3)
        return {"never": run.states[:, -1, 2] > 1, "z": run.states[:, :, 2], "bins": bins}

    table = statistic(values, ONE_STEP | {"shots": 3000}, 1).table
    assert table["stderr"].isna().tolist() == [True, False, False, False, False, True]
    assert table["upper_limit"].dropna().tolist() == pytest.approx([1e-3, 1e-3], rel=0.01)


def test_neither_the_shots_nor_the_step_depend_on_a_values_unit():
    def table(unit):
        return statistic(lambda run: unit * run.states[:, -1, 0], {"t_max": 1}, unit / 200, ALONG_X)

    small, large = (table(unit).table.iloc[0] for unit in (1e-9, 1e6))
    assert (small["shots"], small["dt"]) == (large["shots"], large["dt"])
    assert large["mean"] == pytest.approx(1e15 * small["mean"])


def test_a_curve_is_not_summed_up_by_its_largest_value():
    result = statistic(lambda run: {"u": run.record[:, :, 0]}, {"t_max": 2, "dt": 0.05}, 0.1)
    assert result.summary["mean"].isna().all()
    assert "u is a curve of 40 values" in repr(result)


def test_a_quantile_does_not_stick_where_a_long_step_puts_many_shots():
    """A faint measurement makes z a Brownian motion, whose time above 0 follows the arcsine law."""
    table = bt.run_study(
        kind="statistic",
        function=lambda run: {"above": (run.states[:, 1:, 2] > 0).mean(axis=1)},
        reduce=lambda values: {"decile": np.quantile(values["above"], 0.1), "one": 1.0},
        setup={"detectors": [{"axis": "z", "tau_meas": 100}]},
        simulate={"t_max": 1},
        target_stderr=0.005,
    ).table.set_index("name")
    decile, error = table.loc["decile", ["mean", "stderr"]]
    assert abs(decile - np.sin(0.05 * np.pi) ** 2) < 3 * error < 0.02
    assert table.loc["one", "mean"] == 1
