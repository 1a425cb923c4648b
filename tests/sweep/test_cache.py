"""A point is computed once, and a table is the same whichever way it was reached."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.sweep import engine, running
from blochtrack.sweep.registry import KINDS
from blochtrack.sweep.running import results_of_this_process
from tests.common.helpers import ROOT, Folder, assert_same_tables, left, plan_of, wait_until

BINS = {"kind": "binned", "eta": 0.5, "algorithm": ["optimal", "direction"]}
LOOP = {"kind": "feedback", "eta": 0.5, "delta_t": 0.1}
PASSAGE = {"kind": "statistic", "function": "mine.py:passage", "simulate": {"t_max": 3}}
GROWING = {
    "binned": [
        BINS | {"delta_t": [0.4], "algorithm": "direction"},
        BINS | {"delta_t": [0.2, 0.4], "latency": [0, 0.1]},
        BINS | {"delta_t": [0.2, 0.3, 0.4], "latency": [0, 0.1], "response_time": [0, 0.02]},
    ],
    "windows": [
        {"kind": "windows", "shards": 2, "tau": tau, "eta": eta}
        for tau, eta in [([0.6], 1), ([0.3, 0.6], [0.5, 1]), ([0.1, 0.3, 0.5, 0.6], [0.5, 1])]
    ],
    "feedback": [LOOP | {"gain": gain} for gain in ([1], [0.5, 1], [0.5, 0.8, 1])],
    "statistic": [
        PASSAGE | {"parameters": {"purity": purity}, "target_stderr": 0.02}
        for purity in ([0.5], [0.3, 0.5], [0.3, 0.4, 0.5])
    ],
    "purification": [
        {"kind": "purification", "t_max": 1, "t_points": 5, "eta": eta}
        for eta in ([1], [0.5, 1], [0.2, 0.5, 1])
    ],
}


@pytest.fixture
def computed(monkeypatch, tmp_path):
    """The points that are computed from now on, in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/common/user_code.py", "mine.py")
    points = []

    def watch(kind):
        run = kind.offer("run", "run")

        def watched(spec, *paths):
            points.extend((spec.task, point) for point in spec.points)
            return run(spec, *paths)

        watched.__annotations__ = run.__annotations__
        monkeypatch.setattr(f"{kind.module('run')}.run", watched)

    for name in GROWING:
        watch(KINDS[name])
    return points


def kept(study, name="a", **keys):
    return bt.run_study(
        **{"target_stderr": 0.003} | study | keys | {"name": name}, results="results"
    )


def assert_fresh(result, study, **keys):
    fresh = bt.run_study(**{"target_stderr": 0.003} | study | keys)
    assert_same_tables(result.tables | {"": result.summary}, fresh.tables | {"": fresh.summary})


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(engine, "plot", lambda *_: None)


@pytest.mark.parametrize("kind", GROWING)
def test_a_grid_that_grew_in_three_steps_is_the_grid_at_once(computed, kind):
    for number, study in enumerate(GROWING[kind]):
        result = kept(study, name=f"step {number}")
    in_steps = len(computed)
    assert_fresh(result, study)
    assert len(computed) == 2 * in_steps


@pytest.mark.parametrize("study", [GROWING[k][1] for k in ("binned", "feedback", "purification")])
def test_another_target_reuses_a_point_only_where_a_fresh_run_gives_the_same(computed, study):
    reused = []
    for target in 0.02, 0.01, 6e-4, 5.99e-4, 0.001, 4.5e-4, 0.03:
        computed.clear()
        result = kept(study, target_stderr=target)
        reused.append(not computed)
        assert_fresh(result, study, target_stderr=target)
    assert reused[1] and reused[-1]
    assert not all(reused[2:-1])


def test_a_target_that_changes_the_step_reuses_nothing(computed):
    study = {"kind": "windows", "window": "exponential", "tau": 0.6}
    loose = kept(study, target_stderr=0.01).table
    assert loose["stderr"][0] < 3.9e-4
    assert kept(study, target_stderr=3.9e-4).table["step_bias"][0] < loose["step_bias"][0]
    assert len(computed) == 2


def test_a_damaged_or_misplaced_point_is_computed_again(computed, tmp_path):
    study = BINS | {"delta_t": [0.2, 0.4]}
    kept(study)
    cut, flipped, swapped, whole = sorted(tmp_path.glob("results/.points/*/*.json"))
    cut.write_bytes(cut.read_bytes()[:40] + b"\xff")
    flipped.write_text(flipped.read_text().replace("0.", "1.", 1))
    shutil.copy(whole, swapped)
    computed.clear()
    result = kept(study)
    assert len(computed) == 3
    assert_fresh(result, study)


