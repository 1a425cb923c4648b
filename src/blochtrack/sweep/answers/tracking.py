"""What `windows` and `binned` share: their rows, the answer's first sentences, the merge."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from blochtrack.qubit.model import Setup, is_isotropic
from blochtrack.qubit.theory import purity
from blochtrack.qubit.theory.mean import blind_fidelity
from blochtrack.support import wording
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.designs import best_designs, in_order
from blochtrack.sweep.answers.merging import MeasuredCase, Results, Row, Tables, summary_table
from blochtrack.sweep.answers.scores import HELPERS, Best, ScoredCase, with_scores
from blochtrack.sweep.answers.variants import with_parameters
from blochtrack.sweep.config.study import SetupStudy
from blochtrack.sweep.sampling.task import Task

DELAYS = "latency", "response_time"
NONE = "none"  # in place of an estimator or a law that is not worth having


def exact_ceiling(setup: Setup) -> float:
    """Give the stationary ⟨r⟩, or NaN where it is not known exactly."""
    if not is_isotropic(setup):
        return math.nan
    return float(purity.stationary(setup.detectors[0].eta).length[0])


def rows_of(case: MeasuredCase) -> pd.DataFrame:
    columns = dict(case.columns)
    setup = case.task.setup
    axes = {key: [getattr(point, key) for point in case.points] for key in vars(case.points[0])}
    axes.pop("belief", None)
    method = next(iter(axes))
    axes[method] = list(map(str, axes[method]))
    delays = {key: axes.pop(key) for key in DELAYS}
    leading = {"fidelity": columns.pop("fidelity"), "stderr": columns.pop("fidelity_stderr")}
    known = {
        "length_exact": exact_ceiling(setup),
        "fidelity_blind": blind_fidelity(setup, case.task.initial),
    }
    del columns["groups"]
    return with_scores(pd.DataFrame(case.labels | delays | axes | leading | columns | known), case)


def by_delays(case: ScoredCase) -> Iterator[tuple[Row, pd.DataFrame]]:
    for values, rows in case.rows.groupby(list(DELAYS)):
        yield case.labels | dict(zip(DELAYS, values, strict=True)), rows


def ceiling(rows: pd.DataFrame) -> tuple[float, float]:
    """Give ⟨r⟩ with its error. The rows share trajectories, so that is the best row's."""
    if not math.isnan(exact := rows["length_exact"].iloc[0]):
        return float(exact), 0.0
    top = rows.loc[rows["length_stderr"].idxmin()]
    length = np.average(rows["length"], weights=rows["samples"])
    return float(min(length, 1)), float(top["length_stderr"] + top["step_bias"])


def answer_columns(
    study: SetupStudy, task: Task, labels: Row, rows: pd.DataFrame, name: str, key: str, best: Best
) -> Row:
    """Give the columns that end a summary: which estimator to build, and what to expect of it."""
    blind = rows["fidelity_blind"].iloc[0]
    fit = rows["fit"].iloc[0]
    limit, error = ceiling(rows)
    error = math.hypot(error, fit.ceiling or 0)
    reached = sentences.fidelity(best, fit)
    method = sentences.name_in_words(name, task.setup, rows)
    design = f"{method} at {sentences.setting(key, best.interval, study.time_unit)}"
    without = f"{float(wording.rounded(blind, 1e-3)):g}"
    if best.beats(blind):
        words = f"use {design}: {reached}. Ignoring the record gives {without}."
        columns = {"answer_estimator": name, f"answer_{key}": best.interval.best}
        columns |= {"answer_fidelity": best.value.mean} | fit.columns(best.error)
    else:
        words = (
            f"nothing that was tried clearly beats ignoring the record, which gives {without}. "
            f"The best, {design}, has {reached}."
        )
        columns = {"answer_estimator": NONE, f"answer_{key}": math.nan}
        columns |= {"answer_fidelity": blind} | fit.columns(None)
        design = "ignore the record"
    top = wording.with_error(limit, error) if error else f"{limit:.5f}"
    top += ", which needs the path of the noise" if task.setup.is_noisy else ""
    notes = sentences.held_tau_meas(study, task.setup) + sentences.disagreement(task, rows)
    return columns | {
        "answer_design": design,
        "fidelity_blind": blind,
        "ceiling": limit,
        "warning": (notes + fit.warning).strip(),
        "answer": f"{sentences.opening(labels, study.time_unit, words)} The ceiling is {top}.",
    }


def merge_estimators(study: Any, results: Results, method: str, time: str) -> Tables:
    """Make the table and the summary. `method` and `time` name the columns of an estimator."""
    order = {str(variant): i for i, variant in enumerate(study.variants(method))}
    keys = [*DELAYS, method]
    tables, summary, points = [], [], []
    for rows, answers in best_designs(study, results):
        points += list(rows["point"])
        rows = rows.sort_values(method, key=lambda names: names.map(order), kind="stable")
        rows = in_order(rows, *keys, time).drop(columns=HELPERS)
        if time == "tau":  # the map over eta and tau draws it
            rows = rows.merge(pd.DataFrame(answers)[[*keys, "best_tau"]], "left")
        tables.append(rows)
        summary += answers
    split = partial(with_parameters, study=study, points=points)
    return {
        "fidelity.parquet": split(pd.concat(tables, ignore_index=True), columns=[method]),
        "summary.csv": split(summary_table(study, summary), columns=[method, "answer_estimator"]),
    }
