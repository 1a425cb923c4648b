"""How often an answer's interval holds the truth, and how wide it is beside the real scatter.

The grids are random, and each point is a known curve plus noise of a study's size and correlation.
The tests use the same trials.
"""

import numpy as np

import blochtrack as bt
from benchmarks import joint_maxima
from benchmarks.measuring import Ratio
from tests.common.questions import KINDS, coverage, quoted_fidelities, width


def simulated_gains(grids: int) -> float:
    """The share of real studies whose interval holds the best gain of a long run."""
    rng, keys = np.random.default_rng(0), {"kind": "feedback", "eta": 0.5, "delta_t": 0.05}
    long_run = bt.run_study(**keys, gain=np.linspace(1, 1.7, 11), target_stderr=1e-4)
    truth, held = long_run.summary["best_gain"][0], 0
    for seed in range(grids):
        gains = np.geomspace(rng.uniform(0.2, 0.9), rng.uniform(1.8, 5), rng.integers(3, 12))
        [row] = bt.run_study(**keys, gain=gains, target_stderr=2e-3, seed=seed).summary.itertuples()
        held += not (truth < row.best_gain_low or truth > row.best_gain_high)
    return held / grids


def run() -> list[Ratio]:
    ratios = []
    for kind in KINDS:
        name = kind.__name__
        ratios.append(Ratio(f"{name}: share of 2,000 grids held", coverage(kind, 2000), 0.9))
        ratios.append(Ratio(f"{name}: width / scatter on fine grids", width(kind, 20), at_most=3))
        if name.startswith("best"):
            ratios.append(Ratio(f"{name}: F within two errors", quoted_fidelities(kind, 2000), 0.9))
    ratios += joint_maxima.ratios()
    return [*ratios, Ratio("best_gain: share of 200 real studies held", simulated_gains(200), 0.9)]
