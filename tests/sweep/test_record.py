import os

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import blochtrack as bt
from blochtrack.lab.records import record as records
from blochtrack.qubit.model.maps import rates
from blochtrack.sweep.kinds.record.intervals import profile_likelihood_intervals
from tests.common.helpers import Folder, run_study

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
    found = np.array([profile_likelihood_intervals(grids, one, points=3e4) for one in surface])
    truth = np.array(list(TRUE.values()))
    covered = (found[:, :, 1] <= truth) & (truth <= found[:, :, 2])
    assert np.all(covered.mean(axis=0) >= 0.87)  # 3.7 standard errors below 0.95
    assert 0.91 <= covered.mean() <= 0.99


def test_intervals_of_a_correlated_gaussian():
    x, y = np.linspace(-1, 1, 6), np.linspace(0, 4, 5)
    a, b = (x[:, None] - 0.13) / 0.002, (y - 3.9) / 0.1
    first, second = profile_likelihood_intervals(
        [x, y], -(a * a - 1.2 * a * b + b * b) / (2 * (1 - 0.36))
    )
    assert first == (
        pytest.approx(0.13, abs=1e-4),
        pytest.approx(0.12608, abs=1e-4),
        pytest.approx(0.1337, abs=3e-4),
        False,
        False,
    )
    assert second.at_edge


@pytest.fixture
def study(tmp_path):
    run = bt.simulate(bt.Setup.isotropic(0.5), 120, 0.01, shots=40, seed=1, save_every=2)
    np.save(path := tmp_path / "r.npy", run.record)
    return {"kind": "record", "record": str(path), "dt": 0.02, "eta": 0.5}


def test_scores_against_the_full_filter_are_the_true_fidelities(study, monkeypatch):
    axes = {"tau": [0.2, 0.4], "delta_t": [0.06, 0.5], "algorithm": "direction"}
    table = run_study(study | axes)["fidelity.parquet"]
    shapes, times = (
        table["estimator"].replace("direction", "rectangular"),
        table["tau"].fillna(table["delta_t"]),
    )
    exact = [bt.window_fidelity(*point, 0.5) for point in zip(shapes, times, strict=True)]
    assert np.all(np.abs(table["fidelity"] - exact) < 4 * table["stderr"] + 0.002)  # the start-up
    assert table["stderr"].max() < 0.006
    monkeypatch.setattr(records, "CHUNK_SAMPLES", 1999)
    again = run_study(study | axes)["fidelity.parquet"]
    np.testing.assert_allclose(again["fidelity"], table["fidelity"], rtol=1e-12)


def test_the_scan_finds_the_setup_and_doubts_a_wrong_one(study):
    scan = {"eta": [0.35, 0.45, 0.55, 0.65], "sweep": {"t1": [1, None]}, "tau": 0.4}
    summary = run_study(study | scan)["summary.csv"].set_index("name")
    assert summary.loc["eta", "best"] == pytest.approx(
        0.5, abs=summary.loc["eta", "high"] - summary.loc["eta", "low"]
    )
    assert summary.loc["t1", "high"] == np.inf
    assert summary.loc["t1", "best"] > 1
    assert "update it" in summary["answer"].iloc[0]  # the setup as stated has eta = 1


def test_a_bin_is_never_rounded_to_the_samples(study):
    with pytest.raises(bt.InputError, match=r"0\.05 is not a multiple"):
        run_study(study | {"delta_t": 0.05})


@pytest.mark.parametrize("samples", [100, 10_000, 1_000_000])
@pytest.mark.parametrize(
    "grid", [np.geomspace(0.1, 10, 5), [0.5, 0.83, 1.33, 2], [0.3, 1.2, 5], np.linspace(0.2, 5, 9)]
)
def test_an_interval_on_a_coarse_grid_still_holds_the_peak(grid, samples):
    """The log-likelihood of a variance of 1 is far from a polynomial."""
    grid = np.array(grid)
    [found] = profile_likelihood_intervals([grid], -samples / 2 * (np.log(grid) + 1 / grid))
    assert found.low < 1 < found.high
    assert abs(np.log(found.best)) < 0.7


def test_an_infinite_lifetime_is_interpolated_as_a_rate_of_zero():
    grid = np.array([5, 10, 20, 60, np.inf])
    [found] = profile_likelihood_intervals([grid], -((1 / grid - 0.01) ** 2) / (2 * 0.02**2))
    assert found.best == pytest.approx(100, rel=0.05)
    assert found[1:] == (pytest.approx(1 / 0.0492, rel=0.01), np.inf, False, False)


def shots_of(path, setup, t_max, dt, shots):
    record = bt.simulate(setup, t_max, dt / 10, shots=shots, seed=1, save_every=10).record
    np.save(path := path / "r.npy", record)
    return {"kind": "record", "record": str(path), "dt": dt}, path


def test_wide_bins_are_scored_at_their_ends_and_ranked_by_their_share_of_the_ceiling(tmp_path):
    setup = bt.Setup.isotropic(0.5)
    study, path = shots_of(tmp_path, setup, 1, 0.02, 2000)
    study |= {"eta": 0.5, "algorithm": "optimal", "delta_t": [0.02, 0.1, 0.2, 0.5]}
    tables = run_study(study)
    table, record = tables["fidelity.parquet"], np.load(path)
    states = bt.track(setup, record, 0.02, method="optimal", check=False).states[:, 25::25]
    bins = record.reshape(2000, 2, 25, 3).mean(axis=2)
    estimates = bt.track(setup, bins, 0.5, method="optimal", check=False).states[:, 1:]
    overlaps = (np.sum(states * estimates, axis=2) / np.linalg.norm(estimates, axis=2)).mean(axis=1)
    widest = table.iloc[-1]
    assert widest["fidelity"] == pytest.approx(overlaps.mean(), rel=1e-6)
    assert widest["stderr"] == pytest.approx(overlaps.std() / np.sqrt(2000), rel=0.25)
    assert widest["length"] == pytest.approx(np.linalg.norm(states, axis=2).mean(), rel=1e-6)
    assert table["fidelity"].idxmax() > 0  # the state is purer at the ends of wide bins
    assert table["share_of_ceiling"].is_monotonic_decreasing
    assert tables["summary.csv"]["answer_time"][0] == 0.02


