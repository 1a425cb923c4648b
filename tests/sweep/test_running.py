"""`run_study` and `read_study`."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.sweep.registry import KINDS
from tests.common.helpers import ROOT, TINY, Folder

SHOTS = {"t_max": 2, "dt": 0.05, "shots": 200}
DRIVEN = {
    "detectors": [{"axis": [1, 0, 3], "tau_meas": 0.3}],
    "rabi": [0, 3, 0],
    "initial": [0, 0, 1],
}
STUDIES = {
    "purification": {"eta": 0.5, "t_max": 1, "t_points": 5, "shards": 2},
    "windows": {
        "window": ["gaussian", "mine.py:exponential"],
        "tau": [0.3, 0.6],
        "setup": DRIVEN,
        "solve": {"fidelity": 0.45, "for": "tau"},
    },
    "binned": {
        "algorithm": ["kalman", "mine.py:one_pole"],
        "delta_t": 0.2,
        "parameters": {"tau": 1},
    },
    "feedback": {"gain": [0.5, 1], "delta_t": 0.1, "time_unit": "µs", "refine": 0.1},
    "statistic": {"function": "mine.py:passage", "parameters": {"purity": 0.3}, "simulate": SHOTS},
    "record": {"simulate": SHOTS, "tau": 0.5, "eta": [0.6, 0.8, 1]},
    "fit": {"simulate": SHOTS, "setup": DRIVEN, "free": "rabi.y", "calibrate": False},
    "readout": {"simulate": SHOTS, "setup": {"detectors": [{"axis": "z"}], "t1": 20}},
    "claims": {"target_stderr": 0.01},
}


def assert_same(first, second):
    assert list(first.tables) == list(second.tables)
    for stem, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[stem], check_exact=True)
        assert table.attrs.get("study") == second.tables[stem].attrs.get("study")
    pd.testing.assert_frame_equal(first.summary, second.summary, check_exact=True)


@pytest.mark.slow
def test_every_kind_gives_the_pipelines_tables(tmp_path, monkeypatch):
    assert STUDIES.keys() == KINDS.keys()
    studies = [{"name": kind, "kind": kind} | keys for kind, keys in STUDIES.items()]
    folder = Folder(tmp_path, {"target_stderr": 0.004, "seed": 5, "studies": studies})
    shutil.copy(ROOT / "tests/common/user_code.py", tmp_path / "mine.py")
    folder.snakemake()
    monkeypatch.chdir(tmp_path)
    for study in studies:
        result = bt.run_study(**{"target_stderr": 0.004} | study, seed=5, results="again")
        assert_same(result, bt.read_study(f"results/{study['name']}"))
        assert_same(result, bt.read_study(f"again/{study['name']}"))
    theirs, ours = (
        {
            path.relative_to(root)
            for path in root.rglob("*.*")
            if path.parent.name not in ("parts", "logs")
        }
        for root in (tmp_path / "results", tmp_path / "again")
    )
    assert theirs == ours


def test_arrays_objects_and_functions_are_taken_and_nothing_is_written(tmp_path, monkeypatch):
    def exponential(age):
        return np.exp(-age)

    monkeypatch.chdir(tmp_path)
    keys = {"kind": "windows", "target_stderr": np.float32(0.0078125), "name": "w"}
    keys["window"] = ["exponential", exponential, lambda age: age < 1, lambda age: age < 2]
    plain = bt.run_study(**keys, eta=[0.5, 1], tau=[1, 2], sweep={"t1": [5]}, threads=1)
    arrays = {"eta": np.linspace(0.5, 1, 2), "tau": range(1, 3), "sweep": {"t1": pd.Series([5])}}
    other = bt.run_study(**keys, **arrays, setup=bt.Setup.isotropic())
    pd.testing.assert_frame_equal(plain.table, other.table, check_exact=True)
    assert set(plain.table["window"]) == {"exponential", "exponential 2", "lambda", "lambda 2"}
    assert plain.plot()._repr_png_().startswith(b"\x89PNG")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_pipeline_takes_back_a_folder_that_run_study_wrote(tmp_path):
    folder = Folder(tmp_path, TINY)
    folder.snakemake()
    bt.run_study(**TINY["studies"][0] | {"tau": 5}, target_stderr=0.01, results=folder.results)
    folder.snakemake()
    assert bt.read_study(folder.results / "w").table["tau"].tolist() == [0.3, 0.6]


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/stored").glob("*/results/*")), ids=lambda path: path.name
)
def test_stored_studies_open_and_can_be_drawn(folder):
    result = bt.read_study(folder)
    files = [*folder.glob("*.parquet"), *folder.glob("solution.csv")]
    assert set(result.tables) == {path.stem for path in files}
    summary = pd.read_csv(folder / "summary.csv")
    answers = summary.get("tolerance", summary["answer"])  # under `assumed`, that is shown
    if "statistic" in result.tables:  # its answers are shown as a table
        assert re.search(r"\S+ \+/- [\d.]*\d", answers[0])[0] in repr(result)
    else:
        assert any(answer in repr(result) for answer in answers)
    assert result.plot().axes


def test_mistakes():
    with pytest.raises(bt.InputError, match=r"holds no study's results.*windows"):
        bt.read_study(ROOT / "tests/stored/version-1/results/window")
    with pytest.raises(bt.InputError, match="unknown key 'taus'"):
        bt.run_study(kind="windows", taus=1)
    with pytest.raises(bt.InputError, match="record must be a path"):
        bt.run_study(kind="record", record=np.zeros((3, 3)))
