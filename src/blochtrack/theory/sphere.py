"""The diffusion of a pure state on the Bloch sphere under three ideal detectors."""

import math

import numpy as np
from numpy.polynomial import Legendre


def cosine_probability(variance: float, edges: np.ndarray) -> np.ndarray:
    """The probability of cos Θ between the edges, by the Legendre series with V = `variance`."""
    n = np.arange(math.ceil(math.sqrt(160 / variance)) + 1)  # later terms are below exp(-40)
    density = Legendre((n + 0.5) * np.exp(-n * (n + 1) * variance / 4))
    return np.diff(density.integ()(edges))
