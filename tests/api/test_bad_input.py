"""Input that is far off gets a message, and no traceback."""

import numpy as np
import pytest

import blochtrack as bt

ONE = bt.Setup([bt.Detector("z")])
U = np.random.default_rng(1).normal(size=(20, 30, 1))


def test_the_limit_on_a_cavity_that_the_manual_states():
    def track(linewidth):
        return bt.track(bt.Setup([bt.Detector("z", cavity=bt.Cavity(linewidth))]), U[:1, :2], 0.1)

    assert np.isfinite(track(2120).states).all()
    with pytest.raises(bt.InputError, match=r"too fast .* is 213 radians, past the limit of 212\."):
        track(2130)
