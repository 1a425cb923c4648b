"""The table of means, and a sentence on each point."""

import json

import numpy as np
import pandas as pd

from blochtrack import wording
from blochtrack.config.setups import describe
from blochtrack.errors import InputError
from blochtrack.studies.jobs.job import Part
from blochtrack.studies.reporting.merging import Results, Row, Tables, summary_table
from blochtrack.studies.reporting.variants import parameters_of
from blochtrack.studies.sampling.moments import Moments, pool
from blochtrack.studies.sampling.task import PointsSpec
from blochtrack.studies.statistic.config import StatisticStudy


def _pooled(study: StatisticStudy, shards: list[Part]) -> pd.DataFrame:
    first = shards[0]
    for part in shards[1:]:
        if any(part[key].tobytes() != first[key].tobytes() for key in ("name", "index", "label")):
            raise InputError(
                f"{study.function} gave other names, lengths or columns in one shard than in "
                "another. Fix them, and pad with NaN."
            )
    total = pool(Moments(part["shots"], part["mean"], part["squares"]) for part in shards)
    with np.errstate(divide="ignore", invalid="ignore"):
        stderr = np.where(total.trajectories > 1, total.stderr, np.nan)
    return pd.DataFrame({key: first[key] for key in ("point", "name", "index", "label")}).assign(
        mean=np.where(total.trajectories > 0, total.mean, np.nan),
        stderr=stderr,
        shots=total.trajectories.astype(np.int64),
        simulated=np.sum([part["simulated"] for part in shards], axis=0).astype(np.int64),
        dt=first["dt"],
    )


def _value_in_words(rows: pd.DataFrame, top: Row) -> str:
    name, simulated = top["name"], top["simulated"]
    if not top["shots"]:
        return f"{name} is NaN in all {simulated} shots"
    if top["shots"] == 1:
        value = f"{top['mean']:.3g} in a single shot"
    else:
        value = wording.with_error(top["mean"], top["stderr"])
    if len(rows) == 1 and pd.isna(top["index"]) and not top["label"]:
        words = f"{name} = {value}"
    else:
        index = top["label"] or f"{top['index']:.4g}"
        words = f"the largest of the {len(rows)} values of {name} is {value}, at {index}"
    if top["shots"] < simulated:
        words += f" (over the {top['shots']} of {simulated} shots that are not NaN)"
    elif top["stderr"] == 0:
        words += f" in all {simulated} shots"
    return words


def _summary(study: StatisticStudy, labels: Row, rows: pd.DataFrame) -> list[Row]:
    """Give a row for each name. A curve is represented by its largest value."""
    tops, words = [], []
    for _, own in rows.groupby("name", sort=False):
        tops.append(own.loc[own["mean"].fillna(-np.inf).idxmax()].to_dict())
        words.append(_value_in_words(own, tops[-1]))
    place = describe(labels, study.time_unit).replace("parameters.", "")
    answer = f"With {place}: " if place else ""
    step = describe({"dt": float(f"{rows['dt'].iloc[0]:.3g}")}, study.time_unit)
    answer += f"{'; '.join(words)}. The errors leave out any bias of the step, {step}."
    assert study.target_stderr
    warning = ""
    if not study.simulate.shots and (worst := rows["stderr"].max()) > 1.2 * study.target_stderr:
        warning = (
            f"Warning: the largest error stays at {worst:.2g}, above target_stderr, since the "
            "variance kept growing. The values may have heavy tails, and then the errors are too "
            "small."
        )
    return [labels | top | {"warning": warning, "answer": answer} for top in tops]


def _with_one_index(table: pd.DataFrame) -> pd.DataFrame:
    """Make the index text if any curve's columns are."""
    if table["label"].any():
        numbers = table["index"].map("{:.12g}".format, na_action="ignore")
        table = table.assign(index=table["label"].where(table["label"] != "", numbers))
    return table.drop(columns=["point", "label"])


def merge(study: StatisticStudy, results: Results[PointsSpec]) -> Tables:
    blocks: dict[object, Results[PointsSpec]] = {}
    for job, part in results:
        key = json.dumps(job.labels), job.spec.task.setup, tuple(job.spec.points)
        blocks.setdefault(key, []).append((job, part))
    tables, summary = [], []
    for shards in blocks.values():
        job, pooled = shards[0][0], _pooled(study, [part for _, part in shards])
        for point, (_, rows) in zip(job.spec.points, pooled.groupby("point"), strict=True):
            labels = job.labels | parameters_of(study, point.function)
            tables.append(pd.DataFrame(labels | dict(rows.items())))
            summary += _summary(study, labels, rows)
    table = pd.concat(tables, ignore_index=True)
    if not table["shots"].any():
        raise InputError(
            f"{study.function} gave NaN for every shot, which leaves nothing to average. Check "
            "it, and that t_max is long enough."
        )
    return {
        "statistic.parquet": _with_one_index(table),
        "summary.csv": _with_one_index(summary_table(study, summary)),
    }
