"""Real runs of Snakemake."""

import json
import os
import re
import shutil
import sys

import pandas as pd
import pyarrow.parquet as pq
import pytest
import yaml

from tests.common.helpers import (
    ROOT,
    SMALL,
    TINY,
    Folder,
    assert_same_tables,
    command,
    left,
    read_tables,
    run_study,
)

REQUIRED = {
    "p/purity.parquet": "eta t purity purity_stderr length length_stderr "
    "purity_exact length_exact purity_naive",
    "p/distribution.parquet": "eta t purity_low purity_high density density_exact",
    "w/fidelity.parquet": "eta window tau fidelity stderr length cos_phi fidelity_exact dt samples",
    "b/fidelity.parquet": "eta algorithm delta_t fidelity stderr dt samples",
}


@pytest.mark.slow
def test_a_run_and_what_makes_it_run_again(tmp_path):
    folder = Folder(tmp_path / "run", SMALL)
    output = folder.snakemake()
    assert re.search(r"total +27 +4 +\d+ s", output)
    for name, columns in REQUIRED.items():
        assert set(columns.split()) <= set(pd.read_parquet(folder.results / name))
        stamp = json.loads(pq.read_schema(folder.results / name).metadata[b"blochtrack"])
        assert pd.read_parquet(folder.results / name).attrs == stamp
        assert (stamp["format_version"], stamp["study"]["target_stderr"]) == (1, 0.003)
        for file in "summary.csv", "figure.png", "figure.pdf":
            assert (folder.results / name).with_name(file).stat().st_size > 200
    assert len(output.splitlines()) < 30
    assert re.search(r"\nb: results/b/figure.png\n  With eta = 1, use optimal [^\n]*\n$", output)
    assert output.count("use exponential") == 1
    again = folder.snakemake()
    assert "Nothing to be done" in again
    assert output[output.index("\np: ") :] in again

    folder.configure(SMALL | {"seed": 1})
    assert sum(rule.startswith("simulate") for rule in folder.pending()) == 4
    purification, windows, binned = SMALL["studies"]
    folder.configure(SMALL | {"studies": [purification, windows | {"eta": [1, 0.5]}, binned]})
    assert folder.pending() == ["merge_w", "plot_w", "simulate_windows"]
    folder.configure(SMALL)
    for part in "src", "workflow":  # from here on the package is a copy, so that it can be edited
        shutil.copytree(ROOT / part, tmp_path / part)
    folder.env["PYTHONPATH"] = str(tmp_path / "src")
    for name, simulations in ("support/style.py", 0), ("qubit/kernels/elementary.py", 4):
        with (tmp_path / "src/blochtrack" / name).open("a") as file:
            file.write("# edited\n")
        pending = folder.pending()
        assert sum(rule.startswith("simulate") for rule in pending) == simulations
        assert sum(rule.startswith("plot") for rule in pending) == 3
        assert simulations or len(pending) == 3


@pytest.mark.slow
def test_cores_and_job_size_change_nothing(tmp_path):
    one, two = Folder(tmp_path / "1", TINY), Folder(tmp_path / "2", TINY)
    two.configure(TINY | {"studies": [TINY["studies"][0] | {"points_per_job": 1}]})
    table = "results/w/fidelity.parquet"
    assert "rule simulate_windows" in one.snakemake(table, "--cores", "1", "--printshellcmds")
    assert "rule simulate_windows" not in two.snakemake(table, "--cores", "2")
    assert_same_tables(one.tables(), two.tables())


def test_the_longest_jobs_start_first(tmp_path):
    study = {"kind": "purification", "setup": {"t1": 5}, "t_points": 3}
    lengths = {"b": 20, "d": 80, "a": 10, "c": 40}
    studies = [study | {"name": name, "t_max": t_max} for name, t_max in lengths.items()]
    folder = Folder(tmp_path, {"target_stderr": 0.02, "studies": studies})
    tables = [f"results/{name}/purity.parquet" for name in lengths]
    folder.snakemake(*tables, "--cores", "1")
    parts = sorted(folder.results.glob("*/parts/*.parquet"), key=lambda p: p.stat().st_mtime_ns)
    assert [part.parts[-3] for part in parts] == ["d", "c", "b", "a"]


def test_text_from_a_config_stays_text(tmp_path):
    name = "=$(touch made)`touch made`'\"$\\frac{<b>"
    setup = {"detectors": [{"name": name, "axis": "z"}, {"axis": "x"}], "rabi": [0, 1, 0]}
    study = TINY["studies"][0] | {"name": "a b", "setup": setup}
    study["sweep"] = {"detectors": [[name], [name, "ux"]]}
    results = "it's $(touch made) here"
    Folder(tmp_path, TINY | {"results": results, "studies": [study]}).snakemake()
    assert not list(tmp_path.rglob("made"))
    assert pd.read_parquet(tmp_path / results / "a b/fidelity.parquet")["detectors"][0] == name
    assert pd.read_csv(tmp_path / results / "a b/summary.csv")["detectors"][0] == "'" + name


def test_a_config_error_is_one_message_before_any_job(tmp_path):
    folder = Folder(tmp_path, TINY)
    (tmp_path / "c.yaml").write_bytes(b"\xef\xbb\xbfseed: 1\r\nseed: 2\r\n")
    assert "duplicate key 'seed'" in folder.snakemake("--configfile", "c.yaml", ok=False)
    studies = "studies=[{name: a, kind: binned, delta_t: 1e-1, eta: 2}]"
    assert "study 'a': eta must lie" in folder.snakemake("--config", studies, ok=False)
    assert not folder.results.exists()


