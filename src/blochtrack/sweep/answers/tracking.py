"""What `windows` and `binned` share: their rows, and the answer's first sentences."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from blochtrack.qubit.model import Setup, is_isotropic
from blochtrack.qubit.theory import purity
from blochtrack.qubit.theory.mean import blind_fidelity
from blochtrack.support import wording
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.merging import Measured, Row
from blochtrack.sweep.answers.scores import Best, Scored, with_scores
from blochtrack.sweep.config.study import SetupStudy

DELAYS = "latency", "response_time"
NONE = "none"  # in place of an estimator or a law that is not worth having


def exact_ceiling(setup: Setup) -> float:
    """Give the stationary ⟨r⟩, or NaN where it is not known exactly."""
    if not is_isotropic(setup):
        return math.nan
    return float(purity.stationary(setup.detectors[0].eta).length[0])


def rows_of(case: Measured) -> pd.DataFrame:
    columns, setup = dict(case.columns), case.task.setup
    own = {key: [getattr(point, key) for point in case.points] for key in vars(case.points[0])}
    method = next(iter(own))
    own[method], delays = list(map(str, own[method])), {key: own.pop(key) for key in DELAYS}
    leading = {"fidelity": columns.pop("fidelity"), "stderr": columns.pop("fidelity_stderr")}
    known = {
        "length_exact": exact_ceiling(setup),
        "fidelity_blind": blind_fidelity(setup, case.task.initial),
    }
    del columns["groups"]
    return with_scores(pd.DataFrame(case.labels | delays | own | leading | columns | known), case)


def by_delays(case: Scored) -> Iterator[tuple[Row, pd.DataFrame]]:
    for values, rows in case.rows.groupby(list(DELAYS)):
        yield case.labels | dict(zip(DELAYS, values, strict=True)), rows


def ceiling(rows: pd.DataFrame) -> tuple[float, float]:
    """Give ⟨r⟩ with its error. The rows share trajectories, so that is the best row's."""
    if not math.isnan(exact := rows["length_exact"].iloc[0]):
        return float(exact), 0.0
    top = rows.loc[rows["length_stderr"].idxmin()]
    length = np.average(rows["length"], weights=rows["samples"])
    return float(min(length, 1)), float(top["length_stderr"] + top["step_bias"])


def answer(
    study: SetupStudy,
    case: Scored,
    labels: Row,
    rows: pd.DataFrame,
    name: str,
    key: str,
    best: Best,
) -> Row:
    """Give the columns that end a summary: which estimator to build, and what to expect of it."""
    unit, blind, (limit, error) = study.time_unit, rows["fidelity_blind"].iloc[0], ceiling(rows)
    design = f"{name} at {sentences.setting(key, best.place, unit)}"
    without = f"{float(wording.rounded(blind, 1e-3)):g}"
    if best.beats(blind):
        words = f"use {design}: {sentences.fidelity(best)}. Ignoring the record gives {without}."
        end = {"answer_estimator": name, f"answer_{key}": best.place.best}
        end |= {"answer_fidelity": best.value.mean, "answer_error": best.error}
    else:
        words = (
            f"nothing that was tried clearly beats ignoring the record, which gives {without}. "
            f"The best, {design}, has {sentences.fidelity(best)}."
        )
        end = {"answer_estimator": NONE, f"answer_{key}": math.nan}
        end, design = end | {"answer_fidelity": blind, "answer_error": 0.0}, "ignore the record"
    top = wording.with_error(limit, error) if error else f"{limit:.5f}"
    notes = sentences.held_tau_meas(study, case.task.setup) + sentences.disagreement(
        case.task, rows
    )
    return end | {
        "answer_design": design,
        "fidelity_blind": blind,
        "ceiling": limit,
        "warning": notes.strip(),
        "answer": f"{sentences.opening(labels, unit, words)} The ceiling is {top}.",
    }
