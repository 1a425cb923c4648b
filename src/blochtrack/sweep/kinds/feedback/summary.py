"""The table of fidelities, and for each setup and latency the loop to build."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.feedback.controller import Feedback, exact_fidelity
from blochtrack.qubit.model import is_isotropic
from blochtrack.qubit.theory.mean import blind_fidelity
from blochtrack.support import wording
from blochtrack.sweep.answers import scores, sentences
from blochtrack.sweep.answers.curve import Curve
from blochtrack.sweep.answers.designs import best_designs, in_order
from blochtrack.sweep.answers.intervals import Interval, crossing, further_points
from blochtrack.sweep.answers.maximum import Maximum, joint_maximum
from blochtrack.sweep.answers.merging import MeasuredCase, Results, Row, Tables, summary_table
from blochtrack.sweep.answers.parameters import parameter_intervals, tune_method
from blochtrack.sweep.answers.scores import HELPERS, Best, Choice, ScoredCase, interval_columns
from blochtrack.sweep.answers.tracking import NONE, exact_ceiling
from blochtrack.sweep.answers.variants import with_parameters
from blochtrack.sweep.config.user_functions import label_of
from blochtrack.sweep.kinds.feedback.plan import CONDITIONS, FeedbackStudy
from blochtrack.sweep.sampling.task import Task

_DESIGN = ["law", "estimator", "gain", "threshold", "tau"]
_SETTINGS = _DESIGN[2:]
_SIGNAL = "signal"  # in place of an estimator
_SHORTEST = 0.1  # of a step, for a further latency; a shorter one needs too many of its own steps
_MISSED = 1.5  # times the target, from where a point's error is pointed out


def _axes(point: Feedback, uses_estimate: bool) -> Row:
    labels = {"target": point.target_label, "max_rabi": point.max_rabi or math.inf}
    names = {"law": str(point.law), "estimator": point.estimator if uses_estimate else _SIGNAL}
    given = vars(point) | labels | names
    keys = [*CONDITIONS, "latency", *_DESIGN]
    return {key: math.nan if given[key] is None else given[key] for key in keys}


def rows_of(case: MeasuredCase) -> pd.DataFrame:
    setup = case.task.setup
    columns = case.columns
    axes = map(_axes, case.points, columns["uses_estimate"])
    table = pd.DataFrame([case.labels | row for row in axes])
    power = np.where(columns["is_unbounded"], math.inf, columns["power"].clip(0))
    bound = columns["length"]  # a drive cannot lengthen the state
    if is_isotropic(setup):  # and what is known of it fades while the drive is on its way
        fading = table["latency"].to_numpy() / (setup.detectors[0].eta * setup.tau_meas[0])
        bound = np.where(columns["has_turned"], bound, exact_ceiling(setup) * np.exp(-fading))
    table = table.assign(
        fidelity=columns["fidelity"],
        stderr=columns["fidelity_stderr"],
        **{key: columns[key] for key in ("fidelity_exact", "fidelity_open")},
        fidelity_blind=blind_fidelity(setup, case.task.initial),
        rms_rabi=np.sqrt(power),
        bound=bound,
        **{key: columns[key] for key in ("length", "dt", "step_bias", "burn_in", "trajectories")},
    )
    return scores.with_scores(table, case)


class TunedLoop(NamedTuple):
    """One law and estimator at one latency, at its best setting."""

    best: Best
    intervals: dict[str, Interval]  # of its knob or its parameters, and of tau if it has one
    near: pd.Series  # the best row
    rms_rabi: float
    parameters: Row  # the summary's columns for those of a user's law
    words: str  # on such parameters as are no numbers

    @property
    def point(self) -> Any:
        rounded = {
            key: float(f"{interval.best:.3g}")
            for key, interval in self.intervals.items()
            if key in _SETTINGS and not interval.is_lone()
        }
        return replace(self.near["point"], **rounded)


def _tune_loop(
    study: FeedbackStudy, task: Task, rows: pd.DataFrame, planned: pd.DataFrame
) -> TunedLoop:
    """Find the maximum over the knob, the parameters and tau, from the planned settings on."""
    grid = {key: planned[key].unique().tolist() for key in _SETTINGS if planned[key].notna().any()}

    def maximise(members: pd.DataFrame, parameters: dict[str, list[float]]) -> Maximum:
        exact = partial(exact_fidelity, task.setup, initial=task.initial)
        return joint_maximum(members, grid | parameters, study.refine, exact)

    family, words = tune_method(study, rows, planned, "law", maximise)
    best, intervals, near, _ = family.maximum
    drive = near["rms_rabi"]
    for key in grid:
        is_interpolated = intervals[key].best != near[key]
        if is_interpolated and np.isfinite(rows["rms_rabi"]).all():
            along = rows[rows["law"] == near["law"]].sort_values(key)
            drive = np.interp(intervals[key].best, along[key], along["rms_rabi"])
    return TunedLoop(best, intervals, near, float(drive), parameter_intervals(study, family), words)


def _columns(tuned: TunedLoop, longest: Interval) -> Row:
    row = dict(tuned.near[["law", "estimator"]])
    for key in _SETTINGS:
        row |= interval_columns(f"best_{key}", tuned.intervals.get(key, Interval(math.nan)))
    row |= tuned.parameters
    row |= {"best_fidelity": tuned.best.value.mean, "stderr": tuned.best.stderr}
    row |= dict(tuned.near[["fidelity_open", "fidelity_blind"]])
    row |= {"rms_rabi": tuned.rms_rabi, "bound": tuned.near["bound"]}
    intervals = [longest, *tuned.intervals.values()]
    row |= interval_columns("longest_latency", longest)
    row["at_edge"] = any(interval.at_edge for interval in intervals)
    row["coarse_grid"] = any(interval.is_coarse for interval in intervals)
    return row


def _shortfalls(task: Task, rows: pd.DataFrame) -> str:
    words = ""
    unsettled = rows["burn_in"].isna()
    if unsettled.any():
        words += (
            f" Warning: {wording.counted(int(unsettled.sum()), 'point')} had not settled within "
            "the limit on the work: opposite starts still disagreed, or F still drifted. The error "
            f"of up to {rows['stderr'][unsettled].max():.2g} allows for that."
        )
    if (missed := ~unsettled & (rows["stderr"] > _MISSED * task.target_stderr)).any():
        words += (
            f" Warning: {wording.counted(int(missed.sum()), 'point')} could not reach "
            f"target_stderr within the limit on the work, and ended with an error of up to "
            f"{rows['stderr'][missed].max():.2g}. More shards would lower it."
        )
    return words


def _answer(study: FeedbackStudy, labels: Row, tuned: TunedLoop) -> Row:
    best, near = tuned.best, tuned.near
    unit = study.time_unit
    name = near["law"] + (f" on {near['estimator']}" if near["estimator"] != _SIGNAL else "")
    settings = [sentences.setting(k, x, unit) for k, x in tuned.intervals.items() if k in _SETTINGS]
    design = f"{name} at {', '.join(settings)}" if settings else name
    fit = near["fit"]
    reached = sentences.fidelity(best, fit)
    without = wording.rounded(near["fidelity_open"], best.error)
    if not best.beats(near["fidelity_open"]):
        words = (
            f"no loop that was tried clearly beats having none, which gives {without}. The best, "
            f"{design}, has {reached}."
        )
        columns: Row = {f"answer_{key}": NONE for key in _DESIGN[:2]}
        columns |= {f"answer_{key}": math.nan for key in _SETTINGS}
        columns |= {"answer_fidelity": near["fidelity_open"]} | fit.columns(None)
        return columns | {
            "answer_design": "no loop",
            "answer": sentences.opening(labels, unit, words),
        }
    words = f"use {design}: {reached}, against {without} without feedback."
    for key, interval in tuned.intervals.items():
        words += sentences.where_the_best_lies(key, interval, unit if key in _SETTINGS else None)
    words += tuned.words
    if math.isfinite(tuned.rms_rabi):
        drive = wording.with_unit(f"{float(f'{tuned.rms_rabi:.2g}'):g}", "rabi", unit)
        words += f" It needs a drive of about {drive} rms."
    elif math.isinf(tuned.rms_rabi):
        words += " Its drive has no bound on narrow bins, so give delta_t to learn its size."
    columns = {f"answer_{key}": near[key] for key in _DESIGN[:2]}
    for key in _SETTINGS:
        columns[f"answer_{key}"] = tuned.intervals[key].best if key in tuned.intervals else math.nan
    columns |= {"answer_fidelity": best.value.mean} | fit.columns(best.error)
    return columns | {"answer_design": design, "answer": sentences.opening(labels, unit, words)}


def _later_points(
    rows: pd.DataFrame, tuned: dict[float, TunedLoop], longest: Interval, tolerance: float | None
) -> list[Any]:
    """Ask for the latencies that would narrow the longest one, once the others are well tuned.

    Each gets the planned settings, and those that are best at the latencies beside it.
    """
    if not tolerance or any(one.best.wanted for one in tuned.values()):
        return []
    latencies = np.array(list(tuned))
    points = []
    planned = rows[~rows["refined"] & (rows["latency"] == latencies[0])]
    for latency in further_points(latencies, longest, tolerance):
        if latency < _SHORTEST * planned["dt"].min():
            continue
        after = int(np.searchsorted(latencies, latency))
        beside = [tuned[other].point for other in latencies[after - 1 : after + 1]]
        points += [replace(point, latency=latency) for point in [*planned["point"], *beside]]
    return points


def _choices(
    study: FeedbackStudy, case: ScoredCase, labels: Row, rows: pd.DataFrame
) -> Iterator[Choice]:
    laws = rows["point"].map(lambda point: label_of(point.law))
    designs = dict(iter(rows.groupby([laws, "estimator"], sort=False)))
    tuned: dict[Any, dict[float, TunedLoop]] = {design: {} for design in designs}
    for design, points in designs.items():
        planned = points[~points["refined"]]
        for latency, group in points.groupby("latency"):
            tuned[design][latency] = _tune_loop(study, case.task, group, planned)
    latencies = np.unique(rows["latency"][~rows["refined"]]).tolist()
    winners = [max(tuned, key=lambda d: tuned[d][late].best.value.mean) for late in latencies]
    prompt = tuned[winners[0]][latencies[0]].best.value
    level = prompt._replace(mean=prompt.mean - study.tolerated_loss)
    longest = {}
    wanted = []
    for design, by_latency in tuned.items():
        curve = Curve.of(
            np.array(list(by_latency)), [one.best.value for one in by_latency.values()]
        )
        longest[design] = crossing(curve, level)
        wanted += [point for one in by_latency.values() for point in one.best.wanted]
        wanted += _later_points(designs[design], by_latency, longest[design], study.refine)
    for latency, winner in zip(latencies, winners, strict=True):
        chosen = tuned[winner][latency]
        conditions = labels | {"latency": latency}
        end = _answer(study, conditions, chosen)
        if latency == latencies[0] and end["answer_law"] != NONE:
            end["answer"] += _latency_in_words(study, longest[winner], len(latencies))
        is_covered = rows["latency"] == latency
        if latency == latencies[0]:  # its answer also rests on the latencies that `refine` added
            is_covered |= ~rows["latency"].isin(latencies)
        notes = _shortfalls(case.task, rows[is_covered])
        notes += sentences.disagreement(case.task, rows[is_covered])
        if study.law == ["flip"]:  # the other laws turn the part across the axis into view
            notes += sentences.held_tau_meas(study, case.task.setup)
        end["warning"] = (notes + chosen.near["fit"].warning).strip()
        summary = [conditions | _columns(tuned[d][latency], longest[d]) | end for d in designs]
        design = dict(chosen.near[_DESIGN])
        design |= {key: x.best for key, x in chosen.intervals.items() if key in _SETTINGS}
        at_edge = [key for key, x in chosen.intervals.items() if x.at_edge]
        further = wanted if latency == latencies[0] else []
        yield Choice(conditions, design, chosen.best, summary, further, at_edge)


def _latency_in_words(study: FeedbackStudy, longest: Interval, latencies: int) -> str:
    if latencies == 1:
        return " Sweep latency to learn how late it may act."
    span = sentences.crossing_in_words("latency", longest, study.time_unit)
    loss = study.tolerated_loss
    return f" Retuned on this grid, it stays within {loss:g} of that F up to {span}."


def choices(study: FeedbackStudy, case: ScoredCase) -> Iterator[Choice]:
    for values, rows in case.rows.groupby(CONDITIONS, sort=False):
        labels = case.labels | dict(zip(CONDITIONS, values, strict=True))
        yield from _choices(study, case, labels, rows)


def merge(study: FeedbackStudy, results: Results) -> Tables:
    keys = *CONDITIONS, "latency", "law", "estimator", "tau", "gain", "threshold"
    tables, summary = [], []
    for rows, answers in best_designs(study, results):
        tables.append(in_order(rows, *keys) if study.refine else rows)
        summary += answers
    table = pd.concat(tables, ignore_index=True)
    points = list(table["point"])
    return {
        "fidelity.parquet": with_parameters(table.drop(columns=HELPERS), study, ["law"], points),
        "summary.csv": with_parameters(
            summary_table(study, summary), study, ["law", "answer_law"], points
        ),
    }
