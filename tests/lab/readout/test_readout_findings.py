"""A readout names the faults of its shots, and leaves sound shots alone."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

import blochtrack as bt
from tests.common.calibrations import noise, traces
from tests.common.helpers import codes

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")


def rng():
    return np.random.default_rng(3)


@pytest.mark.parametrize(("share", "distance"), [(0.1, 2.8), (0.3, 2.8), (0.5, 3), (0.02, 12)])
def test_a_third_cloud_is_found(share, distance):
    g, e = noise(rng(), 2, 3000)
    e += 7 + 1j * distance * (rng().random(3000) < share)
    assert codes(bt.readout(ground=g, excited=e)) == ["extra_level"]


@pytest.mark.slow
def test_a_third_cloud_that_overlaps_the_second_is_seldom_missed():
    random, found = rng(), 0
    for share in np.linspace(0.1, 0.3, 50):
        g, e = noise(random, 2, 2000)
        e += 7 + 2.8j * (random.random(2000) < share)
        found += "extra_level" in codes(bt.readout(ground=g, excited=e))
    assert found >= 48


@pytest.mark.parametrize("distance", [4, 8, 16])
def test_decay_is_no_cloud_and_no_fault_of_the_preparation(distance):
    g, e = noise(rng(), 2, 10_000)
    best = bt.readout(ground=g, excited=e + distance * rng().exponential(4, 10_000).clip(0, 1))
    assert not best.findings
    assert "fault of the preparation" not in repr(best)
    assert best.overlap == pytest.approx(norm.sf(distance / 2), abs=0.004)


def test_a_double_cloud_is_found_among_stray_shots():
    random = rng()
    g, e = noise(random, 2, 4000)
    e += 6 + 3j * (random.random(4000) < 0.4)
    g[::100], e[::100] = 3 + 5 * noise(random, 2, 40)
    best = bt.readout(ground=g, excited=e)
    assert "extra_level" in codes(best)
    assert max(best.overlap, best.excited_population) < 0.003


@pytest.mark.parametrize(
    ("hot", "success", "remedy"),
    [(0.012, 0.14, "pulses"), (0.3, 0.7, "reset"), (0.7, 0.99, "labels"), (0.03, 0.9, None)],
)
def test_a_faulty_preparation_is_named(hot, success, remedy):
    random, state = rng(), np.arange(10_000) % 2
    first = random.random(len(state)) < np.where(state, success, hot)
    best = bt.readout(6j * first + noise(random, len(state)), prepared=state)
    assert codes(best) == (["preparation"] if remedy else [])
    assert all(remedy in finding.message for finding in best.findings)
    assert "fault of the preparation" in repr(best)
    assert best.overlap == pytest.approx(norm.sf(3), rel=0.3)
    assert best.excited_population == pytest.approx(first[::2].mean(), abs=0.002)
    assert best.pulse_success == pytest.approx(first[1::2].mean(), abs=0.002)


@pytest.mark.parametrize("distance", [0, 1.5])
def test_unresolved_clouds_give_no_population(distance):
    g, e = noise(rng(), 2, 3000)
    best = bt.readout(ground=g, excited=e + distance)
    assert np.isnan([best.excited_population, best.pulse_success]).all()
    assert "preparation" not in codes(best)


def test_a_glitch_is_left_out_and_counted():
    values, state = traces(2000, 1, 40)
    clean = bt.readout(values, prepared=state, dt=1)
    values[7, 3] = 32767
    best = bt.readout(values, prepared=state, dt=1)
    assert codes(best) == ["outliers"]
    assert best.error == pytest.approx(clean.error, abs=clean.stderr)


@pytest.mark.parametrize(
    ("places", "words"),
    [([0, 6, 6], "the excited and the second"), ([0, 0, 6j], "the ground and the excited")],
)
def test_a_pair_of_three_states_that_cannot_be_told_apart_is_named(places, words):
    state = np.arange(6000) % 3
    best = bt.readout(np.take(places, state) + noise(rng(), 6000), prepared=state)
    assert (best.status, codes(best)) == ("misfit", ["unresolved"])
    assert words in best.findings[0].message
    assert best.findings[0].message.count("between") == 1


def test_chance_is_a_misfit():
    best = bt.readout(noise(rng(), 4000), prepared=np.arange(4000) % 2)
    assert (best.status, codes(best)) == ("misfit", ["unresolved"])
    assert "Use" not in repr(best)


@pytest.mark.parametrize("frequency", [0.2, -0.2, 0.31])
def test_the_image_of_a_real_tone_is_no_carrier(frequency):
    state, t = np.arange(2000) % 2, np.arange(100)
    tone = ((1.5j + 0.5 * state[:, None]) * np.exp(2j * np.pi * frequency * t)).real
    tone += rng().normal(size=tone.shape)
    assert bt.readout(tone, prepared=state, dt=1, demodulate=frequency).status == "ok"


@pytest.mark.parametrize(("dark", "bright"), [(0.01, 3), (0.3, 8), (0.6, 20)])
@pytest.mark.parametrize("samples", [1, 10])
def test_photon_counts_neither_clip_nor_form_clouds(dark, bright, samples):
    state = np.arange(8000) % 2
    counts = rng().poisson(np.where(state, bright, dark)[:, None] / samples, (len(state), samples))
    best = bt.readout(counts, prepared=state, axes="shot,time")
    least = np.minimum(poisson.pmf(range(99), dark), poisson.pmf(range(99), bright)).sum() / 2
    assert best.error == pytest.approx(least, abs=4 * best.stderr)
    assert best.status == "ok"
    assert best.overlap == pytest.approx(least, abs=2 * best.stderr)


def test_an_unsigned_digitiser_still_clips_at_0():
    state = np.arange(8000) % 2
    values = rng().normal(10 + 40 * state, 8).round().clip(0)
    assert codes(bt.readout(values, prepared=state)) == ["clipping"]
