"""A user's own law in a `feedback` study, and in a statistic's controller."""

from pathlib import Path

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.sweep import engine
from blochtrack.sweep.kinds.feedback import run
from tests.common.helpers import assert_sound, plan_of, run_study

LAWS = """
import numpy as np

def steer(e, strength, sign="plus"):
    return (strength if sign == "plus" else -strength) * np.cross(e, (0, 0, 1))

def direct(u):
    return float(open("gain.txt").read()) * np.cross(u, (0, 0, 1))

def spin(rabi):
    return rabi, 0, 0

def slow(e, t):
    return min(t / 60, 1) * 3 * np.cross(e, (0, 0, 1))

def mixing(e):
    return np.cross(e / np.linalg.norm(e), (0, 0, 1))

def late(e, t):
    return e if t < 30 else e[:, :2]

def overlap(run, strength, power):
    return {"z": run.states[:, -1, 2] ** power, "strength": strength + 0 * run.states[:, 0, 0]}

def last_z(run):
    return {"z": run.states[:, -1, 2]}
"""
LOOP = {"kind": "feedback", "eta": 0.5, "delta_t": 0.1}


@pytest.fixture(autouse=True)
def _laws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("laws.py").write_text(LAWS)
    Path("gain.txt").write_text("1.2")


def study(**keys):
    tables = run_study(LOOP | keys, target=0.001)
    assert_sound(tables)
    return tables["fidelity.parquet"], tables["summary.csv"]


def assert_agree(one, other):
    errors = np.hypot(one["stderr"].to_numpy(), other["stderr"].to_numpy())
    assert (np.abs(one["fidelity"].to_numpy() - other["fidelity"]) < 4.5 * errors).all()


def test_a_copy_of_steer_agrees_with_the_built_in_one_under_all_that_hardware_adds():
    table, summary = study(
        law=["steer", "laws.py:steer"],
        gain=[1, 6],
        parameters={"strength": [1, 6], "sign": ["plus", "minus"]},
        latency=[0, 0.13],
        max_rabi=2,
        response_time=0.02,
    )
    copy = table[table["parameters.sign"] == "plus"]
    assert_agree(copy, built_in := table[table["law"] == "steer"])
    np.testing.assert_allclose(copy["rms_rabi"], built_in["rms_rabi"], rtol=0.01)
    assert (table["fidelity"][table["parameters.sign"] == "minus"] < -0.05).all()
    own = summary[summary["law"] == "laws.py:steer"]
    assert own["best_parameters.strength"].tolist() == [6, 6]
    assert set(own["parameters.sign"]) == {"plus"}


def test_refine_finds_the_best_parameter_of_a_law():
    keys = {"delta_t": 0.3, "refine": 0.15, "target_stderr": 0.002}
    _, built_in = study(law="steer", gain=[1, 3, 9], **keys)
    table, own = study(law="laws.py:steer", parameters={"strength": [1.0, 3, 9]}, **keys)
    assert table["refined"].any()
    low, high = (own[f"best_parameters.strength_{end}"].item() for end in ("low", "high"))
    assert low < built_in["best_gain"].item() < high < 2 * low
    assert "use laws.py:steer (strength = " in own["answer"].item()


def test_a_point_is_kept_until_a_file_that_its_law_reads_changes(monkeypatch):
    monkeypatch.setattr(engine, "plot", lambda *_: None)

    def fidelity():
        keys = {"law": "laws.py:direct", "target_stderr": 0.002, "name": "s", "results": "results"}
        result = bt.run_study(**LOOP, **keys, threads=1)
        assert set(result.table["estimator"]) == {"signal"}
        return result.table

    first = fidelity()
    with monkeypatch.context() as patch:
        patch.setattr(run, "_row", None)
        assert fidelity().equals(first)
    assert_agree(first, study(gain=1.2)[0])
    Path("gain.txt").write_text("0.3")
    assert_agree(fidelity(), study(gain=0.3)[0])


def test_the_step_resolves_the_drive_that_a_law_turns_out_to_apply():
    """At eight steps in a bin, each step would be a full turn, and z would stay."""
    tables = run_study(
        {
            "kind": "statistic",
            "function": "laws.py:last_z",
            "setup": {"detectors": [{"axis": "z", "tau_meas": 2}], "initial": [0, 0, 1]},
            "simulate": {"t_max": 2, "shots": 2000},
            "feedback": {
                "law": "laws.py:spin",
                "delta_t": 0.25,
                "parameters": {"rabi": 64 * np.pi},
            },
        }
    )
    [row] = tables["statistic.parquet"].itertuples()
    assert abs(row.mean - np.exp(-1.75 / 8)) < 4.5 * row.stderr


def test_a_law_that_settles_late_is_run_until_it_has():
    table, _ = study(law="laws.py:slow")
    assert table["burn_in"].item() > 60
    assert_agree(table, study(law="steer", gain=3)[0])


def test_a_statistic_shares_its_parameters_with_the_law():
    keys = {
        "kind": "statistic",
        "function": "laws.py:overlap",
        "simulate": {"t_max": 1, "shots": 300},
    }
    parameters = {"strength": [1, 4], "power": [1, 2]}
    feedback = {"law": "laws.py:steer", "delta_t": 0.1, "assumed": {"t1": 50}}
    table = run_study(keys | {"parameters": parameters, "feedback": feedback})["statistic.parquet"]
    seen = table[table["name"] == "strength"]
    assert seen["mean"].tolist() == seen["parameters.strength"].tolist() == [1, 1, 4, 4]
    assert table["mean"].iloc[4] > table["mean"].iloc[0] + 0.1


def test_a_statistic_takes_a_feedback_with_a_function_and_a_belief():
    def steer(e, axis):
        return 4 * np.cross(e, axis)

    def mean_z(assumed):
        settings = {"delta_t": 0.1, "parameters": {"axis": np.array([0, 0, 1])}, "assumed": assumed}
        keys = {"function": "laws.py:last_z", "simulate": {"t_max": 1, "shots": 300}}
        feedback = bt.Feedback(law=steer, **settings)
        return bt.run_study(kind="statistic", feedback=feedback, **keys).table["mean"].item()

    assert mean_z(None) > 0.5
    assert mean_z(bt.Setup([bt.Detector(n) for n in ("-x", "-y", "-z")])) < -0.3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"law": "laws.py:mixing"}, "laws.py:mixing gives a shot another command"),
        ({"law": "laws.py:steer"}, "laws.py:steer needs the argument 'strength'"),
        ({"law": "laws.py:steer", "gain": 2}, "Move it under parameters"),
        ({"law": "laws.py:direct", "delta_t": [0, 0.1]}, "needs a delta_t above 0"),
        ({"law": "laws.py:direct", "estimator": "kalman"}, "Give that the argument e"),
        ({"law": "laws.py:nothing"}, "defines no 'nothing'"),
    ],
)
def test_a_faulty_law_is_refused_before_any_job(keys, message):
    with pytest.raises(bt.InputError, match=message):
        plan_of(LOOP | keys)


def test_a_job_names_a_law_that_fails_late():
    with pytest.raises(bt.InputError, match=r"laws.py:late gave the shape"):
        study(law="laws.py:late", delta_t=0.3)


@pytest.mark.parametrize("key", ["sweep", "assumed"])
def test_an_argument_of_the_law_among_the_setups_axes_gets_its_place(key):
    with pytest.raises(bt.InputError, match="goes under 'parameters'"):
        bt.run_study(kind="feedback", law=lambda e, k: k * e, delta_t=0.1, **{key: {"k": [1, 2]}})
