"""The table of fidelities, and for each setup the loop to build."""

import math

import numpy as np
import pandas as pd

from blochtrack import wording
from blochtrack.config.setups import describe
from blochtrack.feedback.controller import Feedback
from blochtrack.feedback.laws import LAWS
from blochtrack.model import Setup, is_isotropic
from blochtrack.studies.feedback.config import FeedbackStudy
from blochtrack.studies.jobs.job import Part
from blochtrack.studies.reporting.merging import (
    Results,
    Row,
    Tables,
    cases,
    exact_ceiling,
    held_tau_meas,
    longest,
    summary_table,
)
from blochtrack.studies.sampling.task import PointsSpec

CONDITIONS = ["target", "delta_t", "response_time", "max_rabi"]  # that the hardware dictates
_DESIGN = ["law", "estimator", "gain", "threshold", "tau"]
_BEST = ["fidelity", "stderr", "fidelity_open", "rms_rabi", "bound"]


def _axes(point: Row) -> Row:
    labels = {"target": Feedback(**point).target_label, "max_rabi": point["max_rabi"] or math.inf}
    given = point | labels | {"estimator": point["estimator"] or "signal"}
    keys = [*CONDITIONS, "latency", *_DESIGN]
    return {key: math.nan if given[key] is None else given[key] for key in keys}


def _table(labels: Row, setup: Setup, points: list[Row], columns: Part) -> pd.DataFrame:
    table = pd.DataFrame([labels | _axes(point) for point in points])
    power = np.where(columns["is_unbounded"], math.inf, columns["power"].clip(0))
    bound = columns["length"]  # a drive cannot lengthen the state
    if is_isotropic(setup):  # and what is known of it fades while the drive is on its way
        fading = table["latency"].to_numpy() / (setup.detectors[0].eta * setup.tau_meas[0])
        bound = exact_ceiling(setup) * np.exp(-fading)
    return table.assign(
        fidelity=columns["fidelity"],
        stderr=columns["fidelity_stderr"],
        **{key: columns[key] for key in ("fidelity_exact", "fidelity_open")},
        rms_rabi=np.sqrt(power),
        bound=bound,
        **{key: columns[key] for key in ("length", "dt", "burn_in", "trajectories")},
    )


def _best(rows: pd.DataFrame, least: float) -> Row:
    """One law and estimator at the shortest latency, and how long a latency it can bear."""
    tuned = rows.loc[rows.groupby("latency")["fidelity"].idxmax()]
    top = tuned.iloc[0]
    latency, at_edge = longest(tuned["latency"], tuned["fidelity"], least)
    knob = rows[LAWS[top["law"]].knob]
    return {
        **top[["latency", "law", "estimator"]],
        **{f"best_{key}": top[key] for key in ("gain", "threshold", "tau", "fidelity")},
        **top[_BEST[1:]],
        "longest_latency": latency,
        "at_edge": at_edge,
        "knob_at_edge": knob.nunique() > 1 and top[knob.name] == knob.max(),
    }


def _in_words(place: Row, best: Row, rows: pd.DataFrame, study: FeedbackStudy) -> str:
    loss, unit = study.tolerated_loss, study.time_unit
    knob, error = LAWS[best["law"]].knob, best["stderr"]
    design = best["law"] + f" on {best['estimator']}" * LAWS[best["law"]].estimates
    settings = {key: float(f"{best[f'best_{key}']:.3g}") for key in (knob, "tau")}
    words = (
        f"With {describe(place, unit)}, use {design} at {describe(settings, unit)}: "
        f"F = {wording.with_error(best['best_fidelity'], error)}, against "
        f"{wording.rounded(best['fidelity_open'], error)} without feedback. "
    )
    if math.isfinite(best["rms_rabi"]):
        drive = wording.with_unit(f"{best['rms_rabi']:.3g}", "rabi", unit)
        words += f"It needs a drive of {drive} rms."
    else:
        words += "Its drive has no bound on narrow bins, so give delta_t to learn its size."
    if rows["latency"].nunique() == 1:
        words += " Sweep latency to learn how late it may act."
    else:
        words += f" Retuned, it stays within {loss:g} of that F up to a latency of "
        words += wording.with_unit(f"{best['longest_latency']:.3g}", "latency", unit)
        words += " or more (widen the grid)." if best["at_edge"] else "."
    if best["knob_at_edge"]:
        words += f" That {knob} is the largest that was tried, so a larger one may do better."
    if unsettled := int(rows["burn_in"].isna().sum()):
        words += f" F was still changing at {wording.counted(unsettled, 'point')}, without burn_in."
    return words


def _summary(labels: Row, setup: Setup, rows: pd.DataFrame, study: FeedbackStudy) -> list[Row]:
    loss = study.tolerated_loss
    prompt = rows[rows["latency"] == rows["latency"].min()]
    designs = rows.groupby(["law", "estimator"], sort=False)
    bests = [_best(own, prompt["fidelity"].max() - loss) for _, own in designs]
    best = max(bests, key=lambda row: row["best_fidelity"])
    stated = {key: rows[key].iloc[0] for key in CONDITIONS}
    felt = {
        k: v for k, v in (stated | {"latency": best["latency"]}).items() if v not in (0, math.inf)
    }
    end = {f"answer_{key}": best[key] for key in ("law", "estimator")}
    end |= {
        f"answer_{key}": best[f"best_{key}"] for key in ("gain", "threshold", "tau", "fidelity")
    }
    end["answer"] = _in_words(labels | felt, best, rows, study)
    if study.law == ["flip"]:  # the other laws turn the part across the axis into view
        end["answer"] += held_tau_meas(study, setup)
    return [labels | stated | row | end for row in bests]


def merge(study: FeedbackStudy, results: Results[PointsSpec]) -> Tables:
    tables, summary = [], []
    for labels, setup, points, columns in cases(results):
        tables.append(table := _table(labels, setup, points, columns))
        for _, rows in table.groupby(CONDITIONS, sort=False):
            summary += _summary(labels, setup, rows, study)
    return {
        "fidelity.parquet": pd.concat(tables, ignore_index=True),
        "summary.csv": summary_table(study, summary).drop(columns="knob_at_edge"),
    }
