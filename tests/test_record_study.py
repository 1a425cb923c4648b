import numpy as np
import pytest

import blochtrack as bt
from blochtrack.records import record as records
from blochtrack.studies.record.intervals import intervals
from tests.helpers import run_study

TRUE = {"eta": 0.5, "tau_meas": 1.0, "rabi": 1.5}


def driven(eta, tau_meas, rabi):
    return bt.Setup([bt.Detector("z", tau_meas, eta)], rabi=(0, rabi, 0))


@pytest.mark.parametrize(("method", "dt", "samples"), [("bayes", 0.04, 250), ("optimal", 0.5, 20)])
def test_the_intervals_cover_the_truth_at_their_stated_rate(method, dt, samples):
    """Each parameter's interval is profiled over the other two."""
    records, shots, steps = 100, 100, 2 * round(50 * dt)
    options = {"shots": records * shots, "seed": 1, "initial": (0, 0, 1), "save_every": steps}
    record = bt.simulate(driven(**TRUE), samples * dt, dt / steps, **options).record
    grids = [np.linspace(0.3, 0.8, 5), np.linspace(0.82, 1.2, 5), np.linspace(1.25, 1.75, 5)]
    surface = np.empty((records, 5, 5, 5))
    for index in np.ndindex(5, 5, 5):
        setup = driven(*(grid[i] for grid, i in zip(grids, index, strict=True)))
        out = bt.track(setup, record, dt, initial=(0, 0, 1), method=method, check=False)
        surface[:, *index] = out.log_likelihood.reshape(records, shots).sum(axis=1)
    found = np.array([intervals(grids, one, points=3e4) for one in surface])
    truth = np.array(list(TRUE.values()))
    covered = (found[:, :, 1] <= truth) & (truth <= found[:, :, 2])
    assert np.all(covered.mean(axis=0) >= 0.87)  # 3.7 standard errors below 0.95
    assert 0.91 <= covered.mean() <= 0.99


def test_intervals_of_a_correlated_gaussian():
    x, y = np.linspace(-1, 1, 6), np.linspace(0, 4, 5)
    a, b = (x[:, None] - 0.13) / 0.002, (y - 3.9) / 0.1
    first, second = intervals([x, y], -(a * a - 1.2 * a * b + b * b) / (2 * (1 - 0.36)))
    assert first == (
        pytest.approx(0.13, abs=1e-4),
        pytest.approx(0.12608, abs=1e-4),
        pytest.approx(0.1337, abs=3e-4),
        False,
        True,
    )
    assert second.at_edge


@pytest.fixture
def study(tmp_path):
    run = bt.simulate(bt.Setup.isotropic(0.5), 120, 0.01, shots=40, seed=1, save_every=2)
    np.save(path := tmp_path / "r.npy", run.record)
    return {"kind": "record", "record": str(path), "dt": 0.02, "eta": 0.5}, 1, 0.01, path


def test_scores_against_the_full_filter_are_the_true_fidelities(study, monkeypatch):
    axes = {"tau": [0.2, 0.4], "delta_t": [0.06, 0.5], "algorithm": "direction"}
    table = run_study(study[0] | axes, *study[1:])["fidelity.parquet"]
    shapes, times = (
        table["estimator"].replace("direction", "rectangular"),
        table["tau"].fillna(table["delta_t"]),
    )
    exact = [bt.window_fidelity(*point, 0.5) for point in zip(shapes, times, strict=True)]
    assert np.all(np.abs(table["fidelity"] - exact) < 4 * table["stderr"] + 0.002)  # the start-up
    assert table["stderr"].max() < 0.006
    monkeypatch.setattr(records, "CHUNK_SAMPLES", 1999)
    again = run_study(study[0] | axes, *study[1:])["fidelity.parquet"]
    np.testing.assert_allclose(again["fidelity"], table["fidelity"], rtol=1e-12)


def test_the_scan_finds_the_setup_and_doubts_a_wrong_one(study):
    scan = {"eta": [0.35, 0.45, 0.55, 0.65], "sweep": {"t1": [1, None]}, "tau": 0.4}
    summary = run_study(study[0] | scan, *study[1:])["summary.csv"].set_index("name")
    assert summary.loc["eta", "best"] == pytest.approx(
        0.5, abs=summary.loc["eta", "high"] - summary.loc["eta", "low"]
    )
    assert summary.loc["t1", "best"] == np.inf
    assert "update it" in summary["answer"].iloc[0]  # the setup as stated has eta = 1


def test_a_bin_is_never_rounded_to_the_samples(study):
    with pytest.raises(bt.InputError, match=r"0\.05 is not a multiple"):
        run_study(study[0] | {"delta_t": 0.05}, *study[1:])
