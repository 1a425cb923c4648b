import os

import pytest
import yaml

from tests.helpers import ROOT, command

PROFILE = yaml.safe_load((ROOT / "profiles/cluster-generic/config.yaml").read_text())


@pytest.mark.parametrize(
    ("squeue", "status"),
    [
        ("echo COMPLETED", "success"),
        ("echo 'a warning' >&2; echo COMPLETED", "success"),
        ("echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1", "success"),
        ("true", "success"),
        ("echo 'Socket timed out, send FAILED' >&2; exit 1", "running"),
        *((f"echo {s}", "running") for s in ("PENDING", "STAGE_OUT", "REQUEUE_HOLD", "SIGNALING")),
        *((f"echo {s}", "failed") for s in ("FAILED", "TIMEOUT", "CANCELLED", "OUT_OF_MEMORY")),
    ],
)
def test_only_a_final_state_ends_a_job(tmp_path, squeue, status):
    (mock := tmp_path / "squeue").write_text(f"#!/bin/sh\n{squeue}\n")
    mock.chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    line = PROFILE["cluster-generic-status-cmd"] + " '7'"
    assert command("sh", "-c", line, env=env) == status + "\n"
