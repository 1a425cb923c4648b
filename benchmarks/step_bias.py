"""The bias at the step that the studies choose, and the honesty of their errors.

The bias is too small to measure directly on most setups. It is measured at 4 times the step,
against a run at the step itself, and scaled down as dt², as that of a three-dimensional lattice is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio
from blochtrack.qubit.estimators import PAPER_WINDOWS, USUAL
from blochtrack.qubit.model.maps import rates
from blochtrack.sweep.sampling import fidelity, steps
from blochtrack.sweep.sampling.moments import Moments
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint, exact_values, measure
from blochtrack.sweep.sampling.task import Task

SETUPS = {
    "eta 1": bt.Setup.isotropic(1),
    "eta 0.5": bt.Setup.isotropic(0.5),
    "eta 0.1": bt.Setup.isotropic(0.1),
    "unequal": bt.Setup(
        [bt.Detector("x", 1, 0.5), bt.Detector((0, 4, 1), 1.5), bt.Detector("z", 0.8)]
    ),
    "driven": bt.Setup([bt.Detector("z")], rabi=(0, 1, 0)),
    "tilted": bt.Setup(
        [bt.Detector("z", 1, 0.5, 1), bt.Detector((1, 0, 1), 0.5, 0.8)], (1, 1, 0), t1=2, t_phi=3
    ),
}
TARGET = 2e-4


def _values(task: Task, grid: fidelity.Grid, scorings: list[fidelity.Scoring]) -> np.ndarray:
    return np.array(
        [[row["fidelity"], row["length"]] for row in fidelity.measure(task, grid, scorings)]
    )


def _window_bias(task: Task, tau: float) -> np.ndarray:
    grid, found = WindowPoint("rectangular", tau).scoring(task)[0], []
    dt = grid.dt
    for step in 4 * dt, dt:
        windows = [window(task.setup, step, tau, 2, True) for window in PAPER_WINDOWS.values()]
        scorings = [fidelity.Scoring(window, 2, steps.burn_in(task, tau)) for window in windows]
        found.append(_values(task, grid._replace(dt=step), scorings))
    return (found[0] - found[1]) / 15


def _binned_bias(task: Task, delta_t: float) -> np.ndarray:
    grid = BinPoint("direction", delta_t).scoring(task)[0]
    fine = grid.steps
    coarse = 2 * round(fine / 8)
    scorings = [BinPoint(name, delta_t).scoring(task)[1] for name in USUAL if name != "optimal"]
    found = [
        _values(task, fidelity.Grid(delta_t / n, n, 1, grid.lattice), scorings)
        for n in (coarse, fine)
    ]
    return (found[0] - found[1]) / ((fine / coarse) ** 2 - 1)


def _largest(bias: Callable[[Task, float], np.ndarray], task: Task, time: float) -> float:
    """One run has a noise of a fifth of the allowed bias, so a large value gets sixteen more."""
    if (once := np.abs(bias(task, time)).max()) < 0.6 * steps.allowed_bias(task):
        return float(once)
    again = [bias(replace(task, seed=seed), time) for seed in range(1, 17)]
    return float(np.abs(np.mean(again, axis=0)).max())


def _coverage() -> list[Ratio]:
    """Deviations from the exact F over the stated errors. One bin's direction is a window's too."""
    points = [WindowPoint(window, tau) for window in PAPER_WINDOWS for tau in (0.02, 0.1, 0.7, 3)]
    points += [BinPoint("direction", width) for width in (0.02, 0.1, 0.4, 1.5)]
    windows = [
        (p.window, p.tau) if isinstance(p, WindowPoint) else ("rectangular", p.delta_t)
        for p in points
    ]
    scores = []
    for eta in 1, 0.3:
        exact = [bt.window_fidelity(*window, eta) for window in windows]
        for seed in range(100):
            part = measure(Task(bt.Setup.isotropic(eta), seed=seed, target_stderr=4e-4), points)
            found = Moments(part["trajectories"], part["fidelity"], part["fidelity_squares"])
            scores.append((found.mean - exact) / found.stderr)
    by_point = np.reshape(scores, (2, 100, -1))
    print(f"  means {by_point.mean(axis=1).round(2)}\n  spreads {by_point.std(axis=1).round(2)}")
    return [
        Ratio(
            "rms of the deviation from the exact F / stderr",
            np.sqrt((by_point**2).mean()),
            0.9,
            1.15,
        ),
        Ratio("share of points within two errors of the exact F", np.mean(abs(by_point) < 2), 0.92),
    ]


def _extremes() -> list[Ratio]:
    """Compare with the exact F where double precision is kept, and near the limit of single."""
    jumps = bt.Setup([bt.Detector("z", 0.5, 0.6)], t1=200, excited_population=0.3)
    driven = bt.Setup([bt.Detector("z", 0.5, 0.6)], (0, 0.1, 0))
    windows = [WindowPoint(window, tau) for window in PAPER_WINDOWS for tau in (0.7, 1.2)]
    cases = {
        "rare jumps": (jumps, 1e-3, 30),
        "jumps under a weak drive": (driven, 1e-3, 30),
        "eta 1": (SETUPS["eta 1"], 1.2e-4, 100),
        "eta 1 at a target of 1e-5": (SETUPS["eta 1"], 1e-5, 1),
    }
    ratios = []
    for name, (setup, target, seeds) in cases.items():
        task = Task(setup, target_stderr=target)
        points = windows if seeds > 1 else windows[2:]
        exact, gaps, errors = exact_values(task, points)["fidelity_exact"], [], []
        for seed in range(seeds):
            part = measure(replace(task, seed=seed), points)
            found = Moments(part["trajectories"], part["fidelity"], part["fidelity_squares"])
            gaps.append(found.mean - exact)
            errors.append(found.stderr)
        bias, error = np.mean(gaps, axis=0), np.mean(errors, axis=0) / seeds**0.5
        allowed = steps.allowed_bias(task)
        print(
            f"  {name}: bias / allowed {(bias / allowed).round(2)} ± {(error / allowed).round(2)}"
        )
        covered = np.mean(np.abs(gaps) < 2 * np.array(errors) + allowed)
        ratios.append(Ratio(f"{name}: share within two errors and the bound", covered, 0.9))
    return ratios


def run() -> list[Ratio]:
    worst = 0.0
    for name, setup in SETUPS.items():
        task, unit = Task(setup, target_stderr=TARGET), 1 / rates(setup).fastest
        windows = [_largest(_window_bias, task, tau * unit) for tau in (0.07, 0.3, 0.7, 1.3, 2.3)]
        bins = [_largest(_binned_bias, task, width * unit) for width in (0.05, 0.2, 0.5, 1.2)]
        shares = np.array(windows + bins) / steps.allowed_bias(task)
        print(f"  {name:8} windows {shares[:5].round(2)}, bins {shares[5:].round(2)}", flush=True)
        worst = max(worst, shares.max())
    return [
        Ratio("largest bias of the chosen step / half the target", worst, at_most=1),
        *_coverage(),
        *_extremes(),
    ]
