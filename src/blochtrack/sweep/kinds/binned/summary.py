"""The table of fidelities, each algorithm's slope and loss, and where the lead changes."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from blochtrack.qubit.estimators import METHODS, refusal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import ensemble_generator, propagator, rates
from blochtrack.qubit.theory.linear import kalman_coefficients
from blochtrack.support import wording
from blochtrack.sweep.answers import scores, sentences, tracking
from blochtrack.sweep.answers.intervals import Interval, crossing
from blochtrack.sweep.answers.maximum import Maximum, joint_maximum
from blochtrack.sweep.answers.merging import MeasuredCase, Results, Row, Tables
from blochtrack.sweep.answers.parameters import tune_estimators
from blochtrack.sweep.answers.scores import Best, Choice, ScoredCase, best_point, curve_of
from blochtrack.sweep.answers.sentences import OPTIMAL, is_optimal, name_in_words
from blochtrack.sweep.answers.tracking import DELAYS, NONE, by_delays, ceiling
from blochtrack.sweep.kinds.binned.plan import BinnedStudy

_FULL_FILTERS = OPTIMAL, "bayes"  # the others are simple enough for hardware


def slope(delta_t: np.ndarray, loss: np.ndarray, stderr: np.ndarray) -> tuple[float, float]:
    """Fit a polynomial through 0 to loss[width], and give its slope there with the error."""
    if len(delta_t) < 2:
        return math.nan, math.nan
    powers = np.arange(1, 3 if len(delta_t) < 5 else 4)
    design = (delta_t[:, None] / delta_t.max()) ** powers
    solver = np.linalg.pinv(design / np.maximum(stderr, 1e-12)[:, None])[0] / delta_t.max()
    return float(solver @ (loss / np.maximum(stderr, 1e-12))), float(np.linalg.norm(solver))


def leads(rows: pd.DataFrame) -> list[tuple[str, Interval]]:
    """Find which algorithm is best from which Δt on. A lead changes only beyond 3 errors."""
    by_algorithm = rows.groupby("algorithm", sort=False)
    curves = {name: curve_of(group, "delta_t") for name, group in by_algorithm}
    fidelity = np.array([curve.y for curve in curves.values()])
    widths = np.unique(rows["delta_t"])
    bests = np.array(list(curves))[fidelity.argmax(axis=0)].tolist()
    spans = [(bests[0], Interval(widths[0]))]
    for i, best in enumerate(bests):
        (leader, since) = spans[-1]
        rival = curves[best]
        lead = curves[leader].minus(rival).part(slice(0, i + 2))
        if lead.y[i] < -3 * lead.errors()[i] and leader != best:
            ended = lead if lead.y[-1] < 0 else lead.part(slice(0, i + 1))
            change = crossing(ended, scores.exact_value(0.0))
            spans.append((best, change if change.best >= since.best else since))
    return spans


def _ties_in_words(bests: dict[str, Best], chosen: str, names: dict[str, str]) -> str:
    least = bests[chosen].value.mean - bests[chosen].error
    ties = [names[a] for a, best in bests.items() if a != chosen and best.value.mean >= least]
    return f" Within its error, that F is also reached by {' and '.join(ties)}." if ties else ""


def _widest_in_words(
    study: BinnedStudy, widest: dict[str, Interval], bests: dict[str, Best], names: dict[str, str]
) -> str:
    """Rank them by the width that is sure to do, then by the likeliest, and then by F."""
    able = [name for name, interval in widest.items() if not math.isnan(interval.best)]
    top, *others = sorted(
        able, key=lambda a: (-np.nan_to_num(widest[a].low), -widest[a].best, -bests[a].value.mean)
    )
    spans = {a: sentences.crossing_in_words("delta_t", widest[a], study.time_unit) for a in able}
    words = f" Within {study.tolerated_loss:g} of the best F of all, {names[top]} allows"
    is_clear = all(widest[name].high < widest[top].low for name in others)
    words += f" the widest bins: {spans[top]}." if is_clear else f" bins up to {spans[top]}."
    if top in _FULL_FILTERS and others:
        words += f" Of the others, {names[others[0]]} allows bins up to {spans[others[0]]}."
    return words


def _gain_in_words(bests: dict[str, Best], names: dict[str, str]) -> str:
    """Say what it is worth to know the noise. A function of the user's may know it too."""
    blind = [name for name in bests if name in METHODS and name != "bayes"]
    if "bayes" not in bests or not blind:
        return ""
    rival = max(blind, key=lambda name: bests[name].value.mean)
    knowing, ignoring = bests["bayes"].value, bests[rival].value
    if ignoring.may_reach(knowing):
        return f" bayes knows the noise, but gains nothing clear over {names[rival]}."
    gain = wording.rounded(knowing.mean - ignoring.mean, 10 * bests["bayes"].error)
    return f" bayes knows the noise, and gains {gain} over {names[rival]}, the best of the rest."


