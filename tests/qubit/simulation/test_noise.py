"""Simulated noise and leakage, against closed forms and QuTiP."""

from dataclasses import replace

import numpy as np
import pytest
import qutip

import blochtrack as bt
from tests.common.helpers import assert_mean
from tests.common.qutip_model import PAULI, density, operators

WATCHED = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
BEHIND_A_CAVITY = bt.Setup([bt.Detector("z", 1, 0.5, cavity=bt.Cavity(20))], rabi=(0, 2, 0))
EVERY_KIND = {
    "offset": bt.Noise(0.6, kind="line", frequency=0.7),
    "rabi.z": [bt.Noise(0.5, 20), bt.Noise(0.3)],
    "rate_up": bt.Noise(0.5, 2, "telegraph", share=0.3),
}


@pytest.mark.parametrize(("size", "time", "dt"), [(1, 2, 0.05), (4, 0.05, 0.25), (0.7, 1e4, 0.5)])
def test_gaussian_noise_on_the_detuning_dephases_as_kubo_found_at_any_step(size, time, dt):
    setup = bt.Setup(noise={"rabi.z": bt.Noise(size, time)})
    run = bt.simulate(setup, 3, dt, shots=40_000, seed=1, initial=(1, 0, 0))
    ratio = run.times / time
    assert_mean(run.states[..., 0], np.exp(-((size * time) ** 2) * (ratio + np.expm1(-ratio))))


def test_a_line_on_the_detuning_leaves_a_bessel_function_of_the_coherence():
    from scipy.special import j0

    setup = bt.Setup(noise={"rabi.z": bt.Noise(2, kind="line", frequency=0.4)})
    run = bt.simulate(setup, 3, 0.25, shots=40_000, seed=1, initial=(1, 0, 0))
    omega = 2 * np.pi * 0.4
    assert_mean(run.states[..., 0], j0(4 / omega * np.sin(omega * run.times / 2)), bias=1e-6)


@pytest.mark.parametrize(
    ("term", "mean", "covariance"),
    [
        (bt.Noise(0.5, 0.8), 0, lambda t: 0.25 * np.exp(-t / 0.8)),
        (bt.Noise(0.5), 0, lambda t: 0.25 + 0 * t),
        (bt.Noise(2, 0.8, "telegraph", share=0.1), 0.2, lambda t: 0.36 * np.exp(-t / 0.8)),
        (bt.Noise(0.6, kind="line", frequency=0.7), 0, lambda t: 0.18 * np.cos(1.4 * np.pi * t)),
    ],
)
def test_a_path_is_stationary_from_the_start_with_its_autocovariance(term, mean, covariance):
    run = bt.simulate(bt.Setup(noise={"rabi.x": term}), 2, 0.1, shots=40_000, seed=2, save_every=2)
    path = run.noise["rabi.x"]
    assert path.shape == (40_000, 11)
    assert_mean(path, mean)
    assert_mean((path[:, :1] - mean) * (path - mean), covariance(run.times), bias=1e-6)


@pytest.mark.parametrize("quiet", [WATCHED, BEHIND_A_CAVITY], ids=["fast", "engine"])
def test_an_offset_adds_to_the_record_and_leaves_the_qubit_alone(quiet):
    noise = {
        "offset": bt.Noise(0.6, kind="line", frequency=0.7),
        "detectors.uz.offset": {"size": 1},
    }
    plain, run = (
        bt.simulate(setup, 1, 0.005, shots=5, seed=3)
        for setup in (quiet, replace(quiet, noise=noise))
    )
    offset = run.noise["offset"] + run.noise["detectors.uz.offset"]
    assert run.states == pytest.approx(plain.states, abs=1e-9)
    added = (run.record - plain.record)[..., 0]
    assert added == pytest.approx((offset[:, 1:] + offset[:, :-1]) / 2, abs=1e-4)


def test_one_path_agrees_with_qutip_under_a_time_dependent_hamiltonian_and_rate():
    """QuTiP gets our record and our path of the noise, and has to find our states."""
    quiet = replace(WATCHED, t1=3)
    noise = {
        "rabi.z": bt.Noise(3, 1),
        "rabi.x": bt.Noise(3, kind="line", frequency=1.5),
        "rate_up": bt.Noise(2, 0.2, "telegraph"),
    }
    dt = 2e-4
    run = bt.simulate(replace(quiet, noise=noise), 0.8, dt, seed=1, initial=(0.6, 0, 0.8))
    path = {name: values[0] for name, values in run.noise.items()}
    hamiltonian, monitored, lost, taus = operators(quiet)
    driven = [hamiltonian, [PAULI[2] / 2, path["rabi.z"]], [PAULI[0] / 2, path["rabi.x"]]]
    heating = qutip.QobjEvo([qutip.sigmap(), np.sqrt(path["rate_up"])], tlist=run.times, order=0)
    solver = qutip.SMESolver(
        qutip.QobjEvo(driven, tlist=run.times, order=1),
        monitored,
        heterodyne=False,
        c_ops=[*lost, heating],
        options={"method": "platen", "dt": dt},
    )
    record = run.record[0].T / np.sqrt(taus)[:, None]
    theirs = solver.run_from_experiment(
        density((0.6, 0, 0.8)), run.times, record, e_ops=PAULI, measurement=True
    )
    assert np.ptp(path["rate_up"]) == 2
    assert np.real(theirs.expect).T == pytest.approx(run.states[0], abs=3e-3)


