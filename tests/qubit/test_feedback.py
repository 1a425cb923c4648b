"""Single closed loops, against a replay in plain numpy and against QuTiP."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import blochtrack as bt
from blochtrack.qubit.model.maps import ensemble_generator
from tests.common.helpers import EVERYTHING, assert_mean

PAPER = bt.Setup.isotropic(0.5)
GENERAL = replace(EVERYTHING, pulses=())
TARGET, DT = np.array([2, -1, 2]) / 3, 0.01


def run(setup, feedback, t_max=3, shots=3, **options):
    return bt.simulate(setup, t_max, DT, shots=shots, seed=1, feedback=feedback, **options)


def binned(record, steps):
    return record.reshape(len(record), -1, steps, record.shape[2]).mean(axis=2)


def assert_commands(done, commands, steps, late):
    """Each bin's command acts for a bin, from `late` steps after that bin's end."""
    expected = np.pad(np.repeat(commands, steps, axis=1), ((0, 0), (steps + late, 0), (0, 0)))
    assert np.abs(done.drive).max() > 0.1
    np.testing.assert_allclose(done.drive, expected[:, : done.drive.shape[1]], atol=1e-8)


@pytest.mark.parametrize(("steps", "late"), [(5, 0), (5, 10), (5, 13), (1, 0), (1, 7)])
def test_direct_acts_on_the_last_bin_and_never_early(steps, late):
    timing = {"delta_t": steps * DT * (steps > 1), "latency": late * DT}
    done = run(GENERAL, bt.Feedback(TARGET, "direct", 0.8, **timing))
    axes, u = np.array([d.axis for d in GENERAL.detectors]), binned(done.record, steps)
    commands = 0.8 * (u - 0.8 * axes @ TARGET / 2) / GENERAL.tau_meas @ np.cross(axes, TARGET)
    assert_commands(done, commands, steps, late)


def test_the_low_pass_comes_before_the_law_and_the_limit_after_it():
    done = run(PAPER, bt.Feedback("z", "direct", 2, delta_t=0.05, response_time=0.03, max_rabi=9))
    lag, passed = np.zeros((3, 3)), np.empty_like(done.record)
    for step, u in enumerate(done.record.swapaxes(0, 1)):
        passed[:, step] = u + (lag - u) * 3 * (1 - np.exp(-1 / 3))
        lag = u + (lag - u) * np.exp(-1 / 3)
    commands = 2 * np.cross(binned(passed, 5), (0, 0, 1))
    sizes = np.linalg.norm(commands, axis=2, keepdims=True)
    assert (sizes > 9).any()
    assert_commands(done, commands * np.minimum(1, 9 / sizes), 5, 0)


def turns(done, setup, first, last):
    """For each shot, the rotation by the whole drive between two steps."""
    total = Rotation.identity(len(done.drive))
    for step in range(first, last):
        total = Rotation.from_rotvec((done.drive[:, step] + setup.rabi) * DT) * total
    return total


@pytest.mark.parametrize("window", ["exponential", "rectangular"])
@pytest.mark.parametrize("late", [0, 1, 7])
def test_a_window_turns_its_memory_with_the_drive(window, late):
    timing = {"delta_t": 4 * DT, "latency": late * DT}
    done = run(GENERAL, bt.Feedback(TARGET, "steer", 6, estimator=window, tau=0.22, **timing))
    axes = np.array([d.axis for d in GENERAL.detectors])
    samples, commands = [], []
    for i, y in enumerate((binned(done.record, 4) / GENERAL.tau_meas @ axes).swapaxes(0, 1)):
        early, rest = (turns(done, GENERAL, 4 * i + k, 4 * i + k + 2) for k in (0, 2))
        samples = [rest.apply(y), *((rest * early).apply(old) for old in samples)]
        ages = np.arange(i + 1)
        weights = np.exp(-ages / 5.5) if window == "exponential" else (5.5 - ages).clip(0, 1)
        e = np.tensordot(weights, samples, 1)
        commands.append(6 * np.cross(e / np.linalg.norm(e, axis=1, keepdims=True), TARGET))
    assert_commands(done, np.stack(commands, axis=1), 4, late)


def test_kalman_turns_its_memory_and_allows_for_the_drive_under_way():
    feedback = bt.Feedback(TARGET, "steer", 6, estimator="kalman", delta_t=4 * DT, latency=7 * DT)
    done = run(PAPER, feedback)
    (a, b, c), e, commands = bt.kalman_coefficients(PAPER, 4 * DT), np.zeros((3, 3)), []
    for i, u in enumerate(binned(done.record, 4).swapaxes(0, 1)[:-2]):
        e = turns(done, PAPER, 4 * i, 4 * i + 2).apply(e) @ a.T + u @ b.T + c
        e = turns(done, PAPER, 4 * i + 2, 4 * i + 4).apply(e)
        later = turns(done, PAPER, 4 * i + 4, 4 * i + 11).apply(e) * np.exp(-2 * 7 * DT)
        commands.append(6 * np.cross(later, TARGET))
    assert_commands(done, np.stack(commands, axis=1), 4, 7)


def test_under_a_faint_drive_kalman_is_the_recursion_of_the_open_loop():
    done = run(GENERAL, bt.Feedback("z", "steer", 1e-7, estimator="kalman", delta_t=4 * DT))
    (a, b, c), e = bt.kalman_coefficients(GENERAL, 4 * DT), np.zeros((3, 3))
    for i, u in enumerate(binned(done.record, 4).swapaxes(0, 1)):
        np.testing.assert_allclose(done.drive[:, 4 * i] / 1e-7, np.cross(e, (0, 0, 1)), atol=1e-6)
        e = e @ a.T + u @ b.T + c


def test_bayes_estimates_the_state_at_the_time_when_its_drive_begins():
    done = run(GENERAL, bt.Feedback("z", "steer", 5, delta_t=4 * DT, latency=10 * DT), shots=4000)
    e, r = np.cross((0, 0, 1), done.drive[:, 14::4]) / 5, done.states[:, 14:-1:4]
    assert (e**2).sum(axis=2).mean() > 0.01
    assert_mean(((r - e) * e).sum(axis=2).mean(axis=1), 0, bias=2e-4)


@pytest.mark.parametrize("max_rabi", [None, 25])
def test_a_flip_is_a_whole_turn_by_pi_and_none_begins_under_another(max_rabi):
    warm = bt.Setup([bt.Detector("z", 0.2, 0.5)], t1=1, excited_population=0.4)
    timing = {"delta_t": 5 * DT, "latency": 12 * DT, "max_rabi": max_rabi}
    done = run(warm, bt.Feedback("-z", "flip", threshold=0.2, **timing), t_max=100, shots=1)
    assert not done.drive[..., 2].any()
    speed = np.linalg.norm(done.drive[0], axis=1)
    edges = np.flatnonzero(np.diff(speed > 0)) + 1
    starts, stops = edges[:-1:2], edges[1::2]
    assert len(stops) > 10
    assert speed.max() == pytest.approx(max_rabi or np.pi / 0.05)
    assert [speed[a:b].sum() * DT for a, b in zip(starts, stops, strict=True)] == pytest.approx(
        [np.pi] * len(stops)
    )
    assert (starts[1:] - stops[:-1]).min() >= 12


@pytest.mark.parametrize("law", ["direct", "steer"])
def test_a_gain_of_0_gives_the_open_loop(law):
    closed, free = run(GENERAL, bt.Feedback("z", law, 0, delta_t=0.03)), run(GENERAL, None)
    np.testing.assert_allclose(closed.states, free.states, atol=1e-10)
    np.testing.assert_allclose(closed.record, free.record, atol=1e-9)
    assert not closed.drive.any()
    assert free.drive is None


def test_a_run_depends_neither_on_threads_nor_on_saving_nor_on_a_pause():
    timing = {"delta_t": 0.04, "latency": 0.07, "follow_drive": True}
    feedback = bt.Feedback("z", "steer", 3, estimator="rectangular", tau=0.3, **timing)
    whole = run(GENERAL, feedback, shots=300, threads=2)
    sparse = run(GENERAL, feedback, shots=130, threads=1, save_every=7)
    np.testing.assert_array_equal(sparse.states[:, :-1], whole.states[:130, ::7])
    np.testing.assert_allclose(sparse.drive[:, :-1], binned(whole.drive[:130, :294], 7), atol=1e-12)
    np.testing.assert_allclose(sparse.drive[:, -1], whole.drive[:130, 294:].mean(1), atol=1e-12)
    first = run(GENERAL, feedback, 1.01, 300)
    for _ in range(2):
        rest = run(GENERAL, feedback, 1.99, 300, initial=first)
        np.testing.assert_array_equal(rest.states[:, -1], whole.states[:, -1])
    released = run(GENERAL, None, 1, 300, initial=first)
    later = expm(ensemble_generator(GENERAL)) @ np.c_[first.states[:, -1], np.ones(300)].T
    assert_mean(released.states[:, -1] - later[:3].T, 0)


def test_a_loop_with_a_latency_agrees_with_a_plain_simulation():
    """Density matrices, with Rouchon's step and QuTiP's Pauli matrices."""
    pauli = np.array([m().full() for m in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)])
    rng, shots, dt, tau, eta, gain = np.random.default_rng(1), 3000, 0.002, 0.5, 0.6, 1.2
    rho, queue, u, path = np.tile(np.eye(2) / 2 + 0j, (shots, 1, 1)), np.zeros((65, shots)), 0, []
    c = pauli[2] / (2 * np.sqrt(eta * tau))
    for step in range(600):
        dy = (rho[:, 0, 0] - rho[:, 1, 1]).real * dt + rng.normal(0, (tau * dt) ** 0.5, shots)
        m = np.eye(2) * (1 - dt / (8 * eta * tau)) + dy[:, None, None] * pauli[2] / (2 * tau)
        m = m + ((dy**2 / tau - dt) / (8 * tau))[:, None, None] * np.eye(2)
        rho = m @ rho @ m + (1 - eta) * dt * c @ rho @ c
        angle = queue[0, :, None, None] * dt / 2
        turn = np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * pauli[1]
        rho = turn @ rho @ turn.conj().swapaxes(1, 2)
        rho /= np.trace(rho, axis1=1, axis2=2)[:, None, None]
        queue, u = np.roll(queue, -1, axis=0), u + dy / 0.05
        if step % 25 == 24:
            queue[40:], u = gain * u / tau, 0
            path.append(2 * rho[:, 0, 1].real)
    setup, timing = bt.Setup([bt.Detector("z", tau, eta)]), {"delta_t": 0.05, "latency": 0.08}
    ours = run(setup, bt.Feedback("x", "direct", gain, **timing), 1.2, shots, save_every=5)
    assert_mean(ours.states[:, 1:, 0] - np.transpose(path), 0)
    assert_mean((ours.states[:, 1:, 0] - np.transpose(path)).mean(axis=1), 0)


Z = bt.Setup([bt.Detector("z")])


@pytest.mark.parametrize(
    ("setup", "settings", "message"),
    [
        (Z, {"gain": 1}, "lies along every detector"),
        (Z, {"law": "steer", "gain": 1, "target": "-z"}, "stays on that axis"),
        (Z, {"law": "flip", "target": "x"}, "no detector sees"),
        (Z, {"law": "flip", "estimator": "kalman"}, "estimator kalman"),
        (bt.Setup(), {"gain": 1}, "no detector"),
        (EVERYTHING, {"gain": 1}, "without a cavity or pulses"),
        (PAPER, {"gain": 1, "follow_drive": True}, "needs a drive"),
        (PAPER, {"gain": 1, "max_rabi": 5}, "white noise"),
        (PAPER, {}, "needs gain"),
        (PAPER, {"gain": -1}, "gain must be 0 or more"),
        (PAPER, {"law": "flip", "gain": 1}, "no meaning for law flip"),
        (PAPER, {"law": "flip", "threshold": 1}, "below 1"),
        (PAPER, {"law": "flip", "estimator": "exponential"}, "needs tau"),
        (PAPER, {"law": "stear", "gain": 1}, "steer"),
        (PAPER, {"gain": 1, "latency": 0.015}, "latency = 0.015 must be a whole number"),
        (PAPER, {"gain": 1, "latency": 1e9}, "GB"),
        (PAPER, {"gain": 1, "target": [0, 0, 0]}, "no direction"),
    ],
)
def test_what_cannot_work_is_refused(setup, settings, message):
    with pytest.raises(bt.InputError, match=message):
        run(setup, bt.Feedback(**settings))
