"""From a file as it was saved to validated states, as a command and as a study."""

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.image import imread

import blochtrack as bt
from blochtrack.lab.records import record as records
from blochtrack.qubit.model import setup_to_dict
from tests.common.helpers import EVERYTHING, Folder, blochtrack, left, run_study
from tests.common.raw_records import CASES, raw_record
from tests.common.writers import hdf5

DATA = "{3} <results> {wildcards.x}"  # a path is text
GUESS = "{detectors: [{axis: z}], rabi: [0, 4, 0], initial: [0, 0, 1]}"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_two_commands_give_honest_states(tmp_path):
    rng, case = np.random.default_rng(1), CASES["thermal"]
    raw = raw_record(case, 3, 3000)
    z = bt.simulate(case.setup, 4, 0.005, shots=3000, seed=3).states[:, -1, 2]
    hdf5(
        tmp_path / "r.h5",
        I=raw.real,
        Q=raw.imag,
        t=2e-8 * np.arange(200),
        end=rng.random(3000) < (1 + z) / 2,
    )
    flags = (
        "--outcomes",
        "end",
        "--time-scale",
        "1e6",
        "--t-start",
        "0.1",
        "--free",
        "t1,excited_population",
    )
    output = blochtrack(
        "fit",
        "r.h5",
        "--setup",
        "{detectors: [{axis: z}]}",
        "--out",
        "f.yaml",
        *flags,
        "--table",
        "t.csv",
        "--plot",
        "p.png",
    )
    assert "The model fits" in output
    assert list(pd.read_csv("t.csv")) == ["parameter", "value", "stderr"]
    for name in "v.csv", "v.png":
        output = blochtrack(
            "track", "r.h5", "--setup", "f.yaml", "--out", "s.parquet", "--validation", name
        )
    assert "nothing unusual" in output
    claimed, reached = (
        float(output.split(word)[1].split()[0].rstrip(",")) for word in ("claimed", "reached")
    )
    assert claimed == pytest.approx(reached, abs=0.02)
    assert reached > 0.85
    table = pd.read_csv("v.csv")
    assert ((table["observed"] - table["predicted"]).abs() < 4 * table["stderr"]).all()
    assert len(table) > 5
    assert all(imread(name).std() > 0.05 for name in ("p.png", "v.png"))  # they are not blank


@pytest.mark.parametrize("chunk", [7, 1000])
def test_past_states_and_innovations_stream(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(records, "CHUNK_SAMPLES", chunk)
    run, lengths, ends = (
        bt.simulate(EVERYTHING, 0.8, 0.02, shots=4, seed=1),
        [40, 13, 22, 40],
        [1, 0, 0, 1],
    )
    np.savez("r.npz", record=run.record, dt=0.02, lengths=lengths, end=ends, start=[0, 1, 1, 0])
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(setup_to_dict(EVERYTHING)))
    flags = (
        "--smooth",
        "--innovations",
        "--outcomes",
        "end",
        "--outcome-axis",
        "x",
        "--prepared",
        "start",
    )
    blochtrack("track", "r.npz", "--setup", "s.yaml", "--out", "o.parquet", *flags)
    shots = pd.read_parquet("o.parquet").groupby("shot")
    assert list(shots.size() - 1) == lengths
    for shot, rows in shots:
        options = {
            "smooth": True,
            "innovations": True,
            "outcomes": [ends[shot]],
            "outcome_axis": "x",
        }
        out = bt.track(
            EVERYTHING,
            run.record[shot, : lengths[shot]],
            0.02,
            initial=(0, 0, 1 - 2 * ends[shot]),
            **options,
        )
        np.testing.assert_allclose(rows.filter(like="_past"), out.past[0], atol=1e-9)
        np.testing.assert_allclose(
            rows.filter(like="innovation_")[1:], out.innovations[0], atol=1e-9
        )


@pytest.mark.slow
def test_a_nights_files_with_one_that_is_unreadable(tmp_path):
    study = {
        "name": "drift",
        "kind": "fit",
        "record": f"{DATA}/run-*.h5",
        "setup": "guess.yaml",
        "free": ["rabi.y", "eta"],
    }
    folder = Folder(tmp_path, {"studies": [study]})
    (tmp_path / "guess.yaml").write_text(GUESS[:-1] + ", reading: {dt: 0.02}}")
    (tmp_path / DATA).mkdir()
    for number, rabi in (2, 4.5), (10, 5.5):
        case = CASES["driven"]._replace(setup=bt.Setup([bt.Detector("z", 0.6, 0.4)], (0, rabi, 0)))
        hdf5(tmp_path / f"{DATA}/run-{number}.h5", uz=raw_record(case, number, 600))
    (tmp_path / f"{DATA}/run-3.h5").write_bytes((tmp_path / f"{DATA}/run-2.h5").read_bytes()[:999])
    output = folder.snakemake()
    assert "Skipped 1 file." in output
    assert "run-3.h5 was not fitted: the file is truncated" in output
    assert "rabi.y drifts between" in output
    table = pd.read_parquet("results/drift/fit.parquet").query("parameter == 'rabi.y'")
    assert list(table["record"]) == ["run-2.h5", "run-10.h5"]
    assert ((table["value"] - [4.5, 5.5]).abs() < 4 * table["stderr"]).all()
    assert "nothing unusual" in blochtrack(
        "track", f"{DATA}/run-2.h5", "--setup", "results/drift/setups/run-2.yaml", "--out", "o.csv"
    )
    scan = {
        "kind": "record",
        "record": f"{DATA}/run-2.h5",
        "setup": "results/drift/setups/run-2.yaml",
        "tau": 0.3,
    }
    assert "does not fit" not in run_study(scan)["summary.csv"]["answer"][0]
    assert (
        "does not fit"
        in run_study(scan | {"gain": 1, "method": "bayes"})["summary.csv"]["answer"][0]
    )
    summary = pd.read_csv("results/drift/summary.csv", keep_default_na=False)
    assert list(summary["status"]) == ["ok", "", "ok"]
    assert list(summary["findings"]) == [""] * 3
    ax = bt.read_study("results/drift").plot().axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == list(summary["record"])
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == ":"] == [1]
    (tmp_path / f"{DATA}/run-10.h5").unlink()
    assert left(folder.snakemake("--dry-run"))[0] == 0  # no new fit
    folder.snakemake()
    assert [path.name for path in (folder.results / "drift/setups").iterdir()] == ["run-2.yaml"]


def test_a_simulated_fit_knows_its_truth():
    study = {"kind": "fit", "setup": yaml.safe_load(GUESS), "free": "rabi.y", "calibrate": "false"}
    table = run_study(
        study | {"simulate": {"t_max": 3, "dt": 0.02, "shots": 300}, "sweep": {"rabi.y": [3, 6]}}
    )["fit.parquet"]
    assert list(table)[-5:] == ["record", "parameter", "value", "stderr", "true"]
    assert list(table["true"]) == [3, 6]
    assert ((table["value"] - table["true"]).abs() < 4 * table["stderr"]).all()


def test_a_file_that_cannot_be_opened_is_left_to_its_job(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/a.h5").symlink_to("gone.h5")  # even root cannot read this one
    (tmp_path / "data/b.h5").write_text("damaged")
    study = {"name": "s", "kind": "fit", "record": "data", "setup": yaml.safe_load(GUESS)}
    Folder(tmp_path, {"studies": [study]}).snakemake("--dry-run")
    with pytest.raises(
        bt.InputError, match=r"none of the 2 records could be fitted\. a\.h5 was not"
    ):
        run_study(study)
