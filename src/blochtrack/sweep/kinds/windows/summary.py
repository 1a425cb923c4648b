"""The table of fidelities, and the best window for each setup."""

from collections.abc import Iterator
from functools import lru_cache, partial

import pandas as pd

from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.designs import chosen_cases, in_order, table_and_summary
from blochtrack.sweep.answers.maximum import Maximum, joint_maximum
from blochtrack.sweep.answers.merging import Results, Row, Tables
from blochtrack.sweep.answers.parameters import tuning
from blochtrack.sweep.answers.scores import Best, Choice, Scored, interval_columns
from blochtrack.sweep.answers.tracking import DELAYS, answer, by_delays, ceiling, rows_of
from blochtrack.sweep.answers.variants import with_parameters
from blochtrack.sweep.kinds.windows.plan import WindowsStudy
from blochtrack.sweep.sampling.points import WindowPoint
from blochtrack.sweep.sampling.task import Task

__all__ = ["choices", "merge", "rows_of"]
_FAR_BELOW = 0.8  # of the ceiling


def _describe(best: Best, rows: pd.DataFrame) -> Row:
    deviation = (rows["fidelity"] - rows["fidelity_exact"]).abs() / rows["stderr"]
    return interval_columns("best_tau", best.place) | {
        "best_fidelity": best.value.mean,
        "stderr": best.stderr,
        "at_edge": best.place.at_edge,
        "coarse_grid": best.place.is_coarse,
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


def choices(study: WindowsStudy, case: Scored) -> Iterator[Choice]:
    setup = case.task.setup
    for labels, rows in by_delays(case):
        tuned = tuning(study, rows, "tau", partial(_maximum, study, case.task))
        window, best = tuned.winner, tuned.bests[tuned.winner]
        end = answer(study, case, labels, rows, window, "tau", best)
        end["answer"] += sentences.where_the_best_lies("tau", best.place, study.time_unit)
        end["answer"] += tuned.words + sentences.at_rest(setup)
        if any(setup.rabi) and best.value.mean < _FAR_BELOW * ceiling(rows)[0]:
            end["answer"] += " A window ignores the drive, so try a study of the kind binned."
        summary = [
            labels
            | {"window": name}
            | _describe(tuned.bests[name], curve)
            | tuned.columns[name]
            | end
            for name, curve in tuned.curves.items()
        ]
        at_edge = ["tau", *tuned.at_edge] if best.place.at_edge else tuned.at_edge
        design = {"window": window, "tau": best.place.best}
        yield Choice(labels, design, best, summary, tuned.wanted, at_edge)


def merge(study: WindowsStudy, results: Results) -> Tables:
    tables, found, keys = [], [], [*DELAYS, "window"]
    order = {str(method): i for i, method in enumerate(study.variants("window"))}
    points = []
    for case, own in chosen_cases(study, results):
        points += list(case.rows["point"])
        rows = case.rows.sort_values("window", key=lambda names: names.map(order), kind="stable")
        bests = pd.DataFrame([row for choice in own for row in choice.summary])
        tables.append(in_order(rows, *keys, "tau").merge(bests[[*keys, "best_tau"]], "left"))
        found += own
    table, summary = table_and_summary(study, tables, found)
    return {
        "fidelity.parquet": with_parameters(table, study, "window", points=points),
        "summary.csv": with_parameters(summary, study, "window", "answer_estimator", points=points),
    }
