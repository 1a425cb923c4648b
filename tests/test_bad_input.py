"""Input that is far off gets a message, and no traceback."""

from functools import partial

import numpy as np
import pytest

import blochtrack as bt

ONE = bt.Setup([bt.Detector("z")])
U = np.random.default_rng(1).normal(size=(20, 30, 1))


def test_the_limit_on_a_cavity_that_the_manual_states():
    def track(linewidth):
        return bt.track(bt.Setup([bt.Detector("z", cavity=bt.Cavity(linewidth))]), U[:1, :2], 0.1)

    assert np.isfinite(track(2110).states).all()
    with pytest.raises(bt.InputError, match=r"too fast .* is 213 radians, past the limit of 212\."):
        track(2130)


@pytest.mark.parametrize("delay", [4, 1e18, 1e300])
def test_a_delay_past_every_shot(delay):
    with pytest.raises(bt.InputError, match="longer than every shot"):
        bt.track(ONE, U, 0.1, delay=delay)


def test_an_array_in_place_of_a_switch():
    calls = [("follow_drive", partial(bt.Feedback, law="direct", gain=1))]
    calls += [("calibrate", partial(bt.fit, ONE, U, 0.1))]
    calls += [
        (name, partial(bt.track, ONE, U, 0.1)) for name in ("check", "smooth", "jumps", "out")
    ]
    for name, call in calls:
        with pytest.raises(bt.InputError, match=f"{name} takes one value"):
            call(**{name: np.array([1, 0])})