def test_two_studies_at_once_and_a_folder_that_cannot_be_written(computed, tmp_path):
    studies = GROWING["feedback"]
    with ThreadPoolExecutor(3) as pool:
        *_, result = pool.map(kept, studies, "abc")
    computed.clear()
    kept(studies[2], name="d")
    assert not computed
    assert_fresh(result, studies[2])
    shutil.rmtree(tmp_path / "results/.points")
    (tmp_path / "results/.points").touch()
    assert_fresh(kept(studies[2]), studies[2])


def test_a_call_remembers_earlier_calls_but_no_function_of_a_notebook(computed, monkeypatch):
    monkeypatch.setattr(running, "results_of_this_process", results_of_this_process)
    end = [1.0]
    study = {"kind": "windows", "window": ["exponential", lambda age: 1.0 * (age < end[0])]}
    first = bt.run_study(**study, tau=0.6, target_stderr=0.003).table["fidelity"]
    end[0] = 0.1
    second = bt.run_study(**study, tau=0.6, target_stderr=0.003).table["fidelity"]
    assert len(computed) == 3
    assert first[0] == second[0]
    assert first[1] > second[1] + 0.1


def test_refined_points_are_kept_too(computed):
    study = LOOP | {"gain": [0.3, 1, 3], "refine": 0.1}
    assert kept(study).table["refined"].any()
    computed.clear()
    kept(study, name="b")
    assert not computed


def test_replacing_another_study_is_pointed_out(computed):
    study = GROWING["feedback"][0]
    kept(study)
    kept(study, gain=0.5, eta=0.3)
    with pytest.warns(UserWarning, match="'a' replaces the results of a study with another setup"):
        kept(study, setup={"t1": 30})
    with pytest.warns(UserWarning, match="with the kind feedback in results/a"):
        kept(GROWING["binned"][0])


@pytest.mark.slow
def test_the_pipeline_shows_what_is_left_and_shares_its_points(tmp_path, computed):
    first, _, grown = ({"name": "b", "target_stderr": 0.003} | s for s in GROWING["binned"])
    folder = Folder(tmp_path, {"studies": [first]})
    assert left(folder.snakemake()) == [1, 1]
    assert left(folder.snakemake("-n")) == [0, 0]
    folder.configure({"studies": [grown]})
    assert left(folder.snakemake()) == [23, 1]
    assert_fresh(bt.read_study("results/b"), grown)
    computed.clear()
    kept(grown, name="from python")
    assert not computed
    folder.configure({"studies": [grown | {"name": "renamed", "points_per_job": 12}]})
    assert left(folder.snakemake("-n")) == [0, 2]
    folder.configure({"studies": [LOOP | {"name": "b", "gain": 1}]})
    assert "replaces the results of a study with the kind binned" in folder.snakemake("-n")


@pytest.mark.slow
def test_small_files_share_a_job_and_only_a_changed_one_is_read_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, keys = np.random.default_rng(0), {"ground": "g", "excited": "e", "record": "q*.npz"}

    def write(number, distance):
        np.savez(f"q{number:02}.npz", g=rng.normal(size=500), e=rng.normal(distance, size=500))

    for number in range(30):
        write(number, 2)
    study = {"name": "r", "kind": "readout"} | keys
    assert 2 <= len(plan_of(study).jobs) <= 4
    assert len(plan_of(study | {"points_per_job": 4}).jobs) == 8
    folder = Folder(tmp_path, {"studies": [study | {"points_per_job": 30}]})
    assert left(folder.snakemake()) == [30, 1]
    before = folder.tables()["r/summary.csv"]
    write(7, 4)
    assert left(folder.snakemake()) == [1, 1]
    after = folder.tables()["r/summary.csv"]
    assert list(after["record"][after["error"] != before["error"]]) == ["q07.npz"]
    alone = bt.run_study(**study, points_per_job=1).summary
    pd.testing.assert_series_equal(alone["error"], after["error"])


@pytest.mark.slow
def test_a_killed_job_keeps_the_points_that_it_has_finished(tmp_path):
    study = LOOP | {"name": "f", "gain": np.linspace(0.2, 3, 30).tolist(), "points_per_job": 30}
    folder = Folder(tmp_path, {"studies": [study | {"target_stderr": 0.003}]})
    process = folder.start()
    wait_until(lambda: any(tmp_path.glob("results/.points/*/[!.]*.json")))
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    folder.snakemake("--unlock")
    assert 0 < left(folder.snakemake())[0] < 30
    assert_fresh(bt.read_study(folder.results / "f"), study)
