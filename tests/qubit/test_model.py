import numpy as np
import pytest

import blochtrack as bt
from blochtrack.qubit.model import is_isotropic


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bt.Detector((0, 0, 0)), "no direction"),
        (lambda: bt.Detector("w"), "axis must be"),
        (lambda: bt.Detector("z", eta=1.2), r"\(0, 1\]"),
        (lambda: bt.Detector("z", tau_meas=0), "greater than 0"),
        (lambda: bt.Detector("z", tau_meas=np.nan), "finite"),
        (lambda: bt.Detector("z", eta=0.9, phase_backaction=1), "Lower eta to 0.5"),
        (lambda: bt.Detector.from_response("z", 1, 1, gamma=-1), "gamma must be 0 or more"),
        (lambda: bt.Setup([bt.Detector("z")] * 7), "at most 6"),
        (
            lambda: bt.Setup([bt.Detector("z", name="a"), bt.Detector("x", name="A")]),
            "Two detectors",
        ),
        (lambda: bt.Setup(rabi=2.5), "three numbers"),
        (lambda: bt.Setup(t1=-1), "t1 must be greater"),
        (lambda: bt.simulate(bt.Setup(), 1, 0.1, initial=(1, 1, 0)), "outside the Bloch ball"),
        (lambda: bt.simulate(bt.Setup(), 1, 0.1, shots=2.5), "whole number"),
        (lambda: bt.simulate(bt.Setup(), 1e4, 1e-3, shots=10**6), "Raise save_every"),
        (lambda: bt.simulate(bt.Setup(), 1e9, 1e-9, save_every=10**18), "past the limit"),
        (lambda: bt.window_fidelity("exponental", 1), "Did you mean 'exponential'"),
    ],
)
def test_impossible_input_is_refused_with_its_reason(make, words):
    with pytest.raises(bt.InputError, match=words):
        make()


def test_the_papers_parameters_give_the_papers_rates():
    delta_u, density, k, gamma = 3.0, 1.7, 0.4, 0.25
    detector = bt.Detector.from_response("z", delta_u, density, k, gamma)
    assert detector.tau_meas == pytest.approx(2 * density / delta_u**2)
    assert detector.gamma == pytest.approx(gamma)
    ensemble_dephasing = gamma + delta_u**2 / (4 * density) + k**2 * density / 4
    assert 1 / (2 * detector.eta * detector.tau_meas) == pytest.approx(ensemble_dephasing)


def test_names_and_isotropy():
    assert bt.Setup.isotropic().names == ["ux", "uy", "uz"]
    assert bt.Setup([bt.Detector("z"), bt.Detector((1, 0, 1))]).names == ["uz", "u2"]
    assert is_isotropic(bt.Setup([bt.Detector(a) for a in ((1, 1, 0), (1, -1, 0), "-z")]))
    assert not is_isotropic(bt.Setup([bt.Detector(a) for a in ((1, 1, 0), "y", "z")]))
