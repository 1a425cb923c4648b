import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

import blochtrack as bt
from blochtrack.lab.records import record as records
from blochtrack.qubit.estimators.user import UserEstimator
from blochtrack.support.user_code import user_function
from blochtrack.sweep.kinds.binned.run import run as run_job
from blochtrack.sweep.sampling import fidelity, probing
from blochtrack.sweep.sampling.task import Task
from tests.common import user_code as code
from tests.common.helpers import Folder, blochtrack, plan_of, run_study

pytestmark = pytest.mark.usefixtures("mine")
PAPER = bt.Setup.isotropic()


def table_of(study, target=0.002):
    return run_study(study, target=target)["fidelity.parquet"]


def binned(function, width):
    return bt.run_study(kind="binned", algorithm=function, delta_t=width, target_stderr=0.002).table


def test_copies_agree_with_the_built_in_estimators_on_the_same_trajectories():
    algorithms = ["direction", "mine.py:last_bin", "bayes_vector", "mine.py:algorithm_1"]
    study = {"kind": "binned", "algorithm": algorithms, "delta_t": [0.1, 0.7]}
    table = table_of(study).pivot(index="delta_t", columns="algorithm")
    for built_in, own in algorithms[:2], algorithms[2:]:
        assert table["dt", own].equals(table["dt", built_in])
        gap = (table["fidelity", own] - table["fidelity", built_in]).abs()
        assert (gap < (0.5 if built_in == "direction" else 1) * table["stderr", own]).all()


def test_a_copy_of_the_exponential_window_agrees_with_it():
    study = {"kind": "windows", "window": ["exponential", "mine.py:exponential"], "tau": [0.2, 2]}
    table = table_of(study, 3e-4).pivot(index="tau", columns="window")
    for column, tolerance in ("fidelity_exact", 1e-9), ("fidelity", 2e-4):
        assert table[column].diff(axis=1).abs().max(axis=None) < tolerance


def test_parameters_go_to_the_functions_that_take_them():
    study = {"kind": "binned", "algorithm": ["direction", "mine.py:one_pole"], "delta_t": 0.02}
    tables = run_study(study | {"parameters": {"tau": [0.3, "6e-1"], "size": [1, 1e-15]}})
    table, summary = tables["fidelity.parquet"], tables["summary.csv"]
    np.testing.assert_array_equal(table["parameters.tau"], [np.nan, 0.3, 0.3, 0.6, 0.6])
    own = table[table["algorithm"] == "mine.py:one_pole"]
    exact = bt.window_fidelity("exponential", own["parameters.tau"])
    assert (np.abs(own["fidelity"] - exact) < 4 * own["stderr"] + 3e-4).all()
    assert np.ptp(own["fidelity"][-2:]) < 1e-9
    assert set(summary["answer_estimator"]) == {"mine.py:one_pole"}
    assert "mine.py:one_pole (tau = 0.6, size = " in summary["answer"][0]


def test_a_threshold_does_not_see_the_cheaper_steps_lattice():
    task = Task(PAPER, target_stderr=2e-4)
    for name, is_smooth in ("one_bit", False), ("last_bin", True), ("algorithm_1", True):
        own = UserEstimator(user_function(f"mine.py:{name}"), PAPER, 0.7)
        assert probing.traits_of(task, own).is_smooth == is_smooth
    run = bt.simulate(PAPER, 700, 0.7 / 40, shots=128, seed=1, save_every=40)
    overlaps = np.sum(code.one_bit(run.record, 0.7, PAPER) * run.states[:, 1:], 2)[:, 20:] / 3**0.5
    [row] = table_of(
        {"kind": "binned", "algorithm": "mine.py:one_bit", "delta_t": 0.7}
    ).itertuples()
    error = np.hypot(row.stderr, overlaps.mean(axis=1).std() / 128**0.5)
    assert abs(row.fidelity - overlaps.mean()) < 4 * error


def test_a_narrow_dead_zone_does_not_see_the_lattices_zeros():
    """Few Gaussian samples fall into it, so F is that of `direction`."""

    def dead_zone(u):
        return u + 3 * (np.abs(u) < 1e-5)

    [row] = binned(dead_zone, 0.7).itertuples()
    assert abs(row.fidelity - bt.window_fidelity("rectangular", 0.7)) < 4 * row.stderr


