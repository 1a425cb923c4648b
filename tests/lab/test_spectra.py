import numpy as np
import pytest
from scipy import signal

from blochtrack.lab.spectra import welch


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.parametrize("imaginary", [0, 1])
def test_the_spectrum_is_that_of_scipy(size, imaginary):
    x, y = np.random.default_rng(1).normal(size=(2, 7, size))
    values = x + 1j * y if imaginary else x
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    options = {"window": window, "detrend": False, "return_onesided": False}
    expected = signal.welch(values - values.mean(), **options)[1].mean(axis=0)
    assert np.allclose(welch(values, np.full(7, size)).power, expected)
