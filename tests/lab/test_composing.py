"""`fit`, `track` and `read_record` take the same things, and give what the commands give."""

import pickle

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.helpers import ROOT, blochtrack

OLD = ROOT / "tests/stored/setups-1.1"
RECORD = OLD / "run.npz"
GUESS = "{detectors: [{axis: z}], rabi: [0, 4, 0], initial: [0, 0, 1]}"
READING = {"channels": "I+Q", "outcomes": "result", "time_scale": 1e6, "t_start": 0.06}
DRIVEN = bt.Setup([bt.Detector("z", 0.3, 0.6)], rabi=(0, 5, 0))
UP = {"initial": (0, 0, 1)}
U = bt.simulate(DRIVEN, 3, 0.005, shots=200, seed=1, save_every=4, **UP).record[:, :, 0]


@pytest.fixture(scope="module")
def fitted():
    return bt.fit(GUESS, RECORD, free=["rabi.y", "eta"], **READING)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_python_gives_what_the_commands_give(tmp_path, fitted):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in READING.items()]
    blochtrack("fit", str(RECORD), "--setup", GUESS, "--free=rabi.y,eta", "--out=a.yaml", *flags)
    fitted.save("b.yaml")
    assert (tmp_path / "a.yaml").read_text() == (tmp_path / "b.yaml").read_text()
    stored = yaml.safe_load((tmp_path / "a.yaml").read_text())["fit"]
    assert (stored["status"], stored["findings"]) == ("ok", [])
    names = ["rabi.y", "eta"]
    covariance = pd.DataFrame(stored["covariance"])
    covariance = covariance.loc[["rabi.y", "detectors.uz.eta"], ["rabi.y", "detectors.uz.eta"]]
    np.testing.assert_allclose(covariance, fitted.covariance.loc[names, names], rtol=1e-6)
    blochtrack(
        "track", str(RECORD), "--setup=a.yaml", "--out=s.parquet", "--smooth", "--innovations"
    )
    for setup in fitted, "b.yaml", tmp_path / "b.yaml":
        out = bt.track(setup, RECORD, smooth=True, innovations=True)
        pd.testing.assert_frame_equal(out.to_pandas(), pd.read_parquet("s.parquet"))
    dataset = out.to_xarray()
    assert dataset["z_past"].dims == ("shot", "t")
    assert dataset["t"][0] == out.times[0] == pytest.approx(0.06)
    pd.testing.assert_frame_equal(dataset.to_dataframe().reset_index(), out.to_pandas())


def test_a_fit_gives_the_values_that_release_1_1_gave():
    """That release left the outcomes out of the likelihood."""
    fitted = bt.fit(GUESS, RECORD, free=["rabi.y", "eta"], **READING | {"outcomes": None})
    old, new = (
        t.set_index("parameter") for t in (pd.read_parquet(OLD / "table.parquet"), fitted.table)
    )
    assert list(new.index) == list(old.index)
    assert ((new["value"] - old["value"]).abs() < 0.3 * old["stderr"]).all()
    np.testing.assert_allclose(new["stderr"], old["stderr"], rtol=0.05)


def test_a_calibration_is_applied_once_to_what_read_record_gave(fitted):
    due = bt.track(fitted, RECORD, smooth=True)
    for setup, initial in (fitted, None), (fitted.setup, fitted.initial):
        out = bt.track(setup, bt.read_record(RECORD, fitted), initial=initial, smooth=True)
        pd.testing.assert_frame_equal(out.to_pandas(), due.to_pandas())
        np.testing.assert_allclose(out.log_likelihood, due.log_likelihood)
    with pytest.raises(bt.InputError, match="was read with"):
        bt.track(fitted, bt.read_record(RECORD, fitted, gain=2))


@pytest.mark.parametrize("form", ["2-D", "3-D", "masked", "read"])
def test_padded_shots_with_outcomes_in_every_form(form):
    raw, results = 5 + 3 * U, np.sign(U[:, -9:].sum(axis=1))
    raw[::2, 100:] = np.nan
    record = {
        "2-D": raw,
        "3-D": raw[:, :, None],
        "masked": np.ma.masked_invalid(raw),
        "read": bt.read_record(raw, DRIVEN, dt=0.02),
    }[form]
    fitted = bt.fit(DRIVEN, record, 0.02, free=["offset", "gain"], calibrate=False, **UP)
    assert fitted.reading["gain"] == pytest.approx([3], rel=0.02)
    out = bt.track(fitted, record, smooth=True, outcomes=results, check=False)
    u = (raw[0, :100, None] - fitted.reading["offset"]) / fitted.reading["gain"]
    short = bt.track(DRIVEN, u, 0.02, smooth=True, outcomes=results[:1], **UP)
    np.testing.assert_allclose(out.past[0, :101], short.past[0], atol=1e-9)
    assert np.isnan(out.states[0, 101:]).all()
    assert len(out.to_pandas()) == 100 * (101 + 151)


