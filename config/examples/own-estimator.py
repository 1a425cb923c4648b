"""An estimator and a window of one's own, which own-estimator.yaml sweeps."""

import numpy as np
from scipy.signal import lfilter

from blochtrack import Setup


def clipped(u: np.ndarray, dt: float, setup: Setup, tau: float, limit: float) -> np.ndarray:
    """Clip each sample at `limit` times its noise, as a cheap ADC would, and then low-pass it."""
    rail = limit * np.sqrt(np.array(setup.tau_meas) / dt)
    weights = np.array([d.axis for d in setup.detectors]) / np.c_[list(setup.tau_meas)]
    return lfilter([1], [1, -np.exp(-dt / tau)], np.clip(u, -rail, rail) @ weights, axis=1)


def stretched(age: np.ndarray, power: float) -> np.ndarray:
    """A stretched exponential. The power 1 is the paper's window."""
    return np.exp(-(age**power))
