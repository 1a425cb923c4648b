"""The likelihood of a record under noise and leakage, in a fit and in tracking."""

import numpy as np
import pytest
from scipy.linalg import expm

import blochtrack as bt
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.likelihood.evaluation import Likelihood, log_likelihoods
from blochtrack.lab.likelihood.jumps import is_qnd
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.options import Reading
from blochtrack.qubit.parameters import Parameters

UP = 0, 0, 1
Z = [bt.Detector("z", 0.5, 0.6)]
LEAKAGE = bt.Leakage(0.4, 3, 2.0)
NOISE = {"rabi.z": bt.Noise(1, 4), "offset": bt.Noise(0.6, kind="line", frequency=0.7)}


def in_a_fit(setup, record, **options):
    reading = Reading(**options)
    with open_record(record, setup.names, reading) as shots:
        model = Model.of(setup, UP, Calibration.of(shots, reading), shots)
        data = Problem(shots, model, Parameters(), 1).data(None, model)
        return log_likelihoods(data, [Likelihood(model, data)], 0)[0]


@pytest.mark.parametrize("options", [{}, {"whitening": [[0.3]], "gain": [2.0], "offset": [0.1]}])
def test_a_fit_and_tracking_agree(options):
    setup = bt.Setup(Z, (0, 3, 0), noise=NOISE, leakage=LEAKAGE)
    record = bt.simulate(setup, 6, 0.02, shots=10, seed=1).record.copy()
    record[np.arange(300) >= np.c_[[300, 7, 256, 257, 90] * 2]] = np.nan
    tracked = bt.track(setup, record, 0.02, initial=UP, check=False, **options)
    unwhitened = 10 * np.log(0.7) if options else 0  # each first sample, which a fit leaves out
    total = in_a_fit(setup, record, dt=0.02, **options) + unwhitened
    assert total == pytest.approx(tracked.log_likelihood.sum(), rel=1e-10)


@pytest.mark.parametrize("stop", [None, 1.0])
def test_an_outcome_has_the_probability_of_the_rate_equations(tmp_path, stop):
    """A blind detector tells nothing. The leaked level reads +1, also after an unread time."""
    blind = [bt.Detector("z", 1e12)]
    telegraph = bt.Noise(0.8, 2, "telegraph", share=0.3)
    setup = bt.Setup(blind, leakage=LEAKAGE, noise={"rate_down": telegraph})
    lengths = np.array([100, 150, 300])
    outcomes = np.array([1, -1, 1])
    np.savez(path := tmp_path / "run.npz", record=np.zeros((3, 300)), result=outcomes, n=lengths)
    options = {"dt": 0.02, "channels": "record", "outcome_error": [0.1, 0.02]}
    options |= {"lengths": "n", "t_stop": stop}
    term = in_a_fit(setup, path, outcomes="result", **options) - in_a_fit(setup, path, **options)

    leaking = np.array([[-0.4, 0, 1 / 3], [0, 0, 0], [0.4, 0, -1 / 3]])  # of up, down and leaked
    falling = np.array([[-0.8, 0, 0], [0.8, 0, 0], [0, 0, 0]])
    switching = np.array([[-0.3, 0.7], [0.3, -0.7]]) / 2
    generator = np.kron(np.eye(2), leaking) + np.kron(np.diag([0, 1]), falling)
    generator += np.kron(switching, np.eye(3))
    start = np.kron([0.7, 0.3], [1, 0, 0])
    down = np.array([(expm(generator * 0.02 * n) @ start)[1::3].sum() for n in lengths])
    minus = 0.98 * down + 0.1 * (1 - down)
    assert term == pytest.approx(np.log(np.where(outcomes < 0, minus, 1 - minus)).sum(), abs=1e-3)

    options |= {"outcomes": "result", "initial": UP, "check": False}
    tracked = bt.track(setup, path, smooth=True, **options)
    known = np.kron(np.ones(2), [0.1, 0.98, 0.1]) @ expm(generator * 2.5)  # of -1 at t = 3
    weights = known * (expm(generator * 0.5) @ start)
    z = (weights[0::3].sum() - weights[1::3].sum()) / weights.sum()
    assert tracked.past[1, 25, 2] == pytest.approx(z, abs=1e-3)


def test_only_noise_on_the_phase_leaves_a_setup_qnd():
    assert is_qnd(bt.Setup(Z, t1=20, noise={"rabi.z": bt.Noise(1)}, leakage=bt.Leakage(0)))
    assert not is_qnd(bt.Setup(Z, t1=20, leakage=LEAKAGE))
    for name in "rabi.x", "offset", "rate_up":
        assert not is_qnd(bt.Setup(Z, t1=20, noise={name: bt.Noise(0.1, kind="telegraph")}))
