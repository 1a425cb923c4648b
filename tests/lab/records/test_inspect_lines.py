"""The spectral lines that `inspect` lists."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from tests.common.helpers import blochtrack


def lines_in(tmp_path, values, *flags):
    """[line, frequency or amplitude], by frequency."""
    np.save(tmp_path / "r.npy", values)
    output = blochtrack("inspect", str(tmp_path / "r.npy"), "--dt", "0.5", *flags)
    rows = output.partition("amplitude\n")[2].partition("\n\n")[0].splitlines()
    return np.array(sorted([*map(float, row.split()[1:])] for row in rows if len(row.split()) == 3))


def coloured(kind, shape, rng):
    white = rng.normal(size=(shape[0], shape[1] + 500))
    if kind == "pink":
        frequencies = np.fft.rfftfreq(white.shape[1]).clip(1 / white.shape[1])
        return np.fft.irfft(np.fft.rfft(white) / np.sqrt(frequencies))[:, 500:]
    if kind == "jumps":
        return (white + 3 * (-1) ** np.cumsum(rng.random(white.shape) < 0.005, axis=1))[:, 500:]
    filters = {
        "slow": ([1], [1, -0.98]),
        "steep": butter(6, 0.2),
        "band": butter(2, [0.2, 0.4], "band"),
    }
    return lfilter(*filters[kind], white)[:, 500:]


@pytest.mark.parametrize("shape", [(600, 200), (2, 60_000)])
def test_lines_have_their_frequency_and_amplitude(tmp_path, shape):
    """The noise moves the smaller amplitude by under 3 %."""
    rng = np.random.default_rng(1)
    phases = np.pi * (np.arange(shape[1]) + rng.uniform(0, 1000, (2, shape[0], 1)))
    values = 40 + lfilter([1], [1, -0.6], rng.normal(size=shape))
    values += 1.5 * np.cos(0.137 * phases[0]) + 0.4 * np.cos(0.613 * phases[1])
    frequencies, amplitudes = lines_in(tmp_path, values, "--axes", "shot,time").T
    np.testing.assert_allclose(frequencies, [0.137, 0.613], atol=0.001)
    np.testing.assert_allclose(amplitudes, [1.5, 0.4], rtol=0.1)


def test_a_line_of_i_and_q_has_a_sign(tmp_path):
    noise = np.random.default_rng(1).normal(size=(20_000, 2)) @ [1, 1j]
    values = noise + 0.5 * np.exp(-0.3j * np.pi * np.arange(20_000))
    np.testing.assert_allclose(lines_in(tmp_path, values), [[-0.3, 0.5]], rtol=0.05)


@pytest.mark.parametrize("kind", ["pink", "jumps", "slow", "steep", "band"])
@pytest.mark.parametrize("shape", [(1000, 64), (20, 1000), (1, 30_000)])
def test_coloured_noise_has_no_lines(tmp_path, kind, shape):
    values = coloured(kind, shape, np.random.default_rng(1))
    assert not lines_in(tmp_path, values, "--axes", "shot,time").size
