"""What the exact values add to a `windows` study, and their cost beside a precise simulation."""

from functools import partial

import numpy as np

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core
from blochtrack.sweep.sampling.points import WindowPoint, exact_values, measure
from blochtrack.sweep.sampling.task import Task

D = bt.Detector
SETUPS = {
    "the paper's setup": bt.Setup.isotropic(0.5),
    "one detector with jumps": bt.Setup([D("z", 0.5, 0.6)], t1=5, excited_population=0.3),
    "two tilted detectors": bt.Setup([D("z", 0.6, 0.4), D((1, 0, 1), 0.8, 0.5)], (0, 1, 0), 6),
    "three unequal detectors": bt.Setup(
        [D("z", 0.5, 0.7), D((1, 0, 0.4), 1.5, 0.5), D("y", 4, 0.9)], (0.5, 0, 0)
    ),
}


def run() -> list[Ratio]:
    taus, ratios = np.geomspace(0.02, 3, 20).tolist(), []
    points = [WindowPoint(window, tau) for window in ("rectangular", "exponential") for tau in taus]
    with one_core():
        for name, setup in SETUPS.items():
            task = Task(setup, target_stderr=2e-4)
            exact, simulated = (partial(step, task, points) for step in (exact_values, measure))
            times = best_seconds(2, exact=exact, simulated=simulated)
            print(f"  {name}: {times['exact'] / len(points) * 1e3:.1f} ms for each exact value")
            share = times["exact"] / times["simulated"]
            ratios.append(Ratio(f"exact values / simulation, on {name}", share, at_most=0.2))
        task, point = Task(SETUPS["the paper's setup"], target_stderr=1e-5), [points[30]]
        exact = best_seconds(3, exact=partial(exact_values, task, point))["exact"]
        simulated = best_seconds(1, simulated=partial(measure, task, point))["simulated"]
    print(f"  one point to 1e-5: {simulated:.0f} s simulated, {exact * 1e3:.1f} ms exact")
    return [*ratios, Ratio("a simulation to 1e-5 / the exact value", simulated / exact)]
