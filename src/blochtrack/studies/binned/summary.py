"""The table of fidelities, each algorithm's slope and loss, and where the lead changes."""

import math

import numpy as np
import pandas as pd

from blochtrack.estimators import ALGORITHMS, USUAL, refusal
from blochtrack.model.maps import rates
from blochtrack.studies.binned.config import BinnedStudy
from blochtrack.studies.reporting.merging import (
    Results,
    Row,
    Tables,
    answer,
    ceiling,
    fidelity_curves,
    longest,
    setting,
    summary_table,
)
from blochtrack.studies.reporting.variants import with_parameters
from blochtrack.studies.sampling.task import PointsSpec
from blochtrack.theory.linear import kalman_coefficients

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


def _ties_in_words(bests: list[Row], best: Row) -> str:
    least = best["best_fidelity"] - best["stderr"]
    ties = [row["algorithm"] for row in bests if row is not best and row["best_fidelity"] >= least]
    return f" Within its error, that F is also reached by {' and '.join(ties)}." * bool(ties)


def _widest_in_words(bests: list[Row], study: BinnedStudy) -> str:
    able = [row for row in bests if not math.isnan(row["widest_delta_t"])]
    top, *others = sorted(
        able, key=lambda row: (-row["widest_delta_t"], row["mean_loss_to_optimal"])
    )

    def width(row: Row) -> str:
        widest = setting("delta_t", row["widest_delta_t"], study.time_unit)
        return f"{widest} or more (widen the grid)" if row["at_edge"] else widest

    loss = study.tolerated_loss
    words = f" Within {loss:g} of that F, {top['algorithm']} allows the widest bins: {width(top)}."
    if top["algorithm"] == CEILING and others:
        words += f" Next is {others[0]['algorithm']}, with {width(others[0])}."
    return words


def _describe(name: str, rows: pd.DataFrame, narrow: float, spans: list) -> Row:
    top = rows.loc[rows["fidelity"].idxmax()]
    # Only an estimator that becomes the full filter on narrow bins has a slope.
    is_filter = name in ALGORITHMS and ALGORITHMS[name].is_filter
    converges = is_filter or (name == "rotation" and ceiling(rows) > 1 - 1e-5)
    converges &= not (rows["latency"].any() or rows["response_time"].any())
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
        for row, curve in zip(bests, curves.values(), strict=True):
            least = best["best_fidelity"] - study.tolerated_loss
            row["widest_delta_t"], row["at_edge"] = longest(
                curve["delta_t"], curve["fidelity"], least
            )
        end = answer(study, labels, setup, best["algorithm"], "delta_t", best, ceiling(rows))
        end["answer"] += _ties_in_words(bests, best) + _widest_in_words(bests, study)
        for name, since, _ in spans[1:]:
            place = setting("delta_t", since, study.time_unit)
            end["answer"] += f" Of the simple algorithms, {name} leads from {place}."
        if unable := [a for a in USUAL if a not in curves and refusal(a, [setup], study.delta_t)]:
            end["answer"] += f" This setup and grid rule out {' and '.join(unable)}."
        tables += curves.values()
        summary += [labels | row | end for row in bests]
    table, ends = pd.concat(tables, ignore_index=True), summary_table(study, summary)
    return {
        "fidelity.parquet": with_parameters(table, study, "algorithm"),
        "summary.csv": with_parameters(ends, study, "algorithm", "answer_estimator"),
    }


def kalman(study: BinnedStudy) -> pd.DataFrame:
    """The coefficients of r ← a r + b u + c, for each setup and bin width."""
    rows = []
    for case in study.cases():
        for width in study.delta_t:
            matrices = {
                k: m.tolist()
                for k, m in zip("abc", kalman_coefficients(case.setup, width), strict=True)
            }
            rows.append(case.labels | {"delta_t": width, "channels": case.setup.names} | matrices)
    return pd.DataFrame(rows)
