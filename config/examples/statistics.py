"""The statistics of spectral-peak.yaml, first-passage.yaml and field-tracking.yaml."""

import numpy as np
import pandas as pd
from scipy import fft

import blochtrack as bt


def spectrum(run: bt.Simulation, setup: bt.Setup, longest_lag: float = 30) -> dict:
    """The height of the record's spectrum above its noise floor, in units of that floor."""
    u, dt, rabi = run.record[:, :, 0], run.times[1], np.linalg.norm(setup.rabi)
    lags = np.arange(round(longest_lag / dt))
    power = np.abs(fft.rfft(u, fft.next_fast_len(u.shape[1] + len(lags), real=True))) ** 2
    correlator = fft.irfft(power)[:, : len(lags)] / (u.shape[1] - lags)
    frequencies = rabi * np.linspace(0, 2, 41)
    cosines = np.where(lags, 2, 1)[:, None] * np.cos(np.outer(lags * dt, frequencies))
    height = dt * correlator @ cosines / setup.tau_meas[0] - 1
    height /= np.sinc(frequencies * dt / (2 * np.pi)) ** 2  # a sample is a mean over dt
    curve = pd.DataFrame(height, columns=pd.Index(frequencies, name="angular frequency ω"))
    return {"peak": height[:, 20], "spectrum": curve}


def first_passage(run: bt.Simulation, setup: bt.Setup, purity: float) -> dict:
    """The time at which the purity r² first reaches a value. It is NaN if it never does."""
    reached = np.einsum("stx,stx->st", run.states, run.states) >= purity
    return {"time": np.where(reached.any(axis=1), run.times[reached.argmax(axis=1)], np.nan)}


def field_error(run: bt.Simulation, setup: bt.Setup) -> dict:
    """The mean squared error of the filter's estimate of a field, in the second half of a shot."""
    tracked = bt.track(setup, run.record, dt=run.times[1], check=False)
    errors = (tracked.noise["rabi.y"] - run.noise["rabi.y"])[:, len(run.times) // 2 :]
    return {"squared error": np.mean(errors**2, axis=1)}
