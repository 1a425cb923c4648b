"""A fit's errors and limits, each against something that the fit did not compute."""

from dataclasses import replace

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.lab.fit.estimation import signs
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.errors import Estimate, flatness
from blochtrack.lab.fit.estimation.optimiser import maximise
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.options import Reading
from blochtrack.qubit.parameters import free_parameters

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")
DRIVEN = bt.Setup([bt.Detector("z", 0.6, 0.4)], rabi=(0, 5, 0))
UP = (0, 0, 1)


def optimum_of(setup, values, free):
    """The optimum that is nearest to the setup, and its data."""
    with open_record(values, setup.names, Reading(dt=0.02)) as record:
        problem = Problem(record, Model.of(setup, UP), free_parameters(setup, free, False), 1)
        data = problem.data(values.size)
        return maximise(Coordinates(problem.guess, problem.free, data), data), data


def test_errors_follow_the_scatter_of_whole_shots():
    """An offset that varies from shot to shot scatters their scores more than noise does."""
    u = bt.simulate(DRIVEN, 4, 0.02, shots=1000, seed=1, initial=UP).record
    u += np.random.default_rng(1).normal(0, 0.8, (len(u), 1, 1))
    optimum, data = optimum_of(DRIVEN, u, "offset")
    estimate = Estimate(optimum, {})
    runs = [
        bt.track(DRIVEN, u - estimate.values - step, 0.02, initial=UP, check=False)
        for step in (0, 1e-5)
    ]
    scores = (runs[1].log_likelihood - runs[0].log_likelihood) / 1e-5
    curvature = optimum.scores.information[0, 0] / data.spreads[0] ** 2
    assert estimate.stderr[0] == pytest.approx(np.linalg.norm(scores) / curvature, rel=0.01)
    assert estimate.stderr[0] > 1.2 * curvature**-0.5


@pytest.mark.parametrize(("swelling", "factor"), [(1, 1), (1.25, 1), (1.7, 1.7), (4, 4)])
def test_a_likelihood_that_is_flatter_than_the_scores_say_widens_the_error(swelling, factor):
    u = bt.simulate(DRIVEN, 4, 0.02, shots=2000, seed=1, initial=UP).record
    optimum, data = optimum_of(DRIVEN, u, "rabi.y")
    scores = optimum.scores
    swollen = scores._replace(information=swelling * scores.information, scatter=scores.scatter)
    flat = flatness(optimum._replace(scores=swollen), data)
    assert list(flat.values()) == pytest.approx([factor] * (factor > 1), rel=0.1)
    plain, widened = (Estimate(optimum, each).stderr for each in ({}, flat))
    assert widened == pytest.approx(factor * plain, rel=0.1)


def test_the_lower_limit_of_a_long_t1_is_where_the_likelihood_has_fallen_by_two():
    u = bt.simulate(DRIVEN, 4, 0.02, shots=2000, seed=2, initial=UP).record
    fitted = bt.fit(DRIVEN, u, 0.02, initial=UP, free=["t1"], calibrate=False)
    limit = float(fitted.findings[0].message.split("above about ")[1].rstrip("."))
    rates = np.array([0, 0.5, 1]) / limit
    setups = [replace(DRIVEN, t1=1 / rate if rate else None) for rate in rates]
    totals = [bt.track(s, u, 0.02, initial=UP, check=False).log_likelihood.sum() for s in setups]
    error = (-2 * np.polyfit(rates, totals, 2)[0]) ** -0.5
    assert 1 / limit == pytest.approx(1 / (fitted.setup.t1 or np.inf) + 2 * error, rel=0.12)


def test_the_errors_of_rates_and_logarithms_are_in_the_users_terms():
    setup = replace(DRIVEN, t1=2)
    u = bt.simulate(setup, 4, 0.02, shots=2000, seed=1, initial=UP).record
    for name, with_value in {
        "t1": lambda t1: replace(setup, t1=t1),
        "eta": lambda eta: replace(setup, detectors=[bt.Detector("z", 0.6, eta)]),
    }.items():
        estimate = Estimate(optimum_of(setup, u, name)[0], {})
        values = estimate.values[0] + estimate.stderr[0] * np.array([-1, 0, 1])
        runs = [bt.track(with_value(v), u, 0.02, initial=UP, check=False) for v in values]
        low, top, high = (run.log_likelihood.sum() for run in runs)
        assert top - (low + high) / 2 == pytest.approx(0.5, rel=0.2)


def test_a_maximum_on_a_bound_counts_as_reached():
    ideal = replace(DRIVEN, detectors=[bt.Detector("z", 0.6)])
    u = bt.simulate(ideal, 4, 0.02, shots=500, seed=1, initial=UP).record
    optimum, _ = optimum_of(replace(ideal, t_phi=1), u, "eta")
    assert optimum.bounds.tolist() == [1]
    assert optimum.distance < 0.02 < optimum.scores.gradient[0] / 100


@pytest.mark.parametrize("free", ["gain", "iq_angle"])
def test_a_flip_reverses_the_calibrated_signal(free):
    model = Model.of(DRIVEN, UP).with_quadrature(0, iq_angle=0.4, offset=3, gain=2)
    [flip] = signs.flips(model, parameters := free_parameters(DRIVEN, free, False))
    before, after = (
        bt.read_record([[1 + 2j, 5j, -3, 7]], DRIVEN, dt=1, **m.quadratures[0]._asdict()).values
        for m in (model, signs.flipped(model, parameters, flip))
    )
    np.testing.assert_allclose(after, -before)
