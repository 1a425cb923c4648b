"""The table of fidelities, and the best window for each setup."""

from collections.abc import Iterator
from functools import lru_cache, partial

import pandas as pd

from blochtrack.sweep.answers import sentences, tracking
from blochtrack.sweep.answers.maximum import Maximum, joint_maximum
from blochtrack.sweep.answers.merging import Results, Row, Tables
from blochtrack.sweep.answers.parameters import tune_estimators
from blochtrack.sweep.answers.scores import Best, Choice, ScoredCase, interval_columns
from blochtrack.sweep.answers.tracking import by_delays, ceiling, rows_of
from blochtrack.sweep.kinds.windows.plan import WindowsStudy
from blochtrack.sweep.sampling.points import WindowPoint
from blochtrack.sweep.sampling.task import Task

__all__ = ["choices", "merge", "rows_of"]
_FAR_BELOW = 0.8  # of the ceiling


def _describe(best: Best, rows: pd.DataFrame) -> Row:
    deviation = (rows["fidelity"] - rows["fidelity_exact"]).abs() / rows["stderr"]
    return interval_columns("best_tau", best.interval) | {
        "best_fidelity": best.value.mean,
        "stderr": best.stderr,
        "at_edge": best.interval.at_edge,
        "coarse_grid": best.interval.is_coarse,
        "stderrs_from_exact": deviation.max(),
    }


@lru_cache(maxsize=4096)  # each round of `refine` retraces the search
def _exact(task: Task, point: WindowPoint) -> float:
    return point.exact(task)


def _maximum(
    study: WindowsStudy, task: Task, rows: pd.DataFrame, parameters: dict[str, list[float]]
) -> Maximum:
    grid = {"tau": rows["tau"][~rows["refined"]].unique().tolist()} | parameters
    return joint_maximum(rows, grid, study.refine, partial(_exact, task))


def choices(study: WindowsStudy, case: ScoredCase) -> Iterator[Choice]:
    setup = case.task.setup
    for labels, rows in by_delays(case):
        tuned = tune_estimators(study, rows, "tau", partial(_maximum, study, case.task))
        best = tuned.bests[tuned.winner]
        end = tracking.answer_columns(study, case.task, labels, rows, tuned.winner, "tau", best)
        end["answer"] += sentences.where_the_best_lies("tau", best.interval, study.time_unit)
        end["answer"] += tuned.words + sentences.at_rest(setup)
        if any(setup.rabi) and best.value.mean < _FAR_BELOW * ceiling(rows)[0]:
            end["answer"] += " A window ignores the drive, so try a study of the kind binned."
        summary = []
        for name, curve in tuned.curves.items():
            row = {"window": name} | _describe(tuned.bests[name], curve)
            summary.append(labels | row | tuned.columns[name] | end)
        design = {"window": tuned.winner, "tau": best.interval.best}
        yield Choice(labels, design, best, summary, tuned.wanted, tuned.at_edge)


def merge(study: WindowsStudy, results: Results) -> Tables:
    return tracking.merge_estimators(study, results, "window", "tau")
