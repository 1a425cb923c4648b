"""After each fault, a run ends in the same tables as one that was never disturbed."""

import os
import shutil
import signal
import sys

import numpy as np
import psutil
import pytest

from blochtrack.sweep.jobs.parts import read_parts, write_parts
from tests.common.helpers import TINY, Folder, assert_same_tables, command, left, wait_until

pytestmark = pytest.mark.xdist_group("faults")
MERGED = "results/w/summary.csv"  # where drawing again would only take time
RESEEDED = TINY | {"seed": 5}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("undisturbed"), TINY)
    folder.snakemake()
    return folder


@pytest.fixture
def finished(undisturbed, tmp_path):
    shutil.copytree(undisturbed.path, tmp_path, dirs_exist_ok=True)
    return Folder(tmp_path, TINY)


def interfere(folder, action, when, code):
    """Have the job of one action run `code` just before it calls `os.<when>`."""
    (hooks := folder.path / "hooks").mkdir()
    (hooks / "sitecustomize.py").write_text(
        "import os, signal, sys, time\n"
        f"if {action!r} in sys.orig_argv and 'blochtrack.workflow.command' in sys.orig_argv:\n"
        f"    def hook(*_):\n        {code}\n"
        f"    os.{when} = hook\n"
    )
    folder.env["PYTHONPATH"] = str(hooks)


def recover(folder, *targets):
    folder.env.pop("PYTHONPATH", None)
    folder.snakemake(*targets)
    return folder.tables()


@pytest.mark.parametrize("action", ["run_job", "merge"])
def test_a_job_killed_while_it_writes(tmp_path, undisturbed, action):
    folder = Folder(tmp_path, TINY)
    interfere(folder, action, "fsync", "os.kill(os.getpid(), signal.SIGKILL)")
    folder.snakemake(ok=False)
    assert not folder.tables()
    assert_same_tables(recover(folder, MERGED), undisturbed.tables())


def test_a_job_cancelled_while_it_runs_is_retried(tmp_path, undisturbed):
    def job():
        for process in psutil.Process(snakemake.pid).children(recursive=True):
            try:
                if {"blochtrack.workflow.command", "run_job"} <= set(process.cmdline()):
                    return process
            except psutil.Error:
                continue
        return None

    folder = Folder(tmp_path, TINY)
    snakemake = folder.start("--retries", "1")
    wait_until(job).terminate()
    assert snakemake.wait(200) == 0
    assert "mem_mb=1600" in "".join(f.read_text() for f in tmp_path.glob(".snakemake/log/*"))
    assert_same_tables(folder.tables(), undisturbed.tables())


@pytest.mark.parametrize("action", ["run_job", "merge"])
def test_snakemake_itself_killed(tmp_path, undisturbed, action):
    folder = Folder(tmp_path, TINY)
    interfere(folder, action, "fsync", "open('writing', 'w'); time.sleep(100)")
    snakemake = folder.start()
    wait_until((tmp_path / "writing").exists)
    os.killpg(snakemake.pid, signal.SIGKILL)
    snakemake.wait()
    folder.snakemake("--unlock")
    assert_same_tables(recover(folder, MERGED), undisturbed.tables())


def test_earlier_tables_stay_until_their_merge_starts(finished, undisturbed):
    finished.configure(RESEEDED)
    interfere(finished, "run_job", "fsync", "raise OSError(28, 'full')")
    assert "No space left on device. Free some space" in finished.snakemake(ok=False)
    assert_same_tables(finished.tables(), undisturbed.tables())
    assert not list(finished.results.rglob("*.tmp"))


@pytest.mark.slow
def test_after_a_failed_merge_no_rule_gets_the_old_table(finished, undisturbed):
    with (finished.path / "Snakefile").open("a") as file:
        file.write(
            f"rule mine:\n input: '{MERGED}'\n output: 'a.csv'\n shell: 'cp {{input}} a.csv'\n"
        )
    finished.snakemake("a.csv")
    finished.configure(RESEEDED)
    interfere(finished, "merge", "fsync", "raise OSError(28, 'full')")
    for _ in range(2):
        assert "No space left on device" in finished.snakemake("a.csv", ok=False)
    assert not finished.tables()
    finished.configure(TINY)
    assert left(finished.snakemake("-n"))[0] == 0
    assert_same_tables(recover(finished, "a.csv"), undisturbed.tables())


