"""The sentences that end a run, and the intervals behind them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.sweep.kinds.feedback import steps
from tests.common.helpers import plan_of

EMITTING = [{"kind": "fluorescence", "axis": axis, "eta": 0.1} for axis in "xy"]
WEAK = {"detectors": EMITTING, "t1": 4, "rabi": [0, 0.1, 0]}
Z = {"detectors": [{"axis": "z"}]}


def run(**keys):
    return bt.run_study(**{"target_stderr": 0.002} | keys)


def holds(row, name, truth):
    return row[f"{name}_low"] <= truth <= row[f"{name}_high"]


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "windows", "tau": [1, 10]},
        {"kind": "binned", "delta_t": [0.1, 1], "algorithm": "direction"},
        {"kind": "record", "tau": 1, "simulate": {"t_max": 9, "dt": 0.1, "shots": 50}},
    ],
)
def test_what_does_not_beat_ignoring_the_record_is_not_recommended(keys):
    stationary = [-0.8 / 1.32, 0, -1 / 1.32]
    result = run(setup=WEAK | {"initial": stationary}, **keys)
    np.testing.assert_allclose(result.table["fidelity_blind"], np.linalg.norm(stationary), 1e-6)
    assert set(result.summary["answer_estimator"]) == {"none"}
    assert "clearly beats ignoring the record, which gives 0.97" in repr(result)
    assert "ignoring the record" in str(
        [t.get_text() for t in result.plot().findobj(lambda x: hasattr(x, "get_text"))]
    )


def test_a_loop_that_is_worse_than_none_is_not_recommended():
    result = run(kind="feedback", setup=WEAK, target=[-0.8, 0, -1], gain=[3, 5])
    assert result.summary["answer_law"][0] == "none"
    assert result.summary["answer_fidelity"][0] == pytest.approx(result.table["fidelity_open"][0])


def test_the_best_tau_comes_without_noise_from_any_grid_that_holds_it():
    for tau in [0.01, 30], [0.2, 0.4, 0.8, 1.6]:
        row = run(kind="windows", window="exponential", tau=tau).summary.iloc[0]
        assert holds(row, "best_tau", 0.61539)
        assert row["best_tau_high"] - row["best_tau_low"] < 0.003
        assert row["best_fidelity"] == pytest.approx(0.936344, abs=2e-6)
        assert "at tau = 0.615: F = 0.93634" in row["answer"]


def test_an_edge_is_flagged_but_not_for_a_lone_value():
    for keys, name in [
        ({"kind": "windows"}, "tau"),
        ({"kind": "feedback", "delta_t": 0.05}, "gain"),
    ]:
        edge, lone = (run(**keys, **{name: x}).summary.iloc[0] for x in ([0.1, 0.2], 0.2))
        assert edge["at_edge"] and np.isnan(edge[f"best_{name}_high"])
        assert "widen the grid" in edge["answer"]
        assert not lone["at_edge"] and "grid" not in lone["answer"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "name", "truth"),
    [
        ({"kind": "feedback", "gain": 1, "latency": [0, 2]}, "longest_latency", 0.00671),
        (
            {"kind": "binned", "algorithm": "bayes_vector", "delta_t": [0.001, 100]},
            "widest_delta_t",
            0.0802,
        ),
    ],
)
def test_a_wide_gap_gives_no_value_until_it_is_refined(keys, name, truth):
    """The truths come from runs to 5e-5 on either side."""
    coarse, fine = (run(**keys, **more, target_stderr=4e-4) for more in ({}, {"refine": 0.02}))
    row = coarse.summary.iloc[0]
    assert row["coarse_grid"] and holds(row, name, truth)
    assert "refine the grid" in row["answer"]
    row = fine.summary.iloc[0]
    assert holds(row, name, truth) and row[f"{name}_high"] < 1.15 * row[f"{name}_low"]
    planned = fine.table[~fine.table["refined"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(planned, coarse.table)
    assert fine.table["refined"].sum() in range(2, 12)


def test_each_latency_gets_its_best_gain():
    result = run(kind="feedback", eta=0.5, gain=[0.3, 5], latency=[0, 0.1], refine=0.05)
    prompt, late = (result.summary.iloc[i] for i in (0, 1))
    assert result.summary["latency"].tolist() == [0, 0.1]
    assert holds(prompt, "best_gain", 2**0.5)
    assert 0.9 < late["best_gain_low"] < late["best_gain_high"] < 1.35
    assert late["answer_gain"] == late["best_gain"]


def stretched(age, size):
    return np.exp(-age / size)


def test_refine_finds_the_best_value_of_an_own_parameter():
    keys = {"kind": "windows", "window": ["rectangular", stretched], "tau": 1, "refine": 0.02}
    result = run(**keys, parameters={"size": [0.05, 0.3, 4]})
    low, high = map(float, re.search(r"size lies between (\S+) and (\S+)", repr(result)).groups())
    assert 0.98 * 0.6154 < low < 0.6154 < high < 1.02 * 0.6154
    best = result.table.loc[result.table["fidelity_exact"].idxmax()]
    assert best["refined"] and low <= best["parameters.size"] <= high
    assert set(result.table["window"]) == {"rectangular", "stretched"}


@pytest.mark.parametrize(("sizes", "is_at_edge"), [([0.1, 0.2], True), ([2, 3], True), (9, False)])
def test_an_own_parameter_at_the_edge_is_pointed_out_also_if_it_loses(sizes, is_at_edge):
    windows = ["exponential", stretched]
    result = run(kind="windows", window=windows, tau=0.6, parameters={"size": sizes})
    assert "The best of your own is stretched" in repr(result)
    assert ("widen the grid" in repr(result)) == is_at_edge


def test_solve_finds_the_efficiency_that_a_fidelity_needs():
    keys = {"kind": "windows", "eta": [0.2, 1], "tau": [0.1, 3], "latency": [0, 0.2]}
    result = run(**keys, solve={"fidelity": 0.9, "for": "eta"})
    found, missed = (result.tables["solution"].iloc[i] for i in (0, 1))
    assert list(found.index)[:7] == [
        "latency",
        "response_time",
        "value",
        "low",
        "high",
        "window",
        "tau",
    ]
    ends = [bt.window_fidelity("exponential", found["tau"], found[x]) for x in ("low", "high")]
    assert ends[0] < 0.9 < ends[1] < ends[0] + 0.002
    assert np.isnan(missed["value"])
    assert "stays below F = 0.9" in missed["answer"]
    assert found["answer"] in repr(result)
    assert len(result.table) == 16
    assert any(set(line.get_ydata()) == {0.9} for line in result.plot().axes[0].lines)


def test_solve_takes_a_falling_axis_a_swept_one_and_a_parameter():
    keys = {"kind": "windows", "window": "exponential", "tau": 0.6}
    exact = bt.window_fidelity("exponential", 0.6)
    for axis, more, truth in [
        ("latency", {"latency": [0, 3]}, np.log(exact / 0.8)),
        ("tau_meas", {"sweep": {"tau_meas": [1, 30]}}, None),
        ("parameters.size", {"window": stretched, "parameters": {"size": [0.01, 1]}}, None),
    ]:
        [row] = (
            run(**keys | more, solve={"fidelity": 0.8, "for": axis}).tables["solution"].itertuples()
        )
        if truth:
            assert row.low < truth < row.high
        else:
            tau = 0.6 / row.value if axis == "tau_meas" else 0.6 * row.value
            assert bt.window_fidelity("exponential", tau) == pytest.approx(0.8, abs=5e-4)


@pytest.mark.parametrize(
    ("taus", "level"), [([0.1, 3], 0.9), ([0.1, 0.6, 3], 0.9), ([0.01, 9], 0.936)]
)
def test_solve_gives_both_sides_of_a_maximum(taus, level):
    keys = {"kind": "windows", "window": "exponential", "tau": taus}
    rising, falling = (
        run(**keys, solve={"fidelity": level, "for": "tau"}).tables["solution"].itertuples()
    )
    for row, sign in (rising, 1), (falling, -1):
        low, high = (
            sign * (bt.window_fidelity("exponential", x) - level) for x in (row.low, row.high)
        )
        assert low < 0 < high
    assert "or more" in rising.answer and "or less" in falling.answer


def test_solve_claims_nothing_of_values_that_it_has_not_tried():
    keys = {"kind": "windows", "window": "exponential", "tau": [0.1, 3]}
    [row] = run(**keys, solve={"fidelity": 0.94, "for": "tau"}).tables["solution"].itertuples()
    assert np.isnan(row.value)
    assert "that were tried" in row.answer and "F = 0.93" in row.answer


@pytest.mark.parametrize(
    ("design", "is_at_edge"),
    [
        ({"window": "exponential", "tau": [0.8, 1.6, 3.2]}, True),
        ({"window": "exponential", "tau": [0.1, 0.4, 1.6]}, False),
        ({"window": stretched, "tau": 1, "parameters": {"size": [0.1, 0.2]}}, True),
    ],
)
def test_solve_says_if_its_design_lies_at_an_edge(design, is_at_edge):
    result = run(kind="windows", eta=[0.3, 1], solve={"fidelity": 0.7, "for": "eta"}, **design)
    [row] = result.tables["solution"].itertuples()
    assert row.at_edge == ("widen the grid" in row.answer) == is_at_edge


def test_solve_on_simulated_values():
    keys = {"kind": "feedback", "eta": [0.1, 1], "gain": [1, 1.4, 2], "delta_t": 0.05}
    [row] = run(**keys, solve={"fidelity": 0.6, "for": "eta"}).tables["solution"].itertuples()
    check = run(**keys | {"eta": [row.low, row.high], "gain": row.gain}, target_stderr=3e-4).table
    assert check["fidelity"].min() < 0.601 and check["fidelity"].max() > 0.599
    assert row.high - row.low < 0.03


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"solve": {"fidelity": 0.9, "for": "etta"}}, "Did you mean 'eta'"),
        ({"solve": {"fidelity": 0.9, "for": "eta"}}, "needs a range"),
        ({"solve": {"fidelity": 90, "for": "tau"}}, "Write 90 % as 0.9"),
        ({"solve": {"for": "tau"}}, "give both keys"),
        ({"solve": {"fidelity": 0.9, "for": "t1"}, "sweep": {"t1": [1, "inf"]}}, "finite"),
        ({"refine": 2}, "Write 2 % as 0.02"),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(bt.InputError, match=words):
        plan_of({"kind": "windows", "tau": [1, 2]} | keys)


def test_a_step_that_is_too_long_is_warned_of_and_enters_the_error():
    with pytest.warns(UserWarning, match="disagrees with the exact one"):
        result = run(kind="windows", window="exponential", tau=0.6, dt=0.5, target_stderr=2e-4)
    assert "Lower or remove dt" in repr(result)
    assert result.summary["answer_fidelity"][0] == pytest.approx(0.936256, abs=2e-5)
    keys = {"kind": "binned", "algorithm": "optimal", "delta_t": 2, "target_stderr": 2e-4}
    fine, coarse = (run(**keys, **more).summary.iloc[0] for more in ({}, {"dt": 0.25}))
    assert fine["answer_error"] == pytest.approx(fine["stderr"] + 1e-4)
    assert (
        4 * coarse["stderr"]
        < abs(coarse["best_fidelity"] - fine["best_fidelity"])
        < coarse["answer_error"]
    )


SLOW = {
    "kind": "feedback",
    "setup": {"detectors": [{"axis": "z", "eta": 0.2}], "initial": [0, 0, 1]},
    "law": "steer",
    "target": [[0.02, 0, 1]],
    "gain": 1,
    "delta_t": 0.1,
}
# Linearised about each pole, the first two moments of x give the rates at which z leaves it.
SLOW_FIDELITY = (5.215e-4 - 0.768e-4) / (5.215e-4 + 0.768e-4)


@pytest.mark.slow
def test_a_slow_loop_is_not_taken_for_settled_at_its_start():
    with pytest.warns(UserWarning, match="limit on the work"):
        [row] = run(**SLOW).table.itertuples()
    assert abs(row.fidelity - SLOW_FIDELITY) < 4 * row.stderr < 0.12


def test_starts_that_still_disagree_give_their_gap_as_the_error(monkeypatch):
    monkeypatch.setattr(steps, "PATIENCE", 3e7)
    with pytest.warns(UserWarning, match="had not settled"):
        [row] = run(**SLOW).table.itertuples()
    assert np.isnan(row.burn_in)
    assert abs(row.fidelity - SLOW_FIDELITY) < row.stderr < 1.01


def test_what_is_exact_and_cannot_converge_is_not_simulated():
    with warnings.catch_warnings(action="error"):
        table = run(kind="feedback", setup=Z, target="x", gain=[0, 1e-4, 1], shards=2).table
    assert (table["trajectories"] > 0).tolist() == [False, False, True]
    assert table["fidelity"][:2].tolist() == pytest.approx([0, 2e-4])


def test_several_setups_end_in_the_best_one_and_a_table():
    lines = repr(run(kind="windows", eta=np.linspace(0.1, 1, 19), tau=0.4, window="exponential"))
    lead, head, *rows, rest = lines.splitlines()
    assert lead.startswith("The best of 19: With eta = 1, use exponential at tau = 0.4: F = 0.91")
    assert head.split() == ["eta", "design", "F"]
    assert re.fullmatch(r"0\.1 +exponential at tau = 0\.4 +0\.\d+ \+/- 0\.000020", rows[-1])
    assert rest.startswith("These are 10 of 19 rows")


def test_a_figure_shows_the_axis_that_was_swept():
    sweep = {"detectors.ux.axis.theta": [0, 0.7, 1.4]}
    for keys in {"kind": "binned", "delta_t": 0.2}, {"kind": "feedback", "gain": 1, "delta_t": 0.1}:
        [ax] = run(**keys, sweep=sweep).plot().axes
        assert ax.get_xlabel().startswith("axis angle θ")
        assert [line.get_marker() for line in ax.lines].count("*") == 1
    for setup, is_papers in ({}, True), ({"t1": 9}, False):
        [legend] = run(kind="windows", tau=[0.3, 0.6], setup=setup).plot().legends
        assert ("⟨r⟩⟨cos φ⟩" in [text.get_text() for text in legend.get_texts()]) == is_papers
