"""Experiments on estimating the state from the signals."""

import numpy as np

from blochtrack.qubit.estimators.choosing import make_estimator
from blochtrack.qubit.estimators.runner import Runner
from blochtrack.qubit.model import Setup
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.kinds.claims.lab import Lab, decay_rate, difference, mean, purities
from blochtrack.sweep.sampling.moments import Moments
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint, measure
from blochtrack.sweep.sampling.task import Task

ALGORITHMS = "bayes_vector", "rotation", "bayes_sequential", "direction"
NARROW = 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4
WIDE = 0.9, 1.0, 1.5, 2.0
SMALL_ETAS = 0.5, 0.1, 0.01
CORRELATOR_ETA, SAMPLE, LAGS = 0.5, 0.05, 30
TRAJECTORY_COLUMNS = "t", "uz", "x", "y", "z", "z_exponential", "z_bayes_vector"


def _values(part: Part, name: str) -> np.ndarray:
    """[point, (mean, standard error)]"""
    moments = Moments(part["trajectories"], part[name], part[f"{name}_squares"])
    return np.column_stack([moments.mean, moments.stderr])


def _track(
    record: np.ndarray, dt: float, method: str, tau: float | None = None, z: int = 0
) -> np.ndarray:
    """Give the estimates [shot, time, axis] for the ideal detectors, from the state (0, 0, z)."""
    states = np.empty((len(record), record.shape[1] + 1, 3))
    states[:, 0] = 0, 0, z
    estimator = make_estimator(Setup.isotropic(1), dt, method, tau)
    Runner(estimator, states[:, 0].copy()).feed(record, states[:, 1:])
    return states


def _best_tau(window: str | UserFunction, eta: float) -> float:
    from scipy.optimize import minimize_scalar  # slow to import, and only one experiment needs it

    def loss(tau: float) -> float:
        return -WindowPoint(window, tau).exact(Task(Setup.isotropic(eta)))

    return float(minimize_scalar(loss, bounds=(eta / 5, 2 * eta), options={"xatol": 1e-6}).x)


def windows(lab: Lab) -> None:
    excesses = []
    points = [WindowPoint("exponential", 0.6), WindowPoint("rectangular", 0.9)]
    lab.results["peaks"] = _values(measure(lab.task(1), points), "fidelity")
    lab.results["best_taus"] = [_best_tau(point.window, 1) for point in points]
    for eta in SMALL_ETAS:
        best = WindowPoint("exponential", _best_tau("exponential", eta))
        part = measure(lab.task(eta), [best])
        for name in "fidelity", "length", "cos_phi":
            lab.results.setdefault(name, []).append(_values(part, name)[0])
        excesses.append(difference(lab.results["fidelity"][-1], lab.results["length"][-1]))
    lab.results["excess"] = max(excesses)


def algorithms(lab: Lab) -> None:
    # Each width has its own trajectories, so their errors are independent.
    points = [BinPoint(a, width) for width in NARROW for a in ALGORITHMS[:3]]
    narrow = _values(measure(lab.task(1), points), "fidelity")
    # Algorithm 1's slope is judged to its last printed digit, which needs a smaller error.
    narrow[::3] = _values(measure(lab.task(1, 0.35), points[::3]), "fidelity")
    lab.results["narrow"] = narrow
    points = [BinPoint(a, width) for width in WIDE for a in ALGORITHMS]
    lab.results["wide"] = _values(measure(lab.task(1), points), "fidelity")

    setup = Setup.isotropic(1)
    changes = []
    run = lab.simulate(setup, 30, 0.025, shots=2000, initial=(0, 0, 1), save_every=8)
    for method in ALGORITHMS[:3]:
        right, wrong = (_track(run.record, 0.2, method, z=z) for z in (1, -1))
        changes.append(mean(((right - wrong) * run.states)[:, 75:].sum(axis=2).mean(axis=1)))
    lab.results["initial"] = max(changes, key=lambda change: abs(change[0]))


def _correlators(lab: Lab) -> None:
    setup = Setup.isotropic(CORRELATOR_ETA)
    run = lab.simulate(setup, 14, SAMPLE / 6, shots=lab.shots // 25, save_every=6)
    states, signal = run.states[:, 81:], run.record[:, 80:, 2]  # states[:, i] ends sample i
    n = signal.shape[1] - LAGS
    products = [np.einsum("st,stx->sx", signal[:, :n], states[:, i : i + n]) for i in range(LAGS)]
    values = np.array(products) / n  # [lag, shot, axis]
    moments = Moments.of(values.transpose(0, 2, 1))
    lab.results["correlators"] = moments.mean, moments.stderr
    lab.results["z_squared"] = mean((states[:, :, 2] ** 2).mean(axis=1))
    ages = SAMPLE * np.arange(LAGS + 1)
    # The mean of the exponential decay over each sample.
    expected = -np.diff(np.exp(-ages / CORRELATOR_ETA)) * CORRELATOR_ETA / SAMPLE
    lab.results["amplitude"] = mean(values[:10, :, 2].sum(axis=0) / expected[:10].sum())
    early, late = values[:10, :, 2].sum(axis=0), values[10:20, :, 2].sum(axis=0)
    ratio = late.mean() / early.mean()
    spread = mean((late - ratio * early) / early.mean())[1]
    lab.results["correlator_rate"] = decay_rate((ratio, spread), 10 * SAMPLE)
    lab.results["vanishing"] = [mean(values[:10, :, axis].mean(axis=0)) for axis in (0, 1)]


def _wei_nazarov(lab: Lab) -> None:
    run = lab.simulate(Setup.isotropic(1), 1, 0.02)
    signal, state = run.record[:, 0], run.states[:, 1]
    overlap = (signal * state).sum(axis=1) / np.sqrt(purities(signal))
    quartiles = np.array_split(np.argsort(purities(signal)), 4)
    lab.results["quartiles"] = [mean(overlap[shots]) for shots in quartiles]
    cosine = overlap / np.sqrt(purities(state))
    lab.results["quartile_cosines"] = [cosine[shots].mean() for shots in quartiles]


def _trajectory(lab: Lab) -> None:
    setup = Setup.isotropic(1)
    run = lab.simulate(setup, 6, 0.01, shots=1, save_every=1)
    window = _track(run.record, 0.01, "exponential", tau=0.6)
    bins = run.record.reshape(1, -1, 25, 3).mean(axis=2)
    coarse = np.full(len(run.times), np.nan)
    coarse[::25] = _track(bins, 0.25, "bayes_vector")[0, :, 2]
    signal = np.append(np.nan, run.record[0, :, 2])
    lab.results["trajectory"] = [run.times, signal, *run.states[0].T, window[0, :, 2], coarse]


def signals(lab: Lab) -> None:
    _correlators(lab)
    _wei_nazarov(lab)
    _trajectory(lab)
