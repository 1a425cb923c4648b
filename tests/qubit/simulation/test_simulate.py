import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import blochtrack as bt
from blochtrack.qubit.model.maps import ensemble_generator
from blochtrack.qubit.simulation.splitting import split
from blochtrack.qubit.theory.purity import stationary
from tests.common.helpers import assert_mean, random_setup

START = (0.3, -0.5, 0.6)


def mean_state(setup, t):
    return (expm(ensemble_generator(setup) * t) @ [*START, 1])[:3]


def end(setup, dt=0.02, shots=40_000, **options):
    """The final state, the purity and the mean record with its square, shot by shot."""
    run = bt.simulate(setup, 0.8, dt, shots=shots, save_every=10**6, **{"initial": START} | options)
    r, u = run.states[:, -1], run.record[:, 0]
    return r, (r * r).sum(axis=1), u, u * u


def assert_same_mean(first, second):
    assert_mean(first - second, 0)


def test_weak_order_two_with_three_detectors():
    steps, errors = np.array([0.04, 0.03, 0.02, 0.015]), []  # well below eta * tau_meas
    for seed, dt in enumerate(steps):
        setup = bt.Setup.isotropic(0.1)
        run = bt.simulate(setup, 6000 * dt, dt, shots=20_000, seed=seed, save_every=10)
        errors.append((run.states[:, 10:] ** 2).sum(axis=2).mean() - stationary(0.1).purity[0])
    order = np.polyfit(np.log(steps), np.log(errors), 1, w=errors)[0]
    assert order == pytest.approx(2, abs=0.15)  # its standard error is 0.04


def test_the_mean_of_a_driven_setups_stages_has_order_two():
    setup, steps, errors = random_setup(3, 3), np.array([0.04, 0.02, 0.01]), []
    for dt in steps:
        state, (stages, maps) = np.array([*START, 1]), split(setup, dt)
        for step in range(round(0.8 / dt)):
            for stage, matrix in zip(stages[step % 2], maps[step % 2], strict=True):
                state = matrix @ state
                if stage["detector"] >= 0:
                    lost = np.exp(-stage["strength"] * (1 + stage["kappa"] ** 2) / 2)
                    state[np.delete([0, 1, 2], stage["row"])] *= stage["damping"] * lost
        errors.append(np.linalg.norm(state[:3] - mean_state(setup, 0.8)))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("every", [7, 63, 64, 65, 499, 700, 5000])
def test_saving_does_not_change_the_trajectory(every):
    setup = random_setup(1)
    full, sparse = (bt.simulate(setup, 10, 0.01, shots=3, seed=5, save_every=n) for n in (1, every))
    saved = np.append(np.arange(0, 1000, every), 1000)
    np.testing.assert_array_equal(sparse.states, full.states[:, saved])
    np.testing.assert_allclose(sparse.times, full.times[saved])
    means = np.add.reduceat(full.record, saved[:-1], axis=1) / np.diff(saved)[:, None]
    np.testing.assert_allclose(sparse.record, means, atol=1e-11)


def test_a_shot_depends_on_the_seed_and_not_on_the_other_shots():
    few, many, other = (
        bt.simulate(bt.Setup.isotropic(), 1, 0.1, shots=n, seed=seed).states
        for n, seed in ((130, 1), (300, 1), (300, 2))
    )
    np.testing.assert_array_equal(few, many[:130])
    assert len(np.unique(np.vstack([many, other])[:, -1, 0])) == 600


@pytest.mark.parametrize(("t_max", "dt", "samples"), [(1, 0.03, 34), (0.3, 0.1, 3), (0.05, 1, 1)])
def test_the_run_ends_at_t_max(t_max, dt, samples):
    run = bt.simulate(bt.Setup(rabi=(0, 2, 0)), t_max, dt, initial=(0, 0, 1))
    assert run.times[-1] == t_max
    assert run.record.shape == (1, samples, 0)
    turned = np.column_stack([np.sin(2 * run.times), 0 * run.times, np.cos(2 * run.times)])
    np.testing.assert_allclose(run.states[0], turned, atol=1e-13)