def test_the_blind_guess_is_scored_at_the_bins_ends():
    setup = {"detectors": [{"axis": "z", "tau_meas": 0.5}], "initial": [1, 0, 0]}
    study = {"kind": "record", "setup": setup, "algorithm": "optimal", "delta_t": [0.1, 0.5]}
    tables = run_study(study | {"simulate": {"t_max": 1, "dt": 0.01, "shots": 50}})
    decayed = [np.exp(-np.linspace(width, 1, round(1 / width))).mean() for width in (0.1, 0.5)]
    np.testing.assert_allclose(tables["fidelity.parquet"]["fidelity_blind"], decayed, rtol=1e-3)


def test_an_approximate_filter_on_wide_samples_is_admitted(tmp_path):
    axes = "x", "y", "z", [1, 1, 1]
    study, _ = shots_of(tmp_path, bt.Setup([bt.Detector(axis) for axis in axes]), 5, 0.5, 20)
    study["setup"] = {"detectors": [{"axis": axis} for axis in axes]}
    assert "only approximate" in run_study(study)["summary.csv"]["answer"][0]


def test_a_scan_survives_a_setup_that_is_far_from_the_record(tmp_path):
    study, _ = shots_of(tmp_path, driven(0.5, 1, 2), 4, 0.05, 300)
    study["setup"] = {"detectors": [{"axis": "z", "eta": 0.5}], "rabi": [0, 2, 0]}
    study["sweep"] = {"detectors.uz.tau_meas": [0.05, 1, 2]}
    scan = run_study(study)["likelihood.parquet"]
    assert list(scan["method"]) == ["bayes", "optimal", "optimal"]
    assert scan["log_likelihood"].idxmax() == 1


@pytest.mark.slow
def test_a_record_replaced_by_an_older_file_is_tracked_again_and_its_fault_comes_last(tmp_path):
    study, path = shots_of(tmp_path, bt.Setup.isotropic(), 1, 0.02, 20)
    study |= {"name": "r", "sweep": {"t1": [5, 10], "rabi.y": [0, 1]}}  # not alphabetical
    folder = Folder(tmp_path / "run", {"studies": [study]})
    folder.snakemake()
    np.save(path, np.load(path) * np.nan)
    os.utime(path, (0, 0))
    ending = folder.snakemake(ok=False).splitlines()[-6:]
    assert any(line.startswith("  log: results/r/logs/") for line in ending)
    assert any(line.startswith("study 'r': Error:") and "NaN" in line for line in ending)


@pytest.mark.parametrize(
    ("tau_meas", "t_max", "shots"), [(5, 20, 3000), (1, 8, 300), (20, 40, 200)]
)
def test_an_unflagged_interval_holds_the_likelihoods_maximum_on_any_grid(tau_meas, t_max, shots):
    dt, rabis = 0.1, np.arange(0.5, 4.51, 0.025)
    options = {"initial": (0, 0, 1), "seed": 1, "shots": shots}
    record = bt.simulate(driven(0.8, tau_meas, 2.5), t_max, dt, **options).record

    def total(rabi):
        out = bt.track(driven(0.8, tau_meas, rabi), record, dt, initial=(0, 0, 1), check=False)
        return out.log_likelihood.sum()

    line = 2 * np.pi / t_max + 2 * rates(driven(0.8, tau_meas, 2.5)).slowest
    totals, trusted = np.array(list(map(total, rabis))), 0
    top = minimize_scalar(lambda rabi: -total(rabi), bounds=(2.45, 2.55)).x
    for stride in 1, 2, 4, 8, 12, 20, 28:
        for first in range(stride):
            for reach in 2.6, 3.6, 100:
                chosen = np.arange(first, len(rabis), stride)
                chosen = chosen[np.abs(rabis[chosen] - 2.5) < reach * 0.025 * stride]
                [found] = profile_likelihood_intervals([rabis[chosen]], totals[chosen], [line])
                assert found.coarse or found.low < top < found.high, rabis[chosen]
                trusted += not found.coarse
    assert trusted >= 3  # the finest grid, at each reach


def test_under_noise_the_filter_that_knows_it_is_scored_and_scanned():
    hum = {"kind": "line", "size": 1.5, "frequency": 0.3}
    setup = {"detectors": [{"axis": "z", "tau_meas": 0.5}], "rabi": [0, 3, 0]}
    study = {"kind": "record", "setup": setup | {"noise": {"offset": hum}}, "delta_t": 0.1}
    study |= {"simulate": {"t_max": 10, "dt": 0.02, "shots": 40}}
    tables = run_study(study | {"sweep": {"noise.offset.size": [1, 1.5, 2]}})
    assert tables["summary.csv"]["answer_estimator"][0] == "bayes"
    assert tables["summary.csv"]["status"][0] == "ok"
    assert tables["likelihood.parquet"]["log_likelihood"].idxmax() == 1
    with pytest.raises(bt.InputError, match="knows no noise"):
        run_study(study | {"method": "optimal"})
