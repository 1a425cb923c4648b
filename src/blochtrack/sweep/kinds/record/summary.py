"""The estimators' scores, the likelihood scan, and what they recommend."""

import json
import math

import numpy as np
import pandas as pd
from scipy.stats import chi2

from blochtrack.lab.findings import Finding, codes_of, repeated, status_of
from blochtrack.qubit.model.maps import rates
from blochtrack.support import wording
from blochtrack.sweep.answers import sentences
from blochtrack.sweep.answers.curve import Curve
from blochtrack.sweep.answers.intervals import Interval, peak
from blochtrack.sweep.answers.merging import Results, Row, Tables
from blochtrack.sweep.answers.tracking import NONE
from blochtrack.sweep.answers.variants import with_parameters
from blochtrack.sweep.config.grids import swept_keys
from blochtrack.sweep.kinds.record.intervals import profile_likelihood_intervals
from blochtrack.sweep.kinds.record.plan import Pass, RecordStudy

_FRACTION = "share_of_ceiling"
_SCORES = (
    *("estimator", "tau", "delta_t", "fidelity", "stderr", "length", "samples", "fidelity_blind"),
    *(_FRACTION, f"{_FRACTION}_stderr"),
)
_INTERVAL = "best", "low", "high", "at_edge", "coarse_grid"
_SUMMARY = (
    *("what", "name", "best", "low", "high", "fidelity", "stderr", "at_edge", "coarse_grid"),
    *(_FRACTION, "source", "status", "findings"),
    *("answer_estimator", "answer_time", "answer_fidelity", "fidelity_blind", "ceiling", "answer"),
)


def _beats_blind(row: Row) -> bool:
    return bool(row["fidelity"] - row["fidelity_blind"] > 3 * np.nan_to_num(row["stderr"]))


def _rank(row: Row) -> tuple[bool, float]:
    """Rank by the fraction of the ceiling: wide bins end later, when the state may be purer."""
    return _beats_blind(row), row[_FRACTION]


def _estimators(scores: pd.DataFrame) -> list[Row]:
    rows = []
    times = np.where(scores["tau"].notna(), "tau", "delta_t")
    for (name, key), curve in scores.groupby(["estimator", times], sort=False):
        top = max(curve.to_dict("records"), key=_rank)
        x, y, errors = curve.sort_values(key)[[key, _FRACTION, f"{_FRACTION}_stderr"]].to_numpy().T
        # Its points share one record, so taking their errors as independent is on the safe side.
        independent = np.nan_to_num(errors, nan=1) + 1e-9
        interval = peak(Curve(x, y, np.zeros((len(x), 0)), independent)).interval
        time = top[key]
        best = {"best": time, "low": min(interval.low, time), "high": max(interval.high, time)}
        best |= {"at_edge": interval.at_edge, "coarse_grid": interval.is_coarse}
        numbers = {k: top[k] for k in ("fidelity", "stderr", "length", "fidelity_blind", _FRACTION)}
        rows.append({"what": key, "name": name} | best | numbers)
    return rows


def _parameters(study: RecordStudy, scan: pd.DataFrame, duration: float) -> list[Row]:
    """Find the most likely value of each axis, with an interval where the scan is one grid."""
    axes = (["eta"] if study.eta else []) + swept_keys(study.sweep)
    values = {axis: np.asarray(scan[axis].unique()) for axis in axes if scan[axis].nunique() > 1}
    smooth = [a for a, v in values.items() if v.dtype.kind == "f"]
    combinations = math.prod(map(len, values.values()))
    distinct = len(scan.dropna(subset=smooth).drop_duplicates(axes or None))
    if not combinations == len(scan) == distinct:
        smooth = []  # a list of grids leaves holes, across which nothing can be interpolated
    top = scan.loc[scan["log_likelihood"].idxmax()]
    rows = [{"name": axis, "best": top[axis]} for axis in values if axis not in smooth]
    if smooth:
        order = [*smooth, *(axis for axis in values if axis not in smooth)]
        surface = scan.sort_values(order)["log_likelihood"].to_numpy()
        grids = [np.sort(values[axis]) for axis in smooth]
        # The likelihood of a drive has side maxima, unless its oscillation dies within a shot.
        line = 2 * np.pi / duration + 2 * min(rates(case.setup).slowest for case in study.cases())
        drives = {f"rabi.{letter}" for letter in "xyz"}
        widest = [line if axis in drives else np.inf for axis in smooth]
        profiles = profile_likelihood_intervals(
            grids, surface.reshape(*map(len, grids), -1), widest
        )
        for axis, interval in zip(smooth, profiles, strict=True):
            rows.append({"name": axis} | dict(zip(_INTERVAL, interval, strict=True)))
    return [{"what": "parameter"} | row for row in rows]


def _advice(row: Row, time_unit: str | None) -> str:
    setting = sentences.setting(row["what"], Interval(row["best"]), time_unit)
    return f"{row['name']} at {setting}: F = {wording.with_error(row['fidelity'], row['stderr'])}"


