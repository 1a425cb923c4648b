"""The feedback study, against exact results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, null_space

import blochtrack as bt
from blochtrack.qubit.feedback.loop import Loop
from blochtrack.qubit.theory.feedback import direct_generator
from blochtrack.sweep.kinds.feedback import run, steps
from blochtrack.sweep.sampling.task import Task
from tests.common.helpers import assert_mean, assert_sound, plan_of, run_study

PATTI = {"detectors": [{"axis": "z", "tau_meas": 0.2, "eta": 0.41}], "t_phi": 40}
UNEQUAL = {
    "detectors": [
        {"kind": "fluorescence", "axis": [1, 2, 0], "eta": 0.4},
        {"axis": [1, 0, 2], "tau_meas": 0.7, "eta": 0.6, "phase_backaction": 0.5},
    ],
    "rabi": [0.5, 2, 0.3],
    "t1": 1.5,
    "excited_population": 0.15,
}


def study(**keys):
    tables = run_study({"kind": "feedback", "target_stderr": 0.001} | keys)
    assert_sound(tables)
    return tables["fidelity.parquet"], tables["summary.csv"]


def assert_meets(table, exact):
    assert (abs(table["fidelity"] - exact) < 4.5 * table["stderr"] + 2e-4).all(), table
    assert (table["stderr"] <= 0.001).all()


def test_direct_on_the_papers_setup():
    table, summary = study(eta=[0.5, 1], target=[1, 2, -2], gain=[0, 0.5, 2**0.5, 3])
    exact = 2 * table["gain"] / (1 / table["eta"] + table["gain"] ** 2)
    np.testing.assert_allclose(table["fidelity_exact"], exact, atol=1e-12)
    assert_meets(table, exact)
    answer = summary["answer"].iloc[-1]
    assert "use direct at gain = 1.414: F = 0.70" in answer
    assert "against 0.000" in answer


def test_one_detector_holds_any_target_off_its_axis():
    table, _ = study(setup=PATTI, target=["x", [1, 0, 1]], gain=[0.8, 1.565])
    exact = 2 * table["gain"] / (1 / 0.41 + 2 * 0.2 / 40 + table["gain"] ** 2)
    np.testing.assert_allclose(table["fidelity_exact"], exact, atol=1e-12)
    assert_meets(table, exact)
    assert round(table["fidelity"].max(), 2) == 0.64


@pytest.mark.parametrize("follows", [False, True])
def test_direct_has_an_exact_value_on_any_setup(follows):
    table, _ = study(setup=UNEQUAL, target=[-1, 0, 1], gain=[0, 0.4, 1.5], follow_drive=follows)
    assert_meets(table, table["fidelity_exact"])
    assert table["fidelity_exact"].iloc[0] == table["fidelity_open"].iloc[0]
    assert table["fidelity"].max() > table["fidelity_open"].max() + 0.2


def test_steer_on_a_pure_state():
    setup = {"detectors": [{"axis": axis, "tau_meas": 2} for axis in "xyz"]}
    table, _ = study(setup=setup, law="steer", gain=[0.25, 1.5, 5])
    exact = 1 / np.tanh(4 * table["gain"]) - 1 / (4 * table["gain"])
    np.testing.assert_allclose(table["fidelity_exact"], exact)
    assert_meets(table, exact)
    # The same density gives ⟨sin²⟩ = F / G in units of tau_meas.
    np.testing.assert_allclose(table["rms_rabi"], np.sqrt(exact * table["gain"] / 2), rtol=0.01)


def test_flip_on_a_pure_state():
    """Diffusion on the sphere, from the mirror image of the threshold back to it."""
    table, _ = study(law="flip", threshold=[0.2, 0.6])
    for row in table.itertuples():
        z = np.linspace(-row.threshold, 1, 100001)
        density = np.arctanh(np.minimum(z, row.threshold)) + np.arctanh(row.threshold)
        assert_meets(table.loc[[row.Index]], np.average(z, weights=density))
    assert np.isinf(table["rms_rabi"]).all()


def test_steering_hard_reaches_a_windows_own_fidelity():
    table, _ = study(eta=0.5, law="steer", estimator="exponential", tau=0.374, gain=[5, 100])
    assert table["fidelity"].tolist() == pytest.approx([0.568, 0.713], abs=0.004)
    assert table["fidelity"].max() < bt.window_fidelity("exponential", 0.374, 0.5)


def test_monitoring_bounds_control_and_the_summary_finds_the_longest_latency():
    axes = {"gain": [1, 4, 12], "latency": [0, 0.02, 0.13], "estimator": ["bayes", "kalman"]}
    table, summary = study(
        eta=0.5,
        law=["direct", "steer", "flip"],
        delta_t=0.05,
        tolerated_loss=0.05,
        target_stderr=0.002,
        **axes,
    )
    assert len(table) == 3 * (3 + 6 + 2)
    np.testing.assert_allclose(table["bound"], 0.7323 * np.exp(-2 * table["latency"]), atol=1e-3)
    assert (table["fidelity"] < table["bound"]).all()
    assert table["fidelity_exact"].isna().all()
    best = summary.loc[summary["best_fidelity"].idxmax()]
    assert best["best_fidelity"] == best["answer_fidelity"] == table["fidelity"].max()
    assert 0.02 < best["longest_latency"] < 0.13
    assert f"about {best['rms_rabi']:.2g} rms" in best["answer"]


@pytest.mark.parametrize("law", [{"law": "direct", "gain": 1.3}, {"law": "steer", "gain": 3}])
def test_a_fast_rabi_oscillation_is_held_in_phase_through_a_latency(law):
    """The paper's detectors look the same in the turning frame, so the drive changes nothing."""
    keys = {"eta": 0.5, "delta_t": 0.02, "latency": 0.07} | law
    still, _ = study(**keys)
    turning, _ = study(setup={"rabi": [0, 6, 0]}, follow_drive=True, **keys)
    assert abs(turning["fidelity"] - still["fidelity"]).item() < 0.005
    assert abs(turning["fidelity_open"].item()) < 1e-8