@pytest.mark.slow
def test_another_workflow_loads_ours_as_a_module(tmp_path):
    (tmp_path / "Snakefile").write_text(
        "from blochtrack.workflow import SNAKEFILE\n"
        f"module qubit:\n    snakefile: SNAKEFILE\n    config: {TINY}\n    prefix: 'theirs'\n"
        "use rule * from qubit as qubit_*\n"
        "rule mine:\n    default_target: True\n    input: rules.qubit_all.input\n"
    )
    run = sys.executable, "-m", "snakemake", "--cores", "2"
    command(*run, cwd=tmp_path)
    assert left(command(*run, "--dry-run", cwd=tmp_path)) == [0, 0]  # it knows of the prefix
    expected = run_study(TINY["studies"][0], 2010)["fidelity.parquet"]
    found = pd.read_parquet(tmp_path / "theirs/results/w/fidelity.parquet")
    pd.testing.assert_frame_equal(found, expected)


def test_planning_ten_thousand_points_imports_nothing_heavy():
    span = {"start": 0.1, "stop": 1, "points": 100}
    study = {"name": "w", "kind": "windows", "eta": span | {"points": 50}, "tau": span}
    others = yaml.safe_load((ROOT / "config/config.yaml").read_text())["studies"]
    script = (
        "import sys, pathlib; from blochtrack.workflow.run import *;"
        f"config = parse_config({{'studies': {[study, *others]}}});"
        "print(display.overview(make_schedule(config, pathlib.Path('nowhere')).studies));"
        "print({'numba', 'pandas', 'matplotlib', 'scipy', 'pyarrow'} & set(sys.modules))"
    )
    output = command(sys.executable, "-c", script)
    assert re.search(r"w +10000 ", output)
    assert output.endswith("set()\n")


def test_the_laptop_profile_yields_to_any_other(tmp_path):
    folder = Folder(tmp_path, TINY)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/config.yaml").write_text("cores: 7\n")
    assert "Provided cores: 7" in folder.snakemake("--touch", "--profile", "mine")


@pytest.mark.parametrize("flags", [["-kj1"], ["-kc1"], ["--jobs=1"]])
def test_the_laptop_profile_yields_to_any_limit_on_the_cores(tmp_path, flags):
    assert "Provided cores: 1 " in Folder(tmp_path, TINY).snakemake("--touch", "-p", *flags)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_the_config_is_read_as_typed_and_in_any_encoding(tmp_path, encoding):
    folder = Folder(tmp_path, TINY)
    text = "# in µs\nstudies:\n- {name: 007, kind: windows, tau: 010, window: exponential}\n"
    (tmp_path / "config/config.yaml").write_bytes(text.encode(encoding))
    (tmp_path / "other.yaml").write_text(text.replace("007", "2024_01"), "utf-8")
    flags = ["--configfile", "other.yaml"] * (encoding == "utf-16")
    output = folder.snakemake("-n", *flags, "--config", "results=1.10")
    assert f"1.10/{'2024_01' if flags else '007'}/parts/eta1_exponential_tau10-" in output


@pytest.mark.slow
def test_another_directory_and_files_that_no_longer_apply(tmp_path):
    folder = Folder(tmp_path, {"studies": [SMALL["studies"][0] | {"name": "w", "shards": 1}]})
    folder.snakemake("--directory", "else where", "--config", "target_stderr=0.01")
    results = tmp_path / "else where/results/w"
    for mine in "copy.parquet", "map.png":
        shutil.copy(results / "purity.parquet", results / mine)
    folder.configure(TINY)
    folder.snakemake("--directory", "else where")
    ours = {"fidelity.parquet", "summary.csv", "figure.png", "figure.pdf", "logs", "parts"}
    assert {path.name for path in results.iterdir()} == ours | {"copy.parquet", "map.png"}


@pytest.mark.slow
def test_all_results_and_answers_come_through_a_storage_provider(tmp_path):
    setup = {"detectors": [{"axis": "z"}], "rabi": [0, 3, 0]}
    fit = {"name": "f", "kind": "fit", "setup": setup, "free": "rabi.y"}
    fit["simulate"] = {"t_max": 5, "dt": 0.05, "shots": 100}
    config = SMALL | {"studies": [*SMALL["studies"], fit]}
    near, far = Folder(tmp_path / "near", config), Folder(tmp_path / "far", config)
    answers = near.snakemake().partition("\np: ")[2]
    flags = "--default-storage-provider", "folder", "--default-storage-prefix", tmp_path / "store"
    paths = [str(ROOT / "tests/workflow/storage"), *filter(None, [far.env.get("PYTHONPATH")])]
    env = far.env | {"PYTHONPATH": os.pathsep.join(paths)}
    for _ in range(2):  # the second has nothing to do
        output = command(sys.executable, "-m", "snakemake", *flags, cwd=far.path, env=env)
        assert answers in output.replace(f"{tmp_path}/store/", "")
    assert_same_tables(read_tables(tmp_path / "store/results"), near.tables())
    file = "results/f/setups/simulated-1.yaml"
    assert (tmp_path / "store" / file).read_text() == (near.path / file).read_text()
