"""Through Snakemake, a table is always that of a fresh folder."""

import shutil

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from tests.common.helpers import TINY, Folder, assert_same_tables, left

TABLE = "results/s/statistic.parquet"
# `secret` is read past Python, and only in a whole batch, so only a forced run can follow it.
CODE = """\
import os
import numpy as np

def f(run, scale):
    extra = 0
    if len(run.states) > 100:
        assert os.system("test -e fail"), "asked to fail"
        extra = float(np.loadtxt("late.txt")) + float(os.popen("cat secret.txt").read())
    return {{"v": scale * float(np.loadtxt("w.txt")) + {constant} + extra + run.states[:, -1, 2]}}
"""


class Experiment(Folder):
    def __init__(self, path):
        super().__init__(path, {})
        self.keys = {"parameters": {"scale": [1, 2]}, "target_stderr": 0.02}
        for name in "w", "late", "secret":
            self.write(f"{name}.txt", 1)
        self.write("mine.py", CODE.format(constant=0))
        self.change()

    def write(self, name, text):
        (self.path / name).write_text(str(text))

    def change(self, **keys):
        self.keys |= keys
        self.study = {"name": "s", "kind": "statistic", "function": "mine.py:f"} | self.keys
        self.study["simulate"] = {"t_max": 0.1, "dt": 0.05}
        self.configure({"studies": [self.study]})

    def assert_fresh(self):
        found = pd.read_parquet(self.path / TABLE)
        pd.testing.assert_frame_equal(found, bt.run_study(**self.study).table, check_exact=True)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Experiment(tmp_path)


def disturb(folder, rng):
    """Do one random thing that a user might, and give the flags of the next run."""
    number = int(rng.integers(1, 4))
    match rng.integers(11):
        case 0:
            folder.write("mine.py", CODE.format(constant=number))
        case 1:
            folder.write("w.txt", number)
        case 2:
            folder.write("late.txt", number)
        case 3:
            folder.change(parameters={"scale": sorted(rng.choice(4, number, False).tolist())})
        case 4:
            folder.change(target_stderr=0.01 * number)
        case 5:
            return [["-F"], ["-R", "simulate_statistic"], ["--rerun-triggers=mtime"]][number - 1]
        case 6:
            folder.write("w.txt", 4 + number)
            folder.write("fail", "")
            folder.snakemake(TABLE, "-F", ok=False)
            (folder.path / "fail").unlink()
        case 7:
            place = ["results/.points", "results/s/parts", ".snakemake"][number - 1]
            shutil.rmtree(folder.path / place, ignore_errors=True)
        case 8:
            bt.run_study(**folder.study, seed=number, results="results")
        case 9:
            folder.change(points_per_job=number)
        case _:
            folder.write("w.txt", 8 + number)
            folder.snakemake("--dry-run")
    return []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_random_edits_grids_targets_forced_runs_and_failures(folder, seed):
    rng = np.random.default_rng(seed)
    for _ in range(7):
        flags = disturb(folder, rng) + disturb(folder, rng)
        folder.snakemake(rng.choice([TABLE, "results/s/summary.csv", "merge_s"]), *flags)
        folder.assert_fresh()
    assert "Nothing to be done" in folder.snakemake(TABLE)


@pytest.mark.slow
def test_a_file_that_only_the_job_reads_is_followed(folder):
    for number in 1, 2:
        folder.write("late.txt", number)
        folder.snakemake(TABLE)
        folder.assert_fresh()
    assert "Nothing to be done" in folder.snakemake(TABLE)


@pytest.mark.slow
def test_a_forced_run_computes_and_no_earlier_target_comes_back(folder):
    folder.snakemake(TABLE)
    folder.change(target_stderr=0.03)
    folder.snakemake(TABLE)
    folder.write("secret.txt", 2)
    folder.write("mine.yaml", "forceall: true\ncores: 1")
    folder.snakemake(TABLE, "--profile", "mine.yaml")
    folder.change(target_stderr=0.02)
    folder.snakemake(TABLE)
    folder.assert_fresh()


@pytest.mark.slow
def test_weights_that_change_in_the_queue_are_not_kept(folder):
    plain = (folder.path / "Snakefile").read_text()
    folder.write("Snakefile", plain + "\nonstart:\n    Path('w.txt').write_text('2')\n")
    assert "w.txt has changed since the run was planned" in folder.snakemake(TABLE, ok=False)
    folder.write("Snakefile", plain)
    folder.write("w.txt", 1)
    folder.snakemake(TABLE)
    folder.assert_fresh()


@pytest.mark.slow
def test_snakemakes_own_commands_and_a_profile_without_the_plugin(tmp_path):
    folder = Folder(tmp_path, TINY)
    output = folder.snakemake("--workflow-profile", "none", "--cores", "2")
    assert left(output) == [2, 1]
    assert "rule simulate_windows" in output
    assert "use exponential" in output
    tables = folder.tables()
    summary = [line.split("\t") for line in folder.snakemake("--summary").splitlines()]
    assert [row[-1] for row in summary if row[0] == "results/w/figure.png"] == ["no update"]
    assert 'label = "merge_w"' in folder.snakemake("--dag")
    folder.snakemake("--delete-all-output")
    assert not [*folder.results.glob("w/*.*"), *folder.results.glob("w/parts/*")]
    assert left(folder.snakemake("results/w/fidelity.parquet")) == [0, 1]
    assert_same_tables(folder.tables(), tables)


def test_small_setups_share_a_job(tmp_path):
    study = TINY["studies"][0] | {"eta": [0.2, 0.4, 0.6, 0.8], "target_stderr": 0.003}
    folder = Folder(tmp_path, {"studies": [study]})
    assert left(folder.snakemake("results/w/summary.csv")) == [8, 1]
    expected = bt.run_study(**study).table
    pd.testing.assert_frame_equal(folder.tables()["w/fidelity.parquet"], expected, check_exact=True)
