"""A label reaches every command's and every study's tables as the file has it."""

import numpy as np
import pandas as pd
import pytest
import yaml

import blochtrack as bt
from tests.common.helpers import blochtrack

LABELS = {
    "like numbers": ["1", "01", "1.0"],
    "awkward": ["#1", "e\u0301", "é", '"D1"', "NA", "=x", "a,b", "$a_$"],
    "long": [2**62 + 1, 2**62 + 2],
    "close": [5e9, 5e9 + 0.25, -0.1 - 0.2],
    "booleans": [True, False],
}
each_kind = pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)


def assert_same(column, labels):
    found = list(dict.fromkeys(pd.Series(column).tolist()))
    assert [(type(x), x) for x in found] == [(type(x), x) for x in labels]


def calibration(path, labels):
    """The k-th label's two clouds lie about 10 k."""
    state = np.arange(100 * len(labels)) % 2
    noise = np.random.default_rng(1).normal(size=len(state))
    values = 10 * np.arange(len(labels)).repeat(100) + 6 * state - 3 + noise
    pd.DataFrame({"lab": np.repeat(labels, 100), "I": values, "state": state}).to_parquet(path)
    return path


@each_kind
def test_the_command_readout(tmp_path, monkeypatch, labels):
    monkeypatch.chdir(tmp_path)
    calibration("a.parquet", labels)
    flags = "--channels I --prepared state --axes shot --by lab"
    outputs = "--out r.yaml --table t.parquet" + (" --plot r.png" if "NA" in labels else "")
    blochtrack("readout", "a.parquet", *flags.split(), *outputs.split())
    results = yaml.safe_load((tmp_path / "r.yaml").read_text("utf-8"))["results"]
    assert_same([result["lab"] for result in results], labels)
    thresholds = [result["threshold"] for result in results]
    np.testing.assert_allclose(np.abs(thresholds), 10 * np.arange(len(labels)), atol=2)
    assert_same(pd.read_parquet("t.parquet")["lab"], labels)


@each_kind
def test_a_readout_study_with_a_file_that_is_refused(tmp_path, labels):
    calibration(tmp_path / "a.parquet", labels)
    pd.DataFrame({"other": [1.0]}).to_parquet(tmp_path / "b.parquet")
    keys = {"channels": "I", "prepared": "state", "axes": "shot", "by": "lab"}
    record = str(tmp_path / "*.parquet")
    ran = bt.run_study(kind="readout", record=record, results=tmp_path, name="r", **keys)
    for result in ran, bt.read_study(tmp_path / "r"):
        assert_same(result.table["lab"], labels)
        assert_same(result.summary["lab"][:-1], labels)


@pytest.mark.parametrize("labels", [LABELS["like numbers"], LABELS["long"]])
def test_a_fit_study(tmp_path, labels):
    rng = np.random.default_rng(1)
    levels = 1 - 2 * (np.cumsum(rng.random((len(labels), 2000)) < 0.02, axis=1) % 2)
    np.savez(tmp_path / "a.npz", uz=levels + rng.normal(size=levels.shape), lab=labels, dt=1)
    setup = {"detectors": [{"axis": "z"}], "t1": 25, "excited_population": 0.5}
    keys = {"record": str(tmp_path / "a.npz"), "setup": setup, "by": "lab"}
    bt.run_study(kind="fit", results=tmp_path, name="f", **keys)
    result = bt.read_study(tmp_path / "f")
    assert_same(result.table["lab"], labels)
    assert_same(result.summary["lab"], labels)
    assert len(list((tmp_path / "f/setups").iterdir())) == len(labels)


@pytest.mark.parametrize("labels", [LABELS[kind] for kind in ("like numbers", "awkward", "long")])
def test_the_command_track(tmp_path, monkeypatch, labels):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(1).normal(size=20 * len(labels))
    pd.DataFrame({"shot": np.repeat(labels, 20), "uz": values}).to_csv("a.csv", index=False)
    flags = "--dt", "1", "--setup", "{detectors: [{axis: z}]}", "--out", "s.parquet"
    plot = ("--plot", "s.png", "--plot-shots", "é,$a_$") if "NA" in labels else ()
    blochtrack("track", "a.csv", *flags, *plot)
    assert_same(pd.read_parquet("s.parquet")["shot"], labels)
    assert (tmp_path / "s.png").exists() == bool(plot)
