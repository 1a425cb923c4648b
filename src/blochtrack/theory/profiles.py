"""The weight g that a running window gives to a signal of some age, for a length of 1.

`response` is the time constant of a low-pass ahead of the window, with which g is convolved.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Profile(NamedTuple):
    area: Callable[[np.ndarray], np.ndarray]  # ∫g from 0 to an age
    knots: tuple[float, ...]  # the ages between which g is smooth; beyond the last it is negligible
    power: float  # ∫g² ds


def _rectangular(response: float) -> Profile:
    if not response:
        return Profile(lambda age: np.minimum(age, 1), (1.0,), 1.0)

    def ramp(age: np.ndarray) -> np.ndarray:
        return np.asarray(age + response * np.expm1(-age / response))

    power = 1 + response * math.expm1(-1 / response)
    return Profile(
        lambda age: ramp(age) - ramp(np.maximum(age - 1, 0)), (1.0, 1 + 24 * response), power
    )


def _exponential(response: float) -> Profile:
    if not response:
        return Profile(lambda age: -np.expm1(-age), (24.0,), 0.5)
    slow, fast = max(1, response), min(1, response)
    gap = 1 / fast - 1 / slow + 1e-100

    def area(age: np.ndarray) -> np.ndarray:
        return np.asarray(
            -np.expm1(-age / slow) + np.exp(-age / slow) * np.expm1(-gap * age) / (gap * slow)
        )

    return Profile(area, (24 * (1 + response),), 0.5 / (1 + response))


PROFILES = {"rectangular": _rectangular, "exponential": _exponential}
