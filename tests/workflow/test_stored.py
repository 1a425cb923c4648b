"""What users stored with any format version keeps opening."""

import shutil

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.lab.setup_file import read_setup_file
from blochtrack.support.tables import FORMAT_VERSION, read_table
from blochtrack.support.yaml_files import read_yaml
from blochtrack.sweep.config.top_level import parse_config, parse_study
from blochtrack.sweep.folder import read_summary
from tests.common.helpers import ROOT, Folder, blochtrack, read_tables

versions = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def stored(version):
    return ROOT / f"tests/stored/version-{version}"


@versions
def test_tables_open_whole_and_can_be_drawn(tmp_path, version):
    shutil.copytree(stored(version) / "results", tmp_path, dirs_exist_ok=True)
    for study in parse_config(read_yaml(stored(version) / "config.yaml")).studies:
        for path in (tmp_path / study.name).glob("*.parquet"):
            table = read_table(path)
            pd.testing.assert_frame_equal(table, pd.read_parquet(path))
            assert table.attrs["format_version"] == version
            assert parse_study(table.attrs["study"]).name == study.name
        bt.read_study(tmp_path / study.name).plot(figure := tmp_path / "figure.png")
        assert figure.exists()


@pytest.mark.parametrize(
    "folder", sorted(ROOT.glob("tests/stored/*/results/*")), ids=lambda f: f"{f.parts[-3]}-{f.name}"
)
def test_an_old_table_keeps_its_values_and_gains_only_null_or_neutral_columns(folder):
    result = bt.read_study(folder)
    pairs = [(result.summary, read_summary(folder / "summary.csv"))]
    pairs += [(result.tables[file.stem], read_table(file)) for file in folder.glob("*.parquet")]
    neutral = {"latency": 0, "response_time": 0, "refined": False, "index_name": ""}
    for now, then in pairs:
        pd.testing.assert_frame_equal(now[then.columns], then, check_exact=True)
        assert now.attrs == then.attrs
        for name in set(now) - set(then):
            assert (now[name] == neutral[name] if name in neutral else now[name].isna()).all()
    assert result.summary.columns[-1] == "answer"
    assert "nan" not in repr(result).split()
    assert result.plot().axes


@versions
def test_the_config_still_runs_in_its_folder_and_keeps_its_columns(tmp_path, version):
    shutil.copytree(stored(version), tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / f"tests/stored/folder-{version}", tmp_path, dirs_exist_ok=True)
    folder = Folder(tmp_path, {})  # keeps the Snakefile and the profile of that release's `init`
    shutil.copy(tmp_path / "config.yaml", tmp_path / "config/config.yaml")
    folder.snakemake()
    before, now = read_tables(stored(version) / "results"), folder.tables()
    assert len(before) >= 10
    for name, old in before.items():
        for column, kind in old.dtypes.items():  # a column of booleans may have lost its nulls
            assert now[name][column].dtype in (kind, bool if kind == "object" else kind), name
        if name.endswith("fidelity.parquet"):
            error = np.hypot(old["stderr"], now[name]["stderr"])
            assert ((old["fidelity"] - now[name]["fidelity"]).abs() < 4.5 * error).all(), name


@pytest.mark.parametrize("release", ["1.1", "1.2", "1.3", "2.0"])
def test_the_tables_that_a_release_added(tmp_path, monkeypatch, release):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / f"tests/stored/release-{release}", tmp_path, dirs_exist_ok=True)
    for study in parse_config(read_yaml(tmp_path / "config.yaml")).studies:
        folder = tmp_path / "results" / study.name
        for stem in study.tables():
            stored_study = parse_study(read_table(folder / f"{stem}.parquet").attrs["study"])
            assert stored_study.model_dump() == study.model_dump() | {"target_stderr": 0.003}
        bt.read_study(folder).plot(folder / "figure.png")


@pytest.mark.slow
@pytest.mark.parametrize("release", ["1.1", "1.2", "1.3"])
def test_a_plain_run_brings_the_results_of_a_release_up_to_date(tmp_path, release):
    shutil.copytree(ROOT / f"tests/stored/release-{release}", tmp_path, dirs_exist_ok=True)
    folder = Folder(tmp_path, {})
    shutil.copy(tmp_path / "config.yaml", tmp_path / "config/config.yaml")
    before = folder.tables()
    assert "replaces" not in folder.snakemake()
    now = folder.tables()
    for name, old in before.items():
        assert set(old) <= set(now[name]), name
        assert name.endswith(".csv") or now[name].attrs["package_version"] == bt.__version__
    assert "Nothing to be done" in folder.snakemake()


