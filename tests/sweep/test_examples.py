"""Each shipped example, at low precision."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.image import imread
from scipy.linalg import expm

import blochtrack as bt
from blochtrack.sweep import engine
from blochtrack.sweep.config.top_level import parse_config
from tests.common.helpers import ROOT, TINY, Folder, assert_sound, read_tables

EXAMPLES = sorted((ROOT / "config/examples").glob("*.yaml"))
WITH_RULES_OF_THEIR_OWN = "efficiency-map", "simulated-record", "real-time", "readout"


def thinned(value):
    """Three points stand for each grid of a study."""
    if isinstance(value, dict):
        return (
            value | {"points": 3}
            if "points" in value
            else {k: thinned(v) for k, v in value.items()}
        )
    return value


def through_snakemake(path, config):
    """Each setup starts a job, so a few of them stand for the whole sweep."""
    for study in (study for study in config["studies"] if study["kind"] == "readout"):
        study["sweep"] = {key: values[-1:] for key, values in study["sweep"].items()}
    for study in (study for study in config["studies"] if study["kind"] == "windows"):
        study |= {"eta": study["eta"] | {"points": 5}, "window": "exponential"}
    (path / "example.yaml").write_text(yaml.safe_dump(config))
    Folder(path, TINY).snakemake("--configfile", "example.yaml")


def in_this_process(path, config):
    """The same steps, without the time that it takes to start each job."""
    for study in map(thinned, config["studies"]):
        bt.run_study(**study, results=path / "results", threads=1)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(tmp_path, monkeypatch, path):
    shutil.copytree(ROOT / "config/examples", tmp_path / "config/examples")
    monkeypatch.chdir(tmp_path)
    config, results = yaml.safe_load(path.read_text()), tmp_path / "results"
    config["studies"] = [
        study | {"target_stderr": max(0.01, 5 * float(study.get("target_stderr", 0)))}
        for study in config["studies"]
    ]
    engine.plan(parse_config(config))
    run = through_snakemake if path.stem in WITH_RULES_OF_THEIR_OWN else in_this_process
    run(tmp_path, config)
    assert {p.name for p in results.glob("[!.]*")} == {s["name"] for s in config["studies"]}
    for study in config["studies"]:
        own = {
            path: table
            for path, table in read_tables(results).items()
            if path.startswith(f"{study['name']}/")
        }
        assert_sound(tables := {Path(path).name: table for path, table in own.items()})
        assert imread(results / study["name"] / "figure.png").std() > 0.05  # it is not blank
        summary = tables["summary.csv"]
        assert summary.columns[-1] == "answer"
        assert study["kind"] == "record" or set(study.get("sweep", {})) <= set(summary)
        assert study["kind"] != "record" or set(summary["source"]) == {"simulated"}
    assert (
        path.stem != "real-time" or len(pd.read_parquet(results / "real-time/kalman.parquet")) == 10
    )
    assert bool(list(results.glob("*/map.png"))) == (path.stem == "efficiency-map")


def example_table(monkeypatch, name, **changes):
    monkeypatch.chdir(ROOT)
    [study] = yaml.safe_load((ROOT / f"config/examples/{name}.yaml").read_text())["studies"]
    return bt.run_study(**study | changes).table


def test_the_spectral_peak_meets_korotkov_and_averins_bound(monkeypatch):
    table = example_table(monkeypatch, "spectral-peak", eta=[0.5, 1], target_stderr=0.06)
    peak, curve = (table[table["name"] == name] for name in ("peak", "spectrum"))
    assert (np.abs(peak["mean"] - 4 * peak["eta"]) < 4 * peak["stderr"]).all()
    rate, squared = 1 / (2 * curve["eta"]), curve["index"] ** 2
    exact = 2 * 9 * rate / ((squared - 9) ** 2 + rate**2 * squared)
    assert (np.abs(curve["mean"] - exact) < 4.5 * curve["stderr"]).all()


def test_the_mean_first_passage_times_are_the_exact_ones(monkeypatch):
    table = example_table(monkeypatch, "first-passage", target_stderr=0.02)
    a = np.arctanh(np.sqrt(table["parameters.purity"]))
    exact = np.where(table["detectors"] == "uz", a * np.tanh(a), (a / np.tanh(2 * a) - 0.5) / 2)
    assert (np.abs(table["mean"] - exact) < 4 * table["stderr"]).all()


def test_rapid_purification_meets_jacobs_law_and_beats_a_fixed_detector(monkeypatch):
    table = example_table(monkeypatch, "rapid-purification", target_stderr=0.012)
    fixed, turned = (rows for _, rows in table.groupby("parameters.turn"))
    t = turned["index"].to_numpy()
    jacobs = np.exp(-t * (1 - 0.005 / 2))  # to first order in the bin width
    assert (np.abs(turned["mean"] - jacobs) <= 4.5 * turned["stderr"] + 1e-9).all()
    x, weights = np.polynomial.hermite_e.hermegauss(80)
    exact = np.exp(-t / 2) * (weights / weights.sum() / np.cosh(np.outer(t**0.5, x))).sum(axis=1)
    assert (np.abs(fixed["mean"] - exact) <= 4.5 * fixed["stderr"] + 1e-9).all()


def test_zeno_dragging_meets_the_master_equation_of_the_turning_frame(monkeypatch):
    table = example_table(monkeypatch, "zeno-dragging", target_stderr=0.012)
    rates = 1 / (2 * table["detectors.uz.tau_meas"])
    along = np.array([expm([[0, np.pi], [-np.pi, -rate]])[0, 0] for rate in rates])
    assert (np.abs(table["mean"] - (1 + along) / 2) < 4 * table["stderr"]).all()
