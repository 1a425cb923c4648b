"""Tracking the record of a closed loop, with the drive and the axes that its controller chose."""

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.lab.records import record as records
from tests.common.helpers import blochtrack

THREE = bt.Setup.isotropic(eta=0.5)
ONE = bt.Setup([bt.Detector("z", 0.5, 0.7)], t1=20)
STEER = bt.Feedback("z", "steer", 3, delta_t=0.05, latency=0.1)


def across(e):
    return {
        "drive": 0 * e + (0, 1, 0),
        "axes": (np.cross(e, (0, 1, 0)) + np.eye(3)[0] / 10)[:, None],
    }


def looped(setup, feedback, shots=6, every=1, t_max=2):
    return bt.simulate(setup, t_max, 0.01, shots=shots, seed=1, feedback=feedback, save_every=every)


@pytest.mark.parametrize(
    ("setup", "feedback"), [(THREE, STEER), (ONE, bt.Feedback(law=across, delta_t=0.02))]
)
def test_the_filter_replays_a_loop(setup, feedback):
    run = looped(setup, feedback, shots=200, t_max=4)
    result = bt.track(setup, run.record, 0.01, drive=run.drive, axes=run.axes)
    assert result.status == "ok"
    np.testing.assert_allclose(result.states, run.states, atol=5e-3)


def test_a_wrong_setup_is_still_found_out():
    run = looped(THREE, STEER, shots=200, t_max=4)
    with pytest.warns(bt.FitWarning):
        assert bt.track(THREE, run.record, 0.01, drive=-run.drive).status == "misfit"


@pytest.mark.parametrize(
    ("setup", "target"), [(THREE, "z"), (bt.Setup([bt.Fluorescence("x", 0.8)], t1=1), "z")]
)
def test_a_drive_that_answers_its_own_sample_acts_after_it(setup, target):
    run = looped(setup, bt.Feedback(target, "direct", 1), shots=200, every=3, t_max=6)
    result = bt.track(setup, run.record, 0.03, drive=run.drive, smooth=True)
    assert result.status == "ok"
    np.testing.assert_allclose(
        result.states.mean(axis=(0, 1)), run.states.mean(axis=(0, 1)), atol=0.02
    )


def test_a_drive_for_all_shots_is_a_pulse():
    pulsed = bt.Setup(ONE.detectors, t1=20, pulses=[bt.Pulse(0.5, 1.2, (0, 3, 0))])
    record = bt.simulate(pulsed, 2, 0.002, shots=5, seed=1, save_every=5).record
    drive = np.zeros((200, 3))
    drive[50:120, 1] = 3
    options = {"dt": 0.01, "smooth": True, "check": False, "rebin": 2}
    given = bt.track(ONE, record, drive=drive, t_start=0.2, **options)
    stated = bt.track(pulsed.later(0.2), record[:, 20:], **options)
    np.testing.assert_allclose(given.past, stated.past, atol=1e-4)


def test_the_command_streams_what_pieces_and_the_whole_give(tmp_path, monkeypatch):
    run = looped(ONE, bt.Feedback(law=across, delta_t=0.02), shots=3)

    def part(samples, **options):
        given = {"drive": run.drive[:, samples], "axes": run.axes[:, samples]}
        return bt.track(ONE, run.record[:, samples], 0.01, **given, **options)

    whole = part(slice(None), smooth=True)
    rest = part(slice(77, None), initial=part(slice(77)))
    np.testing.assert_allclose(rest.states, whole.states[:, 77:], atol=1e-10)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(records, "CHUNK_SAMPLES", 64)
    for name in "record", "drive", "axes":
        np.save(name, getattr(run, name))
    setup = "{detectors: [{axis: z, tau_meas: 0.5, eta: 0.7}], t1: 20}"
    flags = "--dt 0.01 --drive drive.npy --axes axes.npy --smooth --out s.parquet --plot s.png"
    blochtrack("track", "record.npy", "--setup", setup, *flags.split())
    np.testing.assert_allclose(pd.read_parquet("s.parquet"), whole.to_pandas(), atol=1e-9)


DRIVE, AXES = np.zeros((2, 30, 3)), np.ones((2, 30, 1, 3))
WITH_A_NAN = np.where(np.arange(30)[:, None] == 7, np.nan, DRIVE)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"drive": DRIVE[:, 1:]}, r"\(2, 29, 3\).*\(2, 30, 3\)"),
        ({"axes": AXES[:, :, 0]}, r"shots, samples, detectors, xyz"),
        ({"drive": WITH_A_NAN}, r"drive\[0, 7\] is \[nan"),
        ({"axes": 0 * AXES}, "no direction"),
        ({"drive": "absent.npy"}, "absent.npy cannot be read"),
        ({"drive": DRIVE * 1j}, "real numbers"),
        ({"drive": DRIVE, "method": "optimal"}, "Use bayes"),
        ({"axes": AXES, "method": "exponential", "tau": 1}, "Use bayes"),
        ({"drive": DRIVE, "jumps": True}, "only jumps"),
    ],
)
def test_what_cannot_be_followed_is_refused(options, words):
    with pytest.raises(bt.InputError, match=words):
        bt.track(ONE, np.ones((2, 30, 1)), 0.01, **options)


def test_a_fit_refuses_a_drive():
    with pytest.raises(bt.InputError, match="loop open"):
        bt.fit(ONE, np.ones((2, 30, 1)), dt=0.01, drive=DRIVE)
