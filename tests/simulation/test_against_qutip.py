import numpy as np
import pytest
import qutip

import blochtrack as bt
from tests.helpers import assert_mean, random_setup

START = np.array([0.3, -0.5, 0.6])
PAULI = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]


def spin(vector):
    return sum(float(component) * matrix for component, matrix in zip(vector, PAULI, strict=True))


RHO = (qutip.qeye(2) + spin(START)) / 2


def operators(setup):
    """H, the monitored channels and the unmonitored ones."""
    monitored, lost = [], [qutip.sigmam() / np.sqrt(setup.t1), PAULI[2] / np.sqrt(2 * setup.t_phi)]
    for d in setup.detectors:
        monitored.append((1 - 1j * d.phase_backaction) * spin(d.axis) / (2 * np.sqrt(d.tau_meas)))
        gamma = (1 / d.eta - 1 - d.phase_backaction**2) / (2 * d.tau_meas)
        lost.append(np.sqrt(gamma / 2) * spin(d.axis))
    return spin(setup.rabi) / 2, monitored, lost


def stochastic(setup, times, shots, dt):
    """States [shot, time, axis] and the record [shot, sample, detector]."""
    hamiltonian, monitored, lost = operators(setup)
    options = {"dt": dt, "method": "platen", "store_measurement": "start"}
    options |= {"keep_runs_results": True, "progress_bar": ""}
    result = qutip.smesolve(
        hamiltonian, RHO, times, lost, monitored, e_ops=PAULI, ntraj=shots, seeds=1, options=options
    )
    scale = np.sqrt([d.tau_meas for d in setup.detectors])
    record = np.real(result.measurement).transpose(0, 2, 1) * scale
    return np.real(result.runs_expect).transpose(1, 2, 0), record


@pytest.mark.parametrize("detectors", range(7))
def test_ensemble_means_agree_with_mesolve(detectors):
    setup = random_setup(10 + detectors, detectors)
    run = bt.simulate(setup, 1, 0.005, shots=60_000, seed=1, initial=START, save_every=40)
    hamiltonian, monitored, lost = operators(setup)
    exact = qutip.mesolve(hamiltonian, RHO, run.times, monitored + lost, e_ops=PAULI).expect
    assert_mean(run.states, np.real(exact).T, bias=1e-5)


@pytest.mark.parametrize("detectors", [1, 2, 3])
def test_purity_and_record_statistics_agree_with_smesolve(detectors):
    def statistics(states, record):
        r, u = states[:, -1], record.mean(axis=1)
        outer = (r[:, :, None] * u[:, None]).reshape(len(r), -1)  # this sees the sign of κ
        return np.column_stack([(r * r).sum(axis=1), u, u * u, outer])

    setup = random_setup(20 + detectors, detectors)
    theirs = statistics(*stochastic(setup, np.linspace(0, 0.6, 61), 1000, 0.01))
    run = bt.simulate(setup, 0.6, 0.01, shots=200_000, seed=1, initial=START, save_every=60)
    assert_mean(theirs, statistics(run.states, run.record).mean(axis=0), sigmas=4)


def test_a_qutip_record_gives_qutips_trajectory_as_dt_shrinks():
    setup, fine = random_setup(5, 2), 1e-4
    states, record = stochastic(setup, np.arange(6401) * fine, 8, fine)
    errors = []
    for factor in 64, 8, 1:
        bins = record.reshape(8, -1, factor, 2).mean(axis=2)
        tracked = bt.track(setup, bins, fine * factor, initial=START).states
        errors.append(np.sqrt(np.mean((tracked - states[:, ::factor]) ** 2)))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 3e-3
