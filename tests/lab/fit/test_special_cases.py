"""Fits and tracking next to the special cases, where a branch could go the wrong way."""

import numpy as np
import pytest

import blochtrack as bt
from tests.common.experiments import calibration, levels
from tests.common.fits import assert_finds

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
Z = bt.Setup([bt.Detector("z")])
DRIVEN = bt.Setup([bt.Detector("z", 0.5, 0.6)], (0, 4, 0))


def jumps(samples=60_000, shots=1, noise=1.0, seed=1):
    z = levels(rng := np.random.default_rng(seed), 150, 0.25, samples, shots)
    return 20 + 5 * (z + rng.normal(0, noise, z.shape))


@pytest.mark.parametrize("small", [1e-9, 1e-5, 1e-3])
@pytest.mark.parametrize("where", ["rabi", "axis"])
def test_a_tiny_drive_or_tilt_changes_no_fit_of_jumps(where, small):
    detector = bt.Detector((small if where == "axis" else 0, 0, 1), name="uz")
    fit = bt.fit(bt.Setup([detector], (small if where == "rabi" else 0, 0, 0)), jumps(), 1)
    assert fit.status != "misfit"
    assert_finds(fit, {"t1": 150, "excited_population": 0.25, "detectors.uz.tau_meas": 1})
    assert small > 1e-9 or (fit.status == "ok" and len(fit.rates) == 2)


@pytest.mark.parametrize(("guess", "free"), [(0.3, None), (0.2, "rabi.x"), (0, "rabi.x")])
def test_a_weak_drive_under_a_strong_measurement(guess, free):
    setup = bt.Setup([bt.Detector("z", 0.1)], (0.3, 0, 0))
    record = bt.simulate(setup, 8000, 0.005, seed=1, save_every=10).record
    fit = bt.fit(
        bt.Setup([bt.Detector("z")], (guess, 0, 0)), 7 + 3 * record, 0.05, free=free, hold="eta"
    )
    assert fit.status != "misfit"
    assert_finds(fit, {"detectors.uz.tau_meas": 0.1})
    assert abs(fit.setup.rabi[0]) == pytest.approx(0.3, rel=0.2)
    assert not fit.setup.t1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("initial", [(0, 0, 1), (0, 0, 0)])
def test_a_weak_record_is_found_from_its_moments(initial, seed):
    shots = 1500 if any(initial) else 12_000
    u = bt.simulate(DRIVEN, 4, 0.01, shots=shots, seed=seed, initial=initial, save_every=4).record
    noisy = 100 + 30 * (
        u + np.random.default_rng(seed).normal(0, 9 if any(initial) else 6, u.shape)
    )
    fit = bt.fit(
        bt.Setup([bt.Detector("z")], (0, 2, 0)), noisy, 0.04, initial=initial, free="rabi.y,eta"
    )
    assert_finds(fit, {"rabi.y": 4})


@pytest.mark.parametrize("shots", [31, 32, 64])
def test_the_checks_see_the_end_of_long_shots(shots):
    values = jumps(40_000, shots)
    setup = bt.Setup([bt.Detector("z", 1)], t1=150, excited_population=0.25)
    assert bt.track(setup, values, 1, offset=20, gain=5).status == "ok"
    values[:, 20_000:] += 10
    assert bt.track(setup, values, 1, offset=20, gain=5).status == "misfit"


@pytest.mark.slow
def test_the_checks_see_the_end_of_long_shots_under_pulses():
    setup = bt.Setup(
        [bt.Detector("z", 1)], t1=150, excited_population=0.25, pulses=[bt.Pulse(0, 1, (0.1, 0, 0))]
    )
    values = jumps(40_000, 32)
    values[:, 20_000:] += 10
    assert bt.track(setup, values, 1, offset=20, gain=5).status == "misfit"


@pytest.mark.parametrize("seed", range(4))
def test_samples_without_memory_give_only_an_upper_limit(seed):
    rng = np.random.default_rng(seed)
    fit = bt.fit(Z, 2.0 * (rng.random((1, 10_000)) < 0.3) + rng.normal(0, 0.5, (1, 10_000)), 1)
    assert "undetermined" in [finding.code for finding in fit.findings]
    assert fit.table.set_index("parameter")["stderr"]["t1"] == np.inf
    assert 0.1 < float(" ".join(fit.warnings).split("below about ")[1].split(". ")[0]) < 0.5


def test_a_time_range_of_a_measurement_is_on_its_own_clock():
    arrays = {"t": -1 + 0.1 * np.arange(50), "uz": np.random.default_rng(1).normal(0, 3, (4, 50))}
    read = bt.read_record(arrays, Z)
    for limits in {"t_start": 0}, {"t_stop": 0}, {"t_start": -0.5, "t_stop": 2}:
        ours, direct = (bt.track(Z, record, check=False, **limits) for record in (read, arrays))
        np.testing.assert_allclose(ours.times, direct.times, atol=1e-12)
        np.testing.assert_allclose(ours.states, direct.states)
    assert ours.times[[0, -1]] == pytest.approx([-0.5, 2])


def test_a_saved_fit_remembers_that_each_shot_had_a_first_state(tmp_path):
    arrays = calibration(np.random.default_rng(1), 2000, 300, 0)
    first = np.outer(2 * arrays["state"] - 1, (0, 0, 1))
    bt.fit(Z, arrays["uz"], 1, initial=first).save(saved := tmp_path / "fitted.yaml")
    with pytest.raises(bt.InputError, match="first state for each shot"):
        bt.track(saved, arrays["uz"])
    assert bt.track(saved, arrays["uz"], initial=first).status == "ok"


@pytest.mark.parametrize("options", [{}, {"whitening": [0.2], "t_start": 100}, {"rebin": 2}])
def test_a_fit_of_calibrated_values_is_saved_as_a_calibration_of_the_file(tmp_path, options):
    np.savez(file := tmp_path / "run.npz", volts=jumps(), other=jumps(seed=2), dt=1)
    read = bt.read_record(file, Z, channels="volts", offset=17, gain=-2, **options)
    fit = bt.fit(Z, read)
    fit.save(saved := tmp_path / "fitted.yaml")
    expected = bt.track(fit, read).states
    for setup in saved, fit:
        tracked = bt.track(setup, file)
        assert tracked.status == "ok"
        np.testing.assert_allclose(tracked.states[:, 200:], expected[:, 200:], atol=1e-6)


def test_the_common_tau_meas_can_be_held():
    guess = bt.Setup([bt.Detector("z", 1.01)])
    assert bt.fit(guess, jumps(), 1, hold="tau_meas").setup.tau_meas[0] == 1.01


@pytest.mark.parametrize("name", ["rabi.x", "t1"])
@pytest.mark.parametrize("function", [bt.track, bt.fit])
def test_scaling_what_no_factor_changes_is_refused(function, name):
    record = bt.simulate(DRIVEN, 2, 0.02, shots=30, seed=1).record
    options = {"hold": "t1"} if function is bt.fit else {}
    with pytest.raises(bt.InputError, match=f"multiplies {name}.*would do nothing"):
        function(DRIVEN, record, 0.02, scale_by={name: np.linspace(1, 2, 30)}, **options)
