"""The general engine against the fast kernel, and its cavity against QuTiP's."""

from dataclasses import replace

import numpy as np
import pytest
import qutip

import blochtrack as bt
from blochtrack.qubit.estimators.choosing import make_estimator
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.estimators.runner import Runner
from tests.common.helpers import EVERYTHING, assert_mean, assert_sound, plan_of, run_study
from tests.common.qutip_model import PAULI, mean_states, spin

TAU, ETA, KAPPA, CHI = 0.5, 0.4, 8, 3
SETUP = bt.Setup([bt.Detector("z", TAU, ETA, cavity=bt.Cavity(KAPPA, CHI))], (0, 5, 0), t1=4)


def in_the_laboratory(levels=9):
    """H, the cavity's output, T1 and the first state, with the tone's whole field in the cavity.

    The tone is as strong as it must be for the two states' outputs to differ by 2 / √tau_meas.
    The drive follows the mean Stark shift, as an experiment's does.
    """
    a, one = qutip.qeye(2) & qutip.destroy(levels), qutip.qeye(levels)
    z = PAULI[2] & one
    tone = (KAPPA**2 / 4 + CHI**2) / (2 * CHI * np.sqrt(ETA * KAPPA * TAU))

    def photons(t):
        return (2 * tone / KAPPA * np.expm1(-KAPPA * t / 2)) ** 2

    fixed = (spin(SETUP.rabi) / 2 & one) + CHI * z * a.dag() * a + 1j * tone * (a.dag() - a)
    hamiltonian = qutip.QobjEvo([fixed, [-CHI * z, photons]])
    first = qutip.ket2dm(qutip.basis(2, 0) & qutip.basis(levels, 0))
    spins = [matrix & one for matrix in PAULI]
    return hamiltonian, 1j * np.sqrt(KAPPA) * a, (qutip.sigmam() & one) / 2, first, spins


def test_the_mean_state_and_signal_follow_a_driven_cavity():
    hamiltonian, out, decay, first, spins = in_the_laboratory()
    times = np.linspace(0, 1.6, 161)
    *exact, signal = qutip.mesolve(
        hamiltonian, first, times, [out, decay], e_ops=[*spins, out + out.dag()]
    ).expect
    run = bt.simulate(SETUP, 1.6, 0.01, shots=6000, seed=1, initial=(0, 0, 1), save_every=20)
    assert_mean(run.states, np.transpose(exact)[::20], bias=2e-3)
    signal = np.sqrt(ETA * TAU) * (signal[1:] + signal[:-1]).reshape(-1, 20).mean(axis=1) / 2
    assert_mean(run.record[:, :, 0], signal, bias=2e-3)
    without = mean_states(SETUP.without_cavity(), (0, 0, 1), times)
    assert np.abs(without - np.transpose(exact)).max() > 0.15


def test_a_record_of_qutip_is_tracked_to_its_states():
    hamiltonian, out, decay, first, spins = in_the_laboratory(8)
    options = {"dt": 5e-4, "store_measurement": "start", "keep_runs_results": True}
    theirs = qutip.smesolve(
        *(hamiltonian, first, np.linspace(0, 1.5, 751)),
        c_ops=[np.sqrt(1 - ETA) * out, decay],
        sc_ops=[np.sqrt(ETA) * out],
        e_ops=spins,
        ntraj=2,
        seeds=1,
        options=options | {"progress_bar": "", "method": "platen"},
    )
    record = np.sqrt(TAU) * np.real(theirs.measurement).transpose(0, 2, 1)
    states = np.real(theirs.runs_expect).transpose(1, 2, 0)

    def miss(setup):
        out = bt.track(setup, record, 0.002, initial=(0, 0, 1), check=False)
        return np.abs(out.states - states).max()

    assert miss(SETUP) < 0.02
    assert miss(SETUP.without_cavity()) > 0.2


def test_a_fast_cavity_gives_the_results_without_one():
    plain = SETUP.without_cavity()
    run = bt.simulate(plain, 1, 0.01, shots=8, seed=1, initial=(0, 0, 1))
    misses = []
    for linewidth in 400, 4000:
        fast = replace(plain, detectors=[bt.Detector("z", TAU, ETA, cavity=bt.Cavity(linewidth))])
        states = bt.track(fast, run.record, 0.01, initial=(0, 0, 1), check=False).states
        misses.append(np.sqrt(np.mean((states - run.states) ** 2)))
    assert misses[1] < min(0.005, misses[0] / 3)


def test_without_a_cavity_the_engine_is_the_fast_kernel():
    run = bt.simulate(EVERYTHING, 1, 0.02, shots=45, seed=1, initial=(0.3, 0.2, 0.5))
    lengths, final = np.random.default_rng(1).integers(3, 51, 45), np.tile([0.2, 0, 0.9], (45, 1))
    found = []
    for estimator in make_estimator(EVERYTHING, 0.02, "bayes"), General(EVERYTHING, 0.02):
        first, states = run.states[:, 0], run.states.copy()
        total = Runner(estimator, first).feed(run.record, states[:, 1:], lengths)
        past, _ = Runner(estimator, first).smooth(run.record, states, final, lengths)
        found.append((states, total, past))
    for fast, general in zip(*found, strict=True):
        np.testing.assert_allclose(general, fast, atol=1e-9)


