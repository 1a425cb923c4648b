import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import norm

import blochtrack as bt
from blochtrack.qubit.estimators import METHODS, WINDOWS
from blochtrack.qubit.theory.binned import bin_map
from tests.common.helpers import EVERYTHING, assert_mean, random_setup

START = (0.3, -0.5, 0.6)
FILTERS = [name for name, method in METHODS.items() if method.is_filter]


def track(setup, record, dt, method, **options):
    tau = 7.3 * dt if method in WINDOWS else None
    return bt.track(setup, record, dt, method=method, tau=tau, check=False, **options)


@given(st.integers(0, 10**6), st.sampled_from([0.001, 0.05, 0.5]))
def test_a_simulated_record_replays(seed, dt):
    setup = random_setup(seed)
    run = bt.simulate(setup, 101 * dt, dt, shots=3, seed=seed, initial=START)
    out = track(setup, run.record, dt, "bayes", initial=START)
    np.testing.assert_allclose(out.states, run.states, atol=1e-11)
    np.testing.assert_allclose(out.times, run.times)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1, 7, 1000])
def test_chunks_give_the_same_as_one_pass(method, size):
    setup = random_setup(2, 2)
    record = bt.simulate(setup, 0.02 * min(size * 40, 2500), 0.02, shots=2, seed=1).record
    whole, part, states = track(setup, record, 0.02, method, initial=START), START, []
    for first in range(0, record.shape[1], size):
        part = track(setup, record[:, first : first + size], 0.02, method, initial=part)
        states.append(part.states[:, 1:])
    np.testing.assert_allclose(np.concatenate(states, axis=1), whole.states[:, 1:], atol=1e-12)
    assert part.times[-1] == whole.times[-1]
    if method in FILTERS:
        np.testing.assert_allclose(part.log_likelihood, whole.log_likelihood)
    else:
        assert whole.log_likelihood is None


def test_windows_weight_each_detector_by_its_strength():
    setup, dt = random_setup(4, 4), 0.1
    record = np.random.default_rng(0).normal(size=(1, 50, 4))
    signal = record[0] @ [np.array(d.axis) / d.tau_meas for d in setup.detectors]
    profiles = {"rectangular": [1] * 7 + [0.3], "exponential": np.exp(-np.arange(50) / 7.3)}
    for method, weights in (profiles | {"direction": [1]}).items():
        sums = np.column_stack([np.convolve(column, weights)[:50] for column in signal.T])
        expected = sums / np.linalg.norm(sums, axis=1, keepdims=True)
        np.testing.assert_allclose(
            track(setup, record, dt, method).states[0, 1:], expected, atol=1e-12
        )


