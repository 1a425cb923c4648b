"""The table of fidelities, and for each setup and latency the loop to build."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.feedback.controller import Feedback, exact_fidelity
from blochtrack.qubit.feedback.laws import LAWS
from blochtrack.qubit.model import is_isotropic
from blochtrack.qubit.theory.mean import blind_fidelity
from blochtrack.support import wording
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.curve import Curve
from blochtrack.sweep.answers.designs import chosen_cases, in_order, table_and_summary
from blochtrack.sweep.answers.intervals import Interval, crossing, further_points
from blochtrack.sweep.answers.maximum import joint_maximum
from blochtrack.sweep.answers.merging import Measured, Results, Row, Tables
from blochtrack.sweep.answers.scores import Best, Choice, Scored, interval_columns, with_scores
from blochtrack.sweep.answers.tracking import NONE, exact_ceiling
from blochtrack.sweep.kinds.feedback.plan import CONDITIONS, FeedbackStudy
from blochtrack.sweep.sampling.task import Task

_DESIGN = ["law", "estimator", "gain", "threshold", "tau"]
_SETTINGS = _DESIGN[2:]
_SHORTEST = 0.1  # of a step, for a further latency; a shorter one needs too many of its own steps
_MISSED = 1.5  # times the target, from where a point's error is pointed out


def _axes(point: Feedback) -> Row:
    labels = {"target": point.target_label, "max_rabi": point.max_rabi or math.inf}
    given = vars(point) | labels | {"estimator": point.estimator or "signal"}
    keys = [*CONDITIONS, "latency", *_DESIGN]
    return {key: math.nan if given[key] is None else given[key] for key in keys}


def rows_of(case: Measured) -> pd.DataFrame:
    setup, columns = case.task.setup, case.columns
    table = pd.DataFrame([case.labels | _axes(point) for point in case.points])
    power = np.where(columns["is_unbounded"], math.inf, columns["power"].clip(0))
    bound = columns["length"]  # a drive cannot lengthen the state
    if is_isotropic(setup):  # and what is known of it fades while the drive is on its way
        fading = table["latency"].to_numpy() / (setup.detectors[0].eta * setup.tau_meas[0])
        bound = exact_ceiling(setup) * np.exp(-fading)
    table = table.assign(
        fidelity=columns["fidelity"],
        stderr=columns["fidelity_stderr"],
        **{key: columns[key] for key in ("fidelity_exact", "fidelity_open")},
        fidelity_blind=blind_fidelity(setup, case.task.initial),
        rms_rabi=np.sqrt(power),
        bound=bound,
        **{key: columns[key] for key in ("length", "dt", "step_bias", "burn_in", "trajectories")},
    )
    return with_scores(table, case)


class Tuned(NamedTuple):
    """One law and estimator at one latency, at its best setting."""

    best: Best
    places: dict[str, Interval]  # of its knob, and of tau if it has one
    near: pd.Series  # the best row
    rms_rabi: float

    @property
    def point(self) -> Any:
        rounded = {k: float(f"{x.best:.3g}") for k, x in self.places.items() if not x.is_lone()}
        return replace(self.near["point"], **rounded)


def _tuned(task: Task, rows: pd.DataFrame, planned: pd.DataFrame, tolerance: float | None) -> Tuned:
    """Find the maximum over the knob and tau, starting from the planned settings."""
    grid = {key: planned[key].unique().tolist() for key in _SETTINGS if planned[key].notna().any()}
    best, places, near, _ = joint_maximum(
        rows, grid, tolerance, lambda point: exact_fidelity(task.setup, point, task.initial)
    )
    drive = near["rms_rabi"]
    for key, place in places.items():
        if place.best != near[key] and np.isfinite(rows["rms_rabi"]).all():  # it is interpolated
            along = rows.sort_values(key)
            drive = np.interp(place.best, along[key], along["rms_rabi"])
    return Tuned(best, places, near, float(drive))


def _columns(tuned: Tuned, longest: Interval) -> Row:
    row = dict(tuned.near[["law", "estimator"]])
    for key in _SETTINGS:
        row |= interval_columns(f"best_{key}", tuned.places.get(key, Interval(math.nan)))
    row |= {"best_fidelity": tuned.best.value.mean, "stderr": tuned.best.stderr}
    row |= dict(tuned.near[["fidelity_open", "fidelity_blind"]])
    row |= {"rms_rabi": tuned.rms_rabi, "bound": tuned.near["bound"]}
    places = [longest, *tuned.places.values()]
    return (
        row
        | interval_columns("longest_latency", longest)
        | {
            "at_edge": any(place.at_edge for place in places),
            "coarse_grid": any(place.is_coarse for place in places),
        }
    )


def _shortfalls(task: Task, rows: pd.DataFrame) -> str:
    words, unsettled = "", rows["burn_in"].isna()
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


def _answer(study: FeedbackStudy, labels: Row, tuned: Tuned) -> Row:
    best, near, unit = tuned.best, tuned.near, study.time_unit
    name = near["law"] + (f" on {near['estimator']}" if LAWS[near["law"]].estimates else "")
    settings = ", ".join(sentences.setting(key, x, unit) for key, x in tuned.places.items())
    design, without = f"{name} at {settings}", wording.rounded(near["fidelity_open"], best.error)
    if not best.beats(near["fidelity_open"]):
        words = (
            f"no loop that was tried clearly beats having none, which gives {without}. The best, "
            f"{design}, has {sentences.fidelity(best)}."
        )
        end: Row = {f"answer_{key}": NONE for key in _DESIGN[:2]}
        end |= {f"answer_{key}": math.nan for key in _SETTINGS}
        end |= {"answer_fidelity": near["fidelity_open"], "answer_error": 0.0}
        return end | {"answer_design": "no loop", "answer": sentences.opening(labels, unit, words)}
    words = f"use {design}: {sentences.fidelity(best)}, against {without} without feedback."
    words += "".join(sentences.where_the_best_lies(k, x, unit) for k, x in tuned.places.items())
    if math.isfinite(tuned.rms_rabi):
        drive = wording.with_unit(f"{float(f'{tuned.rms_rabi:.2g}'):g}", "rabi", unit)
        words += f" It needs a drive of about {drive} rms."
    elif math.isinf(tuned.rms_rabi):
        words += " Its drive has no bound on narrow bins, so give delta_t to learn its size."
    end = {f"answer_{key}": near[key] for key in _DESIGN[:2]}
    end |= {
        f"answer_{k}": tuned.places[k].best if k in tuned.places else math.nan for k in _SETTINGS
    }
    end |= {"answer_fidelity": best.value.mean, "answer_error": best.error}
    return end | {"answer_design": design, "answer": sentences.opening(labels, unit, words)}


def _later_points(
    rows: pd.DataFrame, tuned: dict[float, Tuned], longest: Interval, tolerance: float | None
) -> list[Any]:
    """Ask for the latencies that would narrow the longest one, once the others are well tuned.

    Each gets the planned settings, and those that are best at the latencies beside it.
    """
    if not tolerance or any(one.best.wanted for one in tuned.values()):
        return []
    latencies, points = np.array(list(tuned)), []
    planned = rows[~rows["refined"] & (rows["latency"] == latencies[0])]
    for latency in further_points(latencies, longest, tolerance):
        if latency < _SHORTEST * planned["dt"].min():
            continue
        after = int(np.searchsorted(latencies, latency))
        beside = [tuned[other].point for other in latencies[after - 1 : after + 1]]
        points += [replace(point, latency=latency) for point in [*planned["point"], *beside]]
    return points


def _choices(
    study: FeedbackStudy, case: Scored, labels: Row, rows: pd.DataFrame
) -> Iterator[Choice]:
    designs = dict(iter(rows.groupby(["law", "estimator"], sort=False)))
    tuned = {
        design: {
            late: _tuned(case.task, own, all_rows[~all_rows["refined"]], study.refine)
            for late, own in all_rows.groupby("latency")
        }
        for design, all_rows in designs.items()
    }
    latencies = np.unique(rows["latency"][~rows["refined"]]).tolist()
    winners = [max(tuned, key=lambda d: tuned[d][late].best.value.mean) for late in latencies]
    prompt = tuned[winners[0]][latencies[0]].best.value
    level, longest, wanted = prompt._replace(mean=prompt.mean - study.tolerated_loss), {}, []
    for design, own in tuned.items():
        curve = Curve.of(np.array(list(own)), [one.best.value for one in own.values()])
        longest[design] = crossing(curve, level)
        wanted += [point for one in own.values() for point in one.best.wanted]
        wanted += _later_points(designs[design], own, longest[design], study.refine)
    for latency, winner in zip(latencies, winners, strict=True):
        chosen, place = tuned[winner][latency], labels | {"latency": latency}
        end = _answer(study, place, chosen)
        if latency == latencies[0] and end["answer_law"] != NONE:
            end["answer"] += _latency_in_words(study, longest[winner], len(latencies))
        is_own = (rows["latency"] == latency) | (latency == latencies[0]) & ~rows["latency"].isin(
            latencies
        )
        notes = _shortfalls(case.task, rows[is_own]) + sentences.disagreement(
            case.task, rows[is_own]
        )
        if study.law == ["flip"]:  # the other laws turn the part across the axis into view
            notes += sentences.held_tau_meas(study, case.task.setup)
        end["warning"] = notes.strip()
        summary = [place | _columns(tuned[d][latency], longest[d]) | end for d in designs]
        design = dict(chosen.near[_DESIGN]) | {key: x.best for key, x in chosen.places.items()}
        at_edge = [key for key, own in chosen.places.items() if own.at_edge]
        further = wanted if latency == latencies[0] else []
        yield Choice(place, design, chosen.best, summary, further, at_edge)


def _latency_in_words(study: FeedbackStudy, longest: Interval, latencies: int) -> str:
    if latencies == 1:
        return " Sweep latency to learn how late it may act."
    span = sentences.longest("latency", longest, study.time_unit)
    return (
        f" Retuned on this grid, it stays within {study.tolerated_loss:g} of that F up to {span}."
    )


def choices(study: FeedbackStudy, case: Scored) -> Iterator[Choice]:
    for values, rows in case.rows.groupby(CONDITIONS, sort=False):
        yield from _choices(
            study, case, case.labels | dict(zip(CONDITIONS, values, strict=True)), rows
        )


def merge(study: FeedbackStudy, results: Results) -> Tables:
    tables, found = [], []
    for case, own in chosen_cases(study, results):
        keys = *CONDITIONS, "latency", "law", "estimator", "tau", "gain", "threshold"
        tables.append(in_order(case.rows, *keys) if study.refine else case.rows)
        found += own
    table, summary = table_and_summary(study, tables, found)
    return {"fidelity.parquet": table, "summary.csv": summary}
