"""The rules and figures that a readout states hold on shots whose truth is known."""

import re

import numpy as np
import pytest
from matplotlib.image import imread

import blochtrack as bt
from tests.common.calibrations import blips, by_rule, noise, states_by_weights, three_clouds
from tests.common.helpers import codes

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")


def rng():
    return np.random.default_rng(3)


@pytest.mark.parametrize("samples", [1, 20])
def test_three_states_meet_fresh_shots(samples, tmp_path):
    (values, state), (fresh, true) = (three_clouds(rng(), n, samples) for n in (4500, 60_000))
    best = bt.readout(values, prepared=np.array(list("gef"))[state], axes="shot,time")
    assigned = states_by_weights(best, fresh)
    confusion = np.bincount(3 * true + assigned).reshape(3, 3) / 20_000
    np.testing.assert_allclose(best.confusion, confusion, atol=0.025)
    assert best.error == pytest.approx(np.mean(assigned != true), abs=3 * best.stderr)
    assert best.status == "ok"
    parts = dict(
        zip(
            ("ground", "excited", "second_excited"),
            (values[state == n] for n in range(3)),
            strict=True,
        )
    )
    assert bt.readout(**parts, axes="shot,time").error == pytest.approx(best.error)
    best.plot(tmp_path / "three.png")
    assert imread(tmp_path / "three.png").std() > 0.05


@pytest.mark.parametrize("samples", [1, 10])
def test_the_angle_and_the_population(samples):
    state = np.arange(10_000) % 2
    first = state ^ (rng().random(len(state)) < np.where(state, 0.02, 0.08))
    values = 3 + np.exp(-2j) * (
        6 * first[:, None] / samples**0.5 + noise(rng(), len(state), samples)
    )
    best = bt.readout(values, prepared=state, axes="shot,time")
    assert best.excited_population == pytest.approx(first[::2].mean(), abs=0.003)
    assert best.iq_angle == pytest.approx(-2, abs=0.05)
    sums = values[:, : round(best.duration)].sum(axis=1)
    excited = (sums * np.exp(-1j * best.iq_angle)).real > best.rotated_threshold
    assert np.mean(excited != state) == pytest.approx(best.error, abs=best.stderr)


SHAPES = {
    "wide ground": lambda random, z: 6 * z + (2 - z) * noise(random, len(z)),
    "wide excited": lambda random, z: 6 * z + (1 + z / 2) * noise(random, len(z)),
    "elongated": lambda random, z: 5 * z + random.normal(size=(len(z), 2)) @ [1 + 2j, 0.5j],
    "compressed": lambda random, z: np.tanh((5 * z - 2.5 + random.normal(size=len(z))) / 3),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("wrong", [0, 0.02])
def test_the_shape_of_a_peak_is_no_population_and_no_decay(shape, wrong):
    random, state = rng(), np.arange(30_000) % 2
    first = state ^ (random.random(len(state)) < wrong)
    best = bt.readout(SHAPES[shape](random, first), prepared=state)
    assert best.excited_population == pytest.approx(first[::2].mean(), abs=0.002 + wrong / 10)
    assert ("split is rough" in repr(best)) == (shape == "compressed")
    if shape != "compressed":
        assert best.error - best.overlap == pytest.approx(np.mean(first != state), abs=0.003)


def test_three_preparations_share_their_clouds():
    random, state = rng(), np.arange(12_000) % 3
    populations = np.array([[0.95, 0.05, 0], [0.6, 0.4, 0], [0.55, 0.15, 0.3]])
    first = random.multinomial(1, populations[state]).argmax(axis=1)
    best = bt.readout(np.array([0, 7, 4 + 6j])[first] + noise(random, len(state)), prepared=state)
    assert codes(best) == ["preparation"]
    assert best.overlap < 0.001
    assert best.excited_population == pytest.approx(first[::3].mean(), abs=0.002)
    assert best.pulse_success == pytest.approx(first[1::3].mean(), abs=0.002)


@pytest.mark.parametrize("case", ["wide", "wide and real", "blips", "blips of the ground state"])
def test_the_rule_of_a_better_method_reaches_its_stated_error(case):
    def draw(random, shots):
        state = np.arange(shots) % 2
        if case.startswith("blips"):
            return 7 - blips(random, state ^ ("ground" in case)), state
        points = 50 + 2 * state + (1 + 3 * state) * noise(random, shots)
        return (points.real if "real" in case else points)[:, None], state

    (values, state), (fresh, true) = draw(rng(), 4000), draw(np.random.default_rng(9), 20_000)
    best = bt.readout(values, prepared=state, axes="shot,time")
    assert codes(best) == ["nonlinear"]
    assert "decay" not in best._answer()
    [message] = (finding.message for finding in best.findings)
    stated, stderr = map(float, re.search(r"only (\S+) \+/- (\S+),", message).groups())
    assert np.mean(by_rule(message, fresh) != true) == pytest.approx(stated, abs=3.5 * stderr)
