"""Undoing the signal chain: the carrier, each channel's delay, and a drifting offset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blochtrack.lab.records.layout.source import Source

_TAPS = 16  # of the all-pass filter; the last is below 1e-7
_WHOLE = 1e-6  # of a sample, within which a delay is a whole number of them


def lookahead(delay: float) -> int:
    """How many samples ahead a channel is read, for a delay in samples."""
    return round(delay) if abs(delay - round(delay)) < _WHOLE else math.ceil(delay + 0.5)


def _thiran_taps(delay: float) -> np.ndarray:
    """Thiran's first-order all-pass, which unlike an interpolation keeps white noise white."""
    if abs(back := lookahead(delay) - delay) < _WHOLE:
        return np.ones(1)
    a = (1 - back) / (1 + back)
    return np.append(a, (1 - a * a) * (-a) ** np.arange(_TAPS - 1))


def read_demodulated(
    source: Source, shots: range, first: np.ndarray, count: int, cycles: Sequence[float]
) -> np.ndarray:
    """As `Source.read`, times exp(-2πi cycles n) for the sample number n in the file."""
    values = source.read(shots, first, count)
    if not cycles:
        return values
    phases = np.multiply.outer(first, cycles)[:, None] % 1, np.outer(np.arange(count), cycles)
    start, carrier = (np.exp(-1j * math.tau * x) for x in phases)
    return np.asarray(values * carrier * start)


def read_aligned(
    source: Source,
    shots: range,
    first: np.ndarray,
    count: int,
    cycles: Sequence[float],
    delays: Sequence[float],
) -> np.ndarray:
    """As `read_demodulated`, with each channel moved earlier by its delay.

    `cycles` is each channel's carrier in cycles per sample, and `delays` are in samples.
    """
    if not any(delays):
        return read_demodulated(source, shots, first, count, cycles)
    low, high = min(map(lookahead, delays)) - _TAPS, max(map(lookahead, delays))
    wide = read_demodulated(source, shots, first + low, count + high - low, cycles)
    if (missing := -(first + low)).max() > 0:  # a shot's first sample stands in for earlier ones
        places = np.maximum(np.arange(wide.shape[1]), missing[:, None]).clip(max=wide.shape[1] - 1)
        wide = np.take_along_axis(wide, places[:, :, None], 1)
    values = np.zeros((len(shots), count, len(delays)), wide.dtype)
    for k, delay in enumerate(delays):
        for lag, tap in enumerate(_thiran_taps(delay)):
            values[:, :, k] += tap * wide[:, lookahead(delay) - low - lag :, k][:, :count]
    return values


def adjoint_of_delay(weights: np.ndarray, first: int, count: int, delay: float) -> np.ndarray:
    """Give the weights (count,) of stored samples that act as these do on aligned ones."""
    total = np.zeros(count, weights.dtype)
    for lag, tap in enumerate(_thiran_taps(delay)):
        places = first + lookahead(delay) - lag + np.arange(len(weights))
        np.add.at(total, places.clip(0, count - 1), tap * weights)
    return total


class Drift(NamedTuple):
    time: float  # over which it was smoothed
    places: np.ndarray  # of each shot's sample number 0, in the source's samples
    step: int  # such samples to a knot, which stands in their middle
    knots: np.ndarray  # [knot, channel], in raw values

    def at(self, shots: slice, first: np.ndarray, count: int) -> np.ndarray:
        """Give [shot, sample, channel] from each shot's sample `first` on."""
        places = (self.places[shots] + first)[:, None] + np.arange(count)
        middles = (np.arange(len(self.knots)) + 0.5) * self.step - 0.5
        return np.stack([np.interp(places, middles, offsets) for offsets in self.knots.T], axis=2)
