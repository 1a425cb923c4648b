import os

import pytest
from snakemake.profiles import ProfileConfigFileParser

from tests.helpers import ROOT, command


def load(profile):
    with (ROOT / "profiles" / profile / "config.yaml").open() as stream:
        return ProfileConfigFileParser().parse(stream)


@pytest.mark.parametrize("profile", ["cluster-generic", "slurm"])
def test_snakemake_loads_a_cluster_profile(profile):
    assert load(profile)["executor"] == profile


@pytest.mark.parametrize(
    ("squeue", "status"),
    [
        ("echo COMPLETED", "success"),
        ("echo 'a warning' >&2; echo COMPLETED", "success"),
        ("echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1", "success"),
        ("true", "success"),
        ("exit 1", "running"),
        ("echo 'Socket timed out, send FAILED' >&2; exit 1", "running"),
        *((f"echo {s}", "running") for s in ("PENDING", "STAGE_OUT", "REQUEUE_HOLD", "SIGNALING")),
        *((f"echo {s}", "failed") for s in ("FAILED", "TIMEOUT", "CANCELLED", "OUT_OF_MEMORY")),
        *((f"echo {s}", "failed") for s in ("BOOT_FAIL", "NODE_FAIL", "DEADLINE", "PREEMPTED")),
    ],
)
def test_only_a_final_state_ends_a_job(tmp_path, squeue, status):
    (mock := tmp_path / "squeue").write_text(f"#!/bin/sh\n{squeue}\n")
    mock.chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    line = load("cluster-generic")["cluster-generic-status-cmd"] + " '7'"
    assert command("sh", "-c", line, env=env) == status + "\n"
