"""The studies' step with three outcomes, and the exact means of both steps."""

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.qubit.model.maps import ensemble_generator, propagator
from blochtrack.qubit.simulation.batch import Batch, buffers
from blochtrack.qubit.simulation.lattice import LatticeBatch, single_precision_bias
from blochtrack.qubit.simulation.splitting import mean_maps, split
from blochtrack.qubit.theory.purity import stationary
from blochtrack.sweep.sampling import fidelity, steps
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint
from blochtrack.sweep.sampling.task import Task
from tests.common.helpers import EVERYTHING, assert_mean, random_setup

START = np.array([0.6, 0, 0.8])


def run(setup, dt, samples, every, lanes=1024, step=LatticeBatch):
    batch = step(Batch(split(setup, dt), np.tile(START[:, None], lanes), (1,)))
    batch.advance(*(out := buffers(samples, len(setup.detectors), lanes)), every)
    return out


def test_outcomes_have_their_probabilities_and_are_independent():
    setup = bt.Setup([bt.Detector("z"), *[bt.Detector("x", 1e6)] * 5])
    signs, a = np.sign(run(setup, 0.2, 1, 1, 2**18)[1][0]).T, np.sqrt(0.6)
    clicks = (np.cosh(a) + np.array([-0.8, 0.8]) * np.sinh(a)) / (4 + 2 * np.cosh(a))
    assert_mean(signs[:, :1] == [-1, 1], clicks)
    for values in signs, abs(signs):
        assert abs(np.corrcoef(values.T) - np.eye(6)).max() < 4.5 / 2**9


@pytest.mark.parametrize("seed", range(4))
def test_each_step_is_the_bayes_update_for_its_outcome(seed):
    states, record = run(setup := random_setup(seed), 0.05, 40, 1, 16)
    tracked = bt.track(setup, record.transpose(2, 0, 1), 0.05, initial=START, check=False)
    np.testing.assert_allclose(tracked.states[:, 1:], states.transpose(2, 0, 1), atol=1e-10)


def single(batch):
    return LatticeBatch(batch, is_single=True)


@pytest.mark.parametrize("seed", range(6))
def test_single_precision_stays_within_its_bound(seed):
    """Both draw the same numbers, so all but a few trajectories take the same outcomes."""
    setup = random_setup(seed) if seed > 1 else bt.Setup.isotropic((1, 0.5)[seed])
    dt = (0.003, 0.03)[seed % 2]
    (exact, signal), (rounded, same) = (
        run(setup, dt, 5, round(2 / dt), step=step) for step in (LatticeBatch, single)
    )
    alike = (signal == same).all(axis=(0, 1))
    assert alike.mean() > 0.5
    lengths = [np.linalg.norm(states[-1][:, alike], axis=0) for states in (exact, rounded)]
    assert 0 < abs(np.mean(lengths[0] - lengths[1])) < single_precision_bias(setup, dt)


def test_single_precision_is_left_for_rare_jumps_and_small_steps_or_targets():
    def takes_it(setup, dt, target=2e-4):
        return steps.suits_single_precision(Task(setup, target_stderr=target), dt)

    paper = bt.Setup.isotropic(1)
    assert takes_it(paper, 0.02)
    assert not takes_it(paper, 1e-3)
    assert not takes_it(paper, 0.02, target=1e-5)
    assert not takes_it(bt.Setup([bt.Detector("z")], t1=100, excited_population=0.3), 0.02)
    assert not takes_it(bt.Setup([bt.Detector("z")] * 6), 1)  # p could overflow


def test_a_pure_state_stays_pure():
    states, _ = run(bt.Setup.isotropic(1), 0.1, 10, 1001, 128)
    np.testing.assert_allclose((states**2).sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize("step", [LatticeBatch, single, None])
@pytest.mark.parametrize("seed", range(3))
def test_the_means_of_a_coarse_step_are_known_exactly(seed, step):
    setup, means = random_setup(seed), (LatticeBatch if step else Batch).outcome_means
    states, record = run(setup, 0.2, 1, 4, 2**19, step or (lambda batch: batch))
    forward, signals = mean_maps(split(setup, 0.2), 4, means)
    assert_mean(states[0].T, (forward @ [*START, 1])[:3])
    assert_mean(record[0].T, signals @ [*START, 1])


def test_the_mean_state_and_the_purity_have_the_order_two():
    setup = random_setup(1)
    errors = [
        mean_maps(split(setup, 1 / n), n, LatticeBatch.outcome_means)[0]
        - propagator(ensemble_generator(setup), 1)
        for n in (64, 128)
    ]
    assert abs(errors[0]).max() / abs(errors[1]).max() == pytest.approx(4, rel=0.05)
    coarse, fine = (
        (run(bt.Setup.isotropic(0.5), dt, 2000, 2 * n, 4096)[0][50:] ** 2).sum(axis=1).mean()
        - stationary(0.5).purity[0]
        for dt, n in ((0.1, 2), (0.05, 4))
    )
    assert 3 < coarse / fine < 5


def test_it_is_used_only_where_the_lattice_does_not_show():
    def takes_it(setup, point):
        return point.scoring(Task(setup, target_stderr=2e-4))[0].lattice

    paper, one = bt.Setup.isotropic(1), bt.Setup([bt.Detector("z")], rabi=(0, 1, 0))
    for point in WindowPoint("rectangular", 2), BinPoint("direction", 1):
        assert takes_it(paper, point)
        assert not takes_it(one, point)
        assert not takes_it(bt.Setup(EVERYTHING.detectors, t1=1), point)
    assert not takes_it(paper, WindowPoint("rectangular", 0.1))
    task = Task(paper, target_stderr=2e-4)  # a narrow bin takes it only with more steps
    assert steps.lattice_steps_per_bin(task, 0.05) > 1.5 * steps.steps_per_bin(task, 0.05)


def test_the_lattices_bias_is_the_estimated_one():
    task = Task(bt.Setup.isotropic(1), target_stderr=1e-4)
    scoring = BinPoint("direction", 0.1).scoring(task)[1]
    [row] = fidelity.measure(task, fidelity.Grid(0.1 / 4, 4, lattice=True), [scoring])
    loss = bt.window_fidelity("rectangular", 0.1) - row["fidelity"]
    assert (
        0.7 < loss / (steps._lattice_bias_fraction(task, 0.1, 4) * steps.allowed_bias(task)) < 1.15
    )