def _recommendation(estimators: list[Row], unit: str | None) -> tuple[Row, list[str]]:
    top = max(estimators, key=_rank)
    blind = top["fidelity_blind"]
    error = np.nan_to_num(top["stderr"])
    end = {"answer_estimator": top["name"], "answer_time": top["best"]}
    end |= {"answer_fidelity": top["fidelity"], "ceiling": top["length"]}
    limit, without = (wording.rounded(value, error) for value in (top["length"], blind))
    if not _beats_blind(top):
        words = [
            f"Nothing that was tried clearly beats ignoring the record, which gives {without}.",
            f"The best is {_advice(top, unit)}. The ceiling is {limit}.",
        ]
        end |= {"answer_estimator": NONE, "answer_time": np.nan, "answer_fidelity": blind}
        return end, words
    advice = _advice(top, unit)
    words = [f"Use {advice}. Ignoring the record gives {without}. The ceiling is {limit}."]
    if windows := [row for row in estimators if row["what"] == "tau"]:
        best = max(windows, key=_rank)
        if top["what"] != "tau":
            words.append(f"The best window is {_advice(best, unit)}.")
        interval = Interval(*(best[key] for key in _INTERVAL))
        words[-1] += sentences.where_the_best_lies("tau", interval, unit)
    return end, words


def _in_words(row: Row, time_unit: str | None) -> str:
    if "low" not in row:
        return f"{row['name']} = {row['best']} (the best of those tried, without an interval)"
    doubt = "; widen the grid" if row["at_edge"] else ""
    if row["coarse_grid"]:
        doubt += "; refine the grid"
    error = min(row["high"] - row["low"], 4 * abs(row["best"]) or np.inf) / 4
    best, low, high = (wording.rounded(row[key], error) for key in ("best", "low", "high"))
    best = wording.with_unit(best, row["name"], time_unit)
    return f"{row['name']} = {best} ({low} to {high}{doubt})"


def merge(study: RecordStudy, results: Results[Pass]) -> Tables:
    points: dict[str, list[Row]] = {"check": [], "score": [], "scan": []}
    for job, part in results:
        for i, values in enumerate(zip(*part.values(), strict=True)):
            estimator = dict(job.spec.scored[i]) if job.spec.scored else {}
            estimator |= {"estimator": str(estimator["estimator"])} if estimator else {}
            points[job.spec.action].append(estimator | dict(zip(part, values, strict=True)))
    check = points["check"][0]
    source = "simulated" if study.simulate else "measured"
    kinds = dict.fromkeys(_SCORES, float) | {"estimator": str, "samples": int}
    scores = pd.DataFrame(points["score"], columns=_SCORES).astype(kinds)
    scan = pd.DataFrame([case.labels for case in study.cases()])
    scan["log_likelihood"] = [point["log_likelihood"] for point in points["scan"]]
    scan["method"] = [str(point["method"]) for point in points["scan"]]

    estimators = _estimators(scores)
    parameters = _parameters(study, scan, check["duration"])
    words = [f"The record is {source}."]
    end = {"source": source}
    if estimators:
        recommended, advice = _recommendation(estimators, study.time_unit)
        end |= recommended
        words += advice
        if recommended["answer_estimator"] == "optimal" and study.stated_case().setup.is_noisy:
            words.append("That filter ignores the noise, so it is no bound here. Try bayes.")
        if np.ptp(scores["length"]) > scores["stderr"].min():
            words.append(
                "Bins of different widths end at different times, so the estimators are ranked by "
                "their share of the ceiling at those times."
            )
    if parameters:
        likeliest = ", ".join(_in_words(row, study.time_unit) for row in parameters)
        words.append(f"Most likely, with 95 % intervals: {likeliest}.")
        if scan["method"][scan["log_likelihood"].idxmax()] != check["method"]:
            words.append(f"There {check['method']} does not apply, so these values may be biased.")
        gap = scan["log_likelihood"].max() - check["log_likelihood"]
        if estimators and 2 * gap > chi2.isf(1e-3, len(parameters)):
            words.append("The scores rest on the setup as stated, which is unlikely: update it.")
    checked = [Finding(**fields) for fields in json.loads(check["findings"])]
    findings = repeated(checked, study.fit.repeated() if study.fit else [])
    end |= {"status": status_of(findings), "findings": codes_of(findings)}
    end["answer"] = " ".join([*words, *(f.message for f in findings), str(check["notes"])]).strip()
    summary = pd.DataFrame([row | end for row in estimators + parameters or [{}]], columns=_SUMMARY)
    return {
        "fidelity.parquet": with_parameters(scores, study, ["estimator"]).assign(source=source),
        "likelihood.parquet": scan.assign(source=source),
        "summary.csv": with_parameters(summary, study, ["name", "answer_estimator"]),
    }
