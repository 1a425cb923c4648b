"""What a study adds to the time of a user's estimator and of the simulation that feeds it."""

import numpy as np
from scipy.signal import lfilter

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core


def one_pole(u: np.ndarray, dt: float, setup: bt.Setup, tau: float = 0.4) -> np.ndarray:
    return np.asarray(lfilter([1], [1, -np.exp(-dt / tau)], u, axis=1))


def _ratio(delta_t: float) -> Ratio:
    """The bare side simulates as many shots of the same length, and filters each once."""
    setup, shapes = bt.Setup.isotropic(0.5), []

    def watched(u: np.ndarray, dt: float, setup: bt.Setup) -> np.ndarray:
        shapes.append(u.shape)
        return one_pole(u, dt, setup)

    def study() -> bt.StudyResult:
        keys = {"algorithm": watched, "delta_t": delta_t, "setup": setup, "target_stderr": 4e-5}
        return bt.run_study(kind="binned", threads=1, **keys)

    [row] = study().table.itertuples()
    each, bins = round(delta_t / row.dt), shapes[-1][1]

    def bare() -> None:
        for seed in range(row.trajectories // 128):
            options = {"shots": 128, "seed": seed, "save_every": each, "threads": 1}
            one_pole(bt.simulate(setup, bins * delta_t, row.dt, **options).record, delta_t, setup)

    times = best_seconds(3, study=study, bare=bare)
    print(f"  delta_t = {delta_t}: study {times['study']:.2f} s, bare {times['bare']:.2f} s")
    name = f"a study / its lfilter and `simulate` alone, on bins of {delta_t}"
    return Ratio(name, times["study"] / times["bare"], at_most=1.5)


def run() -> list[Ratio]:
    with one_core():
        return [_ratio(delta_t) for delta_t in (0.01, 0.05, 0.5)]
