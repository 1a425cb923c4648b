"""What the checks compute from raw values, against direct calculations."""

import numpy as np
import pytest

from blochtrack.lab.fit.diagnosis.clipping import fullest_rail
from blochtrack.lab.spectra import welch


def test_the_spectrum_counts_every_shot():
    values = np.random.default_rng(1).normal(3, 1, (700, 100))
    window = np.sin(np.pi * (np.arange(100) + 0.5) / 100) ** 2
    each = np.abs(np.fft.fft((values - values.mean()) * window)) ** 2 / (window @ window)
    np.testing.assert_allclose(welch(values, np.full(700, 100)).power, each.mean(axis=0))


@pytest.mark.parametrize(("low", "high", "rail"), [(-2, None, -2), (None, 2, 2)])
def test_either_rail_is_found(low, high, rail):
    raw = np.random.default_rng(1).normal(size=(20_000, 1)).clip(low, high)
    assert fullest_rail(raw, ["uz"], [False]) == (np.mean(raw == rail), f"uz lie at {rail}")
