import numpy as np
import pytest

import blochtrack as bt
from tests.common.helpers import EVERYTHING, assert_mean, random_setup
from tests.common.qutip_model import mean_states, stochastic

START = np.array([0.3, -0.5, 0.6])


@pytest.mark.parametrize("detectors", range(7))
def test_ensemble_means_agree_with_mesolve(detectors):
    setup = random_setup(10 + detectors, detectors)
    run = bt.simulate(setup, 1, 0.005, shots=60_000, seed=1, initial=START, save_every=40)
    assert_mean(run.states, mean_states(setup, START, run.times), bias=1e-5)


@pytest.mark.parametrize("detectors", [1, 2, 3])
def test_purity_and_record_statistics_agree_with_smesolve(detectors):
    def statistics(states, record):
        r, u = states[:, -1], record.mean(axis=1)
        outer = (r[:, :, None] * u[:, None]).reshape(len(r), -1)  # this sees the sign of κ
        return np.column_stack([(r * r).sum(axis=1), u, u * u, outer])

    setup = random_setup(20 + detectors, detectors)
    theirs = statistics(*stochastic(setup, START, np.linspace(0, 0.6, 61), 600, 0.01))
    run = bt.simulate(setup, 0.6, 0.01, shots=200_000, seed=1, initial=START, save_every=60)
    assert_mean(theirs, statistics(run.states, run.record).mean(axis=0), sigmas=4)


@pytest.mark.parametrize("setup", [random_setup(5, 2), EVERYTHING], ids=["constant", "everything"])
def test_a_qutip_record_gives_qutips_trajectory_as_dt_shrinks(setup):
    fine = 1e-4
    states, record = stochastic(setup, START, np.arange(6401) * fine, 8, fine)
    errors = []
    for factor in 64, 8, 1:
        bins = record.reshape(8, -1, factor, len(setup.detectors)).mean(axis=2)
        tracked = bt.track(setup, bins, fine * factor, initial=START).states
        errors.append(np.sqrt(np.mean((tracked - states[:, ::factor]) ** 2)))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 3e-3


def test_heat_fluorescence_and_pulses_together_agree_with_mesolve():
    run = bt.simulate(EVERYTHING, 1, 0.005, shots=200_000, seed=1, initial=START, save_every=25)
    assert_mean(run.states, mean_states(EVERYTHING, START, run.times), bias=2e-5)


def test_the_weak_order_is_2_with_pulse_edges_inside_steps():
    """The mean over a step's outcomes by quadrature, so that there is no sampling error."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    x = np.stack(np.meshgrid(*[nodes] * 3), -1).reshape(-1, 1, 3)
    weight = np.prod(np.meshgrid(*[weights / weights.sum()] * 3), axis=0).ravel()
    counts, exact, errors = [8, 16, 32, 64, 128], mean_states(EVERYTHING, START, [0, 1])[-1], []
    for count in counts:
        state, noise = START, np.sqrt(np.array(EVERYTHING.tau_meas) * count)
        pure_noise = -(x**2).sum(axis=(1, 2)) / 2 - np.log(np.sqrt(2 * np.pi) * noise).sum()
        for step in range(count):
            out = bt.track(
                EVERYTHING,
                x * noise,
                np.array([step, step + 1]) / count,
                initial=state,
                check=False,
            )
            state = weight * np.exp(out.log_likelihood - pure_noise) @ out.states[:, 1]
        errors.append(np.linalg.norm(state - exact))
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.25)


def test_the_simulated_mean_under_everything_errs_as_dt_squared():
    exact, errors = mean_states(EVERYTHING, START, [0, 1])[-1], []
    for count in 2, 4, 8:
        run = bt.simulate(
            EVERYTHING, 1, 1 / count, shots=1_500_000, seed=1, initial=START, save_every=count
        )
        errors.append(np.linalg.norm(run.states[:, -1].mean(axis=0) - exact))
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(2, abs=0.4)