def test_a_result_does_not_depend_on_the_split_into_jobs():
    keys = {"law": ["direct", "flip"], "gain": [1, 2], "delta_t": 0.1, "target_stderr": 0.005}
    together, apart = (study(points_per_job=size, **keys)[0] for size in (9, 1))
    pd.testing.assert_frame_equal(together, apart)
    shared = study(shards=3, **keys)[0]
    assert (abs(shared["fidelity"] - apart["fidelity"]) < 6 * apart["stderr"]).all()


def test_a_burn_in_that_is_too_short_is_noticed_and_stretched(monkeypatch):
    task, feedback = Task(bt.Setup.isotropic(1), target_stderr=0.002), bt.Feedback("z", gain=1)
    hasty = steps.schedule(task, feedback)._replace(burn_in=32, length=96)
    outcome = run.measure(task, feedback, hasty)
    assert outcome.total.moments().mean[0] < 0.9
    assert not outcome.is_settled(task)
    monkeypatch.setattr(run, "schedule", lambda *_: hasty)
    assert run._row(task, feedback)["fidelity"] > 0.98  # it is 1 in the stationary state


def test_the_control_variates_take_most_of_the_variance_and_leave_the_mean():
    task = Task(bt.Setup.isotropic(0.5), target_stderr=1)
    feedback = bt.Feedback("z", "steer", 3, delta_t=0.05, latency=0.1)
    plan = steps.schedule(task, feedback)._replace(lanes=512, length=800)
    means, _ = run._averages(Loop(task.setup, feedback, plan.timing), (1,), plan)
    outcome = run.Outcome()
    outcome.add(*means)
    plain = (means[0, 0] + 3 * means[1, 0]) / 4
    assert plain.var() / len(plain) > 15 * outcome.errors[0] ** 2
    assert_mean(plain, outcome.total.moments().mean[0])


def test_direct_under_a_telegraph_meets_the_joint_master_equation():
    size, time, share = 3, 4, 0.3
    noise = {"rabi.x": {"kind": "telegraph", "size": size, "time": time, "share": share}}
    table, _ = study(eta=0.5, setup={"noise": noise}, gain=1.4)
    levels = [replace(bt.Setup.isotropic(0.5), rabi=(x, 0, 0)) for x in (0, size)]
    generator = block_diag(*(direct_generator(one, 1.4, np.eye(3)[2]) for one in levels))
    generator += np.kron([[-share, 1 - share], [share, share - 1]], np.eye(4)) / time
    state = null_space(generator).reshape(2, 4).sum(axis=0)
    assert_meets(table, state[2] / state[3])
    assert table["fidelity"].item() < 0.68  # it is 0.707 without the noise
    assert table["fidelity_exact"].isna().all()


def test_a_reset_gains_from_knowing_of_an_offset():
    setup = {"detectors": [{"axis": "z", "tau_meas": 0.3}], "t1": 2, "excited_population": 0.4}
    setup["noise"] = {"offset": {"size": 0.8, "time": 3}}
    keys = {"law": "flip", "target": "-z", "delta_t": 0.1, "target_stderr": 0.003}
    table, _ = study(setup=setup, assumed={"noise.offset.size": [0, 0.8]}, **keys)
    assert table["loss_to_informed"].iloc[0] > 5 * table["stderr"].max()
    assert table["loss_to_informed"].iloc[1] == 0


def test_the_answer_says_how_far_off_a_belief_may_be():
    keys = {"setup": {"rabi": [0, 0, 2]}, "eta": 0.5, "law": "steer", "gain": 4, "delta_t": 0.1}
    _, summary = study(assumed={"rabi.z": [0.5, 1.25, 2, 2.75, 3.5]}, refine=0.03, **keys)
    row = summary.iloc[0]
    assert row["lowest_assumed.rabi.z"] < 2 < row["highest_assumed.rabi.z"]
    assert "assumed.rabi.z may go from the true 2" in row["answer"]
    limits = [row[f"{side}_assumed.rabi.z"] for side in ("lowest", "highest")]
    table, _ = study(assumed={"rabi.z": limits}, **keys)
    np.testing.assert_allclose(table["loss_to_informed"], 0.01, atol=0.002)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setup": PATTI, "gain": 1}, "lies along every detector"),
        ({"law": "steer"}, "needs gain"),
        ({"law": "flip", "gain": 1}, "gain has no meaning for law flip"),
        ({"law": "steer", "gain": 1, "estimator": "bayes", "tau": 1}, "tau has no meaning"),
        ({"law": "steer", "gain": 1, "estimator": "rectangular"}, "needs tau"),
        ({"gain": 1, "target": [0, 1]}, "three numbers"),
        ({"gain": 1, "latency": 1e4}, "one unit"),
    ],
)
def test_what_cannot_work_is_refused_before_any_job(keys, message):
    with pytest.raises(bt.InputError, match=message):
        _ = plan_of({"kind": "feedback"} | keys).jobs