def _describe(name: str, setup: Setup, rows: pd.DataFrame, best: Best) -> Row:
    # Only an estimator that becomes the full filter on narrow bins has a slope.
    is_filter = name in METHODS and METHODS[name].is_filter
    converges = is_filter or (name == "rotation" and ceiling(rows)[0] > 1 - 1e-5)
    converges &= is_optimal(setup, rows)
    converges &= not (rows["latency"].any() or rows["response_time"].any())
    narrow = 0.5 / rates(setup).fastest
    near = rows[(rows["delta_t"] <= narrow * (1 + 1e-9)) & converges]
    loss = (near["length"] - near["fidelity"]).to_numpy()
    fit = slope(near["delta_t"].to_numpy(), loss, near["stderr"].to_numpy())
    return {
        "algorithm": name,
        "best_delta_t": best.interval.best,
        "best_fidelity": best.value.mean,
        "stderr": best.stderr,
        "slope": fit[0],
        "slope_stderr": fit[1],
        "mean_loss_to_optimal": rows["loss_to_optimal"].mean(),
        "max_loss_to_optimal": rows["loss_to_optimal"].max(),
    }


def _lead_of(name: str, spans: list[tuple[str, Interval]], last: float) -> Row:
    changes = [since.best for _, since in spans] + [last]
    leading = [i for i, (leader, _) in enumerate(spans) if leader == name]
    if not leading:
        return {"leads_from": math.nan, "leads_to": math.nan}
    return {"leads_from": changes[leading[0]], "leads_to": changes[leading[-1] + 1]}


def _maximum(study: BinnedStudy, rows: pd.DataFrame, parameters: dict[str, list[float]]) -> Maximum:
    """The narrowest bin is mostly the best, so `refine` tunes Δt only where it clearly is not."""
    planned = rows[~rows["refined"]]
    widths = np.unique(planned["delta_t"]).tolist()
    narrowest = best_point(planned[planned["delta_t"] == widths[0]])
    if not (study.refine and best_point(planned).beats(narrowest.value.mean + narrowest.error)):
        widths = [planned["delta_t"][planned["score"].idxmax()]]
        rows = rows[rows["delta_t"] == widths[0]]
    return joint_maximum(rows, {"delta_t": widths} | parameters, study.refine)


