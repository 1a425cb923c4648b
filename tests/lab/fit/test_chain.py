"""Carriers, delays, ring-ups, sweeps and tomography, from the reading options to the fit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from tests.common.helpers import assert_sound, blochtrack, run_study

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
DT, UP = 0.02, (0, 0, 1)
Z = bt.Setup([bt.Detector("z")])
DRIVEN = bt.Setup([bt.Detector("z", 0.4, 0.5)], (0, 5, 0))
GUESS = "{detectors: [{axis: z}], rabi: [0, 4.5, 0], initial: [0, 0, 1]}"
TWO = bt.Setup([bt.Detector("z", 0.4, 0.5), bt.Detector("x", 0.4, 0.5)])


def simulated(setup, shots, samples=150, seed=1, initial=UP, save_every=4):
    options = {"shots": shots, "seed": seed, "initial": initial, "save_every": save_every}
    return bt.simulate(setup, samples * DT, DT / 4, **options)


def assert_found(fit, truth):
    assert fit.status != "misfit", fit
    table = fit.table.set_index("parameter").loc[list(truth)]
    assert (abs(table["value"] - pd.Series(truth)) < 4 * table["stderr"]).all(), fit
    assert (table["stderr"] < 0.25 * abs(pd.Series(truth))).all(), fit


def assert_honest(states, true):
    claimed, reached = (np.einsum("stx,stx->", states, x) for x in (states, true))
    assert abs(claimed - reached) / states[..., 0].size < 0.025


@pytest.mark.parametrize("kind", [float, complex])
def test_demodulating_counts_from_the_first_sample_in_the_file(kind):
    rng, t = np.random.default_rng(1), DT * np.arange(50)
    raw = (
        (rng.normal(size=(3, 50)) + 1j * rng.normal(size=(3, 50)))
        .view(float)[:, : 50 * (1 + (kind is complex))]
        .view(kind)
    )
    options = {"demodulate": 7.3, "iq_angle": 0.4, "t_start": 5.2, "rebin": 4}
    read = bt.read_record({"uz": raw, "t": 5 + t}, Z, **options)
    due = (raw * np.exp(-2j * np.pi * 7.3 * t - 0.4j)).real[:, 10:].reshape(3, -1, 4).mean(axis=2)
    np.testing.assert_allclose(read.values[:, :, 0], due, atol=1e-9)


@pytest.mark.parametrize("samples", [3, 0.3, 2.5, 4.9, -0.4])
def test_a_delay_moves_a_slow_signal_and_keeps_noise_white(samples):
    t, noise = np.arange(4000), np.random.default_rng(1).normal(size=(4000, 2))
    wave = np.sin(0.05 * np.c_[t, t - samples])
    moved, white = bt.read_record(
        np.stack([wave, noise]), TWO, dt=DT, delay=[0, samples * DT]
    ).values
    np.testing.assert_allclose(moved[5:, 1], moved[5:, 0], atol=2e-3)
    assert len(moved) >= 4000 - max(samples, 0) - 2
    assert abs(white[:, 1].var() / noise[:, 1].var() - 1) < 0.01
    assert (
        abs(
            np.mean(
                white[1:, 1] * white[:-1, 1] - noise[1 : len(white), 1] * noise[: len(white) - 1, 1]
            )
        )
        < 0.01
    )


@pytest.mark.parametrize("quarters", [24, 10])
def test_a_delay_is_fitted_also_between_samples(quarters):
    fine = simulated(TWO, 1000, initial=(0.6, 0, 0.8), save_every=1)
    u, rng = fine.record.copy(), np.random.default_rng(1)
    u[:, :, 1] = np.hstack(
        [rng.normal(0, (1.6 / DT) ** 0.5, (1000, quarters)), u[:, :-quarters, 1]]
    )
    raw = 100 + 30 * u.reshape(1000, -1, 4, 2).mean(axis=2)
    guess = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    fit = bt.fit(guess, raw, DT, initial=(0.6, 0, 0.8), free="eta,delay.ux")
    assert_found(fit, {"delay.ux": quarters * DT / 4, "eta": 0.5})
    states = bt.track(fit, raw).states
    assert_honest(states, fine.states[:, ::4][:, : states.shape[1]])


def test_a_delay_is_found_from_a_scan_that_ends_a_sample_short(monkeypatch):
    def short(model, free, *excerpts):
        return model.with_values(dict.fromkeys(free.of_parts("delay"), 5 * DT))

    monkeypatch.setattr("blochtrack.lab.fit.estimation.signal_chain._scan_delays", short)
    u = simulated(TWO, 1000, initial=(0.6, 0, 0.8)).record.copy()
    u[:, :, 1] = np.hstack([u[::-1, :6, 1], u[:, :-6, 1]])
    fit = bt.fit(TWO, 100 + 30 * u, DT, initial=(0.6, 0, 0.8), free="delay.ux")
    assert round(fit.table.set_index("parameter").loc["delay.ux", "value"] / DT) == 6


def readout(shots=2000):
    """Complex values that ring up, and the true z of each sample."""
    rng, t = np.random.default_rng(1), np.arange(50) + 0.5
    z = np.where(t < rng.exponential(150, (shots, 1)) * rng.integers(2, size=(shots, 1)), 1, -1)
    size = 1 - np.exp(-t / 6) * np.cos(t / 7)
    u = size * z - np.exp(-t / 5) * (3 - 2j) + 2.5 * rng.normal(size=(*z.shape, 2)) @ [1, 1j]
    return 500 + 40 * np.exp(0.7j) * u, z, size


@pytest.mark.parametrize("labelled", [False, True])
def test_a_ring_up_is_fitted_and_stored(tmp_path, labelled):
    raw, z, size = readout()
    np.savez(file := tmp_path / "run.npz", uz=raw, dt=1, state=z[:, 0])
    fit = bt.fit(Z, file, free="envelope,t1", prepared="state" if labelled else None)
    assert fit.status == "ok"
    assert_found(fit, {"t1": 150, "gain.uz": 40, "iq_angle.uz": 0.7})
    curves = {
        key: [*fit.reading[key][0], *[end] * 50][:50]
        for key, end in (("envelope", 1), ("baseline", 0))
    }
    assert np.sqrt(np.mean((curves["envelope"] - size) ** 2)) < 0.06
    assert np.abs(curves["baseline"] + 3 * np.exp(-(np.arange(50) + 0.5) / 5)).max() < 0.2
    fit.save(tmp_path / "fitted.yaml")
    out = bt.track(tmp_path / "fitted.yaml", file, smooth=True, jumps=True)
    assert out.status == "ok"
    assert_honest(out.states[:, 1:], z[:, :, None] * UP)
    assert np.mean(out.jumps.groupby("shot")["z"].last() == z[:, -1]) > 0.9
    again = bt.track(fit, bt.read_record(file, fit), check=False)
    np.testing.assert_allclose(again.states, bt.track(fit, file, check=False).states)


def test_an_envelope_sets_the_strength_and_the_dephasing():
    setup, u = bt.Setup([bt.Detector("z", 2, 0.5)]), np.array([[0.7, -0.2, 1.5, 0.4]])
    size, baseline = np.array([0, 0.5, 1.2, 1]), np.array([0.3, -0.1, 0, 0])
    out = bt.track(setup, u, 0.1, initial=(1, 0, 0), envelope=size[:3], baseline=baseline[:2])
    y, time = size @ (u[0] - baseline) * 0.1 / 2, 0.1 * size @ size
    np.testing.assert_allclose(out.states[0, -1], [np.exp(-time / 4) / np.cosh(y), 0, np.tanh(y)])


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    sizes, file = [0.4, 0.7, 1, -1.3], tmp_path_factory.mktemp("swept") / "run.npz"
    runs = [
        simulated(replace(DRIVEN, rabi=(0, 5 * a, 0)), 250, seed=n) for n, a in enumerate(sizes)
    ]
    u, states = (np.concatenate([getattr(r, key) for r in runs]) for key in ("record", "states"))
    np.savez(file, uz=u[:, :, 0], dt=DT, amplitude=np.repeat(sizes, 250))
    return file, u, states, np.repeat(sizes, 250)


def test_the_advice_on_a_sweep_mends_it(swept):
    file, u, states, sizes = swept
    [finding] = bt.fit(GUESS, file, free="rabi.y", channels="uz").findings
    assert finding.code == "mixed_shots"
    fit = bt.fit(GUESS, file, free="rabi.y,eta", scale_by=finding.remedy["scale_by"])
    assert_found(fit, {"rabi.y": 5, "eta": 0.5})
    out = bt.track(fit, file)
    assert (fit.status, out.status) == ("ok", "ok")
    assert_honest(out.states, states)
    for record, more in (u, {"scale_by": {"rabi.y": sizes}}), (bt.read_record(file, fit), {}):
        np.testing.assert_allclose(bt.track(fit, record, check=False, **more).states, out.states)
    with pytest.raises(bt.InputError, match="scale_by names no column or dataset 'amplitude'"):
        bt.track(fit, u)


def test_a_sweep_is_a_key_of_a_study(swept):
    setup = {"detectors": [{"axis": "z", "tau_meas": 0.4, "eta": 0.5}], "initial": list(UP)}
    study = {
        "kind": "record",
        "record": str(swept[0]),
        "setup": setup | {"rabi": [0, 5, 0]},
        "tau": 0.3,
    }
    sweep = {"sweep": {"rabi.y": [4.5, 5, 5.5]}, "scale_by": {"rabi.y": "amplitude"}}
    assert_sound(tables := run_study(study | sweep))
    assert tables["likelihood.parquet"]["log_likelihood"].argmax() == 1


def test_a_pulses_length_is_scaled_shot_by_shot():
    setup = bt.Setup([bt.Detector("z", 1e9)], pulses=[bt.Pulse(0, 0.1, (0, 10, 0), [0.5, 1.5])])
    sizes = np.array([0, 0.37, 1, 2.9])
    options = {"scale_by": {"pulses.0.stop": sizes}, "initial": UP, "check": False}
    final = bt.track(setup, np.zeros((4, 20, 1)), DT, **options).states[:, -1]
    np.testing.assert_allclose(final, np.c_[np.sin(sizes), 0 * sizes, np.cos(sizes)], atol=1e-6)


def test_a_factor_of_a_pulses_shape_is_fitted():
    setup = replace(DRIVEN, rabi=(0, 0, 0), pulses=[bt.Pulse(0.2, 1, (0, 4, 0), [1, 0.5])])
    guess = replace(setup, pulses=[replace(setup.pulses[0], shape=[1, 0.7])])
    record = simulated(setup, 600, 80).record
    fit = bt.fit(guess, record, DT, initial=UP, free="pulses.0.shape.1", calibrate=False)
    assert_found(fit, {"pulses.0.shape.1": 0.5})


@pytest.mark.slow
def test_the_advice_on_a_cavity_mends_it():
    setup = replace(DRIVEN, detectors=[bt.Detector("z", 0.5, 0.7, cavity=bt.Cavity(9))])
    run = simulated(setup, 1500, 100)
    findings = bt.fit(GUESS, run.record, DT, free="rabi.y,eta").findings
    assert [f.remedy for f in findings if f.code == "mean_record"] == [{"free": ["cavity"]}]
    fit = bt.fit(GUESS, run.record, DT, free="rabi.y,eta,cavity")
    assert_found(fit, {"detectors.uz.cavity.linewidth": 9, "rabi.y": 5})
    assert_honest(bt.track(fit, run.record, check=False).states, run.states)


def test_the_advice_on_a_carrier_mends_it():
    run, rng = simulated(DRIVEN, 800), np.random.default_rng(1)
    u = run.record[:, :, 0] + 1j * rng.normal(3, (0.4 / DT) ** 0.5, (800, 150))
    raw = u * np.exp(2j * np.pi * 7.77 * DT * np.arange(150))
    [finding] = bt.fit(GUESS, raw, DT, free="rabi.y").findings
    frequency = re.search(r"demodulate (\S+)\.$", finding.message)[1]
    fit = bt.fit(GUESS, raw, DT, free="rabi.y,eta", demodulate=frequency)
    assert fit.status == "ok"
    assert_found(fit, {"rabi.y": 5, "eta": 0.5, "detectors.uz.tau_meas": 0.4})


def test_clipping_is_seen_behind_a_carrier():
    run, rng = simulated(DRIVEN, 400), np.random.default_rng(1)
    u = run.record[:, :, 0] + 1j * rng.normal(0, (0.4 / DT) ** 0.5, (400, 150))
    raw = u * np.exp(2j * np.pi * 7.77 * DT * np.arange(150))
    fit = bt.fit(GUESS, raw.real.clip(max=9) + 1j * raw.imag, DT, free="rabi.y", demodulate=7.77)
    assert "clipping" in {finding.code for finding in fit.findings}


def test_three_bases_are_validated_apart(tmp_path):
    rng, shots = np.random.default_rng(1), 3000
    number, basis = rng.integers(3, size=shots), rng.choice(["x", "y", "z", "-x"], shots)
    listed = np.array([[0, 0, 1], [0, 1, 0], [-0.6, 0, 0.8]])
    run = simulated(setup := replace(DRIVEN, rabi=(3, 3, 0)), shots, 15, initial=listed[number])
    axes = np.array([bt.Detector(axis).axis for axis in basis])
    true = rng.random(shots) < (1 + (axes * run.states[:, -1]).sum(axis=1)) / 2
    result = true ^ (rng.random(shots) < np.where(true, 0.25, 0.05))
    arrays = {
        "uz": run.record[:, :, 0],
        "dt": DT,
        "state": number,
        "basis": basis,
        "result": result,
    }
    options = {
        "prepared": "state",
        "prepared_states": "z;y;-0.6,0,0.8",
        "outcomes": "result",
        "outcome_axis": "basis",
    }
    np.savez(file := tmp_path / "run.npz", **arrays)
    flags = [
        word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value)
    ]
    given = "{detectors: [{axis: z, tau_meas: 0.4, eta: 0.5}], rabi: [3, 3, 0]}"
    files = "--out", str(tmp_path / "states.csv"), "--validation", str(tmp_path / "bases.csv")
    report = blochtrack(
        "track", str(file), "--setup", given, *flags, "--outcome-error", "0.25,0.05", *files
    )
    assert report.startswith("Status: ok") and "along y" in report
    table = pd.read_csv(tmp_path / "bases.csv")
    assert set(table["axis"]) == set("xyz")
    assert (abs(table["observed"] - table["predicted"]) < 4.5 * table["stderr"]).all()
    assert "outcome_error" in bt.track(setup, file, **options).findings[0].message
    mirrored = options | {"outcome_axis": axes * [1, -1, 1], "outcome_error": (0.25, 0.05)}
    [finding] = bt.track(setup, file, validation=tmp_path / "bases.png", **mirrored).findings
    assert "along y" in finding.message and "worse than chance" in finding.message


def test_a_result_that_may_be_wrong_weighs_less_in_the_past():
    options = {"outcomes": [1, -1], "outcome_error": (0.1, 0.3), "smooth": True, "check": False}
    past = bt.track(Z, np.zeros((2, 3, 1)), DT, **options).past[:, 0, 2]
    np.testing.assert_allclose(past, [(0.9 - 0.3) / (0.9 + 0.3), (0.1 - 0.7) / (0.1 + 0.7)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demodulate": "fast"}, "demodulate must be"),
        ({"delay": 5}, "longer than every shot"),
        ({"delay": -0.1}, "before the shots begin"),
        ({"delay": [0, 1]}, "2 values for the 1 detectors"),
        ({"envelope": [0.5, 2048]}, "holds 2048"),
        ({"envelope": [0.5], "method": "optimal"}, "knows neither envelope"),
        ({"baseline": [np.nan]}, "baseline must be"),
        ({"scale_by": "rabi.y"}, "as in rabi.y=amplitude"),
        ({"scale_by": "gain=size"}, "cannot scale 'gain'"),
        ({"scale_by": "rabi.y=sise"}, "no column or dataset 'sise'.*size"),
        ({"scale_by": {"rabi.y": [1, 2]}}, "there are 4 shots"),
        ({"prepared": "number"}, "List their states as prepared_states"),
        ({"prepared": "number", "prepared_states": "z,x"}, "is 2 for shot number 2"),
        ({"prepared": "number", "prepared_states": "1,1,1"}, "prepared_states"),
        ({"prepared_states": "z,x"}, "needs prepared"),
        ({"outcomes": "bit", "outcome_axis": "number"}, "is 3 for shot number 3"),
        ({"outcomes": "bit", "outcome_error": 0.6}, "below 0.5"),
    ],
)
def test_bad_values_are_named(options, message):
    arrays = {"uz": np.random.default_rng(1).normal(size=(4, 20)), "size": np.ones(4)}
    arrays |= {"number": np.arange(4), "bit": np.array([0, 1, 1, 0])}
    with pytest.raises(bt.InputError, match=message):
        bt.track(Z, arrays, DT, time="no", check=False, **options)
