"""A slow offset of each channel, with the shots laid end to end."""

from typing import NamedTuple

import numpy as np


class Drift(NamedTuple):
    time: float  # over which it was smoothed
    places: np.ndarray  # of each shot's sample number 0, in the source's samples
    step: int  # such samples to a knot, which stands in their middle
    knots: np.ndarray  # [knot, channel], in raw values

    def at(self, shots: slice, first: np.ndarray, count: int) -> np.ndarray:
        """Give [shot, sample, channel] from each shot's sample `first` on."""
        places = (self.places[shots] + first)[:, None] + np.arange(count)
        middles = (np.arange(len(self.knots)) + 0.5) * self.step - 0.5
        return np.stack([np.interp(places, middles, own) for own in self.knots.T], axis=2)