def test_the_setup_file_of_a_fit_study_of_release_1_1():
    folder = ROOT / "tests/stored/release-1.1/results/fit/setups"
    setup, reading, _ = read_setup_file(folder / "simulated-1.yaml")
    assert setup.rabi[1] == pytest.approx(3, abs=0.3)
    assert reading["dt"] == 0.02


def upgraded(path):
    """Read a table of `track`. Before 2.0 a log-likelihood lacked the Jacobian of the gain."""
    table = (pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path)
    if "log_likelihood" in table:
        setup = path.with_name("fitted.yaml")
        gains = np.abs(read_setup_file(setup)[1]["gain"])
        samples = bt.read_record(path.with_name("run.npz"), setup).lengths
        table["log_likelihood"] -= samples * np.log(gains).sum()
    return table


def test_a_setup_that_release_1_1_fitted_gives_the_same_tables(tmp_path):
    old = ROOT / "tests/stored/setups-1.1"
    files = {"out": "states.parquet", "likelihood": "likelihood.parquet"}
    files["validation"] = "validation.csv"
    flags = [f"--{flag}={tmp_path / name}" for flag, name in files.items()]
    flags += ["--smooth", "--innovations", "--save-every=40"]
    blochtrack("track", str(old / "run.npz"), "--setup", str(old / "fitted.yaml"), *flags)
    for name in files.values():
        read = pd.read_csv if name.endswith(".csv") else pd.read_parquet
        pd.testing.assert_frame_equal(read(tmp_path / name), upgraded(old / name), rtol=1e-9)
    assert list(read_table(old / "table.parquet")) == ["parameter", "value", "stderr"]


def test_a_cavity_and_an_envelope_that_release_1_2_fitted_give_the_same_states(tmp_path):
    old = ROOT / "tests/stored/setups-1.2"
    setup, reading, _ = read_setup_file(old / "fitted.yaml")
    assert setup.detectors[0].cavity and reading["envelope"][1]
    files = {"out": "states.parquet", "likelihood": "likelihood.parquet"}
    flags = [f"--{flag}={tmp_path / name}" for flag, name in files.items()]
    flags += ["--smooth", "--save-every=20"]
    blochtrack("track", str(old / "run.npz"), "--setup", str(old / "fitted.yaml"), *flags)
    for name in files.values():
        now, then = pd.read_parquet(tmp_path / name), upgraded(old / name)
        pd.testing.assert_frame_equal(now, then, rtol=1e-9, atol=1e-10)


def test_a_drift_and_a_remedy_that_release_1_3_fitted(tmp_path):
    old = ROOT / "tests/stored/setups-1.3"
    files = {"out": tmp_path / "states.parquet", "likelihood": tmp_path / "likelihood.parquet"}
    with pytest.warns(bt.FitWarning):
        result = bt.track(old / "fitted.yaml", old / "run.npz", save_every=500, **files)
    assert {"free": ["noise_ratio"]} in [finding.remedy for finding in result.findings]
    for path in files.values():
        now, then = pd.read_parquet(path), upgraded(old / path.name)
        pd.testing.assert_frame_equal(now, then, rtol=1e-7, atol=1e-8)


def test_a_setup_that_release_1_3_fitted_with_a_hold():
    old = ROOT / "tests/stored/setups-1.3-hold"
    with pytest.warns(bt.FitWarning):
        result = bt.track(old / "fitted.yaml", old / "run.npz", axes="shot,time")
    assert {"free": ["rabi.y"], "hold": ["t1"]} in [finding.remedy for finding in result.findings]
    study = {"kind": "windows", "tau": 0.3, "target_stderr": 0.01}
    [answer] = set(bt.run_study(**study, setup=old / "fitted.yaml").summary["answer"])
    assert "misfit" in answer
    assert "leave out those of the fit" in answer


def test_a_hum_that_release_2_0_fitted_gives_the_same_states(tmp_path):
    old = ROOT / "tests/stored/setups-2.0"
    with pytest.warns(bt.FitWarning):
        bt.track(old / "fitted.yaml", old / "run.npz", save_every=100, out=tmp_path / "s.parquet")
    now, then = pd.read_parquet(tmp_path / "s.parquet"), pd.read_parquet(old / "states.parquet")
    pd.testing.assert_frame_equal(now, then, rtol=1e-7, atol=1e-8)
    assert "noise.offset" in now
    study = {"kind": "binned", "algorithm": "bayes", "delta_t": 0.2, "target_stderr": 0.01}
    assert bt.run_study(**study, setup=old / "fitted.yaml").summary["fit_error"][0] > 0.005
