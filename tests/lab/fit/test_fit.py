"""A fit finds the truth within its errors, and says so when it cannot."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import blochtrack as bt
from blochtrack.lab.fit.estimation import optimiser, search
from blochtrack.lab.fit.estimation.problem import Problem
from tests.common.fits import assert_finds, record_of
from tests.common.qutip_model import stochastic
from tests.common.raw_records import CASES, deviations, raw_record
from tests.common.raw_records import fitted as fit_of

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
BARE = bt.Setup([bt.Detector("z")])
DRIVEN = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
UP = {"initial": (0, 0, 1)}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_errors_cover_on_raw_coloured_records(case):
    fits = [fit_of(case, raw_record(case, seed, 400), 1) for seed in range(6)]
    assert [fit.status for fit in fits] == ["ok"] * 6
    pulls = np.array([list(deviations(case, fit).values()) for fit in fits])
    assert np.abs(pulls).max() < 4.5
    assert 0.65 < np.sqrt(np.mean(pulls**2)) < 1.4


@pytest.mark.parametrize(("volts", "unit"), [(-1e-6, 1e-6), (3e4, 1e3)])
def test_a_bare_guess_suffices_in_any_units(volts, unit):
    record = record_of(DRIVEN, **UP)
    fitted = bt.fit(BARE, volts * (record + 700), 0.02 * unit, free=["rabi.y", "eta"], **UP)
    assert_finds(
        fitted,
        {"rabi.y": 5 / unit, "detectors.uz.tau_meas": 0.6 * unit, "eta": 0.4, "gain.uz": volts},
    )
    calibrated = bt.read_record(volts * (record + 700), fitted.setup, **fitted.reading)
    out = bt.track(fitted.setup, calibrated.values, calibrated.dt, **UP)
    jacobian = -record.size * np.log(abs(fitted.reading["gain"][0]))
    assert fitted.log_likelihood == pytest.approx(out.log_likelihood.sum() + jacobian)
    for given in volts * (record + 700), calibrated:
        total = bt.track(fitted, given, check=False).log_likelihood.sum()
        assert fitted.log_likelihood == pytest.approx(total, rel=1e-9)
    np.testing.assert_allclose(np.diag(fitted.covariance), fitted.table["stderr"] ** 2)


def test_a_record_that_qutip_made():
    setup = bt.Setup([bt.Detector("z", 0.4, 0.7)], rabi=(0, 4, 0), t1=20)
    record = (
        stochastic(setup, (0, 0, 1), np.arange(801) * 0.005, 120, 0.005)[1]
        .reshape(120, -1, 4)
        .mean(axis=2)
    )
    guess = bt.Setup([bt.Detector("z")], rabi=(0, 3, 0), t1=20)
    fitted = bt.fit(
        guess, 100 + 7 * lfilter([0.4], [1, -0.6], record), 0.02, free=["rabi.y", "eta"], **UP
    )
    assert_finds(
        fitted,
        {
            "rabi.y": 4,
            "detectors.uz.tau_meas": 0.4,
            "eta": 0.7,
            "gain.uz": 7,
            "whitening.uz.1": 0.6,
        },
    )


def test_the_error_of_the_drive_approaches_the_quantum_limit():
    setup = bt.Setup([bt.Detector("z", 0.5)], rabi=(0, 20, 0))
    record = record_of(setup, 100, 0.005, 40, **UP)
    fitted = bt.fit(setup, record, 0.005, free=["rabi.y"], calibrate=False, **UP)
    assert fitted.table["stderr"][0] == pytest.approx((4 * 0.5 * 100 * 40) ** -0.5, rel=0.1)


def test_pulses_unequal_shots_and_prepared_states():
    setup = bt.Setup([bt.Detector("z", 0.3)], pulses=[bt.Pulse(0.51, 0.83, (0, 7, 0))])
    initial = np.outer([1, -1] * 1000, (0, 0, 1))
    record = record_of(setup, 2, shots=2000, initial=initial)
    record[::3, 70:] = np.nan
    guess = bt.Setup([bt.Detector("z")], pulses=[bt.Pulse(0.51, 0.83, (0, 9, 0))])
    fitted = bt.fit(guess, -3 * record, 0.02, initial=initial, free=["pulses.0.rabi.y"])
    assert_finds(fitted, {"pulses.0.rabi.y": 7, "gain.uz": -3, "detectors.uz.tau_meas": 0.3})


@pytest.mark.parametrize(
    "low_pass", [(np.ones(6) / 6, 1), butter(4, 0.1)], ids=["boxcar", "butterworth"]
)
def test_an_oversampled_record_gives_honest_confidence(low_pass):
    rng = np.random.default_rng(1)
    truth = rng.choice([-1, 1], (3000, 1))
    raw = lfilter(*low_pass, truth + rng.normal(0, np.sqrt(0.5 / 0.002), (3000, 400)))[:, 80:]
    fitted = bt.fit(BARE, raw, 0.002)
    record = bt.read_record(raw, fitted.setup, **fitted.reading)
    z = bt.track(fitted.setup, record.values, record.dt).states[:, -1, 2]
    assert fitted.reading["rebin"] > 1
    assert np.mean(1 + abs(z)) / 2 == pytest.approx(np.mean(z * truth[:, 0] > 0), abs=0.02)


def warned(words, *arguments, **options):
    with pytest.warns(bt.FitWarning, match=words):
        return bt.fit(*arguments, **options).table.set_index("parameter")["stderr"]


def test_what_the_record_cannot_determine_is_named():
    record = record_of(BARE)
    assert warned("cannot determine eta", BARE, record, 0.02, free=["eta"])["eta"] == np.inf
    assert "cannot tell the sign of gain.uz" in " ".join(bt.fit(BARE, record, 0.02).notes)
    errors = warned(
        "t_phi, eta, or only in",
        DRIVEN,
        record_of(DRIVEN, **UP),
        0.02,
        free=["rabi.y", "eta", "t_phi"],
        **UP,
    )
    assert errors["eta"] == errors["t_phi"] == np.inf > errors["rabi.y"]
    assert (
        warned(
            "t1 .* above about",
            BARE,
            record_of(BARE, **UP),
            0.02,
            free=["t1"],
            calibrate=False,
            **UP,
        )["t1"]
        == np.inf
    )


def test_a_search_that_does_not_converge_gives_no_errors(monkeypatch):
    monkeypatch.setattr(optimiser, "ROUNDS", 0)
    assert (
        warned(
            "did not converge",
            DRIVEN,
            record_of(DRIVEN, shots=5000, **UP),
            0.02,
            free=["rabi.y"],
            **UP,
        )
        .isna()
        .all()
    )


def test_a_bias_from_coarse_samples_is_named_with_its_size():
    record = record_of(DRIVEN, 4, 0.2, 20_000, 20, **UP)
    record[::2, 15:] = np.nan
    fitted = bt.fit(
        DRIVEN, record[:-3] + 500, 0.2, free=["rabi.y", "offset"], calibrate=False, **UP
    )
    [message] = [text for text in fitted.warnings if "coarse" in text]
    bias = float(message.split("rabi.y by about ")[1].split()[0])
    assert abs(fitted.setup.rabi[1] - 5 - bias) < 4 * fitted.table["stderr"][0] < abs(bias)


NOISE = np.random.default_rng(2).normal(size=(600, 150))


@pytest.mark.parametrize(
    "record",
    [NOISE, lfilter([1], [1, -0.8], NOISE), 0 * NOISE + 3, NOISE + 1j * NOISE[::-1]],
    ids=["white", "coloured", "constant", "complex"],
)
@pytest.mark.parametrize("free", [[], ["rabi.y", "t1"]], ids=str)
def test_no_qubit_no_setup(record, free):
    with pytest.raises(bt.InputError, match="no sign of a qubit"):
        bt.fit(BARE, record, 0.02, free=free)


@pytest.mark.parametrize(
    ("record", "options", "words"),
    [
        (NOISE, {"free": ["rabi.w"]}, "no parameter 'rabi.w'"),
        (NOISE, {"calibrate": False}, "Name something"),
        (NOISE[:1, :9], {}, "9 samples"),
        (np.where(NOISE > 4, np.nan, NOISE), {}, r"record\[\d+, \d+, 0\] is nan"),
        (NOISE.reshape(100, -1, 3), {}, "must have the shape"),
        ("run.h5", {}, "run.h5: cannot read the file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(record, options, words):
    with pytest.raises(bt.InputError, match=words):
        bt.fit(BARE, record, 0.02, **options)


def telegraph(shots, samples, tau_meas, t1=np.inf, up=0.5):
    """A classical qubit on samples of 0.02, which our simulator did not make."""
    rng = np.random.default_rng(1)
    jumps = rng.random((shots, samples)) < 0.01 / t1
    z = np.where(rng.random((shots, 1)) < up, 1, -1) * (-1) ** jumps.cumsum(axis=1)
    return z + rng.normal(0, np.sqrt(tau_meas / 0.02), z.shape)


@pytest.mark.parametrize(("tau_meas", "pole"), [(0.002, 0), (0.05, 0.9), (0.02, 0.7)])
def test_a_strong_signal_is_not_taken_for_coloured_noise(tau_meas, pole):
    record = lfilter([1 - pole], [1, -pole], telegraph(500, 200, tau_meas))[:, 100:]
    assert_finds(bt.fit(BARE, record, 0.02), {"detectors.uz.tau_meas": tau_meas, "gain.uz": 1})


def test_physics_that_the_guess_lacks_is_freed():
    fitted = bt.fit(BARE, telegraph(2000, 100, 0.1, t1=1), 0.02)
    assert_finds(fitted, {"detectors.uz.tau_meas": 0.1, "t1": 1, "excited_population": 0.5})
    assert_finds(bt.fit(BARE, telegraph(10_000, 25, 0.2, up=0.1), 0.02), {"initial.z": -0.8})


def test_a_wandering_offset_is_no_qubit():
    with pytest.raises(bt.InputError, match="no sign of a qubit"):
        bt.fit(BARE, NOISE + 0.3 * NOISE[::-1, :1], 0.02)


def test_two_detectors():
    setup = bt.Setup([bt.Detector("z", 0.3), bt.Detector("x", 0.8)])
    record, start = record_of(setup, initial=(0.6, 0, 0.8)), {"initial": (0.6, 0, 0.8)}
    fitted = bt.fit(setup, record @ [1, 1j] * np.exp(0.5j), 0.02, **start)
    assert_finds(fitted, {"detectors.uz.tau_meas": 0.3, "detectors.ux.tau_meas": 0.8})
    assert not any("sign" in text or "correlates" in text for text in fitted.warnings)
    warned("their noise correlates", setup, record @ [[1, 0.6], [0, 1]], 0.02, **start)
    record[:, :, 1] = np.random.default_rng(1).normal(size=record.shape[:2])
    warned("record of ux shows no sign", setup, record, 0.02, **start)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_outcomes_of_long_shots_settle_the_sign(sign):
    signal = telegraph(100, 6000, 0.3, t1=10)
    setup = bt.Setup([bt.Detector("z")], t1=10, excited_population=0.5)
    outcomes = np.sign(signal[:, -100:].sum(axis=1))
    assert_finds(bt.fit(setup, 7 * sign * signal, 0.02, outcomes=outcomes), {"gain.uz": 7 * sign})


@pytest.mark.parametrize("shots", [1, 4900])
def test_growing_excerpts_lead_to_the_maximum_of_all_shots(shots, monkeypatch):
    setup = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
    u = bt.simulate(setup, 4900 * 4 / shots, 0.02, shots=shots, seed=1).record[:, :, 0]
    raw = 2048 + 40 * lfilter([0.5], [1, -0.5], u)
    raw.flat[1234::50_021] += 1e4
    at_once = bt.fit(setup, raw, 0.02, free="rabi.y").table
    sizes, data = [], Problem.data

    def noted(problem, size, *model, **options):
        sizes.append(size)
        return data(problem, size, *model, **options)

    monkeypatch.setattr(Problem, "data", noted)
    monkeypatch.setattr(search, "MEDIUM", 50_000)
    monkeypatch.setattr("blochtrack.lab.fit.stages._GROWTH", 4)
    streamed = bt.fit(setup, raw, 0.02, free="rabi.y").table
    assert raw.size // 4 in sizes
    assert list(streamed["parameter"]) == list(at_once["parameter"])
    assert (abs(streamed["value"] - at_once["value"]) < 0.4 * at_once["stderr"]).all()
    # One shot is cut anew into some 130 segments, whose scatter gives each error to 6 %.
    spread = 0.01 if shots > 1 else 3 * 0.06 * 2**0.5
    np.testing.assert_allclose(streamed["stderr"], at_once["stderr"], rtol=spread)
