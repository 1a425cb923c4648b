"""The readout against exact errors and fresh shots, from files and arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from matplotlib.image import imread
from matplotlib.text import Text
from scipy.signal import lfilter
from scipy.special import erfc
from scipy.stats import bernoulli, norm, poisson

import blochtrack as bt
from blochtrack.lab.readout.weights import _matched
from tests.common.calibrations import error_on, traces
from tests.common.helpers import blochtrack, run_study

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")


def white(shots=4000, samples=20, seed=1):
    """tau_meas = 8 at dt = 1."""
    state, rng = np.arange(shots) % 2, np.random.default_rng(seed)
    return 2 * state[:, None] - 1 + rng.normal(0, 8**0.5, (shots, samples, 2)) @ [1, 1j], state


def points(shots=4000):
    values, state = white(shots, 1)
    return (values[:, 0] + 10 * state) * np.exp(1j), state


def codes(best):
    return {finding.code for finding in best.findings}


def test_each_method_meets_the_exact_error():
    values, state = white(20_000)
    best = bt.readout(values, prepared=state, dt=1)
    exact = erfc(np.sqrt(best.table["duration"] / 16)) / 2
    assert set(best.table["method"]) == {"boxcar", "matched", "bayes", "quadratic", "peak"}
    deviations = (best.table["error"] - exact) / best.table["stderr"]
    assert (abs(deviations[best.table["method"] != "peak"]) < 3.5).all()
    assert (deviations > -3.5).all()
    assert (best.method, best.duration, best.status) == ("boxcar", 20, "ok")
    assert best.overlap == pytest.approx(exact.min(), abs=3 * best.stderr)


def test_one_factor_solves_every_duration():
    rng = np.random.default_rng(1)
    covariance, signal = np.cov(rng.normal(size=(12, 30))), rng.normal(size=12)
    found = _matched(covariance, signal, np.arange(12)[:, None] < [2, 6, 12], 2, 0.7)
    for column, n in enumerate((2, 6, 12)):
        steps = (np.eye(n, k=2) - np.eye(n))[:-2]
        expected = np.linalg.solve(covariance[:n, :n] + 0.7 * steps.T @ steps, signal[:n])
        np.testing.assert_allclose(found[:, column], np.pad(expected, (0, 12 - n)), atol=1e-10)


def test_bayes_is_the_smoother_of_the_true_model():
    setup, state = bt.Setup([bt.Detector("z", 0.1)], t1=3), np.arange(10_000) % 2
    initial = np.outer(2 * state - 1, [0, 0, 1.0])
    run = bt.simulate(setup, 2, 0.01, shots=len(state), seed=1, initial=initial, save_every=4)
    best = bt.readout(run.record, prepared=state, dt=0.04)
    true = np.mean((bt.track(setup, run.record, 0.04, smooth=True).past[:, 0, 2] > 0) != state)
    last = best.table.groupby("method").last()["error"]
    assert last["bayes"] == pytest.approx(true, abs=best.stderr)
    assert last["bayes"] < best.error < last["boxcar"]
    assert best.duration < 1.5
    assert best.confusion[1, 0] > 2 * best.confusion[0, 1]
    assert best.overlap < best.error / 2


EMISSIONS = {
    "counts": (poisson(0.55), poisson(0.005)),
    "clicks": (bernoulli(0.3), bernoulli(0.01)),
    "unequal noise": (norm(0, 1), norm(0.6, 1.6)),
}


@pytest.mark.parametrize("emission", EMISSIONS)
def test_bayes_reaches_the_likelihood_ratio(emission):
    rng, state, t = np.random.default_rng(1), np.arange(12_000) % 2, np.arange(40)
    is_excited = t < state[:, None] * (rng.geometric(0.004, (len(state), 1)))
    levels = EMISSIONS[emission]
    values = np.choose(is_excited, [level.rvs(is_excited.shape, rng) for level in levels])
    down, up = (x.logpdf(values) if hasattr(x, "pdf") else x.logpmf(values) for x in levels)
    lifetimes = np.append(0.004 * 0.996 ** t[:-1], 0.996 ** t[-1])
    exact = np.mean((np.exp((up - down).cumsum(axis=1)) @ lifetimes > 1) != state)
    best = bt.readout(values, prepared=state, dt=1)
    bayes = best.table.query("method == 'bayes'").iloc[-1]
    assert bayes["error"] == pytest.approx(exact, abs=bayes["stderr"])
    assert bayes["error"] < best.error - 2 * bayes["stderr"]


def test_bayes_takes_quadratures_that_are_proportional():
    values, state = white(2000)
    real, turned = (bt.readout(values.real * x, prepared=state, dt=1) for x in (1, 1 + 2j))
    errors = (best.table.query("method == 'bayes'")["error"].iloc[-1] for best in (real, turned))
    assert next(errors) == pytest.approx(next(errors), abs=real.stderr)


def test_matched_weights_reach_the_bound_for_coloured_noise():
    rng, state = np.random.default_rng(1), np.arange(10_000) % 2
    signal, slow = -np.expm1(-np.arange(40) / 25), 0.97 ** abs(np.subtract.outer(*[range(40)] * 2))
    covariance = slow + 0.3 * np.eye(40)
    values = 3 * np.outer(state, signal) + rng.multivariate_normal(0 * signal, covariance, 10_000)
    best = bt.readout(values, prepared=state, dt=1)
    exact = erfc(3 * np.sqrt(signal @ np.linalg.solve(covariance, signal) / 8)) / 2
    assert best.method == "matched"
    assert best.error == pytest.approx(exact, abs=3 * best.stderr)


@pytest.mark.parametrize("shuffled", [False, True])
def test_few_shots_do_not_flatter_themselves(shuffled):
    fresh, deviations = traces(10_000, 99, 30), []
    for seed in range(12):
        values, state = traces(30, seed, 30)
        state = np.random.default_rng(seed).permutation(state) if shuffled else state
        best = bt.readout(values, prepared=state, dt=1)
        deviations.append(
            (best.error - (0.5 if shuffled else error_on(best, *fresh))) / best.stderr
        )
    assert abs(np.mean(deviations)) < 1
    assert np.std(deviations) < 1.8


@pytest.mark.parametrize("kind", [complex, float])
@pytest.mark.parametrize(
    "options",
    [{}, {"rebin": 3, "t_start": 7, "t_stop": 50}, {"delay": 2.3, "iq_angle": 0.7, "gain": 5}],
    ids=["plain", "cut", "delayed"],
)
def test_the_weights_act_on_the_stored_values(kind, options):
    values, state = traces(23_000, 1, 60)
    tone = (values - 900) * np.exp(2j * np.pi * 0.2 * np.arange(60))
    raw = tone if kind is complex else tone.real
    best = bt.readout(raw[:3000], prepared=state[:3000], dt=1, demodulate=0.2, **options)
    assert best.error < 0.2
    assert error_on(best, raw[3000:], state[3000:]) == pytest.approx(
        best.error, abs=3 * best.stderr
    )
    slow = best.weights["i_demodulated"] + 1j * best.weights["q_demodulated"]
    assert slow.abs().max() == pytest.approx(1)
    sums = (raw * np.exp(-2j * np.pi * 0.2 * np.arange(60)) @ slow.to_numpy().conj()).real
    assert np.mean((sums > best.threshold) != state) == error_on(best, raw, state)


def test_the_command_writes_all_that_a_controller_needs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (values, state), t = traces(2000, 1, 40), 5 + 0.25 * np.arange(40)
    parts = {"I": values.real, "Q": values.imag}
    data = {name: (("shot", "time"), part) for name, part in parts.items()}
    xr.Dataset(data | {"state": ("shot", np.array(["g", "e"])[state])}, {"time": t}).to_netcdf(
        "a.nc"
    )
    files = "--out", "r.yaml", "--table", "e.csv", "--weights", "w.csv", "--plot", "p.png"
    assert "read as excited" in blochtrack("readout", "a.nc", "--prepared", "state", *files)
    found, weights = yaml.safe_load((tmp_path / "r.yaml").read_text()), pd.read_csv("w.csv")
    assert weights.columns.tolist() == ["t", "i", "q"]
    np.testing.assert_allclose(weights["t"], t)
    sums = values.real @ weights["i"] + values.imag @ weights["q"]
    wrong = np.mean((sums > found["threshold"]) != state)
    assert wrong == pytest.approx(found["error"], abs=1.5 * found["stderr"])
    assert np.trace(found["confusion"]) / 2 == pytest.approx(1 - found["error"])
    assert (
        " ".join(pd.read_csv("e.csv")) == "method duration error stderr error_ground error_excited"
    )
    assert imread("p.png").std() > 0.05


@pytest.mark.parametrize("axes", [None, "shot"])
def test_points_are_read_from_any_layout(tmp_path, axes):
    values, state = points(600)
    parts = {"I": values.real, "Q": values.imag}
    apart = {f"{k}_{s}": x[state == n] for k, x in parts.items() for n, s in enumerate("ge")}
    np.savez(tmp_path / "apart.npz", **apart)
    pd.DataFrame(apart).to_csv(tmp_path / "apart.csv", index=False)
    pd.DataFrame(parts | {"state": state}).to_parquet(tmp_path / "rows.parquet")
    names = {"ground": "I_g+Q_g", "excited": "I_e+Q_e", "axes": axes}
    expected = bt.readout(values, prepared=state, axes=axes)
    assert expected.error == pytest.approx(erfc(6 / 4) / 2, abs=3 * expected.stderr)
    for best in (
        bt.readout(tmp_path / "apart.npz", **names),
        bt.readout(tmp_path / "apart.csv", **names),
        bt.readout(tmp_path / "rows.parquet", prepared="state", axes=axes),
        bt.readout(ground=values[::2], excited=values[1::2], axes=axes),
        bt.readout(np.c_[values.real, values.imag], prepared=state, axes="shot,iq"),
    ):
        assert (best.error, best.threshold) == pytest.approx((expected.error, expected.threshold))
        assert "bayes is left out" in best.notes[-1]


def test_a_bad_preparation_is_told_from_overlap():
    values, state = points(20_000)
    best = bt.readout(values, prepared=state ^ (np.arange(20_000) % 50 < 2))
    assert best.overlap == pytest.approx(erfc(6 / 4) / 2, rel=0.2)
    assert best.error - best.overlap == pytest.approx(0.04, rel=0.2)
    assert not best.findings


def test_what_breaks_the_model_is_named():
    (values, state), number = white(4000, 30), np.arange(4000)[:, None]
    faults = {
        "extra_level": values + 3j * (number % 40 == 1),
        "clipping": values.real.clip(max=6) + 1j * values.imag,
        "mixed_shots": values + 0.6 * number / 4000,
        "carrier": values * np.exp(2j * np.pi * 0.21 * np.arange(30)),
    }
    for code, spoilt in faults.items():
        with pytest.warns(bt.FitWarning):
            best = bt.readout(spoilt, prepared=state, dt=1)
        assert (codes(best), best.status) == ({code}, "doubtful")
        assert code == "mixed_shots" or "bayes" not in set(best.table["method"])
    assert float(best.findings[0].message.split()[-1][:-1]) == pytest.approx(0.21, abs=0.003)


def test_bayes_is_left_out_where_the_noise_is_not_its_models():
    (values, state), rng = white(6000, 30), np.random.default_rng(1)
    loud = lfilter([1], [1, 0.2], rng.normal(0, 9, values.shape)) * (rng.random((6000, 1)) < 0.2)
    best = bt.readout(values.real + 2 * state[:, None] + loud, prepared=state, dt=1)
    assert "its model does not fit" in best.notes[-1]


def test_training_shots_that_are_all_dark_are_no_crash():
    counts = np.zeros((15, 12))
    counts[7:9] = np.random.default_rng(1).poisson([[700], [1100]], (2, 12))
    assert codes(bt.readout(counts, prepared=np.arange(15) % 3, axes="shot,time")) == {"unresolved"}


def test_unequal_lengths_and_a_third_label_are_stated():
    (values, state), label = white(300), np.arange(300) % 3
    values[7, 15:] = np.nan
    best = bt.readout(values, prepared=state, dt=1)
    assert best.table["duration"].max() == 15
    assert "15 to 20 samples" in " ".join(best.notes)
    arrays = {"u": white(300)[0], "state": label, "dt": 1}
    best = bt.readout(arrays, prepared="state", prepared_states="-z;z;0,0,0")
    assert "Left out 100 shots" in " ".join(best.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say which shots are which"),
        ({"ground": "u"}, "say which shots are which"),
        ({"prepared": np.ones(40)}, "0 shots of the ground state and 40"),
        ({"prepared": np.arange(40) < 3}, "at least 5 of each"),
        ({"prepared": np.arange(40) % 4}, "must hold two values.*prepared_states"),
        ({"prepared": np.arange(30) % 2}, "there are 40 shots"),
        ({"prepared": np.arange(40) % 2, "channels": "u,v"}, "a readout takes one"),
        ({"ground": "u", "excited": "w"}, "excited w: no dataset"),
        ({"ground": "u", "excited": "v", "channels": "u"}, "take the place of channels"),
        ({"ground": "u", "excited": "v"}, "both I and Q"),
        ({"ground": "u", "excited": "u", "axes": "shot"}, "names 1 axes"),
    ],
)
def test_bad_input_is_named(options, message):
    values = white(40)[0]
    arrays = {"u": values, "v": values.real, "dt": 1}
    options = ({"channels": "u"} if "prepared" in options else {}) | options
    with pytest.raises(bt.InputError, match=message):
        bt.readout(arrays, **options)


def test_a_study_follows_a_night_and_skips_a_broken_file(tmp_path):
    values, state = points(1000)
    for hour, loss in enumerate((0, 6)):
        np.savez(tmp_path / f"{hour}.npz", u=values - loss * state * np.exp(1j), state=state)
    (tmp_path / "2.npz").write_text("cut off")
    tables = run_study({"kind": "readout", "record": str(tmp_path), "prepared": "state"})
    summary = tables["summary.csv"]
    np.testing.assert_allclose(summary["error"], erfc([1.5, 0.75, np.nan]) / 2, atol=0.02)
    assert "best of 2 files is 0.npz" in summary["answer"][0]
    assert "Skipped 1 file. 2.npz" in summary["answer"][0]
    assert tables["weights.parquet"]["record"].tolist() == ["0.npz", "1.npz"]


def test_a_simulated_study_meets_the_exact_error():
    study = {"kind": "readout", "setup": {"detectors": [{"axis": "z"}]}}
    study |= {"simulate": {"t_max": 2, "dt": 0.2, "shots": 5000}}
    summary = run_study(study | {"sweep": {"detectors.uz.tau_meas": [0.5, 2]}})["summary.csv"]
    exact = erfc(summary["detectors.uz.tau_meas"] ** -0.5) / 2
    assert (abs(summary["error"] - exact) < 3.5 * summary["stderr"]).all()


def test_a_study_draws_files_whose_names_look_like_formulas(tmp_path):
    values, state = points(500)
    names = ["+3dBm.npz", "-20dBm.npz", "=1.npz"]
    (data := tmp_path / "data").mkdir()
    for name in names:
        np.savez(data / name, u=values, state=state)
    keys = {"record": str(data), "prepared": "state", "results": str(tmp_path), "name": "r"}
    bt.run_study(kind="readout", **keys)
    assert "'-20dBm.npz" in (tmp_path / "r/summary.csv").read_text()
    stored = bt.read_study(tmp_path / "r")
    assert sorted(stored.summary["record"]) == names
    figure = stored.plot()
    figure.canvas.draw()
    assert set(names) <= {text.get_text() for text in figure.findobj(Text)}


def test_no_result_depends_on_the_threads():
    rng, state = np.random.default_rng(4), np.arange(3000) % 2
    level = state[:, None] * (np.arange(40) < rng.exponential(60, (3000, 1)))
    traces = level + rng.normal(0, 1, level.shape)
    one, two = (bt.readout(traces, prepared=state, dt=1, threads=n) for n in (1, 2))
    assert "bayes" in set(one.table["method"])
    assert one.table.equals(two.table)
    with pytest.raises(bt.InputError, match="threads"):
        bt.readout(traces, prepared=state, dt=1, threads=0)
