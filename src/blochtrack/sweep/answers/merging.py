"""What the kinds of study share in merging their parts."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.config.study import SimulatedStudy
from blochtrack.sweep.jobs.job import AnySpec, Job, Part
from blochtrack.sweep.sampling.moments import Moments, pool
from blochtrack.sweep.sampling.task import STOPS, PointsSpec, Task

Results: TypeAlias = list[tuple[Job[AnySpec], Part]]
# A DataFrame or a text file's content, by its path within the study's folder.
Tables: TypeAlias = dict[str, Any]
Row: TypeAlias = dict[str, Any]
_COUNTS = "trajectories", "samples", "histogram"


class MeasuredCase(NamedTuple):
    """The points of one case, and their columns with the shards pooled."""

    labels: Row
    task: Task  # of the first shard
    points: list[Any]
    columns: Part
    fit_errors: Sequence[FitError] = ()  # for each point, that of the answer which it belongs to

    def with_points(self, points: list[Any], columns: Part) -> "MeasuredCase":
        both = {key: np.concatenate([old, columns[key]]) for key, old in self.columns.items()}
        return self._replace(points=[*self.points, *points], columns=both)


def pool_shards(shards: list[Part]) -> Part:
    """Average columns[point] over shards, by trajectories. `x_squares` becomes `x_stderr`."""
    counts = np.array([shard["trajectories"] for shard in shards])
    part = {name: values for name, values in shards[0].items() if name not in STOPS}
    is_simulated = counts.any(axis=0)
    for name in [key.removesuffix("_squares") for key in part if key.endswith("_squares")]:
        total = pool(Moments(s["trajectories"], s[name], s[f"{name}_squares"]) for s in shards)
        with np.errstate(invalid="ignore"):
            part[f"{name}_stderr"] = np.where(is_simulated, total.stderr, 0.0)
        part[name] = np.where(is_simulated, total.mean, part[name])
        del part[f"{name}_squares"]
    if "groups" in part:
        weights = counts / np.maximum(counts.sum(axis=0), 1)
        part["groups"] = np.einsum("sp,spg->pg", weights, [shard["groups"] for shard in shards])
    if "burn_in" in part:  # it is NaN unless every shard has settled
        part["burn_in"] = np.max([shard["burn_in"] for shard in shards], axis=0)
    for name in part.keys() & _COUNTS:
        part[name] = np.sum([shard[name] for shard in shards], axis=0).astype(np.int64)
    return part


def cases(results: Results[PointsSpec]) -> Iterator[MeasuredCase]:
    grouped: dict[object, dict[object, Results[PointsSpec]]] = {}
    for job, part in results:
        case = json.dumps(job.labels), job.spec.task.setup, job.spec.task.initial
        grouped.setdefault(case, {}).setdefault(tuple(job.spec.points), []).append((job, part))
    for blocks in grouped.values():
        jobs = [shards[0][0] for shards in blocks.values()]
        parts = [pool_shards([part for _, part in shards]) for shards in blocks.values()]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        points = [point for job in jobs for point in job.spec.points]
        yield MeasuredCase(jobs[0].labels, jobs[0].spec.task, points, columns)


def _left_out_errors(study: SimulatedStudy) -> str:
    """Say so if the answers lack the errors of a fitted setup."""
    if study.fit and study.fit.covariance is None:
        return "The errors leave out those of the fit, whose file has no covariance. Fit it again."
    return ""


def summary_table(study: SimulatedStudy, rows: list[Row]) -> pd.DataFrame:
    """Make the summary. Each answer ends in its warning, and in that of the setup's fit."""
    table = pd.DataFrame(rows)
    warnings = table.pop("warning") if "warning" in table else pd.Series("", table.index)
    if study.fit:
        of_fit = f"{study.fit.warning()} {_left_out_errors(study)}".strip()
        warnings = (warnings + " " + of_fit).str.strip()
    if "fit_error" in table:
        has_interval = table["answer"].str.contains("95 %")
        table.loc[has_interval, "answer"] += " The intervals take the fitted values as exact."
    answers = (table.pop("answer") + " " + warnings).str.strip()
    return table.assign(warning=warnings, answer=answers)