def test_a_simulation_is_a_table_too():
    run = bt.simulate(DRIVEN, 1, 0.1, shots=3, seed=1)
    assert isinstance(run, bt.Simulation)
    pd.testing.assert_frame_equal(run.to_pandas(), bt.track(DRIVEN, run.record, 0.1).to_pandas())
    np.testing.assert_array_equal(run.to_xarray()["x"], run.states[:, :, 0])


def test_results_can_be_sent_to_another_process(fitted):
    out = pickle.loads(pickle.dumps(bt.track(fitted, RECORD)))
    assert out.to_pandas().equals(bt.track(pickle.loads(pickle.dumps(fitted)), RECORD).to_pandas())


def test_first_states_that_were_an_array_are_asked_for_again():
    initial = np.tile([0.0, 0, 1], (200, 1))
    fitted = bt.fit(DRIVEN, U, 0.02, initial=initial, free=["gain"], calibrate=False)
    with pytest.raises(bt.InputError, match="first state for each shot"):
        bt.track(fitted, U)


def test_a_slice_with_a_stride_keeps_its_clock_through_the_fitted_setup():
    np.savez("r.npz", u=np.repeat(U, 2, axis=1))
    flags = "--channels", "u[:,::2]", "--dt=0.01", "--free=rabi.y,eta"
    blochtrack("fit", "r.npz", "--setup", GUESS, "--out=f.yaml", *flags)
    out = bt.track("f.yaml", "r.npz")
    assert out.times[-1] == pytest.approx(3)


def test_an_outcome_counts_at_the_shots_end_and_not_at_a_cut():
    """Unwatched for half a Rabi period, the qubit turns over before it is measured."""
    setup = bt.Setup([bt.Detector("z", 1e6)], rabi=(0, np.pi, 0))
    np.savez("r.npz", uz=np.zeros((2, 20)), dt=0.1, end=[1, -1])
    out = bt.track(setup, "r.npz", t_stop=1, outcomes="end", smooth=True, check=False)
    np.testing.assert_allclose(out.past[:, -1, 2], [-1, 1], atol=1e-5)
    out = bt.track(setup, "r.npz", t_stop=1, outcomes=[1, 1], check=False, **UP)
    assert "reached 1" in out.report


def test_a_qubit_that_decays_after_a_cut_follows_bayes_rule():
    setup, survival = bt.Setup([bt.Detector("z", 1e9)], t1=2), np.exp(-1 / 2)
    options = {"t_stop": 1, "outcomes": [1, -1], "smooth": True, "check": False}
    out = bt.track(setup, np.zeros((2, 20)), 0.1, **options, **UP)
    excited = survival * (1 - survival) / (1 - survival**2)  # at the cut, if it ends in the ground
    np.testing.assert_allclose(out.past[:, -1, 2], [1, 2 * excited - 1], atol=1e-6)


def test_likelihoods_can_be_compared_between_orders_of_the_whitening():
    raw, options = lfilter([0.4], [1, -0.6], U), {"free": ["gain"], "calibrate": False} | UP
    short, long = (
        bt.fit(DRIVEN, raw, 0.02, whitening=a, **options) for a in ([0.6], [0.6, 0, 0, 0])
    )
    assert short.log_likelihood == pytest.approx(long.log_likelihood, abs=2)
    assert long.log_likelihood == pytest.approx(bt.track(long, raw).log_likelihood.sum())


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_tracking_saves_and_draws_what_the_command_would(tmp_path, ending):
    setup = bt.Setup([bt.Detector("z", 0.3)], rabi=(0, 4, 0))
    record = bt.simulate(setup, t_max=1, dt=0.02, shots=6, seed=1).record
    record[2, 30:] = np.nan
    at_once, later = ([tmp_path / f"{name}.{e}" for e in (ending, "png")] for name in "ab")
    same = {"save_every": 7, "plot_shots": [2, 4], "innovations": True}
    streamed = bt.track(setup, record, 0.02, out=at_once[0], plot=at_once[1], **same)
    result = pickle.loads(pickle.dumps(bt.track(setup, record, 0.02, **same)))
    result.save(later[0])
    result.plot(later[1])
    assert [file.read_bytes() for file in later] == [file.read_bytes() for file in at_once]
    with pytest.raises(bt.InputError, match="went to a file"):
        streamed.save(later[0])
    with pytest.raises(bt.InputError, match="must be a file that ends in"):
        result.save(tmp_path / "states.xlsx")
