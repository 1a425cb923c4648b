"""Each shipped example, at low precision."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from matplotlib.image import imread

from blochtrack.output.tables import write_tables
from blochtrack.studies.config import parse_config, parse_study
from blochtrack.studies.planning import StudyPlan, plan_run
from blochtrack.workflow.command import plot
from tests.helpers import ROOT, TINY, Folder, assert_sound, read_tables, run_study

EXAMPLES = sorted((ROOT / "config/examples").iterdir())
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
        folder = path / "results" / study["name"]
        tables = {folder / name: table for name, table in run_study(study).items()}
        write_tables(tables, **StudyPlan(parse_study(study), 1).description)
        plot(study["kind"], str(folder / "figure.png"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(tmp_path, path):
    config, results = yaml.safe_load(path.read_text()), tmp_path / "results"
    config["studies"] = [study | {"target_stderr": 0.01} for study in config["studies"]]
    plan_run(parse_config(config))
    run = through_snakemake if path.stem in WITH_RULES_OF_THEIR_OWN else in_this_process
    run(tmp_path, config)
    assert {p.name for p in results.iterdir()} == {s["name"] for s in config["studies"]}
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
