"""The bias at the step that the studies choose, over the bias that they allow.

That bias is too small to measure directly. It is measured at 4 times the step, against a run at
the step itself, and scaled down as dt².
"""

import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio
from blochtrack.estimators import USUAL, WINDOWS
from blochtrack.model.maps import rates
from blochtrack.studies.sampling import fidelity, steps
from blochtrack.studies.sampling.points import BinPoint
from blochtrack.studies.sampling.task import Task

SETUPS = {
    "eta 1": bt.Setup.isotropic(1),
    "eta 0.5": bt.Setup.isotropic(0.5),
    "eta 0.1": bt.Setup.isotropic(0.1),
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


def _window_bias(task: Task, tau: float) -> float:
    dt, found = steps.window_step(task, tau), []
    for step in 4 * dt, dt:
        windows = [window(task.setup, step, tau, 2, True) for window in WINDOWS.values()]
        scorings = [fidelity.Scoring(window, 2, steps.burn_in(task, tau)) for window in windows]
        found.append(_values(task, fidelity.Grid(step), scorings))
    return float(np.abs(found[0] - found[1]).max() / 15)


def _binned_bias(task: Task, delta_t: float) -> float:
    fine = steps.steps_per_bin(task, delta_t)
    coarse = 2 * round(fine / 8)
    scorings = [BinPoint(name, delta_t).scoring(task)[1] for name in USUAL if name != "optimal"]
    found = [_values(task, fidelity.Grid(delta_t / n, n), scorings) for n in (coarse, fine)]
    return float(np.abs(found[0] - found[1]).max() / ((fine / coarse) ** 2 - 1))


def run() -> list[Ratio]:
    worst = 0.0
    for name, setup in SETUPS.items():
        task, unit = Task(setup, target_stderr=TARGET), 1 / rates(setup).fastest
        windows = [_window_bias(task, tau * unit) for tau in (0.07, 0.6, 2.3)]
        bins = [_binned_bias(task, width * unit) for width in (0.05, 0.3, 1.2)]
        shares = np.array(windows + bins) / steps.allowed_bias(task)
        print(f"  {name:8} windows {shares[:3].round(2)}, bins {shares[3:].round(2)}", flush=True)
        worst = max(worst, shares.max())
    return [Ratio("largest bias of the chosen step / half the target", worst, at_most=1)]
