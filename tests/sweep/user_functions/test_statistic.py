import tracemalloc

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.qubit.theory.feedback import direct_fidelity
from tests.common.helpers import plan_of, run_study

pytestmark = pytest.mark.usefixtures("mine")
SHORT = {"t_max": 1, "dt": 0.05}


def statistic(function, simulate=SHORT, target_stderr=0.01, **keys):
    keys |= {"function": function, "simulate": simulate, "target_stderr": target_stderr}
    return bt.run_study(kind="statistic", **keys)


def test_means_meet_the_target_and_the_master_equation_on_a_step_of_its_own():
    def moments(run, setup, scale):
        run.states[:] *= scale  # which the other parameters must not see
        z = pd.DataFrame(run.states[:, [0, -1], 2], columns=run.times[[0, -1]])
        return {"z": z, "last": run.states[:, -1, 2]}

    keys = {"initial": [0, 0, 1], "eta": [0.5, 1], "parameters": {"scale": [2, 1]}, "shards": 2}
    result = statistic(moments, {"t_max": 0.7}, 0.004, **keys)
    table = result.table
    assert " ".join(table).startswith("eta parameters.scale name index mean stderr shots")
    exact = table["parameters.scale"] * np.exp(-table["index"].fillna(0.7) / table["eta"])
    assert (np.abs(table["mean"] - exact) <= 4 * table["stderr"]).all()
    assert 0.003 < table["stderr"].max() <= 0.004
    assert table["index"].isna().equals(table["name"] == "last")
    assert len(result.plot().axes) == 2


def test_nan_leaves_a_shot_out_and_the_errors_are_honest():
    """Given z > 0, the mean of a Gaussian noise stays 0, and that of |z| is sqrt(2 / π)."""

    def selected(run, setup):
        noise = run.record[:, 0, 0] * np.sqrt(0.05 / setup.tau_meas[0])
        return {"upper": np.where(noise > 0, noise, np.nan), "never": np.nan * noise}

    setup = bt.Setup([bt.Detector("z", 1e8)])
    results = [
        statistic(selected, {"t_max": 0.05, "dt": 0.05, "shots": 300}, setup=setup, seed=seed)
        for seed in range(60)
    ]
    upper, never = (pd.DataFrame([result.table.iloc[i] for result in results]) for i in (0, 1))
    pulls = (upper["mean"] - np.sqrt(2 / np.pi)) / upper["stderr"]
    assert abs(pulls.mean()) < 4 / np.sqrt(60)
    assert pulls.std() == pytest.approx(1, abs=0.3)
    assert upper["shots"].mean() == pytest.approx(150, abs=5)
    assert never["mean"].isna().all()
    assert "of 300 shots that are not NaN); never is NaN in all 300 shots" in repr(results[0])


def test_a_table_of_several_points_counts_the_shots_that_were_left_out():
    def above(run, setup, least):
        z = run.states[:, -1, 2]
        return {"z": np.where(z >= least, z, np.nan)}

    result = statistic(above, {"t_max": 1, "dt": 0.05, "shots": 400}, parameters={"least": [-1, 0]})
    _, whole, half, step = repr(result).splitlines()
    assert "NaN" not in whole
    assert f"over the {result.table['shots'][1]} of 400 shots" in half
    assert "dt = 0.05" in step


def test_a_rare_event_is_not_taken_for_none():
    def rare(run, setup):
        return {"rare": run.record[:, 0, 0] * np.sqrt(0.05 / 1e8) > 3.719}  # the chance 1e-4

    keys = {"setup": bt.Setup([bt.Detector("z", 1e8)]), "target_stderr": 2e-5}
    [row] = statistic(rare, {"t_max": 0.05, "dt": 0.05}, **keys).table.itertuples()
    assert 0 < row.stderr <= 2e-5
    assert abs(row.mean - 1e-4) < 4 * row.stderr


def test_a_variance_without_bound_ends_and_is_pointed_out():
    def cauchy(run, setup):
        return {"ratio": run.record[:, 0, 0] / run.record[:, 0, 1]}

    with pytest.warns(UserWarning, match="heavy tails"):
        result = statistic(cauchy, {"t_max": 0.05, "dt": 0.05}, 0.3)
    assert result.table["stderr"].isna().all()


