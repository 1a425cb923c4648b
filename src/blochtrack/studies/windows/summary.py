"""The table of fidelities, and the best window for each setup."""

import numpy as np
import pandas as pd

from blochtrack.config.studies import WindowsStudy
from blochtrack.studies.merging import Results, Row, Tables, answer, ceiling, fidelity_curves


def peak(tau: np.ndarray, fidelity: np.ndarray) -> tuple[float, float, bool]:
    """The best τ and F, from a cubic in log τ around the best point, and whether it is the edge."""
    best = int(np.argmax(fidelity))
    if best in (0, len(tau) - 1):
        return float(tau[best]), float(fidelity[best]), True
    x = np.log(tau / tau[best])
    near = (np.abs(x) < 0.45) | (np.abs(np.arange(len(x)) - best) <= 1)
    curve = np.polynomial.Polynomial.fit(x[near], fidelity[near], min(3, int(near.sum()) - 1))
    fine = np.linspace(x[near][0], x[near][-1], 2001)
    top = fine[np.argmax(curve(fine))]
    return float(tau[best] * np.exp(top)), float(curve(top)), False


def _best(rows: pd.DataFrame) -> Row:
    tau, fidelity, at_edge = peak(rows["tau"].to_numpy(), rows["fidelity"].to_numpy())
    deviation = (rows["fidelity"] - rows["fidelity_exact"]).abs() / rows["stderr"]
    return {
        "best_tau": tau,
        "best_fidelity": fidelity,
        "stderr": np.interp(tau, rows["tau"], rows["stderr"]),
        "at_edge": at_edge,
        "stderrs_from_exact": deviation.max(),
    }


def merge(study: WindowsStudy, results: Results) -> Tables:
    tables, summary = [], []
    for labels, _, rows in fidelity_curves(results):
        bests = {str(w): _best(curve) for w, curve in rows.groupby("window", sort=False)}
        window, best = max(bests.items(), key=lambda item: item[1]["best_fidelity"])
        end = answer(labels, window, "tau", best, ceiling(rows))
        if best["at_edge"]:
            end["answer"] += " That tau is at the edge of the grid, so widen the grid."
        best_taus = {name: row["best_tau"] for name, row in bests.items()}
        tables.append(rows.assign(best_tau=rows["window"].map(best_taus)))
        summary += [labels | {"window": name} | row | end for name, row in bests.items()]
    table = pd.concat(tables, ignore_index=True)
    return {"fidelity.parquet": table, "summary.csv": pd.DataFrame(summary)}
