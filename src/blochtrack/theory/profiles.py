"""The weight g that a running window gives to a signal of some age, for a length of 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Profile(NamedTuple):
    area: Callable[[np.ndarray], np.ndarray]  # ∫g from 0 to an age
    reach: float  # the age beyond which g is negligible
    power: float  # ∫g² ds


PROFILES = {
    "rectangular": Profile(lambda age: np.minimum(age, 1), reach=1.0, power=1.0),
    "exponential": Profile(lambda age: -np.expm1(-age), reach=24.0, power=0.5),
}
