"""A fresh environment outside the checkout, from a wheel, a git URL and conda-forge."""

import os
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.common.helpers import OWN, ROOT, TINY, assert_sound, command, read_tables
from tests.common.raw_records import CASES, raw_record

pytestmark = pytest.mark.install

LIBRARIES = "h5netcdf", "netCDF4", "tables", "xarray"  # that write files, beside our dependencies
READER_TESTS = "binary_formats", "healthy_hdf5_files", "reads_as_xarray_pandas_and_arrow"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_snakemake_run_the_main_job(tmp_path, source):
    home = tmp_path / "with spaces"
    command(sys.executable, "-m", "venv", home / "env")
    programs = home / "env/bin"
    pip = programs / "python", "-m", "pip", "--quiet"
    if source == "wheel":
        command(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    if source == "wheel":  # on the lowest versions that are allowed
        needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        (pins := tmp_path / "lowest.txt").write_text("\n".join(needs).replace(">=", "=="))
        command(*pip, "install", "--no-compile", "--constraint", pins, package)
    else:  # on the newest, since our pins would hide a change in how a library writes its files
        command(*pip, "install", "--no-compile", package, *LIBRARIES, "hypothesis", "pytest")

    env = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    if source == "git":
        tests = [f"tests/lab/records/test_{name}.py" for name in READER_TESTS]
        command(programs / "pytest", "-p", "no:cacheprovider", *tests, cwd=ROOT, env=env)
    command(programs / "blochtrack", "init", "my study", cwd=home, env=env)
    # Both sources give the same package, so one of them stops at the paper's main figure.
    targets = [] if source == "wheel" else ["results/windows/figure.png"]
    run = programs / "snakemake", *targets, "--config", "target_stderr=3e-3"
    command(*run, cwd=home / "my study", env=env)
    table = pd.read_parquet(home / "my study/results/windows/fidelity.parquet")
    assert len(table) == 240
    assert ((table["fidelity"] - table["fidelity_exact"]).abs() < 5 * table["stderr"]).all()
    shutil.copy(ROOT / "tests/common/user_code.py", home / "my study/mine.py")
    (home / "my study/own.yaml").write_text(yaml.safe_dump(OWN))
    output = command(
        programs / "snakemake", "--configfile", "own.yaml", cwd=home / "my study", env=env
    )
    assert "use mine.py:one_pole (tau = 0.6)" in output
    assert "purity = 0.5: time = 0." in output
    np.savez(home / "r.npz", uz=raw_record(CASES["driven"], 1, 300), dt=0.02)
    setup = "{detectors: [{axis: z}], rabi: [0, 3, 0], initial: [0, 0, 1]}"
    guess = "--setup", setup, "--free", "rabi.y,eta"
    for words, *arguments in (
        ("300 shots", "inspect", "r.npz"),
        ("The model fits", "fit", "r.npz", *guess, "--out", "f.yaml", "--plot", "f.png"),
        ("nothing unusual", "track", "r.npz", "--setup", "f.yaml", "--out", "s.parquet"),
    ):
        assert words in command(programs / "blochtrack", *arguments, cwd=home, env=env)
    assert (home / "my study/results/claims.csv").exists() == (source == "wheel")


@pytest.mark.skipif(not shutil.which("micromamba"), reason="environment.yml needs micromamba")
def test_the_conda_environment_runs_a_sweep(tmp_path):
    command("git", "clone", "--quiet", ROOT, clone := tmp_path / "clone")
    shutil.copy(ROOT / "environment.yml", clone)
    env = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    create = "micromamba", "create", "--yes", "--quiet", "--prefix", tmp_path / "env"
    command(*create, "--file", "environment.yml", cwd=clone, env=env)
    (clone / "tiny.yaml").write_text(yaml.safe_dump(TINY))
    command(tmp_path / "env/bin/snakemake", "--configfile", "tiny.yaml", cwd=clone, env=env)
    assert_sound({Path(name).name: table for name, table in read_tables(clone / "results").items()})
