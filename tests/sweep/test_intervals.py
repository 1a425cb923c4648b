import math

import numpy as np
import pytest

from blochtrack.sweep.answers.curve import Curve, Value
from blochtrack.sweep.answers.intervals import crossing, further_points, peak
from tests.common.questions import KINDS, coverage, quoted_fidelities, width


def curve(x, y, error=1e-4):
    return Curve(
        np.array(x, float), np.array(y, float), np.zeros((len(x), 1)), np.full(len(x), error)
    )


def level(value):
    return Value(value, np.zeros(1), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_an_interval_holds_the_truth_and_is_not_much_wider_than_the_scatter(kind):
    assert coverage(kind, 200, seed=1) >= 0.9
    assert width(kind, 3, seed=1) <= 3


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_fidelity_of_the_recommended_point_is_true_within_its_error(kind):
    assert quoted_fidelities(kind, 200, seed=1) >= 0.9


def test_rivals_that_agree_by_symmetry_do_not_hide_the_error():
    x = np.array([0.5, 1, 2, 4])
    place, value, error = peak(curve(x, 2 * x / (2 + x**2)))
    assert place.low < 2**0.5 < place.high
    assert 0.003 < 0.5**0.5 - value.mean < 2 * error


def test_a_wide_gap_is_not_bridged_by_a_line():
    found = crossing(curve([0, 2], [1, 0.02]), level(0.99))
    assert (found.low, found.high, found.is_coarse) == (0, 2, True)
    steep = crossing(curve([0, 2, 3, 4], [1, 0.1, 0.05, 0.02]), level(0.99))
    assert (steep.low, steep.high, steep.is_coarse) == (0, 2, True)
    x = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
    smooth = crossing(curve(x, 1 - x**2), level(1 - 0.33**2))
    assert smooth.low < 0.33 < smooth.high < smooth.low + np.diff(x)[0] / 10


def test_open_ends_and_lone_values():
    rising = peak(curve([1, 2, 4], [0.1, 0.2, 0.3])).interval
    assert (rising.best, rising.low, rising.at_edge) == (4, 2, True)
    assert math.isnan(rising.high)
    assert not peak(curve([0, 1], [0.3, 0.1])).interval.at_edge  # no gain lies below 0
    assert not peak(curve([1], [0.5])).interval.at_edge
    assert not crossing(curve([1], [0.5]), level(0.4)).at_edge
    assert crossing(curve([1, 2], [0.5, 0.45]), level(0.4)).at_edge
    assert math.isnan(crossing(curve([1, 2], [0.5, 0.45]), level(0.6)).best)


@pytest.mark.parametrize("error", [1e-6, 1e-3])
def test_further_points_close_in_until_the_tolerance_or_the_noise_stops_them(error):
    x = np.array([0, 2.0])
    for _ in range(20):
        found = crossing(curve(x, np.exp(-x / 0.7), error), level(0.99))
        if not (more := further_points(x, found, 0.02)):
            break
        x = np.sort(np.append(x, more))
    assert len(x) < 16
    assert found.low < -0.7 * math.log(0.99) < found.high
    assert found.high - found.low < 0.04 * found.best + 10 * error
