"""Merging a study that compares designs: `windows`, `binned` or `feedback`.

Such a kind's `summary` offers `rows_of(case)`, which makes a case's table, and
`choices(study, case)`, which finds its best design under each set of conditions.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from blochtrack.sweep.answers import beliefs
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.merging import MeasuredCase, Results, Row
from blochtrack.sweep.answers.scores import Choice, ScoredCase
from blochtrack.sweep.config.beliefs import ASSUMED, assumes
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.further.parts import completed_cases
from blochtrack.sweep.registry import KINDS


def score_case(study: StationaryStudy, case: MeasuredCase, planned: float = math.inf) -> ScoredCase:
    """Make a case's rows. Those past the `planned` number are the refined ones."""
    rows = KINDS[study.kind].offer("summary", "rows_of")(case)
    is_refined = np.arange(len(rows)) >= planned
    fit_errors = pd.Series(case.fit_errors or [FitError()] * len(rows), dtype=object)
    scored = ScoredCase(case.labels, case.task, rows.assign(refined=is_refined, fit=fit_errors))
    return beliefs.with_beliefs(study, scored) if assumes(study) else scored


def choices(study: StationaryStudy, case: ScoredCase) -> list[Choice]:
    choose = KINDS[study.kind].offer("summary", "choices")
    if assumes(study):
        return beliefs.choices_by_belief(study, case, choose)
    return list(choose(study, case))


def best_designs(
    study: StationaryStudy, results: Results
) -> Iterator[tuple[pd.DataFrame, list[Row]]]:
    """Yield each case's points, with those of `refine`, and its rows of the summary."""
    for measured, planned in completed_cases(study, results):
        case = score_case(study, measured, planned)
        rows = beliefs.tabled_rows(case.rows) if assumes(study) else case.rows
        yield rows, [row for choice in choices(study, case) for row in choice.summary]


def in_order(rows: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Sort by the beliefs and then the keys. Names keep the order in which they first come."""
    assumed = [column for column in rows if column.startswith(ASSUMED)]

    def rank(column: pd.Series) -> pd.Series:
        return column if column.dtype == float else pd.Series(pd.factorize(column)[0], column.index)

    return rows.sort_values([*assumed, *keys], key=rank, kind="stable")
