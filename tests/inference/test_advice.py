"""A remedy is given only if its wider model was fitted and won."""

import numpy as np
import pytest

import blochtrack as bt
from benchmarks.laboratory import Z, levels
from blochtrack.inference import advice
from tests.inference.test_emissions import record_of

pytestmark = pytest.mark.filterwarnings("ignore::blochtrack.FitWarning")


def remedies(fit):
    return [finding.remedy for finding in fit.findings if finding.remedy]


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", ["unequal", "mapping"])
def test_other_noise_gets_the_emission_that_fits(monkeypatch, kind, is_large):
    values, keywords = record_of(kind)
    if is_large:
        monkeypatch.setattr(advice, "_MOST_SAMPLES", values.size // 2)
    assert remedies(bt.fit(Z, values, 1)) == [{"free": [keywords["free"]]}]


@pytest.mark.parametrize("most", [10**6, 10**5])
def test_a_ring_up_gets_an_envelope(monkeypatch, most):
    monkeypatch.setattr(advice, "_MOST_SAMPLES", most)
    rng, first = np.random.default_rng(1), np.arange(6000) % 2
    z = levels(rng, 800, 0, 60, 6000, first)
    record = z * -np.expm1(-(np.arange(60) + 0.5) / 4) + rng.normal(0, 2, z.shape)
    known = {"initial": np.outer(2 * first - 1, (0, 0, 1)), "outcomes": z[:, -1]}
    assert remedies(bt.fit(Z, record, 1, **known)) == [{"free": ["envelope"]}]


def test_a_wider_model_that_does_not_mend_the_fault_is_not_advised():
    rng = np.random.default_rng(1)
    z = levels(rng, 800, 0.3, 60, 3000)
    late = np.sin(np.arange(60) / 1.5) * (np.arange(60) > 40)  # no ring-up lasts that long
    record = z * -np.expm1(-(np.arange(60) + 0.5) / 4) + late + rng.normal(0, 2, z.shape)
    fit = bt.fit(Z, record, 1)
    assert "mean_record" in [finding.code for finding in fit.findings]
    assert not remedies(fit)