def test_leakage_has_the_mean_state_and_signal_of_a_qutrit():
    setup = replace(WATCHED, leakage={"rate": 0.8, "time": 2, "signal": 1.7})
    run = bt.simulate(setup, 3, 0.01, shots=40_000, seed=5, initial=(0.6, 0, 0.8), save_every=30)
    up, down, third = (qutip.basis(3, level) for level in range(3))
    x, z = up @ down.dag() + down @ up.dag(), up.proj() - down.proj()
    y = 1j * (down @ up.dag() - up @ down.dag())
    jumps = [z / np.sqrt(4 * 0.4 * 0.6), 0.8**0.5 * third @ up.dag(), 0.5**0.5 * up @ third.dag()]
    start = (up.proj() + down.proj() + 0.6 * x + 0.8 * z) / 2
    times = np.linspace(0, 3, 601)
    means = qutip.mesolve(2.5 * y, start, times, jumps, e_ops=[x, y, z, third.proj()]).expect
    means = np.real(means).T
    assert_mean(run.states, means[::60, :3], bias=3e-4)
    assert_mean(run.noise["leakage"], means[::60, 3], bias=1e-4)
    signal = (means[:, 2] + 1.7 * means[:, 3])[1::2].reshape(10, 30).mean(axis=1)
    assert_mean(run.record[..., 0], signal, bias=3e-4)
    assert not run.states[run.noise["leakage"] == 1].any()


def test_behind_a_cavity_a_constant_noise_is_another_drive_and_another_t1():
    noise = {"rabi.x": bt.Noise(2), "rate_down": bt.Noise(0.7, kind="telegraph", share=1 - 1e-9)}
    run = bt.simulate(replace(BEHIND_A_CAVITY, noise=noise), 1, 0.005, seed=6, save_every=20)
    constant = replace(BEHIND_A_CAVITY, rabi=(run.noise["rabi.x"][0, 0], 2, 0), t1=1 / 0.7)
    same = bt.simulate(constant, 1, 0.005, seed=6, save_every=20)
    assert run.states == pytest.approx(same.states, abs=1e-4)


@pytest.mark.parametrize(
    "setup",
    [
        replace(WATCHED, noise=EVERY_KIND, leakage=bt.Leakage(1, 1)),
        replace(BEHIND_A_CAVITY, noise=EVERY_KIND),
    ],
    ids=["fast", "engine"],
)
def test_neither_saving_nor_continuing_changes_a_path(setup):
    whole = bt.simulate(setup, 6, 0.01, shots=20, seed=7)
    assert np.linalg.norm(whole.states, axis=2).max() <= 1 + 1e-9
    thinned = bt.simulate(setup, 6, 0.01, shots=20, seed=7, save_every=300)
    later = bt.simulate(setup, 3, 0.01, initial=bt.simulate(setup, 3, 0.01, shots=20, seed=7))
    assert thinned.record[:, 1] == pytest.approx(whole.record[:, 300:].mean(axis=1), abs=1e-6)
    for run in thinned, later:
        assert run.states[:, -1] == pytest.approx(whole.states[:, -1], abs=1e-6)
        for name, path in whole.noise.items():
            assert run.noise[name][:, -1] == pytest.approx(path[:, -1])


def test_a_new_seed_goes_on_from_the_noise_that_a_run_ended_with():
    setup = replace(WATCHED, noise=EVERY_KIND, leakage=bt.Leakage(1))
    first = bt.simulate(setup, 1, 0.01, shots=20, seed=8)
    second = bt.simulate(setup, 1, 0.01, initial=first, seed=9)
    for name, path in first.noise.items():
        assert (second.noise[name][:, 0] == path[:, -1]).all()
    assert {"noise.rabi.z", "leakage"} < set(second.to_pandas())


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"noise": {"rabi.z": {"size": -1}}}, "rabi.z: size must be 0 or more"),
        ({"noise": {"offset": [{"size": 1}, {"size": 1, "time": -2}]}}, "offset.1: time must"),
        ({"noise": {"eta": {"size": 1}}}, "'eta' cannot have noise"),
        ({"noise": {"detectors.ux.offset": {"size": 1}}}, "detectors.uz.offset"),
        ({"noise": {"rate_up": {"size": 1}}}, "Give kind: telegraph"),
        ({"noise": {"offset": {"size": 1, "frequency": 2}}}, "or give kind: line"),
        ({"noise": {"offset": {"size": 1, "kind": "line"}}}, "needs its frequency"),
        ({"noise": {"offset": {"sise": 1}}}, "Did you mean 'size'"),
        ({"noise": {"offset": 0.5}}, "as in {size: 0.5, time: 20}"),
        ({"leakage": {"time": 3}}, "leakage: the key 'rate' is missing"),
        ({"leakage": {"rate": -3}}, "leakage: rate must be 0 or more"),
    ],
)
def test_bad_noise_is_refused_in_python_and_in_a_config(keys, said):
    with pytest.raises(bt.InputError, match=said):
        replace(WATCHED, **keys)
    with pytest.raises(bt.InputError, match=said):
        bt.run_study(kind="purification", t_max=1, setup={"detectors": [{"axis": "z"}]} | keys)
