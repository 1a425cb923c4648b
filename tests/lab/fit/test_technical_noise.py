"""One call finds a laboratory's noise, adopts it, and gives values that allow for it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.experiments import Z, levels, ramsey
from tests.common.fits import assert_finds, record_of
from tests.common.helpers import codes

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
DT, TAU = 0.02, 0.4
TRUTH = bt.Setup([bt.Detector("z", TAU, 0.4)], rabi=(0, 5, 0))
GUESS = bt.Setup([bt.Detector("z")], rabi=(0, 4.5, 0))
KNOWN = {"initial": (0, 0, 1), "threads": 1}
VALUES = {"detectors.uz.tau_meas": TAU, "eta": 0.4, "rabi.y": 5}


def fit(record, **options):
    return bt.fit(GUESS, 300 + 40 * record, DT, free="rabi.y,eta", **KNOWN, **options)


@pytest.fixture(scope="module")
def u():
    return record_of(TRUTH, 3, shots=600, **KNOWN)[:, :, 0]


def spur(shape, size, frequency):
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (shape[0], 1))
    return size * np.cos(2 * np.pi * frequency * DT * np.arange(shape[1]) + phases)


def coupled(u, corner):
    """Put the shots behind a high-pass, which has seen only noise before each."""
    keep = np.exp(-2 * np.pi * corner * DT)
    before = np.random.default_rng(1).normal(0, np.sqrt(TAU / DT), (len(u), 300))
    return lfilter(np.array([1, -1]) * (1 + keep) / 2, [1, -keep], np.hstack([before, u]))[:, 300:]


def test_a_spur_in_the_band_of_the_drive_is_adopted_and_kept(u, tmp_path):
    record = u + spur(u.shape, 0.9, 0.65)
    fitted = fit(record)
    assert (fitted.status, codes(fitted)) == ("doubtful", ["spectrum"])
    assert_finds(fitted, VALUES | {"noise.offset.size": 0.9, "noise.offset.frequency": 0.65})
    fitted.save(tmp_path / "fitted.yaml")
    tracked = bt.track(tmp_path / "fitted.yaml", 300 + 40 * record, check=False)
    assert tracked.log_likelihood.sum() == pytest.approx(fitted.log_likelihood, rel=1e-9)
    assert "spectrum" in codes(bt.track(TRUTH, record, DT, **KNOWN))


def test_a_strong_spur_does_not_pass_for_the_drive(u):
    fitted = fit(u + spur(u.shape, 1.3, 3.4))
    assert codes(fitted) == ["spectrum"]
    assert_finds(fitted, VALUES | {"noise.offset.frequency": 3.4})


@pytest.mark.slow
@pytest.mark.parametrize("shots", [400, 1])
def test_hum_as_strong_as_the_signal_does_not_pass_for_a_drive_that_is_not_guessed(shots):
    options = {"shots": shots, "seed": 5, "initial": (0, 0, -1), "save_every": 2, "threads": 1}
    u = bt.simulate(TRUTH, 6 if shots > 1 else 1500, DT / 2, **options).record[:, :, 0]
    fitted = bt.fit(Z, 300 + 40 * (u + spur(u.shape, 1.0, 0.31)), DT, free="rabi.y", threads=1)
    assert (fitted.status, codes(fitted)) == ("doubtful", ["spectrum"])
    assert_finds(fitted, {"detectors.uz.tau_meas": TAU, "rabi.y": 5, "noise.offset.size": 1})


@pytest.mark.parametrize(
    ("size", "period"),
    [(1.6, 23), *(pytest.param(1.2, period, marks=pytest.mark.slow) for period in (600, 7000))],
)
def test_strong_hum_does_not_hide_the_jumps(size, period):
    z = levels(rng := np.random.default_rng(1), 150, 0.25, 60_000)
    record = z + rng.normal(0, 1, z.shape) + size * np.sin(2 * np.pi * np.arange(60_000) / period)
    fitted = bt.fit(Z, record, 1, threads=1)
    assert (fitted.status, codes(fitted)) == ("doubtful", ["spectrum"])
    assert fitted.reading["rebin"] == 1
    assert_finds(fitted, {"t1": 150, "detectors.uz.tau_meas": 1, "noise.offset.size": size})


@pytest.mark.slow
def test_hum_whose_phase_wanders_along_a_trace_is_no_line():
    z = levels(rng := np.random.default_rng(1), 150, 0.25, 60_000)
    t = np.arange(60_000)
    hum = 1.2 * np.sin(t / 20 + np.sin(2 * np.pi * t / 30_000))
    fitted = bt.fit(Z, z + rng.normal(0, 1, z.shape) + hum, 1, threads=1)
    assert "spectrum" in codes(fitted)
    assert all(term.kind != "line" for _, term in fitted.setup.terms)


def test_strong_hum_is_named_where_the_emission_allows_no_line():
    z = levels(rng := np.random.default_rng(1), 150, 0.25, 20_000)
    record = z + rng.normal(0, 1, z.shape) + 1.2 * np.sin(np.arange(20_000) / 20)
    fitted = bt.fit(Z, record, 1, free="noise_ratio", threads=1)
    assert (fitted.status, fitted.setup.noise) == ("misfit", {})


def test_a_spur_far_above_the_signal_sets_neither_the_whitening_nor_the_rebinning(u):
    fitted = fit(u + spur(u.shape, 3.7, 3.4))
    assert (codes(fitted), fitted.reading["rebin"]) == (["spectrum"], 1)
    assert_finds(fitted, VALUES | {"noise.offset.size": 3.7})


def test_weak_hum_on_a_long_trace_is_found():
    options = {"seed": 1, "save_every": 4, "threads": 1}
    u = bt.simulate(TRUTH, 1200, DT / 4, **options).record[:, :, 0]
    fitted = fit(u + spur(u.shape, 0.5, 0.9))
    assert "spectrum" in codes(fitted)
    assert_finds(fitted, VALUES | {"noise.offset.size": 0.5})


def test_the_visits_allow_for_hum_and_for_a_rate_that_switches():
    z = levels(rng := np.random.default_rng(1), 150, 0.25, 30_000)
    record = z + rng.normal(0, 1, z.shape) + 1.2 * np.sin(2 * np.pi * np.arange(30_000) / 600)
    noise = {
        "offset": bt.Noise(1.2, kind="line", frequency=1 / 600),
        "rate_up": bt.Noise(0.5 / 150, 1000, "telegraph"),
    }
    setup = bt.Setup([bt.Detector("z")], t1=200, noise=noise)
    visits = bt.track(setup, record, 1, jumps=True, check=False).jumps
    path = visits["z"].repeat(np.rint(visits["stop"] - visits["start"]).astype(int))
    assert np.mean(path != np.ravel(z)) < 0.02


@pytest.mark.parametrize(
    ("size", "frequency"), [(0.5, 0.7), pytest.param(1, 2.1, marks=pytest.mark.slow)]
)
def test_hum_with_one_phase_in_all_shots_becomes_the_baseline(u, size, frequency):
    hum = size * np.sin(2 * np.pi * frequency * DT * np.arange(u.shape[1]) + 1)
    fitted = fit(u + hum)
    assert (fitted.status, codes(fitted)) == ("doubtful", ["spectrum"])
    assert_finds(fitted, VALUES | {"offset.uz": 300})
    assert np.std(fitted.reading["baseline"][0] - hum) < 0.2 * size
    assert bt.track(fitted, 300 + 40 * (u + hum)).status == "doubtful"


@pytest.mark.slow
def test_such_hum_on_two_detectors_becomes_both_baselines():
    truth = bt.Setup([bt.Detector(axis, TAU, 0.5) for axis in "zx"])
    known = {"initial": (0.6, 0, 0.8), "threads": 1}
    record = record_of(truth, 2.4, shots=700, **known)
    hum = 1.5 * np.sin(0.3 * np.arange(record.shape[1]) + 1)
    guess = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    fitted = bt.fit(guess, record + hum[:, None], DT, **known)
    assert (fitted.status, fitted.setup.noise) == ("doubtful", {})
    assert np.std(np.array(fitted.reading["baseline"]) - hum) < 0.3


def test_hold_forbids_a_kind_of_noise(u):
    held = fit(u + spur(u.shape, 0.9, 0.65), hold="noise,t1")
    assert not held.setup.noise
    [finding] = (finding for finding in held.findings if finding.code == "spectrum")
    assert finding.remedy == {"hold": ["t1"]}


def test_a_spur_on_one_side_of_the_iq_spectrum_is_no_carrier(u):
    rng = np.random.default_rng(1)
    phases = 2 * np.pi * (2.1 * DT * np.arange(u.shape[1]) + rng.random((len(u), 1)))
    fitted = fit(u + 1j * rng.normal(0, np.sqrt(TAU / DT), u.shape) + 0.9 * np.exp(1j * phases))
    assert (fitted.status, codes(fitted)) == ("doubtful", ["spectrum"])
    assert_finds(fitted, VALUES | {"noise.offset.frequency": 2.1})


def test_an_ac_coupling_is_adopted(u):
    fitted = fit(coupled(u, 0.15))
    assert codes(fitted) == ["spectrum"]
    assert_finds(fitted, VALUES | {"highpass.uz": 0.15})
    assert fitted.reading["highpass"] == pytest.approx([0.15], rel=0.3)


@pytest.mark.parametrize("shape", [(5, 100), (300, 5000)], ids=["whole", "in stretches"])
def test_highpass_undoes_a_coupling(shape):
    values = np.random.default_rng(1).normal(size=shape)
    keep = np.exp(-2 * np.pi * 0.1 * DT)
    raw = 7 + 2 * lfilter(np.array([1, -1]) * (1 + keep) / 2, [1, -keep], values)
    options = {"dt": DT, "offset": 7, "gain": 2, "highpass": 0.1}
    np.testing.assert_allclose(bt.read_record(raw, Z, **options).values[:, :, 0], values, atol=1e-8)
    states = bt.track(TRUTH, raw, check=False, **options).states
    np.testing.assert_allclose(states, bt.track(TRUTH, values, DT, check=False).states, atol=1e-6)


@pytest.mark.parametrize(("corner", "words"), [(-1, "not negative"), (30, "half the sampling")])
def test_a_corner_that_cannot_be(corner, words):
    with pytest.raises(bt.InputError, match=words):
        bt.read_record(np.zeros((2, 9)), Z, dt=DT, highpass=corner)


def test_leakage_is_not_taken_for_a_detuning():
    leaking = replace(TRUTH, leakage=bt.Leakage(0.15, signal=1.3))
    fitted = fit(record_of(leaking, 3, shots=1200, **KNOWN))
    assert codes(fitted) == ["extra_level"]
    assert not fitted.setup.rabi[2]
    assert_finds(fitted, VALUES | {"leakage.rate": 0.15, "leakage.signal": 1.3})


def test_a_detuning_that_is_not_stated_does_not_lower_eta():
    detuned = replace(TRUTH, rabi=(0, 5, 2.8))
    fitted = fit(record_of(detuned, 2.4, shots=1500, **KNOWN))
    assert abs(fitted.setup.rabi[2]) == pytest.approx(2.8, rel=0.25)
    assert_finds(fitted, VALUES)


def test_a_rate_that_switches_is_named():
    rng = np.random.default_rng(1)
    z = np.hstack([levels(rng, 50, 0.5, 30_000), levels(rng, 90, 0.1, 30_000)])
    fitted = bt.fit(Z, z + rng.normal(0, 0.7, z.shape), 1, threads=1)
    assert (codes(fitted), list(fitted.setup.noise)) == (["mixed_shots"], ["rate_up"])


@pytest.mark.parametrize("frequency", [0.75, 2])
def test_a_spur_without_a_qubit_is_refused(frequency):
    noise = np.random.default_rng(2).normal(0, np.sqrt(TAU / DT), (400, 150))
    with pytest.raises(bt.InputError, match="no sign of a qubit"):
        fit(noise + spur(noise.shape, 1, frequency))


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.25, 0.55])
def test_a_drift_without_a_qubit_is_refused(size):
    rng = np.random.default_rng(1)
    slow = lfilter([1], [1, 1 / 2000 - 1], rng.normal(size=60_000))
    with pytest.raises(bt.InputError, match="no sign of a qubit"):
        bt.fit(Z, rng.normal(size=(1, 60_000)) + size * slow / slow.std(), 1, threads=1)


@pytest.mark.parametrize("shape", [8, 100])
def test_jumps_with_regular_stays_are_no_carrier(shape):
    rng = np.random.default_rng(1)
    stays = rng.gamma(shape, np.array([150, 50]) / shape, (400, 2)).ravel()
    z = 2.0 * (np.searchsorted(stays.cumsum(), np.arange(50_000)) % 2) - 1
    fitted = bt.fit(Z, z + rng.normal(0, 0.7, (1, len(z))), 1, threads=1)
    assert "carrier" not in codes(fitted)
    assert list(fitted.rates["value"]) == pytest.approx([1 / 150, 1 / 50], rel=0.15)


def test_a_ramsey_fit_takes_the_alias_that_is_nearest_to_the_guess():
    arrays = ramsey(np.random.default_rng(1), 4000, 0.5, 0.5, 2)
    known = {"outcomes": arrays["result"], "outcome_axis": arrays["basis"], "initial": (1, 0, 0)}
    guess = bt.Setup([bt.Detector("z")], rabi=(0, 0, 2 + 2 * np.pi / 0.5 - 3))
    fitted = bt.fit(guess, arrays["uz"], DT, free="eta,rabi.z", **known)
    assert_finds(fitted, {"rabi.z": 2 + 2 * np.pi / 0.5})
    assert "eta includes all dephasing" in " ".join(fitted.notes)


def test_samples_that_are_too_wide_for_the_checks_are_not_ok():
    record = record_of(TRUTH, 6, dt=0.15, shots=300, steps=10, **KNOWN)
    fitted = bt.fit(TRUTH, record, 0.15, free="gain", calibrate=False, **KNOWN)
    assert "coarse_samples" in codes(fitted)


def test_a_noise_whose_size_changes_over_the_shots_is_named(u):
    sizes = np.where(np.arange(len(u)) % 2, 0.85, 1.15)[:, None]
    assert "mixed_shots" in codes(fit(u * sizes))


@pytest.mark.slow
def test_a_delay_leaves_no_whitening_behind():
    truth = bt.Setup([bt.Detector(axis, 0.25, 0.5) for axis in "zx"])
    known = {"initial": (0.6, 0, 0.8), "threads": 1}
    record = record_of(truth, 4, shots=1500, **known)
    record[:, :, 1] = np.roll(record[:, :, 1], 6, axis=1)
    record[:, :6, 1] = np.random.default_rng(1).normal(0, np.sqrt(0.25 / DT), (1500, 6))
    guess = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    fitted = bt.fit(guess, record, DT, free="eta,delay.ux", **known)
    assert not any(name.startswith("whitening") for name in fitted.table["parameter"])
    assert_finds(fitted, {"detectors.ux.tau_meas": 0.25, "delay.ux": 6 * DT})