@pytest.mark.parametrize(
    "flips",
    [
        lambda u, rng: rng.random(u.shape[:2]) < 0.2,
        lambda u, rng: rng.poisson(np.log(5 / 3) / 2 + 20 * (u[:, :, 0] > 8)) % 2,
    ],
    ids=["as many for any record", "as many as the record asks for"],
)
def test_an_estimator_draws_from_rng(flips):
    """Turning a fifth of the estimates round leaves 0.6 of F."""

    def unreliable(u, rng):
        return u * (1 - 2 * flips(u, rng))[:, :, None]

    [row] = binned(unreliable, 0.2).itertuples()
    assert abs(row.fidelity - 0.6 * bt.window_fidelity("rectangular", 0.2)) < 4 * row.stderr
    u = bt.simulate(PAPER, 3, 0.2, shots=3, seed=1).record
    first, second = (bt.track(PAPER, u, 0.2, method=unreliable, check=False) for _ in range(2))
    np.testing.assert_array_equal(first.states, second.states)


def test_the_burn_in_waits_for_a_long_memory_and_stretches_change_nothing(monkeypatch):
    """One detector has collapsed the state, and a boxcar of the length T then has F = erf."""

    def late_boxcar(u, dt, setup):
        sums = np.cumsum(u[:, :, 0], axis=1)
        boxcar = np.concatenate([0 * sums[:, :1500], sums[:, 1500:] - sums[:, :-1500]], axis=1)
        return boxcar[:, :, None] * [0, 0, 1]

    setup = {"detectors": [{"axis": "z", "tau_meas": 100, "eta": 0.01}], "initial": [0, 0, 1]}
    study = {"kind": "binned", "algorithm": late_boxcar, "delta_t": 0.1, "setup": setup}
    [job] = plan_of(study, target=0.02).jobs.values()
    whole = run_job(job.spec)
    monkeypatch.setattr(fidelity, "_AHEAD", 1)
    assert run_job(job.spec)["fidelity"] == pytest.approx(whole["fidelity"], abs=1e-12)
    assert abs(whole["fidelity"] - erf(np.sqrt(150 / 200))) < 4 * 0.02


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (code.both_ways, "looks ahead"),
        (lambda u, dt, setup: np.roll(u, -1, axis=1), "looks ahead"),
        (lambda u, dt, setup: u - u.mean(axis=1, keepdims=True), "looks ahead"),
        (lambda u, dt, setup: np.cumsum(u, axis=0), "mixes the shots"),
        (lambda u, dt, setup: u + np.random.default_rng().normal(size=u.shape), "each time"),
        (lambda u: u + np.random.default_rng(0).normal(size=u.shape), "seeds random.*`rng`"),
        (lambda u, rng: np.roll(u + rng.normal(size=u.shape), -1, axis=1), "looks ahead"),
        (lambda u, dt, setup: np.cumsum(u, axis=1), "still remembers its start"),
        (lambda u, dt, setup: 0 * u, "only zeros"),
        (lambda u, dt, setup: u[:, 1:], r"gave the shape \(16, 255, 3\)"),
        (lambda u, dt, setup: np.sqrt(u), "gave .*nan.* after sample 0"),
        (lambda u, dt, setup: u[:, :, 5], "it raised IndexError"),
        (lambda u, dt, setup, order: u, "needs the argument 'order'"),
    ],
)
def test_a_faulty_estimator_is_refused_before_any_job(estimator, words):
    with pytest.raises(
        bt.InputError, match=f"study 's': {estimator.__name__.strip('<>')}.*{words}"
    ):
        plan_of({"kind": "binned", "algorithm": estimator, "delta_t": 0.1})


@pytest.mark.parametrize(
    ("algorithm", "words"),
    [("mine.py:one_pole", "tua is no argument of mine.py:one_pole"), ("optimal", "none is named")],
)
def test_an_unused_parameter_is_refused(algorithm, words):
    with pytest.raises(bt.InputError, match=words):
        plan_of({"kind": "binned", "algorithm": algorithm, "delta_t": 1, "parameters": {"tua": 1}})