@pytest.mark.slow
def test_parts_of_an_earlier_config_are_never_merged(finished, undisturbed):
    finished.configure(RESEEDED)
    assert (
        recover(finished)["w/fidelity.parquet"].shape
        == undisturbed.tables()["w/fidelity.parquet"].shape
    )
    shutil.rmtree(finished.path / ".snakemake")  # nor does it rest on Snakemake's memory
    finished.configure(TINY)
    assert left(finished.snakemake(MERGED))[0] == 0
    assert_same_tables(finished.tables(), undisturbed.tables())


def test_a_damaged_part_is_made_again(finished, undisturbed):
    [part] = finished.results.glob("w/parts/*.parquet")
    whole = part.read_bytes()
    part.write_bytes(whole[:-50])
    shutil.rmtree(finished.results / ".points")
    finished.snakemake(MERGED)
    assert part.read_bytes() == whole
    assert_same_tables(finished.tables(), undisturbed.tables())
    assert "Nothing to be done" in finished.snakemake(MERGED)


@pytest.mark.slow
def test_so_are_a_simulated_record_and_a_part_that_a_further_job_reads(tmp_path):
    record = {"name": "r", "kind": "record", "simulate": {"t_max": 2, "dt": 0.02, "shots": 50}}
    solved = TINY["studies"][0] | {"solve": {"fidelity": 0.92, "for": "tau"}}
    folder = Folder(tmp_path, TINY | {"studies": [record | {"tau": 0.5}, solved]})
    targets = "results/r/summary.csv", MERGED
    folder.snakemake(*targets)
    before = folder.tables()
    for part in [*folder.results.glob("r/parts/*.npz"), *folder.results.glob("w/parts/eta*")]:
        content = bytearray(part.read_bytes())
        content[len(content) // 2 : len(content) // 2 + 400] = bytes(400)
        part.write_bytes(content)
    assert folder.snakemake(*targets).count("is made again") >= 2
    assert_same_tables(folder.tables(), before)
    assert "Nothing to be done" in folder.snakemake(*targets)


def test_no_flipped_bit_or_foreign_job_passes_for_a_part(tmp_path):
    write_parts(path := tmp_path / "p.parquet", {"one": {"a": np.array([0.1, 0.7])}})
    assert read_parts(path, ["two"]) is None
    whole, refused = path.read_bytes(), 0
    for i in range(len(whole)):
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :])
        parts = read_parts(path, ["one"])
        assert parts is None or parts["one"]["a"].tolist() == [0.1, 0.7]
        refused += parts is None
    assert refused > 16


def test_ctrl_c_says_what_is_kept_and_how_to_go_on(tmp_path, undisturbed):
    folder = Folder(tmp_path, TINY)
    interfere(folder, "merge", "fsync", "open('writing', 'w'); time.sleep(100)")
    snakemake = folder.start()
    wait_until((tmp_path / "writing").exists)
    before = (tmp_path / "output.txt").read_text()
    os.killpg(snakemake.pid, signal.SIGINT)
    assert snakemake.wait(60)
    kept, how = (tmp_path / "output.txt").read_text().removeprefix(before).splitlines()
    assert "kept in the results" in kept
    assert "same command" in how
    assert_same_tables(recover(folder, MERGED), undisturbed.tables())


def test_results_two_folders_up_leave_the_local_ones_alone(undisturbed, tmp_path):
    shutil.copytree(undisturbed.path, here := tmp_path / "a/b")
    folder = Folder(here, TINY)
    for seed in 1, 2:
        folder.configure(TINY | {"results": "../../results", "seed": seed})
        folder.snakemake(f"../../{MERGED}")
    assert (tmp_path / "results/w/fidelity.parquet").exists()
    assert_same_tables(folder.tables(), undisturbed.tables())


def test_emptied_results_are_made_again(finished, undisturbed):
    (finished.results / "w/summary.csv").write_text("\n")
    (finished.results / "w/figure.png").write_bytes(b"")
    assert "use exponential" in finished.snakemake()
    assert_same_tables(finished.tables(), undisturbed.tables())
    assert (finished.results / "w/figure.png").stat().st_size > 1000


@pytest.mark.parametrize("module", ["blochtrack.support.parallel", "pyarrow.parquet"])
def test_ctrl_c_while_a_job_imports(tmp_path, module):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def hook(event, arguments):\n"
        f"    if event == 'import' and arguments[0] == {module!r}:\n"
        "        try: os.kill(os.getpid(), signal.SIGINT); sum(range(10**6))\n"
        "        except KeyboardInterrupt: raise ImportError('as an extension module does')\n"
        "sys.addaudithook(hook)\n"
    )
    paths = [str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    job = sys.executable, "-m", "blochtrack.workflow.command", "plot", "log", "a", "b", "c"
    assert command(*job, ok=False, env=env, cwd=tmp_path) == ""
