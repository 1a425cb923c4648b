"""A user's file."""

import numpy as np
from scipy.signal import filtfilt, lfilter


def exponential(age):
    return np.exp(-age)


def last_bin(u, dt, setup):
    return u / np.linalg.norm(u, axis=2, keepdims=True)


def algorithm_1(u, dt, setup):
    r, estimates = np.zeros((len(u), 3)), np.empty(u.shape)
    for sample in range(u.shape[1]):
        y = np.linalg.norm(u[:, sample], axis=1, keepdims=True)
        n, y = u[:, sample] / y, y * dt / setup.tau_meas[0]
        z = np.sum(r * n, axis=1, keepdims=True)
        r = (r - z * n + (np.sinh(y) + z * np.cosh(y)) * n) / (np.cosh(y) + z * np.sinh(y))
        estimates[:, sample] = r = r / np.maximum(np.linalg.norm(r, axis=1, keepdims=True), 1)
    return estimates


def one_pole(u, dt, setup, tau, size=1):
    u *= size
    return lfilter([1], [1, -np.exp(-dt / tau)], u, axis=1)


def one_bit(u, dt, setup):
    return np.where(u > 0.2, 1, -1)


def both_ways(u, dt, setup):
    return filtfilt([0.2], [1, -0.8], u, axis=1)


def passage(run, setup, purity):
    reached = np.sum(run.states**2, axis=2) >= purity
    return {"time": np.where(reached.any(axis=1), run.times[reached.argmax(axis=1)], np.nan)}


def last_z(run):
    return {"z": run.states[:, -1, 2]}


def quantile(values, p):
    return {"q": np.quantile(values["z"], p)}


def steer(e, gain):
    return gain * np.cross(e, (0, 0, 1))
