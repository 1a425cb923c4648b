"""The table of fidelities, and the best window for each setup."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from blochtrack.studies.reporting.merging import (
    Results,
    Row,
    Tables,
    answer,
    ceiling,
    fidelity_curves,
    summary_table,
)
from blochtrack.studies.reporting.variants import with_parameters
from blochtrack.studies.sampling.task import PointsSpec
from blochtrack.studies.windows.config import WindowsStudy

_WIDEST_GAP = 0.72  # in log τ, which admits a grid that doubles
_FAR_BELOW = 0.8  # of the ceiling


class Peak(NamedTuple):
    tau: float
    fidelity: float
    error: float = 0.0  # of the interpolation
    at_edge: bool = False
    coarse: bool = False


def peak(tau: np.ndarray, fidelity: np.ndarray) -> Peak:
    """From a cubic in log τ around the best point, or that point if its neighbours are far."""
    best = int(np.argmax(fidelity))
    if best in (0, len(tau) - 1):
        return Peak(tau[best], fidelity[best], at_edge=True)
    x = np.log(tau / tau[best])
    if (gap := max(-x[best - 1], x[best + 1])) > _WIDEST_GAP:
        return Peak(tau[best], fidelity[best], coarse=True)
    near = (np.abs(x) < 0.45) | (np.abs(np.arange(len(x)) - best) <= 1)
    curve = np.polynomial.Polynomial.fit(x[near], fidelity[near], min(3, int(near.sum()) - 1))
    fine = np.linspace(x[near][0], x[near][-1], 2001)
    top = fine[np.argmax(curve(fine))]
    error = 0.04 * abs(curve.deriv(2)(top)) * gap**3  # about the worst on the exact curves
    return Peak(tau[best] * np.exp(top), curve(top), error)


def _best(rows: pd.DataFrame) -> Row:
    top = peak(rows["tau"].to_numpy(), rows["fidelity"].to_numpy())
    deviation = (rows["fidelity"] - rows["fidelity_exact"]).abs() / rows["stderr"]
    return {
        "best_tau": top.tau,
        "best_fidelity": min(top.fidelity, rows["length"].max()),
        "stderr": np.hypot(np.interp(top.tau, rows["tau"], rows["stderr"]), top.error),
        "at_edge": top.at_edge,
        "coarse_grid": top.coarse,
        "stderrs_from_exact": deviation.max(),
    }


def merge(study: WindowsStudy, results: Results[PointsSpec]) -> Tables:
    tables, summary = [], []
    for labels, setup, rows in fidelity_curves(results):
        bests = {str(w): _best(curve) for w, curve in rows.groupby("window", sort=False)}
        window, best = max(bests.items(), key=lambda item: item[1]["best_fidelity"])
        end = answer(study, labels, setup, window, "tau", best, ceiling(rows))
        if best["at_edge"]:
            end["answer"] += " That tau is at the edge of the grid, so widen the grid."
        if best["coarse_grid"]:
            end["answer"] += " The neighbours of that tau are far from it, so refine the grid."
        if any(setup.rabi) and best["best_fidelity"] < _FAR_BELOW * ceiling(rows):
            end["answer"] += " A window ignores the drive, so try a study of the kind binned."
        best_taus = {name: row["best_tau"] for name, row in bests.items()}
        tables.append(rows.assign(best_tau=rows["window"].map(best_taus)))
        summary += [labels | {"window": name} | row | end for name, row in bests.items()]
    table, ends = pd.concat(tables, ignore_index=True), summary_table(study, summary)
    return {
        "fidelity.parquet": with_parameters(table, study, "window"),
        "summary.csv": with_parameters(ends, study, "window", "answer_estimator"),
    }
