"""The codes of a wrong calibration and of a fit in doubt, each at a small and a large size."""

import numpy as np
import pytest
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.faults import telegraph
from tests.common.fits import record_of
from tests.common.helpers import codes

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
FIRST = {"initial": (0.6, 0, 0.8)}
ONE = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
TWO = bt.Setup([bt.Detector("z", 0.6, 0.5), bt.Detector("x", 0.6, 0.5)])


def noise(like):
    return np.random.default_rng(1).normal(0, np.sqrt(0.6 / 0.02), like.shape)


SPOILT = {
    "offset": (lambda u, size: u + size, 0.15, 3),
    "noise_level": (lambda u, size: u * size, 1.12, 5),
    "bandwidth": (lambda u, pole: lfilter([1 - pole], [1, -pole], u, axis=1), 0.15, 0.8),
    "sign": (lambda u, shots: -u[:shots], 150, 1000),
    "plain_noise": (lambda u, shots: noise(u[:shots]), 100, 1000),
}


@pytest.mark.parametrize("size", [0, 1], ids=["small", "large"])
@pytest.mark.parametrize("code", SPOILT)
def test_a_calibration_that_is_off(code, size):
    spoil, *sizes = SPOILT[code]
    record = spoil(record_of(ONE, **FIRST), sizes[size])
    assert code in codes(bt.track(ONE, record, 0.02, **FIRST))


@pytest.mark.parametrize(("leak", "status"), [(0.1, "doubtful"), (0.5, "misfit")])
def test_a_channel_that_leaks_into_another(leak, status):
    fit = bt.fit(TWO, record_of(TWO, **FIRST) @ [[1, leak], [0, 1]], 0.02, **FIRST)
    assert (codes(fit)[0], fit.status) == ("crosstalk", status)


@pytest.mark.parametrize("shots", [150, 1000])
def test_a_detector_that_sees_nothing(shots):
    record = record_of(TWO, shots=shots, **FIRST)
    record[:, :, 1] = noise(record[:, :, 1])
    assert "silent_detector" in codes(bt.fit(TWO, record, 0.02, **FIRST))


@pytest.mark.parametrize("dt", [0.1, 0.25])
def test_samples_that_are_too_wide(dt):
    record = record_of(ONE, t_max=20, dt=dt, shots=4000, steps=20, **FIRST)
    assert "coarse_samples" in codes(bt.fit(ONE, record, dt, free="rabi.y,eta", **FIRST))


@pytest.mark.parametrize(
    ("t_phi", "code", "words"),
    [(15, "on_bound", "eta = 1 lies on its bound"), (1, "contradicted", "t_phi = 1")],
)
def test_an_eta_that_would_have_to_exceed_1(t_phi, code, words):
    ideal = bt.Setup([bt.Detector("z", 0.6)], rabi=(0, 5, 0))
    lossy = bt.Setup(ideal.detectors, ideal.rabi, t_phi=t_phi)
    record = record_of(ideal, shots=10_000, initial=(0, 0, 1))
    fit = bt.fit(lossy, record, 0.02, free="eta", calibrate=False, initial=(0, 0, 1))
    assert any(finding.code == code and words in finding.message for finding in fit.findings)


def test_a_search_that_is_cut_short(monkeypatch):
    monkeypatch.setattr("blochtrack.lab.fit.estimation.optimiser.ROUNDS", 0)
    fit = bt.fit(ONE, record_of(ONE, shots=5000, **FIRST), 0.02, free="rabi.y", **FIRST)
    assert "not_converged" in codes(fit)


@pytest.mark.parametrize(("lag", "is_amplifier"), [(4, False), (20, False), (20, True)])
def test_jumps_behind_a_narrow_cavity_are_right_or_named(lag, is_amplifier):
    rng = np.random.default_rng(1)
    z, white = telegraph(rng, 200, 0.25, 1, 100_000)[0], rng.normal(0, 1, 100_000)
    record = lfilter([1 / lag], [1, 1 / lag - 1], z + white * is_amplifier) + white * (
        not is_amplifier
    )
    fit = bt.fit(bt.Setup([bt.Detector("z")]), record, 1)
    is_right = fit.setup.tau_meas[0] == pytest.approx(1, rel=0.2)
    assert is_right == (is_amplifier or lag == 4)
    assert codes(fit) == ([] if is_right else ["bandwidth"])
