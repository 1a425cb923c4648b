"""Both cluster profiles, as they are shipped, against a real Slurm (`.ci/local-slurm start`)."""

import re
import shutil

import pandas as pd
import pytest

import blochtrack as bt
from tests.common.helpers import (
    OWN,
    ROOT,
    SMALL,
    TINY,
    Folder,
    assert_same_tables,
    command,
    left,
    run_study,
    wait_until,
)

pytestmark = pytest.mark.cluster
POLL = "--seconds-between-status-checks", "1"
PROFILES = {
    "slurm": (
        "--profile",
        "profiles/slurm",
        *POLL,
        "--slurm-init-seconds-before-status-checks",
        "1",
    ),
    "cluster-generic": ("--profile", "profiles/cluster-generic", *POLL),
}
CONFIG = SMALL | {"studies": [*SMALL["studies"][:2], SMALL["studies"][2] | {"name": "b c"}]}


def queue(states):
    return command("squeue", "--noheader", f"--states={states}", "--format=%i %C %Z").splitlines()


def jobs_of(folder, states="all"):
    return [line.split()[:2] for line in queue(states) if line.endswith(str(folder.path))]


def local_tables(path, config, *flags):
    folder = Folder(path, config)
    folder.snakemake(*flags)
    return folder.tables()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    one, two = (local_tables(tmp_path_factory.mktemp("local"), CONFIG, "--cores", n) for n in "12")
    assert_same_tables(one, two)
    return one


@pytest.mark.parametrize("profile", PROFILES)
def test_a_cluster_gives_the_same_tables_as_a_laptop(tmp_path, expected, profile):
    folder = Folder(tmp_path, CONFIG)
    output = folder.snakemake(*PROFILES[profile], "--printshellcmds")
    assert_same_tables(folder.tables(), expected)
    assert [cpus for _, cpus in jobs_of(folder)] == ["1"]  # four short jobs as one group
    [[job, _]] = jobs_of(folder)
    assert command("squeue", "-h", "-t", "all", "-j", job, "-o", "%l").strip() == "8:00"
    assert re.search("^localrule merge_w", output, re.MULTILINE)


def test_a_grid_that_grew_on_the_cluster_is_the_grid_at_once(tmp_path):
    study = {"name": "b", "kind": "binned", "target_stderr": 0.003, "points_per_job": 7}
    folder = Folder(tmp_path, {})
    for widths, new in ([0.4], 5), ([0.2, 0.4], 5), ([0.2, 0.3, 0.4, 0.8], 10):
        folder.configure({"studies": [study | {"delta_t": widths}]})
        assert left(folder.snakemake(*PROFILES["cluster-generic"]))[0] == new
    at_once = bt.run_study(**study, delta_t=widths).table
    pd.testing.assert_frame_equal(folder.tables()["b/fidelity.parquet"], at_once, check_exact=True)


def test_the_jobs_of_refine_and_solve_wait_for_the_others_in_the_queue(tmp_path):
    study = {"name": "b", "kind": "binned", "algorithm": "bayes_vector", "eta": [0.5, 1]}
    study |= {"delta_t": [0.02, 1], "refine": 0.1, "solve": {"fidelity": 0.9, "for": "eta"}}
    folder = Folder(tmp_path, {"target_stderr": 0.002, "studies": [study]})
    assert "F = 0.9 needs eta = " in folder.snakemake(*PROFILES["slurm"])
    assert len(jobs_of(folder)) == 2
    found, expected = (
        bt.read_study(folder.results / "b"),
        bt.run_study(**study, target_stderr=0.002),
    )
    assert found.table["refined"].any()
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, check_exact=True)


@pytest.mark.parametrize(
    ("profile", "how"), [*((p, "cancel") for p in PROFILES), ("slurm", "preempt")]
)
def test_a_job_that_is_ended_is_submitted_again(tmp_path, profile, how):
    folder = Folder(tmp_path / "cluster", TINY)
    snakemake = folder.start(*PROFILES[profile])
    [(job, _)] = wait_until(lambda: jobs_of(folder, "running"))
    urgent = "sbatch", "--partition=urgent", "--exclusive", "--output=/dev/null", "--wrap=true"
    command(*(("scancel", job) if how == "cancel" else urgent))
    assert snakemake.wait(300) == 0, (folder.path / "output.txt").read_text()
    assert len(jobs_of(folder)) == 2
    assert how == "cancel" or [job, "1"] in jobs_of(folder, "preempted")
    expected = run_study(TINY["studies"][0], 2010)["fidelity.parquet"]
    pd.testing.assert_frame_equal(folder.tables()["w/fidelity.parquet"], expected)


@pytest.mark.parametrize("profile", PROFILES)
def test_queued_jobs_run_the_config_that_was_submitted(tmp_path, monkeypatch, profile):
    folder = Folder(tmp_path / "cluster", OWN)
    monkeypatch.chdir(folder.path)
    shutil.copy(ROOT / "tests/common/user_code.py", "mine.py")
    expected = [bt.run_study(**study).table for study in OWN["studies"]]
    command("scontrol", "update", "PartitionName=main", "State=DOWN")  # jobs queue, none starts
    try:
        snakemake = folder.start(*PROFILES[profile])
        wait_until(lambda: jobs_of(folder, "pending"))
        (folder.path / "config/config.yaml").write_text("studies: [half typed")
    finally:
        command("scontrol", "update", "PartitionName=main", "State=UP")
    assert snakemake.wait(300) == 0, (folder.path / "output.txt").read_text()
    assert len(jobs_of(folder)) == 1
    for study, table in zip(OWN["studies"], expected, strict=True):
        found = bt.read_study(folder.results / study["name"]).table
        pd.testing.assert_frame_equal(found, table, check_exact=True)


def test_twenty_tiny_setups_ask_for_few_minutes_and_more_in_every_attempt(tmp_path):
    study = TINY["studies"][0] | {"eta": [k / 40 for k in range(21, 41)]}
    folder = Folder(tmp_path, TINY | {"studies": [study]})

    def asked(*flags):
        refuse = "echo {resources.runtime} >> minutes; false"
        own = "--cluster-generic-submit-cmd", refuse
        folder.snakemake(*PROFILES["cluster-generic"], *own, *flags, ok=False)
        lines = (tmp_path / "minutes").read_text().split()
        (tmp_path / "minutes").unlink()
        return list(map(int, lines))

    assert asked() == [2, 4, 6]
    assert asked("--set-resources", "simulate_windows:runtime=3", "--retries", "0") == [3]
