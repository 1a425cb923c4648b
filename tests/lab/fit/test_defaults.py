"""A value at its default says nothing, so the record decides. A stated one is only reported."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.fits import assert_finds

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
UP = (0, 0, 1)
TRUTH = bt.Setup([bt.Detector("z", 0.4, 0.4)], rabi=(5, 0, 0))
GUESS = bt.Setup([bt.Detector("z")], rabi=(4, 0, 0))


def raw(setup, initial=UP, shots=2500):
    run = bt.simulate(setup, 3, 0.005, shots=shots, seed=1, initial=initial, save_every=4)
    return 100 + 30 * run.record


def test_a_detuning_is_found_although_the_likelihood_is_even_in_it():
    fit = bt.fit(
        GUESS, raw(replace(TRUTH, rabi=(5, 0, 2)), shots=8000), 0.02, initial=UP, free="rabi.x"
    )
    detuning = np.copysign(2, fit.setup.rabi[2])
    assert_finds(fit, {"rabi.x": 5, "rabi.z": detuning, "detectors.uz.eta": 0.4})


def test_a_pump_phase_that_is_off_is_found():
    truth = replace(TRUTH, detectors=[bt.Detector("z", 0.4, 0.4, phase_backaction=0.9)])
    fit = bt.fit(GUESS, raw(truth), 0.02, initial=UP, free="rabi.x")
    kappa = np.copysign(0.9, fit.setup.detectors[0].phase_backaction)
    assert_finds(fit, {"detectors.uz.phase_backaction": kappa, "detectors.uz.eta": 0.4})


def test_a_sound_record_frees_neither():
    fit = bt.fit(GUESS, raw(TRUTH), 0.02, initial=UP, free="rabi.x")
    assert fit.status == "ok"
    assert fit.setup.rabi[1:] == (0, 0)
    assert not fit.setup.detectors[0].phase_backaction
    assert re.search(r"errors of .*eta.* assume the default for .*rabi.z", repr(fit))


def test_a_further_component_does_not_make_up_for_a_drive_that_is_stated_too_small():
    fit = bt.fit(replace(GUESS, rabi=(4.5, 0, 0)), raw(TRUTH), 0.02, initial=UP)
    assert fit.setup.rabi == (4.5, 0, 0)
    assert [f.remedy for f in fit.findings if f.code == "contradicted"] == [{"free": ["rabi.x"]}]


def test_the_dephasing_under_fluorescence_is_found():
    detectors = [bt.Fluorescence("x", 0.4), bt.Fluorescence("y", 0.4)]
    guess = bt.Setup(detectors, t1=1)
    record = raw(replace(guess, t_phi=1.5), (1, 0, 0), 6000)
    assert_finds(bt.fit(guess, record, 0.02, initial=(1, 0, 0)), {"t_phi": 1.5})


def test_a_tilted_detector_is_reported_and_its_remedy_mends_it(tmp_path):
    first, tilted = (0.6, 0, 0.8), (1, 0, 0.35)
    record = raw(bt.Setup([bt.Detector("z", 0.4, 0.5), bt.Detector(tilted, 0.4, 0.5)]), first)
    guess = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    fit = bt.fit(guess, record, 0.02, initial=first)
    [finding] = fit.findings
    assert finding.code == "contradicted"
    fit.save(tmp_path / "fitted.yaml")
    repeated = bt.track(tmp_path / "fitted.yaml", record, check=False).findings
    assert [f.remedy for f in repeated] == [finding.remedy]
    mended = bt.fit(guess, record, 0.02, initial=first, **finding.remedy)
    assert mended.status == "ok"
    overlap = np.dot(*(d.axis for d in mended.setup.detectors))
    assert overlap == pytest.approx(0.35 / np.hypot(1, 0.35), abs=0.04)


def test_a_sign_that_only_mirrors_the_states_is_a_note():
    fit = bt.fit(bt.Setup([bt.Detector("z")]), raw(TRUTH, shots=1000), 0.02, free="rabi.x")
    assert fit.status == "ok"
    assert re.search("cannot tell the sign of .*rabi.x.* only mirrors", " ".join(fit.notes))


def test_a_sign_that_too_few_outcomes_leave_open_is_a_finding():
    record = raw(TRUTH, shots=1000)
    along_y = np.where(np.arange(1000)[:, None] < 3, (0, 1, 0), (1, 0, 0))
    outcomes = np.random.default_rng(1).integers(2, size=1000)
    known = {"initial": UP, "outcomes": outcomes, "outcome_axis": along_y}
    fit = bt.fit(bt.Setup([bt.Detector("z")]), record, 0.02, free="rabi.x", **known)
    assert [finding.code for finding in fit.findings] == ["open_sign"]


def test_the_report_gives_a_drive_in_cycles_and_the_whitening_in_one_line():
    record = lfilter([1], [1, -0.7, 0.2], raw(TRUTH, shots=1000), axis=1)
    fit = bt.fit(GUESS, record, 0.02, initial=UP, free="rabi.x")
    cycles = float(re.search(r"which is (\S+) .* cycles", repr(fit))[1])
    assert cycles == pytest.approx(fit.setup.rabi[0] / (2 * np.pi), abs=0.001)
    [line] = [line for line in repr(fit).splitlines() if line.startswith("whitening")]
    shown = [float(number) for number in line.split(maxsplit=1)[1].split(",")]
    assert shown == pytest.approx(fit.reading["whitening"][0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, -3])
def test_free_cavity_adds_one_whether_or_not_the_tone_was_on_before(start):
    detector = bt.Detector("z", 0.5, 0.4, cavity=bt.Cavity(15, 1, start))
    record = raw(replace(TRUTH, detectors=[detector]), shots=1500)
    fit = bt.fit(GUESS, record, 0.02, initial=UP, free="rabi.x,cavity")
    assert fit.status != "misfit"
    assert_finds(fit, {"detectors.uz.cavity.linewidth": 15, "detectors.uz.eta": 0.4, "rabi.x": 5})
    assert (fit.setup.cavity.start < 0) == (start < 0)


def test_free_cavity_does_not_guess_the_detector():
    with pytest.raises(bt.InputError, match="one dispersive detector, and the setup has 3"):
        bt.fit(bt.Setup.isotropic(), np.zeros((5, 50, 3)), 0.02, free="cavity")


def test_heterodyne_fluorescence_needs_no_efficiency_in_its_guess():
    truth = bt.Setup([bt.Fluorescence("x", 0.25), bt.Fluorescence("y", 0.25)], t1=1)
    record = raw(truth, (1, 0, 0), 6000)
    field = (record[:, :, 0] + 1j * record[:, :, 1]) * np.exp(0.5j)
    detectors = [{"kind": "fluorescence", "axis": axis} for axis in "xy"]
    fit = bt.fit({"detectors": detectors, "t1": 1, "initial": [1, 0, 0]}, field, 0.02)
    assert fit.status == "ok"
    assert_finds(fit, {"eta": 0.25, "iq_angle.ux": 0.5})


def test_fluorescence_detectors_share_an_eta_unless_the_record_rules_that_out():
    truth = bt.Setup([bt.Fluorescence("x", 0.15), bt.Fluorescence("y", 0.6)], t1=1)
    first, detectors = (0.7, 0.7, 0), [{"kind": "fluorescence", "axis": axis} for axis in "xy"]
    guess, record = {"detectors": detectors, "t1": 1}, raw(truth, first, 1500)
    fit = bt.fit(guess, record, 0.02, initial=first, hold="iq_angle")
    assert list(fit.table.set_index("parameter")["value"][:2]) == pytest.approx([0.15, 0.6], 0.35)


@pytest.mark.parametrize("phase", [0, 0.5, -2.2])
def test_two_channels_of_heterodyne_fluorescence_may_have_any_phase(phase, tmp_path):
    truth = bt.Setup([bt.Fluorescence("x", 0.3), bt.Fluorescence("y", 0.3)], (0, 3, 0), t1=1)
    record = raw(truth, UP, 3000)
    turned = ((record @ [1, 1j]) * np.exp(1j * phase))[:, :, None].view(float)
    detectors = [{"kind": "fluorescence", "axis": axis} for axis in "xy"]
    fit = bt.fit({"detectors": detectors, "t1": 1, "rabi": [0, 3, 0]}, turned, 0.02, initial=UP)
    assert (fit.status, "iq_angle" in fit.reading) == ("ok", bool(phase))
    fit.save(tmp_path / "fitted.yaml")
    true = bt.track(truth, record, 0.02, initial=UP, offset=100, gain=30).states
    assert (
        np.abs(np.abs(bt.track(tmp_path / "fitted.yaml", turned).states) - np.abs(true)).mean()
        < 0.03
    )


@pytest.mark.parametrize("rabi", [(0, 0.8, 0), (0, 0, 2.5)])
def test_a_stray_drive_under_two_detectors_is_advised(rabi):
    truth, first = bt.Setup([bt.Detector(axis, 0.35, 0.5) for axis in "zx"], rabi), (0.6, 0, 0.8)
    run = bt.simulate(truth, 2, 0.0025, shots=3000, seed=1, initial=first, save_every=4)
    guess, name = bt.Setup([bt.Detector(axis) for axis in "zx"]), f"rabi.{'xyz'[np.argmax(rabi)]}"
    [finding] = bt.fit(guess, run.record, 0.01, initial=first).findings
    assert (finding.code, finding.remedy) == ("contradicted", {"free": [name]})
    fit = bt.fit(guess, run.record, 0.01, initial=first, **finding.remedy)
    assert fit.status == "ok"
    assert_finds(fit, {name: max(rabi), "detectors.uz.eta": 0.5, "detectors.ux.eta": 0.5})


def test_a_relaxation_that_trades_against_eta_is_freed_or_named():
    for t1 in 3, 5, 8, None:
        fit = bt.fit(GUESS, raw(replace(TRUTH, t1=t1)), 0.02, initial=UP, free="rabi.x")
        assert bool(fit.setup.t1) != bool(re.search(r"assume the default for .*t1", repr(fit)))
        if t1 == 3:
            assert_finds(fit, {"detectors.uz.eta": 0.4})


@pytest.mark.slow
def test_the_remedy_for_a_warm_first_state_frees_only_what_the_record_shows():
    record = raw(TRUTH, (0, 0, 0.7))
    [finding] = bt.fit(GUESS, record, 0.02, initial=UP, free="rabi.x").findings
    fit = bt.fit(GUESS, record, 0.02, initial=UP, free=["rabi.x", *finding.remedy["free"]])
    assert fit.status == "ok"
    assert_finds(fit, {"initial.z": 0.7})


def test_eta_stays_free_beside_a_phase_backaction_that_leaves_it_little_room():
    truth = bt.Setup([bt.Detector("z", 0.4, 0.55, phase_backaction=0.6)], rabi=(5, 0, 0))
    guess = bt.Setup([bt.Detector("z")], rabi=(4, 0, 0))
    fit = bt.fit(
        guess, raw(truth, shots=200), 0.02, initial=UP, free="rabi.x,detectors.uz.phase_backaction"
    )
    assert_finds(fit, {"rabi.x": 5})


@pytest.mark.slow
def test_wide_samples_of_two_detectors_pass_for_no_drive():
    setup, first = bt.Setup([bt.Detector(axis, 0.25, 0.42) for axis in "zx"]), (0.6, 0, 0.8)
    for seed in range(3):
        run = bt.simulate(setup, 3, 0.0025, shots=3800, seed=seed, initial=first, save_every=8)
        fit = bt.fit(setup, run.record, 0.02, initial=first, free="eta")
        assert not any(finding.remedy for finding in fit.findings)
