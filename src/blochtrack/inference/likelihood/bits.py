"""A record of zeros and ones: a chain of two states, read with two error rates.

The filter for Gaussian noise serves it exactly. A sample multiplies the odds by exp(2 u dt / tau),
so the offset and tau_meas can give the two values any two likelihood ratios. Only the density of
the samples differs.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from blochtrack.errors import InputError


class Bits(NamedTuple):
    values: np.ndarray  # the two values of u, the lower first
    log_chances: np.ndarray  # [value, state], where the state 1 is that of u = +1

    @classmethod
    def of(cls, values: np.ndarray, strength: float) -> Self:
        """From the two values of u and dt / tau_meas. Raises an InputError for no readout."""
        low, high = 2 * strength * np.sort(values)
        if not low < 0 < high:
            raise InputError("both values of the record speak for the same state.")
        wrong = -high + math.log(-math.expm1(low)) - math.log(-math.expm1(low - high))
        right = low + math.log(-math.expm1(-high)) - math.log(-math.expm1(low - high))
        return cls(np.sort(values), np.array([[right - low, right], [wrong, wrong + high]]))

    @property
    def error_rates(self) -> np.ndarray:
        """The chance of the wrong value, for the state of u = -1 and for that of u = +1."""
        return np.exp([self.log_chances[1, 0], self.log_chances[0, 1]])

    def correction(self, strength: float) -> tuple[float, float]:
        """(a, b) such that a + b u turns a sample's Gaussian log density into its log chance."""
        gaussian = math.log(strength / math.tau) / 2 - strength * (self.values - 1) ** 2 / 2
        low, high = self.log_chances[:, 1] - gaussian
        slope = (high - low) / (self.values[1] - self.values[0])
        return low - slope * self.values[0], slope

    def innovations(self, u: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Each bit less its chance, over its spread, where the mean of the state is `signal`."""
        down, up = np.exp(self.log_chances[1])
        chance = np.clip((up + down + (up - down) * signal) / 2, 1e-9, 1 - 1e-9)
        return np.asarray(((u > 0) - chance) / np.sqrt(chance * (1 - chance)))


def two_values(values: np.ndarray) -> np.ndarray | None:
    """The two that real values take, if there are just two."""
    if values.dtype.kind == "c" or len(np.unique(values[:1000])) > 2:
        return None
    ends = np.array([values.min(), values.max()])
    return ends if ends[0] < ends[1] and np.isin(values, ends).all() else None
