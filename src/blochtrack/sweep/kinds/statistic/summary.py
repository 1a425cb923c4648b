"""The table of values, and a sentence on each point."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd

from blochtrack.support.errors import InputError
from blochtrack.sweep.answers.merging import Results, Tables, summary_table
from blochtrack.sweep.answers.variants import parameters_of
from blochtrack.sweep.jobs.job import functions_of
from blochtrack.sweep.kinds.statistic.bootstrap import Bootstrap
from blochtrack.sweep.kinds.statistic.estimate import Outcome, pool_means
from blochtrack.sweep.kinds.statistic.fit_errors import with_fit_errors
from blochtrack.sweep.kinds.statistic.plan import StatisticStudy
from blochtrack.sweep.kinds.statistic.sentences import NOTES, summary_rows
from blochtrack.sweep.kinds.statistic.spec import Statistic
from blochtrack.sweep.kinds.statistic.thinning import match_columns
from blochtrack.sweep.kinds.statistic.values import Layout
from blochtrack.sweep.sampling.task import PointsSpec


def _pool_shards(point: Statistic, shards: list[Outcome]) -> Outcome:
    """Shards may have ended at different steps. A curve then keeps the longest step's places."""
    if len(shards) == 1:
        return shards[0]
    coarsest = max(shards, key=lambda shard: shard.dt)

    def columns_in(shard: Outcome, fine: Layout, coarse: Layout, thinning: int = 1) -> np.ndarray:
        samples = point.samples(shard.dt) // thinning
        factor = round(coarsest.dt / shard.dt)
        matched = match_columns(fine, coarse, samples, factor)
        if (matched >= 0).sum() < len(coarse.names) or (factor == 1 and fine != coarse):
            raise InputError(
                f"{point.function} gave other names, lengths or columns in one shard than in "
                "another. Fix them and pad with NaN, or state dt if they follow the step."
            )
        return np.argsort(matched)[-len(coarse.names) :]

    if point.reduce:
        levels = min(len(shard.kept) for shard in shards)
        bootstrap = Bootstrap(point.reduce, point.samples(coarsest.dt))
        for shard in shards:
            batch = []
            for level, (kept, like) in enumerate(zip(shard.kept, coarsest.kept, strict=False)):
                columns = columns_in(shard, kept.layout, like.layout, 2**level)
                batch.append(like._replace(array=kept.array[:, columns]))
            bootstrap.add(batch)
        estimate = bootstrap.estimate(levels)
    else:
        layout = coarsest.estimate.layout
        estimate = pool_means(
            [s.estimate.at(layout, columns_in(s, s.estimate.layout, layout)) for s in shards]
        )
    unsettled = [name for shard in shards for name in shard.unsettled]
    simulated = sum(shard.simulated for shard in shards)
    return Outcome(coarsest.dt, simulated, unsettled, estimate.without_shifts(unsettled), [])


def _rows(point: Statistic, outcome: Outcome) -> pd.DataFrame:
    """Give a row for each value. An index that is no number goes into `label`."""
    estimate = outcome.estimate
    limit = estimate.limit()
    names, indices, index_names = estimate.layout
    is_constant = estimate.may_hide_event(limit)
    has_error = (estimate.shots > 1) & ~is_constant & ~estimate.is_carried_by_few
    # No event in N shots has the probability (1 - p)^N, which is 5 % at p = 3 / N or so.
    upper_limit = -np.expm1(math.log(0.05) / np.maximum(estimate.shots, 1))
    return pd.DataFrame(
        {
            "name": names,
            "index": [float(i) if isinstance(i, int | float) else math.nan for i in indices],
            "label": [index if isinstance(index, str) else "" for index in indices],
            "mean": limit.value,
            "stderr": np.where(has_error, limit.error, np.nan),
            "shots": estimate.shots.astype(np.int64),
            "simulated": outcome.simulated,
            "dt": outcome.dt,
            "step_bias": limit.bias,
            "upper_limit": np.where(is_constant & (point.reduce is None), upper_limit, np.nan),
            "index_name": index_names,
            "is_extrapolated": limit.is_extrapolated,
            "is_constant": is_constant,
            "is_carried_by_few": estimate.is_carried_by_few,
            "has_heavy_tail": estimate.has_heavy_tail,
            "is_unsettled": np.isin(names, outcome.unsettled),
            "depends_on": "",
        }
    )


def _with_one_index(table: pd.DataFrame) -> pd.DataFrame:
    """Make the index text if any curve's columns are."""
    if table["label"].any():
        numbers = table["index"].map("{:.12g}".format, na_action="ignore")
        table = table.assign(index=table["label"].where(table["label"] != "", numbers))
    return table.drop(columns=["label", *NOTES])


def merge(study: StatisticStudy, results: Results[PointsSpec]) -> Tables:
    blocks: dict[object, Results[PointsSpec]] = {}
    for job, part in results:
        key = json.dumps(job.labels), job.spec.task.setup, tuple(job.spec.points)
        blocks.setdefault(key, []).append((job, part))
    tables, summary = [], []
    for shards in blocks.values():
        job = shards[0][0]
        for number, point in enumerate(job.spec.points):
            outcomes = [Outcome.from_text(part["outcome"][number]) for _, part in shards]
            rows = _rows(point, pooled := _pool_shards(point, outcomes))
            if point.nearby:
                alike = (p for (_, p), x in zip(shards, outcomes, strict=True) if x.dt == pooled.dt)
                rows = with_fit_errors(rows, point, [p["squared_changes"][number] for p in alike])
            arguments = tuple(pair for one in functions_of(point) for pair in one.arguments)
            labels = job.labels | parameters_of(study, replace(point.function, arguments=arguments))
            tables.append(pd.DataFrame(labels | dict(rows.items())))
            summary += summary_rows(study, labels, rows)
    table = pd.concat(tables, ignore_index=True)
    if not table["shots"].any():
        raise InputError(
            f"reduce: {study.reduce} gave only NaN. It gets the shots that are NaN too, so leave "
            "them out, as np.nanmedian does."
            if study.reduce
            else f"{study.function} gave NaN for every shot, which leaves nothing to average. "
            "Check it, and that t_max is long enough."
        )
    return {
        "statistic.parquet": _with_one_index(table),
        "summary.csv": _with_one_index(summary_table(study, summary)),
    }