def test_a_shorter_last_step_has_its_own_noise_and_weight():
    setup = bt.Setup([bt.Detector("z", tau_meas=2)])
    for every, width in (1, 0.1), (2, 0.4):
        run = bt.simulate(setup, 1, 0.3, shots=50_000, seed=1, initial=(0, 0, 1), save_every=every)
        assert_mean(run.record[:, -1, 0], 1)
        assert_mean((run.record[:, -1, 0] - 1) ** 2, 2 / width)


def test_no_detectors_one_shot_one_sample():
    run = bt.simulate(bt.Setup(t1=2, t_phi=4), 1, 1, initial=(1, 0, 0))
    np.testing.assert_allclose(run.states[0, 1], [np.exp(-0.5), 0, np.exp(-0.5) - 1])
    np.testing.assert_allclose(
        bt.track(bt.Setup(t1=2, t_phi=4), run.record, 1, initial=(1, 0, 0)).states, run.states
    )


@given(st.integers(0, 10**6), st.sampled_from([1e-4, 0.02, 0.1, 0.11, 1, 10, 1e3]), st.booleans())
def test_the_state_stays_in_the_ball_at_any_step(seed, dt, ideal):
    setup = random_setup(seed)
    if ideal:
        setup = bt.Setup([bt.Detector(d.axis, d.tau_meas) for d in setup.detectors], setup.rabi)
    run = bt.simulate(setup, 200 * dt, dt, shots=32, seed=seed, initial=(0.6, 0, 0.8))
    assert np.isfinite(run.record).all()
    assert np.linalg.norm(run.states, axis=2).max() <= 1 + 1e-12


def test_one_detector_collapses_by_the_born_rule_and_stays_there():
    run = bt.simulate(
        bt.Setup([bt.Detector("z")]),
        3000,
        0.1,
        shots=2000,
        seed=1,
        initial=START,
        save_every=15_000,
    )
    np.testing.assert_allclose(run.states[:, 1], run.states[:, 2], atol=1e-30)
    assert_mean(run.states[:, -1, 2] > 0, (1 + START[2]) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_rotating_the_setup_rotates_the_statistics(seed):
    setup, turn = replace(random_setup(seed), t1=None, t_phi=None), Rotation.random(rng=seed)
    detectors = [replace(d, axis=turn.apply(np.array(d.axis))) for d in setup.detectors]
    turned = bt.Setup(detectors, turn.apply(np.array(setup.rabi)))
    # The same noise gives the very same trajectories, turned.
    first = end(setup, shots=50, seed=1)
    second = end(turned, shots=50, seed=1, initial=turn.apply(np.array(START)))
    np.testing.assert_allclose(turn.apply(first[0]), second[0], atol=1e-11)
    np.testing.assert_allclose(first[2], second[2], atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_detectors_does_not_matter(seed):
    setup, order = random_setup(seed, 4), [2, 0, 3, 1]
    shuffled = replace(setup, detectors=[setup.detectors[k] for k in order])
    (r, purity, u, squares), other = end(setup, seed=1), end(shuffled, seed=2)
    for first, second in zip((r, purity, u[:, order], squares[:, order]), other, strict=True):
        assert_same_mean(first, second)


def test_memory_does_not_grow_with_simulated_time():
    peaks = []
    for t_max in 1, 1, 2000:
        tracemalloc.start()
        bt.simulate(bt.Setup.isotropic(), t_max, 0.01, shots=16, seed=1, save_every=10**6)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 10_000


@pytest.mark.parametrize("absurd", [{"rabi": (0, 1e18, 0)}, {"t1": 1e-60}])
def test_a_rate_past_floating_point_is_refused(absurd):
    with pytest.raises(bt.InputError, match="one unit"):
        bt.simulate(bt.Setup([bt.Detector("z")], **absurd), 2, 1)
