import os
from types import SimpleNamespace

import pytest
from snakemake.profiles import ProfileConfigFileParser

from blochtrack.workflow import slurm
from tests.common.helpers import ROOT, command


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
        ('case "$*" in *--all*) echo RUNNING; esac', "running"),
        ("echo COMPLETED; echo REVOKED", "success"),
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


def test_a_federations_id_loses_its_cluster(tmp_path):
    (mock := tmp_path / "sbatch").write_text("#!/bin/sh\necho '7;north'; test $6 = job\n")
    mock.chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    resources = SimpleNamespace(mem_mb=1, runtime=1)
    line = load("cluster-generic")["cluster-generic-submit-cmd"].format(
        threads=1, resources=resources
    )
    assert command("sh", "-c", f"{line} job", env=env, cwd=tmp_path) == "7\n"
    command("sh", "-c", f"{line} refused", env=env, cwd=tmp_path, ok=False)


def test_the_plugin_sees_hidden_jobs_and_the_end_of_preempted_ones(tmp_path, monkeypatch):
    script = '#!/bin/sh\n[ "$1" = --all ] && printf "1|PREEMPTED\\n2|RUNNING\\n2|REVOKED\\n"\n'
    (mock := tmp_path / "squeue").write_text(script)
    mock.chmod(0o755)
    script = '#!/bin/sh\n[ "$1" = -X ] && printf "3|PREEMPTED\\n4|CANCELLED by 1000\\n"\n'
    (mock := tmp_path / "sacct").write_text(script)
    mock.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "find_spec", lambda name: True)
    for _ in range(2):  # a workflow may load ours twice
        slurm.wrap_queries(tmp_path / "own folder")
    assert command("squeue") == "1|FAILED\n2|RUNNING\n"
    assert command("sacct", "-X") == "3|FAILED\n4|CANCELLED\n"
