"""The table of fidelities, each algorithm's slope and loss, and where the lead changes."""

import math

import numpy as np
import pandas as pd

from blochtrack.estimators import ALGORITHMS
from blochtrack.model.maps import rates
from blochtrack.studies.binned.config import BinnedStudy
from blochtrack.studies.merging import Results, Row, Tables, answer, ceiling, fidelity_curves
from blochtrack.studies.task import PointsSpec

CEILING = "optimal"


def slope(delta_t: np.ndarray, loss: np.ndarray, stderr: np.ndarray) -> tuple[float, float]:
    """The slope at 0 of a loss that vanishes there, and its error, from a weighted polynomial."""
    if len(delta_t) < 2:
        return math.nan, math.nan
    powers = np.arange(1, 3 if len(delta_t) < 5 else 4)
    design = (delta_t[:, None] / delta_t.max()) ** powers
    solver = np.linalg.pinv(design / np.maximum(stderr, 1e-12)[:, None])[0] / delta_t.max()
    return float(solver @ (loss / np.maximum(stderr, 1e-12))), float(np.linalg.norm(solver))


def leads(rows: pd.DataFrame) -> list[tuple[str, float, float]]:
    """Which algorithm is best from which Δt to which. A lead changes only beyond 3 errors."""
    fidelity = rows.pivot(index="delta_t", columns="algorithm", values="fidelity")
    noise = 3 * math.sqrt(2) * rows.groupby("delta_t")["stderr"].max().to_numpy()
    widths = fidelity.index.to_numpy()
    leader, since, spans = str(fidelity.iloc[0].idxmax()), widths[0], []
    for i, best in enumerate(fidelity.idxmax(axis=1)):
        gap = (fidelity[best] - fidelity[leader]).to_numpy()
        if gap[i] > noise[i]:
            j = np.flatnonzero(gap[:i] <= 0)[-1] if (gap[:i] <= 0).any() else 0
            crossing = max(np.interp(0, gap[j : j + 2], widths[j : j + 2]), since)
            spans.append((leader, since, crossing))
            leader, since = best, crossing
    return [*spans, (leader, since, widths[-1])]


def _describe(name: str, rows: pd.DataFrame, narrow: float, spans: list) -> Row:
    top = rows.loc[rows["fidelity"].idxmax()]
    # Only an estimator that becomes the full filter on narrow bins has a slope.
    converges = ALGORITHMS[name].is_filter or (name == "rotation" and ceiling(rows) > 1 - 1e-5)
    near = rows[(rows["delta_t"] <= narrow * (1 + 1e-9)) & converges]
    loss = (near["length"] - near["fidelity"]).to_numpy()
    fit = slope(near["delta_t"].to_numpy(), loss, near["stderr"].to_numpy())
    own = [(start, stop) for leader, start, stop in spans if leader == name]
    return {
        "algorithm": name,
        "best_delta_t": top["delta_t"],
        "best_fidelity": top["fidelity"],
        "stderr": top["stderr"],
        "slope": fit[0],
        "slope_stderr": fit[1],
        "leads_from": own[0][0] if own else math.nan,
        "leads_to": own[-1][1] if own else math.nan,
        "mean_loss_to_optimal": rows["loss_to_optimal"].mean(),
        "max_loss_to_optimal": rows["loss_to_optimal"].max(),
    }


def merge(study: BinnedStudy, results: Results[PointsSpec]) -> Tables:
    tables: list[pd.DataFrame] = []
    summary = []
    for labels, setup, rows in fidelity_curves(results):
        is_ceiling = rows["algorithm"] == CEILING
        optimal = rows[is_ceiling].set_index("delta_t")["fidelity"]
        rows["loss_to_optimal"] = rows["delta_t"].map(optimal) - rows["fidelity"]
        spans = leads(rows if is_ceiling.all() else rows[~is_ceiling])
        curves = {str(name): curve for name, curve in rows.groupby("algorithm", sort=False)}
        narrow = 0.5 / rates(setup).fastest
        bests = [_describe(name, curve, narrow, spans) for name, curve in curves.items()]
        best = max(bests, key=lambda row: row["best_fidelity"])
        end = answer(labels, setup, best["algorithm"], "delta_t", best, ceiling(rows))
        for name, since, _ in spans[1:]:
            end["answer"] += f" Of the simple algorithms, {name} leads from delta_t = {since:.3g}."
        tables += curves.values()
        summary += [labels | row | end for row in bests]
    table = pd.concat(tables, ignore_index=True)
    return {"fidelity.parquet": table, "summary.csv": pd.DataFrame(summary)}