def test_a_trajectory_depends_on_neither_saving_threads_nor_pieces():
    second = bt.Detector("x", 2, 0.5)
    late = bt.Detector((1, 0, 1), TAU, ETA, cavity=bt.Cavity(KAPPA, CHI, start=0.113))
    setup = replace(SETUP, detectors=[late, second])
    options = {"shots": 150, "seed": 1, "initial": (0, 0, 1)}
    run = bt.simulate(setup, 0.6, 0.01, threads=1, **options)
    fewer = bt.simulate(setup, 0.4, 0.01, threads=2, save_every=20, **options)
    np.testing.assert_allclose(fewer.states, run.states[:, :41:20], atol=1e-8)
    onward = bt.simulate(setup, 0.2, 0.01, initial=fewer)
    np.testing.assert_allclose(onward.states, run.states[:, 40:], atol=1e-8)
    first = bt.track(setup, run.record[:, :23], 0.01, initial=(0, 0, 1), check=False)
    rest = bt.track(setup, run.record[:, 23:], 0.01, initial=first, check=False)
    np.testing.assert_allclose(rest.states, run.states[:, 23:], atol=1e-8)
    assert np.linalg.norm(run.states, axis=2).max() <= 1 + 1e-12


def test_the_past_state_is_honest_and_knows_what_the_cavity_still_holds():
    setup, rng = replace(SETUP, rabi=(0, 0, 0), t1=None), np.random.default_rng(1)
    z = rng.choice([-1.0, 1.0], 2000)
    run = bt.simulate(setup, 1, 0.02, shots=2000, seed=1, initial=np.outer(z, (0, 0, 1)))
    out = bt.track(setup, run.record, 0.02, smooth=True, innovations=True, check=False)
    # Nothing changes z, so the past knows at each time what the filter knows at the end.
    np.testing.assert_allclose(out.past[:, :, 2], out.states[:, -1:, 2] + 0 * out.times, atol=1e-6)
    assert_mean(out.past[:, 0, 2] * (z - out.past[:, 0, 2]), 0)
    assert_mean(out.innovations.ravel() ** 2, 1, bias=0.01)


def test_a_shaped_pulse_is_its_parts():
    shape, rabi = [0.1, 0.6, 1, -0.6], np.array([3, 20, 0])
    parts = [bt.Pulse(0.013 + 0.03 * n, 0.043 + 0.03 * n, f * rabi) for n, f in enumerate(shape)]
    setup = replace(EVERYTHING, pulses=[bt.Pulse(0.013, 0.133, rabi, shape)])
    run = bt.simulate(setup, 0.2, 0.01, shots=4000, seed=1, initial=(0, 0, 1), save_every=5)
    assert_mean(
        run.states, mean_states(replace(setup, pulses=parts), (0, 0, 1), run.times), bias=1e-3
    )


def detector(**cavity):
    return {"axis": "z", "tau_meas": 1, "eta": 0.8, "cavity": {"linewidth": 8} | cavity}


def test_a_sweep_shows_what_ignoring_a_cavity_costs():
    study = {"kind": "binned", "algorithm": "bayes_vector", "delta_t": 0.1}
    setup = {"detectors": [detector()], "rabi": [0, 3, 0]}
    sweep = {"detectors.uz.cavity.linewidth": [4, 40]}
    assert_sound(tables := run_study(study | {"setup": setup, "sweep": sweep}, target=0.01))
    slow, fast = (tables["fidelity.parquet"].eval("length - fidelity")).tolist()
    assert slow > 4 * fast > 0


def test_a_cavity_delays_purification():
    study = {
        "kind": "purification",
        "t_max": 1,
        "t_points": 5,
        "setup": {"detectors": [detector()]},
    }
    purity = run_study(study, target=0.004)["purity.parquet"]
    # The qubit is as pure as the record's integrated signal-to-noise ratio allows.
    t = np.linspace(0, 1, 401)
    ratios = np.cumsum((1 - (1 + 4 * t) * np.exp(-4 * t)) ** 2)[::100] / 400
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    exact = np.tanh(ratios[:, None] + np.sqrt(ratios[:, None]) * x) ** 2 @ weights / weights.sum()
    assert (abs(purity["purity"] - exact) < 4.5 * purity["purity_stderr"] + 3e-3).all()


@pytest.mark.parametrize(
    ("detectors", "message"),
    [
        ([detector(linewidth=0.1)], "too bright.*photons"),
        ([detector(), detector() | {"axis": "x"}], "the limit is one"),
        ([detector(linewidth=-1)], "linewidth"),
        ([detector() | {"phase_backaction": 0.1}], "does not go with a cavity"),
        ([detector(linewith=3)], "linewidth"),
    ],
)
def test_what_cannot_work_is_refused_before_any_job(detectors, message):
    with pytest.raises(bt.InputError, match=message):
        plan_of({"kind": "windows", "tau": 1, "setup": {"detectors": detectors}})
