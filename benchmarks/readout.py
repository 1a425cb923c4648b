"""The readout against scikit-learn's discriminant, its memory, and how honest its errors are."""

import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, command, one_core
from blochtrack.lab.readout.opening import open_shots
from blochtrack.lab.readout.selection import compare
from tests.common.calibrations import error_on, traces

RECORDS = 100


def _best_boxcar(values: np.ndarray, state: np.ndarray, fresh: np.ndarray) -> float:
    """The error on fresh shots of a boxcar with the midpoint, at the duration best for those."""
    sums = values.cumsum(axis=1)
    ground, excited = sums[state == 0].mean(axis=0), sums[state == 1].mean(axis=0)
    above = ((fresh.cumsum(axis=1) - (ground + excited) / 2) / (excited - ground)).real > 0
    return float((above != (np.arange(len(fresh)) % 2)[:, None]).mean(axis=0).min())


def _trial(shots: int, seed: int) -> dict[str, float]:
    (values, state), fresh = traces(shots, seed), traces(40_000, seed + RECORDS)
    with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
        best = bt.readout(values, prepared=state, dt=1)
    found = {"stated": best.error, "stderr": best.stderr, "fresh": error_on(best, *fresh)}
    return found | {"boxcar": _best_boxcar(values, state, fresh[0]), "ok": not best.findings}


def honesty() -> Iterator[Ratio]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for shots in 50, 500, 5000:
            found = pd.DataFrame(pool.map(partial(_trial, shots), range(RECORDS)))
            print(f"  {shots} shots: {found.mean().round(4).to_dict()}", flush=True)
            off = (found["stated"] - found["fresh"]) / found["stderr"]
            loss = (found["fresh"] - found["boxcar"]) / found["stderr"]
            yield Ratio(f"{shots} shots: mean of (stated - fresh) / stderr", off.mean(), -0.3, 0.3)
            yield Ratio(f"{shots} shots: its rms", (off**2).mean() ** 0.5, 0.7, 1.3)
            yield Ratio(
                f"{shots} shots: most stderrs behind the best boxcar", loss.max(), at_most=3
            )


def _discriminant(values: np.ndarray, state: np.ndarray, ends: np.ndarray) -> list[float]:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.model_selection import cross_val_score

    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    features = values.view(float)
    return [1 - cross_val_score(model, features[:, : 2 * n], state, cv=5).mean() for n in ends]


def against_scikit_learn() -> Iterator[Ratio]:
    for shots in 500, 5000, 50_000:
        values, state = traces(shots, 1)
        table = bt.readout(values, prepared=state, dt=1).table
        ours, theirs = table[table["method"] == "matched"], []

        def linear(values: np.ndarray = values, state: np.ndarray = state) -> None:
            with ExitStack() as stack:
                opened, _ = open_shots(values, {}, {"prepared": state, "dt": 1}, stack)
                compare(opened)

        curve = partial(_discriminant, values, state, ours["duration"].to_numpy(int))
        with one_core():
            times = best_seconds(1, ours=linear, peer=lambda: theirs.extend(curve()))  # noqa: B023
        print(f"  {shots} shots: {times}", flush=True)
        ratio = np.mean(theirs) / ours["error"].mean()
        yield Ratio(f"{shots} shots: the discriminant's mean error / matched", ratio, 0.99)
        yield Ratio(
            f"{shots} shots: its time / our linear methods'", times["peer"] / times["ours"], 5
        )


def memory() -> Iterator[Ratio]:
    shots, step = 1_500_000, 50_000
    with tempfile.TemporaryDirectory() as folder:
        import h5py

        with h5py.File(Path(folder, "run.h5"), "w") as file:
            parts = [file.create_dataset(name, (shots, 100), "int16") for name in "IQ"]
            file["state"] = np.arange(shots) % 2
            for first in range(0, shots, step):
                values = traces(step, first)[0].round()
                parts[0][first : first + step], parts[1][first : first + step] = (
                    values.real,
                    values.imag,
                )
        flags = "--prepared", "state", "--dt", "1", "--out", "readout.yaml"
        seconds, peak, report = command(Path(folder), "readout", "run.h5", *flags)
    print(f"  1.5 million shots: {seconds:.0f} s.", report.partition("Wrote")[0])
    yield Ratio("GB for 1.5 million shots", peak, at_most=1)


def run() -> list[Ratio]:
    return [*against_scikit_learn(), *memory(), *honesty()]
