"""A continued run starts from the last states, also where the user has edited them."""

from dataclasses import replace

import numpy as np
import pytest

import blochtrack as bt
from tests.common.helpers import assert_mean

PLAIN = bt.Setup([bt.Detector("z", 0.5, 0.6)], rabi=(0, 3, 0))
CAVITY = bt.Setup([bt.Detector("z", 0.5, 0.6, cavity=bt.Cavity(4, 1))])
STEER = bt.Feedback("x", "steer", 3, estimator="bayes", delta_t=0.05)


@pytest.mark.parametrize("seed", [None, 2])
@pytest.mark.parametrize(("setup", "feedback"), [(PLAIN, None), (PLAIN, STEER), (CAVITY, None)])
def test_only_the_edited_shots_change(setup, feedback, seed):
    run = bt.simulate(setup, 0.5, 0.01, shots=150, seed=1, feedback=feedback)
    onward = {"initial": run, "seed": seed, "feedback": feedback}
    untouched = bt.simulate(setup, 0.1, 0.01, **onward).states
    run.states[::7, -1] = 0.6, 0, -0.7
    edited = bt.simulate(setup, 0.1, 0.01, **onward).states
    is_kept = np.arange(150) % 7 > 0
    np.testing.assert_array_equal(edited[is_kept], untouched[is_kept])
    assert np.abs(edited[::7, 1] - (0.6, 0, -0.7)).max() < 0.35  # one step later


def test_a_copy_with_other_states_is_continued_from_those():
    run = bt.simulate(PLAIN, 0.5, 0.01, shots=20, seed=1)
    flipped = replace(run, states=-run.states)
    more = bt.simulate(PLAIN, 0.5, 0.01, initial=flipped)
    replayed = bt.track(PLAIN, more.record, 0.01, initial=-run.states[:, -1], check=False)
    np.testing.assert_allclose(more.states, replayed.states, atol=1e-6)


def test_a_cavity_keeps_its_field_when_the_qubit_is_flipped():
    run = bt.simulate(CAVITY, 4, 0.02, shots=2000, seed=1, initial=(0, 0, 1), save_every=200)
    run.states[:, -1] = 0, 0, -1
    more = bt.simulate(CAVITY, 4, 0.02, initial=run, save_every=5)
    np.testing.assert_allclose(more.states[..., 2], -1, atol=1e-6)
    assert more.record[:, 0].mean() > 0.5  # 1 before the flip, with an error of 0.05
    assert_mean(more.record[:, -10:, 0].mean(axis=1), -1)


def test_a_controllers_filter_is_told_of_the_edit():
    """A filter that is sure of an eigenstate would never learn of it from the record."""
    setup = replace(PLAIN, rabi=(0, 0, 0))
    feedback = bt.Feedback("z", "flip", estimator="bayes", delta_t=0.05, threshold=0.9)
    run = bt.simulate(setup, 0.5, 0.01, shots=20, seed=1, initial=(0, 0, 1), feedback=feedback)
    run.states[:10, -1] = 0, 0, -1
    more = bt.simulate(setup, 0.2, 0.01, initial=run, feedback=feedback)
    assert np.abs(more.drive[:10]).max(axis=(1, 2)).min() > 0 == np.abs(more.drive[10:]).max()


def test_first_states_for_another_number_of_shots_are_refused():
    with pytest.raises(bt.InputError, match="Give shots=5"):
        bt.simulate(PLAIN, 1, 0.1, initial=np.zeros((5, 3)))
