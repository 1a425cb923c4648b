"""The cache of compiled kernels never gives a stale result, a crash or needless work."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.common.helpers import ROOT, TINY, Folder, command

LOGGING = """
import logging, numpy as np, blochtrack as bt
from blochtrack.qubit import kernels
logging.basicConfig(level=logging.INFO, format="%(message)s")
"""
# The cache treats all kernels alike, so one that compiles quickly stands for them.
SCRIPT = f"""{LOGGING}
states, effects = np.full((2, 1, 3, kernels.WIDTH), 0.3)
kernels.shots.past(states, effects)
print(effects.sum())
"""
SIMULATION = f"""{LOGGING}
print(bt.simulate(bt.Setup.isotropic(0.5), 2, 0.01, shots=50, seed=1).states[:, -1].sum())
"""
COMPILED = "compiled kernel"


@pytest.fixture
def env(tmp_path):
    return os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}


def run(env, script=SCRIPT):
    """The result, and whether the kernel was compiled."""
    output = command(sys.executable, "-c", script, env=env)
    return float(output.split()[-1]), COMPILED in output


def test_six_cold_jobs_compile_once_and_a_truncated_file_is_replaced(env, tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    jobs = [subprocess.Popen([sys.executable, "-c", SCRIPT], env=env, **pipes) for _ in range(6)]
    outputs = [job.communicate(timeout=300)[0] for job in jobs]
    assert sum(COMPILED in output for output in outputs) == 1
    [result] = {float(output.split()[-1]) for output in outputs}
    for pattern in "shots.past*.nbc", "shots.past*.nbi":
        [file] = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:100])
        assert run(env) == (result, True)
    assert run(env) == (result, False)


def test_an_edit_to_a_helper_in_another_file_takes_effect(env, tmp_path):
    shutil.copytree(ROOT / "src", tmp_path / "src")
    env["PYTHONPATH"] = str(tmp_path / "src")
    before, _ = run(env)
    helper = tmp_path / "src/blochtrack/qubit/kernels/simd.py"
    helper.write_text(helper.read_text().replace('_lanewise("fabs", x)', '_lanewise("sqrt", x)'))
    after, compiled = run(env)
    assert compiled
    assert abs(after - before) > 1e-3


@pytest.mark.slow
def test_nodes_with_different_cpus_share_a_cache(env):
    older = env | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    (here, _), (there, compiled) = run(env, SIMULATION), run(older, SIMULATION)
    assert compiled
    np.testing.assert_allclose(there, here, rtol=1e-12)
    assert run(env, SIMULATION) == (here, False)
    assert run(older, SIMULATION) == (there, False)


@pytest.mark.parametrize("has_temporary_folder", [True, False])
def test_a_read_only_install_and_home(env, tmp_path, has_temporary_folder):
    # Root ignores permissions, so each place is blocked by a file that stands in its way.
    shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "src/blochtrack/qubit/kernels/__pycache__").touch()
    (tmp_path / "file").touch()
    if not has_temporary_folder:
        (tmp_path / "blochtrack-someone").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "file/x"))
    own = {"PYTHONPATH": str(tmp_path / "src"), "TMPDIR": str(tmp_path), "LOGNAME": "someone"}
    assert run(env | blocked | own) == (run(os.environ)[0], True)
    assert bool(list(tmp_path.rglob("*.nbc"))) == has_temporary_folder


def test_a_file_system_without_locks(env):
    refuse = (
        "import errno, fcntl\n"
        "def flock(*_): raise OSError(errno.ENOLCK, 'No locks available')\n"
        "fcntl.flock = flock\n"
    )
    env["XDG_CACHE_HOME"] = env["TMPDIR"] = env["NUMBA_CACHE_DIR"]
    assert COMPILED in command(sys.executable, "-c", refuse + SCRIPT, env=env, timeout=200)


def test_a_lock_that_is_never_released(env, tmp_path):
    hold = (
        "import filelock, blochtrack.qubit.kernels.compiler as c; c.MOST_WAIT = 0.1\n"
        "real, held = filelock.FileLock, []\n"
        "def lock(path, timeout):\n"
        "    if timeout and '/cache/' in str(path): held.append(real(path)); held[-1].acquire()\n"
        "    return real(path, timeout=timeout)\n"
        "filelock.FileLock = lock\n"
    )
    output = command(sys.executable, "-c", hold + SCRIPT, env=env, timeout=200)
    assert float(output.split()[-1]) == run(os.environ)[0]
    assert list(tmp_path.rglob("*.lock")) and not list(tmp_path.rglob("*.nbc"))


def test_a_switched_off_compiler_is_one_message(tmp_path):
    np.save(tmp_path / "r.npy", np.ones((9, 3)))
    track = "-m", "blochtrack", "track", "r.npy", "--dt", "1", "--out", "o.csv"
    folder, env = Folder(tmp_path, TINY), os.environ | {"NUMBA_DISABLE_JIT": "1"}
    folder.env = env
    for output in (
        command(sys.executable, *track, env=env, cwd=tmp_path, ok=False),
        folder.snakemake(ok=False),
    ):
        assert output.count("NUMBA_DISABLE_JIT is 1") == 1