def test_the_papers_algorithms_are_what_the_paper_says():
    """One bin, with density matrices."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    start, y = np.array([0.6, 0, 0.8]), np.array([0.4, -0.9, 0.2])

    def bayes(r, y):
        kraus = expm(np.tensordot(y, pauli, 1) / 2)
        rho = kraus @ (np.eye(2) + np.tensordot(r, pauli, 1)) @ kraus
        return np.einsum("kij,ji", pauli, rho).real / np.trace(rho).real

    across = y - (y @ start) * start
    angle = np.linalg.norm(across)
    expected = {
        "bayes_vector": bayes(start, y),
        "rotation": start * np.cos(angle) + across / angle * np.sin(angle),
        "bayes_sequential": bayes(bayes(bayes(start, y * [1, 0, 0]), y * [0, 1, 0]), y * [0, 0, 1]),
    }
    for method, state in expected.items():
        out = track(bt.Setup.isotropic(tau_meas=2), [y * 2 / 0.5], 0.5, method, initial=start)
        np.testing.assert_allclose(out.states[0, 1], state, atol=1e-12)


@pytest.mark.parametrize("method", FILTERS)
def test_every_filter_tends_to_the_true_state_on_any_setup(method):
    setup = random_setup(7, 3)
    run = bt.simulate(setup, 1, 1e-4, shots=20, seed=1, initial=START)
    errors = []
    for n in 160, 10:
        bins = run.record[:, :9600].reshape(20, -1, n, 3).mean(axis=2)
        states = track(setup, bins, n * 1e-4, method, initial=START).states
        errors.append(np.sqrt(np.mean((states - run.states[:, :9601:n]) ** 2)))
    assert errors[1] < min(0.4 * errors[0], 0.015)


def test_rotation_follows_a_drive_and_phase_backaction():
    setup = bt.Setup([bt.Detector("z", eta=0.5, phase_backaction=1)], rabi=(0, 3, 0))
    run = bt.simulate(setup, 1, 1e-4, shots=20, seed=1, initial=(1, 0, 0))
    states = track(setup, run.record, 1e-4, "rotation", initial=(1, 0, 0)).states
    assert (states * run.states).sum(axis=2).mean() > 0.9999


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0.01, 0.1, 1, 10])
@pytest.mark.parametrize("eta", [1, 0.2])
def test_outliers_leave_the_state_finite_and_in_the_ball(method, dt, eta):
    setup = bt.Setup.isotropic(eta)
    record = bt.simulate(setup, 40 * dt, dt, shots=50, seed=1, initial=(0, 0, 1)).record
    record[:, [0, 1, 20], 2] = np.array([-50, 50, -1e4]) / np.sqrt(dt)
    out = track(setup, record, dt, method, initial=(0, 0, 1))
    assert np.linalg.norm(out.states, axis=2).max() <= 1 + 1e-12
    assert method not in FILTERS or np.isfinite(out.log_likelihood).all()


@pytest.mark.parametrize("method", FILTERS)
def test_the_likelihood_of_one_undriven_detector_is_a_mixture_of_two_gaussians(method):
    setup, dt = bt.Setup([bt.Detector("z", 0.7, 0.4, 0.5)]), 0.3
    record = bt.simulate(setup, 3, dt, shots=5, seed=1, initial=START).record
    up, down = (norm.logpdf(record, z, np.sqrt(0.7 / dt)).sum(axis=(1, 2)) for z in (1, -1))
    exact = np.logaddexp(up + np.log(0.8), down + np.log(0.2))
    np.testing.assert_allclose(
        track(setup, record, dt, method, initial=START).log_likelihood, exact, rtol=1e-8
    )


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("setup", [bt.Setup.isotropic(0.5), random_setup(1, 2)])
def test_the_likelihood_is_a_density(method, setup):
    count, dt = len(setup.detectors), 0.6
    x, weights = np.polynomial.hermite_e.hermegauss(14)
    grid = np.stack(np.meshgrid(*[x] * count), -1).reshape(-1, count)
    noise = np.sqrt([d.tau_meas / dt for d in setup.detectors])
    weights = np.prod(np.stack(np.meshgrid(*[weights * np.exp(x**2 / 2)] * count)), axis=0).ravel()
    out = track(setup, (grid * noise)[:, None], dt, method, initial=START)
    assert weights @ np.exp(out.log_likelihood) * noise.prod() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("setup", "dt"),
    [(bt.Setup.isotropic(eta), dt) for eta in (1, 0.1) for dt in (0.01, 1, 10)]
    + [(random_setup(1, 1), 3), (random_setup(2, 2), 2), (random_setup(3, 3), 0.8)],
)
def test_optimal_agrees_with_direct_quadrature_also_for_outliers(setup, dt):
    scales = np.sqrt([dt / d.tau_meas for d in setup.detectors])
    direction = np.array([0.6, -0.64, 0.48])[: len(scales)]
    for size in (0.7, 50) if dt > 5 else (0, 0.7, 6, 50):
        matrix, _ = bin_map(((1.0, setup),), dt, size * direction)
        new = matrix @ [*START, 1]
        out = track(setup, [size * direction / scales], dt, "optimal", initial=START)
        np.testing.assert_allclose(out.states[0, 1], new[:3] / new[3], atol=1e-7)


@pytest.mark.parametrize(
    ("setup", "dt"),
    [(bt.Setup.isotropic(0.6), 1), (bt.Setup.isotropic(), 10), (random_setup(8, 2), 0.8)],
)
def test_optimal_is_calibrated(setup, dt):
    """Among the shots with similar estimates, the true state averages to the estimate."""
    steps = 2 * round(25 * dt)
    run = bt.simulate(
        setup, 3 * dt, dt / steps, shots=60_000, seed=3, initial=START, save_every=steps
    )

    def check(method):
        estimate = track(setup, run.record, dt, method, initial=START).states[:, -1]
        for axis in range(3):
            for shots in np.array_split(np.argsort(estimate[:, axis]), 5):
                assert_mean(run.states[shots, -1] - estimate[shots], 0)

    check("optimal")
    with pytest.raises(AssertionError):
        check("bayes_sequential")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"record": np.zeros((2, 3, 5))}, r"shape \(shots, samples, 3\)"),
        ({"record": [[[0, 0, 0], [0, np.nan, 0]]]}, r"record\[0, 1, 1\] is nan"),
        ({"record": np.zeros((4, 3), complex)}, "real numbers"),
        ({"record": [[[0, 0, 0]], [[0, 0, 0], [0, 0, 0]]]}, "differ in length"),
        ({"method": "optimum"}, "Did you mean 'optimal'"),
        ({"method": "exponential"}, "needs tau"),
        ({"tau": 1}, "bayes is none"),
        ({"method": "optimal", "dt": 11}, "up to 10 wide"),
        ({"initial": np.ones((1, 3))}, "outside the Bloch ball"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(bt.InputError, match=words):
        bt.track(bt.Setup.isotropic(), **{"record": np.zeros((4, 3)), "dt": 0.1} | options)


@pytest.mark.parametrize("place", [0, 6, 7, 20])
def test_the_rectangular_window_recovers_once_an_outlier_has_left(place):
    setup, record = bt.Setup.isotropic(), np.random.default_rng(0).normal(size=(1, 50, 3))
    clean = track(setup, record, 0.1, "rectangular").states
    record[0, place, 1] = 1e20
    states = track(setup, record, 0.1, "rectangular").states
    np.testing.assert_allclose(states[0, place + 1 : place + 9], [[0, 1, 0]] * 8, atol=1e-15)
    np.testing.assert_array_equal(states[0, place + 9 :], clean[0, place + 9 :])


@pytest.mark.parametrize(
    "setup", [EVERYTHING, random_setup(4, 6), bt.Setup.isotropic()], ids=["all", "six", "pure"]
)
@pytest.mark.parametrize("dt", [0.01, 1, 30])
def test_one_shot_alone_gives_what_it_gives_among_many(setup, dt):
    record = bt.simulate(setup, 300 * dt, dt, shots=9, seed=1, initial=(0, 1, 0)).record
    record[:, 100] *= 5
    alone, among = (
        bt.track(setup, r, dt, initial=(0, 1, 0), check=False) for r in (record[0], record)
    )
    np.testing.assert_allclose(alone.states[0], among.states[0], atol=1e-7)
    assert alone.log_likelihood[0] == pytest.approx(among.log_likelihood[0], rel=1e-9)


def test_a_shot_among_thousands_gives_what_it_gives_among_a_few():
    record = bt.simulate(EVERYTHING, 0.4, 0.02, shots=4500, seed=1).record
    record[::7, 13:] = np.nan
    some = slice(None, None, 45)
    many, few = (track(EVERYTHING, x, 0.02, "bayes", smooth=True) for x in (record, record[some]))
    for name in "states", "past", "log_likelihood":
        np.testing.assert_allclose(getattr(many, name)[some], getattr(few, name), atol=1e-11)