@pytest.mark.parametrize("delta_t", [0, 0.01])
def test_feedback_closes_the_loop_and_may_be_swept(delta_t):
    def held(run, setup):
        return {"z": run.states[:, run.times > 5, 2].mean(axis=1), "x": run.drive[:, :, 0].mean(1)}

    feedback = {"gain": [0.3, 0.6], "delta_t": delta_t}
    table = statistic(held, {"t_max": 6, "save_every": 10, "shots": 800}, feedback=feedback).table
    rows = table[table["name"] == "z"]
    for gain, mean, error in rows[["feedback.gain", "mean", "stderr"]].to_numpy():
        exact = direct_fidelity(bt.Setup.isotropic(), gain, (0, 0, 1), (0, 0, 0), False)
        assert abs(mean - exact) < 4 * error + 0.005 + 1.5 * delta_t


def test_memory_does_not_grow_with_the_shots():
    def last(run, setup):
        return run.states[:, -1, 2]

    tracemalloc.start()
    table = statistic(last, {"t_max": 20, "dt": 0.01, "shots": 12_000}).table  # 1.2 GB in all
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["shots"].tolist() == [12_000]
    assert peak < 2e8


def test_a_point_depends_only_on_itself():
    study = {"kind": "statistic", "function": "mine.py:passage", "simulate": SHORT | {"t_max": 3}}
    both, one = (
        run_study(study | {"parameters": {"purity": values}})["statistic.parquet"]
        for values in ([0.3, 0.9], 0.3)
    )
    pd.testing.assert_frame_equal(both[:1], one, check_exact=True)


def test_columns_that_are_text_become_the_index():
    def last(run, setup):
        return pd.DataFrame(run.states[:, -1], columns=list("xyz"))

    result = statistic(last, target_stderr=0.1)
    assert result.table["index"].tolist() == list("xyz")
    assert [tick.get_text() for tick in result.plot().axes[0].get_xticklabels()] == list("xyz")


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda run, setup: {"z": run.states[:, -1, 2].mean()}, r"the shape \(\) for 'z'"),
        (lambda run, setup: {"z": run.states[:, :, 2].T}, r"the shape \(21, 7\)"),
        (lambda run, setup: {"r": run.states}, r"the shape \(7, 21, 3\)"),
        (lambda run, setup: {"t": 1 / run.states[:, 0, 0]}, "gave inf for 't'"),
        (lambda run, setup: {"s": np.fft.rfft(run.record[:, :, 0])}, "complex numbers"),
        (lambda run, setup: {"z": run.states[:, : len(run.states), 2]}, "other names, lengths"),
        (lambda run: pd.concat({"r": pd.DataFrame(run.states[:, -1])}, axis=1), "2 levels"),
        (lambda run: np.random.default_rng(0).random(len(run.states)) < 0.1, "`rng`"),
        (lambda run: run.states[:, -1, 2] - run.states[:, -1, 2].mean(), "`reduce`"),
        (lambda run, rng: rng.random() * 0 + np.sort(run.states[:, -1, 2]), "`reduce`"),
        (lambda run, setup: {}, "an empty dict"),
        (lambda run, setup: None, "gave None"),
        (lambda run, setup: run.state, "it raised AttributeError"),
    ],
)
def test_a_faulty_statistic_is_refused_before_any_job(function, words):
    with pytest.raises(bt.InputError, match=f"lambda.*{words}"):
        plan_of({"kind": "statistic", "function": function, "simulate": SHORT})


def test_a_statistic_that_is_always_nan_is_named():
    with pytest.raises(bt.InputError, match="lambda gave NaN for every shot"):
        statistic(lambda run, setup: np.nan * run.states[:, 0, 0], SHORT | {"shots": 10})


def test_a_curves_axis_is_labelled_by_its_columns():
    def curves(run):
        z = pd.DataFrame(run.states[:, :, 2], columns=run.times)
        return {"z": z, "again": z.rename_axis(columns="delay")}

    shots = {"t_max": 1, "dt": 0.25, "shots": 50}
    result = bt.run_study(kind="statistic", function=curves, simulate=shots, time_unit="µs")
    first, second = (ax.get_xlabel() for ax in result.plot().axes)
    assert first.endswith("(µs)") and second == "delay"