def test_a_record_study_scores_copies_like_the_originals():
    study = {"kind": "record", "simulate": {"t_max": 3, "dt": 0.05, "shots": 50}}
    study |= {"window": ["exponential", "mine.py:exponential"], "tau": 0.5, "delta_t": 0.1}
    table = table_of(study | {"algorithm": ["bayes_vector", "mine.py:algorithm_1"]})
    found = table.set_index("estimator")["fidelity"]
    assert found["mine.py:exponential"] == pytest.approx(found["exponential"], abs=1e-7)
    assert found["mine.py:algorithm_1"] == pytest.approx(found["bayes_vector"], abs=1e-9)


def test_track_takes_a_function_in_every_form(monkeypatch):
    u = bt.simulate(PAPER, 3, 0.01, shots=6, seed=1).record
    expected = bt.track(PAPER, u, 0.01, method="exponential", tau=0.5, check=False).states
    forms = [
        {"method": code.exponential, "tau": 0.5},
        {"method": "mine.py:one_pole", "tau": 0.5},
        {"method": code.one_pole, "parameters": {"tau": 0.5, "size": 3}},
    ]
    for form in (form | {"check": False} for form in forms):
        first = bt.track(PAPER, u[:, :100], 0.01, **form)
        rest = bt.track(PAPER, u[:, 100:], 0.01, initial=first, **form)
        np.testing.assert_allclose(rest.states, expected[:, 100:], atol=1e-7)
    with pytest.raises(bt.InputError, match="looks ahead"):
        bt.track(PAPER, u, 0.01, method=code.both_ways)

    monkeypatch.setattr(records, "CHUNK_SAMPLES", 64)
    np.savez("run.npz", **dict(zip(PAPER.names, np.moveaxis(u, 2, 0), strict=True)), dt=0.01)
    flags = "--method", "mine.py:one_pole", "--parameters", "tau=0.5"
    assert "with mine.py:one_pole (tau = 0.5)" in blochtrack(
        "track", "run.npz", *flags, "--out", "s.parquet"
    )
    states = pd.read_parquet("s.parquet")[["x", "y", "z"]].to_numpy()
    np.testing.assert_allclose(states, expected.reshape(-1, 3), atol=1e-7)


def test_short_shots_do_not_hand_their_padding_to_an_estimator():
    u = bt.simulate(PAPER, 1, 0.1, shots=3, seed=1).record
    u[1, 4:] = np.nan
    own, built_in = (bt.track(PAPER, u, 0.1, method=m) for m in (code.last_bin, "direction"))
    np.testing.assert_allclose(own.states, built_in.states, atol=1e-12)


def test_a_setup_file_cannot_name_code(mine):
    for text in "{method: mine.py:one_pole}", "{reading: {method: 'mine.py:one_pole'}}":
        with pytest.raises(bt.InputError, match="unknown key 'method'"):
            bt.simulate(text, 1, 0.1)


@pytest.mark.slow
def test_an_edit_reruns_no_built_in_estimator_and_a_fault_shows_its_lines(tmp_path, mine):
    study = {"name": "b", "kind": "binned", "delta_t": 0.3, "parameters": {"tau": [0.3, 0.6]}}
    study["algorithm"] = ["direction", "mine.py:one_pole", "mine.py:last_bin"]
    folder = Folder(tmp_path, {"target_stderr": 0.003, "studies": [study]})
    folder.snakemake("results/b/summary.csv")
    before = folder.tables()["b/fidelity.parquet"]
    mine.write_text(mine.read_text().replace("    u *= size\n", "    u *= -size\n    u = u\n"))
    assert folder.pending().count("simulate_binned") == 2
    folder.snakemake("results/b/summary.csv")
    signs = np.sign(folder.tables()["b/fidelity.parquet"]["fidelity"] / before["fidelity"])
    assert signs.tolist() == [1, -1, -1, 1]

    for fault in "assert False", "assert u.shape[1] <= 512":  # the second passes its trial
        mine.write_text(mine.read_text().replace("u = u", fault).replace("assert False", fault))
        output = folder.snakemake(ok=False)
        assert f"in one_pole\n    {fault}" in output[output.rindex("study 'b'") :]
        assert "fault in blochtrack" not in output