def _choice(study: BinnedStudy, case: ScoredCase, labels: Row, rows: pd.DataFrame) -> Choice:
    setup = case.task.setup
    tuned = tune_estimators(study, rows, "delta_t", partial(_maximum, study))
    curves, bests = tuned.curves, tuned.bests
    best = bests[tuned.winner]
    level = best.value._replace(mean=best.value.mean - study.tolerated_loss)
    widest = {a: crossing(curve_of(curve, "delta_t"), level) for a, curve in curves.items()}
    planned = rows[~rows["refined"]]
    simple = planned[~planned["algorithm"].isin(_FULL_FILTERS)]
    spans = leads(simple if len(simple) else planned)

    names = {name: name_in_words(name, setup, rows) for name in [*curves, *bests]}
    end = tracking.answer_columns(study, case.task, labels, rows, tuned.winner, "delta_t", best)
    if end["answer_estimator"] != NONE:
        end["answer"] += sentences.where_the_best_lies("delta_t", best.interval, study.time_unit)
        end["answer"] += _ties_in_words(bests, tuned.winner, names) + tuned.words
        if setup.is_noisy and rows["is_informed"].all():
            end["answer"] += _gain_in_words(bests, names)
        if rows["delta_t"].nunique() > 1:
            end["answer"] += _widest_in_words(study, widest, bests, names)
        for leader, since in spans[1:] if len(simple) else ():
            if span := sentences.interval_in_words("delta_t", since, study.time_unit):
                end["answer"] += f" Of the simple algorithms, {leader} leads from a delta_t {span}."
    end["answer"] += sentences.at_rest(setup)
    usual = study.usual_algorithms()
    if unable := [a for a in usual if a not in curves and refusal(a, [setup], study.delta_t)]:
        end["answer"] += f" This setup and grid rule out {' and '.join(unable)}."

    summary = []
    wanted = list(tuned.wanted)
    for a, curve in curves.items():
        row = _describe(a, setup, curve, bests[a]) | _lead_of(a, spans, planned["delta_t"].max())
        row |= scores.interval_columns("widest_delta_t", widest[a])
        row |= {"at_edge": widest[a].at_edge, "coarse_grid": widest[a].is_coarse}
        summary.append(labels | row | tuned.columns[a] | end)
        if set(tuned.wanted) <= set(rows["point"]):  # the level is final
            wanted += scores.wanted_points(curve, "delta_t", widest[a], study.refine)
    design = {"algorithm": tuned.winner, "delta_t": best.interval.best}
    return Choice(labels, design, best, summary, wanted, tuned.at_edge, name=names[tuned.winner])


def rows_of(case: MeasuredCase) -> pd.DataFrame:
    rows = tracking.rows_of(case)
    keys = [*DELAYS, "delta_t"]
    is_bound = (rows["algorithm"] == OPTIMAL) & rows["is_informed"] & (not case.task.setup.is_noisy)
    optimal = rows.loc[is_bound, [*keys, "fidelity"]]
    best = rows[keys].merge(optimal.drop_duplicates(keys), "left")["fidelity"]
    return rows.assign(loss_to_optimal=best - rows["fidelity"])


def choices(study: BinnedStudy, case: ScoredCase) -> Iterator[Choice]:
    return (_choice(study, case, labels, rows) for labels, rows in by_delays(case))


def merge(study: BinnedStudy, results: Results) -> Tables:
    kalman = {"kalman.parquet": kalman_table(study)} if "kalman" in study.tables() else {}
    return kalman | tracking.merge_estimators(study, results, "algorithm", "delta_t")


def kalman_table(study: BinnedStudy) -> pd.DataFrame:
    """The coefficients of r ← a r + b u + c, for each setup, belief and bin width."""
    rows = []
    for case in study.cases():
        listed = [belief for belief in study.beliefs(case) if not belief or belief.is_listed]
        for belief, width in product(listed, study.delta_t):
            labels = case.labels | (study.true_labels(case) | belief.labels() if belief else {})
            a, b, c = kalman_coefficients((belief or case).setup, width)
            matrices = {"a": a.tolist(), "b": b.tolist(), "c": c.tolist()}
            if any(study.latency):
                generator = ensemble_generator((belief or case).setup.without_noise())
                forecasts = [propagator(generator, time)[:3].tolist() for time in study.latency]
                matrices |= {"latencies": study.latency, "forecasts": forecasts}
            rows.append(labels | {"delta_t": width, "channels": case.setup.names} | matrices)
    return pd.DataFrame(rows)
