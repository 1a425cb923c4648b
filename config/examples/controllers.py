"""The laws of rapid-purification.yaml, zeno-dragging.yaml, reset-rounds.yaml and rabi-lock.yaml."""

import numpy as np
import pandas as pd

import blochtrack as bt


def over_time(run: bt.Simulation, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, columns=pd.Index(run.times, name="time t"))


def across(e: np.ndarray, turn: bool) -> dict:
    """Keep the detector at right angles to the estimate, which stays in the xz plane."""
    return {"axes": np.cross(e, (0, 1, 0)) if turn else (0, 0, 1)}


def impurity(run: bt.Simulation) -> dict:
    return {"1 - r²": over_time(run, 1 - np.sum(run.states**2, axis=2))}


def drag(t: float, dt: float) -> dict:
    """Turn the detector from +z to -z in one unit of time."""
    angle = np.pi * (t + dt / 2)  # in the middle of the next bin
    return {"axes": (np.sin(angle), 0, np.cos(angle))}


def arrival(run: bt.Simulation) -> dict:
    return {"probability of -z": (1 - run.states[:, -1, 2]) / 2}


def measure_and_flip(u: np.ndarray, dt: float, memory: dict, bins: int) -> np.ndarray:
    """Sum the signal over so many bins. If it says excited, a π pulse fills the bin after them."""
    signals = memory.setdefault("signals", [])
    signals.append(u[:, 0])
    drive = np.zeros((len(u), 3))
    if len(signals) == bins:
        drive[:, 0] = np.where(np.mean(signals, axis=0) > 0.3, np.pi / dt, 0)
    elif len(signals) > bins:  # that was the pulse's bin
        signals.clear()
    return drive


def excitation(run: bt.Simulation) -> dict:
    return {"excited population": over_time(run, (1 + run.states[:, :, 2]) / 2)}


def lock(
    u: np.ndarray, t: float, dt: float, memory: dict, setup: bt.Setup, gain: float, integral: float
) -> np.ndarray:
    """Mix the signal with a clock, and correct the drive's amplitude with a PI controller."""
    lag = u[:, 0] * np.sin(setup.rabi[1] * (t - dt / 2))  # on average, half the phase's lag
    memory["sum"] = (1 - dt) * memory.get("sum", 0) + lag * dt  # it forgets, or it would wind up
    return np.outer(gain * lag + integral * memory["sum"], (0, 1, 0))
