"""A setup in QuTiP's terms, written from the physics and not from our maps."""

import numpy as np
import qutip

import blochtrack as bt

PAULI = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]


def spin(vector):
    return sum(float(component) * matrix for component, matrix in zip(vector, PAULI, strict=True))


def density(vector):
    return (qutip.qeye(2) + spin(vector)) / 2


def operators(setup):
    """H, the monitored channels, the unmonitored ones, and each detector's tau_meas."""
    down, up = (
        share / setup.t1 for share in (1 - setup.excited_population, setup.excited_population)
    )
    monitored, taus, left = [], [], 1
    lost = [np.sqrt(up) * qutip.sigmap(), PAULI[2] / np.sqrt(2 * (setup.t_phi or np.inf))]
    for d in setup.detectors:
        if isinstance(d, bt.Fluorescence):
            monitored.append(np.sqrt(d.eta * down) * complex(*d.axis[:2]) * qutip.sigmam())
            taus.append(1 / (d.eta * down))
            left -= d.eta
            continue
        monitored.append((1 - 1j * d.phase_backaction) * spin(d.axis) / (2 * np.sqrt(d.tau_meas)))
        gamma = (1 / d.eta - 1 - d.phase_backaction**2) / (2 * d.tau_meas)
        lost.append(np.sqrt(gamma / 2) * spin(d.axis))
        taus.append(d.tau_meas)
    hamiltonian = spin(setup.rabi) / 2
    for pulse in setup.pulses:
        hamiltonian += qutip.QobjEvo([spin(pulse.rabi) / 2, _switch(pulse)])
    return hamiltonian, monitored, [*lost, np.sqrt(left * down) * qutip.sigmam()], np.array(taus)


def _switch(pulse):
    return lambda t: float(pulse.start <= t < pulse.stop)


def mean_states(setup, start, times):
    hamiltonian, monitored, lost, _ = operators(setup)
    options = {"max_step": 0.002, "atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
    return np.real(
        qutip.mesolve(
            hamiltonian, density(start), times, monitored + lost, e_ops=PAULI, options=options
        ).expect
    ).T


def stochastic(setup, start, times, shots, dt):
    """States [shot, time, axis] and the record [shot, sample, detector]."""
    hamiltonian, monitored, lost, taus = operators(setup)
    options = {"dt": dt, "method": "platen", "store_measurement": "start"}
    options |= {"keep_runs_results": True, "progress_bar": ""}
    result = qutip.smesolve(
        hamiltonian,
        density(start),
        times,
        lost,
        monitored,
        e_ops=PAULI,
        ntraj=shots,
        seeds=1,
        options=options,
    )
    record = np.real(result.measurement).transpose(0, 2, 1) * np.sqrt(taus)
    return np.real(result.runs_expect).transpose(1, 2, 0), record
