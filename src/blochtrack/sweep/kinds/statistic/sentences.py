"""A point's rows in the summary, with its answer and its warnings."""

import math

import pandas as pd

from blochtrack.qubit.config.setups import describe
from blochtrack.support import wording
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.merging import Row
from blochtrack.sweep.kinds.statistic.plan import StatisticStudy
from blochtrack.sweep.kinds.statistic.spec import MOST_KEPT

# Columns that only the sentences use.
NOTES = (
    "is_extrapolated",
    "is_constant",
    "is_carried_by_few",
    "has_heavy_tail",
    "is_unsettled",
    "depends_on",
)
_MOST_LISTED = 4  # values of a curve


def _value(row: Row) -> str:
    if not row["shots"]:
        return "NaN"
    if math.isnan(row["stderr"]):
        return f"{row['mean']:.{6 if row['is_constant'] else 3}g}"
    if not row.get("fit_error", 0) > 0:
        return wording.with_error(row["mean"], row["stderr"])
    return FitError(row["fit_error"]).with_error(row["mean"], row["stderr"])


def _number_in_words(row: Row) -> str:
    name, shots, simulated = row["name"], row["shots"], row["simulated"]
    if not shots:
        return f"{name} is NaN in all {simulated} shots"
    words = f"{name} = {_value(row)}"
    if shots == 1:
        words += " in a single shot"
    elif row["upper_limit"] > 0:
        words += (
            f" in all {shots} shots, so any other value has a probability below "
            f"{row['upper_limit']:.2g}, at 95 %"
        )
    elif row["is_constant"]:
        words += f" in every resample of the {shots} shots, which gives no error"
    elif math.isnan(row["stderr"]):
        words += ", with no error"
    if shots < simulated:
        words += f" (over the {shots} of {simulated} shots that are not NaN)"
    return words


def _curve_in_words(rows: list[Row]) -> str:
    """Quote it only at places that its values did not choose. The largest of many is biased."""

    def at(row: Row) -> str:
        return f"{_value(row)} at {row['label'] or format(row['index'], '.4g')}"

    name, simulated = rows[0]["name"], rows[0]["simulated"]
    if len(rows) <= _MOST_LISTED:
        words = f"{name} is {', '.join(map(at, rows))}"
    else:
        words = f"{name} is a curve of {len(rows)} values, from {at(rows[0])} to {at(rows[-1])}"
    if limits := [row["upper_limit"] for row in rows if row["upper_limit"] > 0]:
        words += (
            f" (it never varied at {wording.counted(len(limits), 'place')}, where any other value "
            f"has a probability below {max(limits):.2g}, at 95 %)"
        )
    if (fewest := min(row["shots"] for row in rows)) < simulated:
        words += f" (over as few as {fewest} of {simulated} shots that are not NaN)"
    return words


def _names(rows: pd.DataFrame, is_meant: pd.Series) -> str:
    """List the names of these rows, and count the places if only some of a curve's are meant."""
    counts = is_meant.groupby(rows["name"], sort=False).agg(["sum", "size"])
    return ", ".join(
        name if meant == size else f"{name} at {meant} of its {size} places"
        for name, meant, size in counts.itertuples()
        if meant
    )


def _step_in_words(study: StatisticStudy, rows: pd.DataFrame) -> str:
    step = describe({"dt": float(f"{rows['dt'].iloc[0]:.3g}")}, study.time_unit)
    is_unmeasured = rows["step_bias"].isna() & (rows["shots"] > 0)
    if rows["step_bias"].isna().all():
        return f"The errors leave out any bias of the step, {step}."
    words = f"The errors include the bias that is left of watching at steps of {step}"
    if extrapolated := _names(rows, rows["is_extrapolated"]):
        words += f", after extrapolating {extrapolated} to a step of 0"
    if is_unmeasured.any():
        words += f". That bias is not known for {_names(rows, is_unmeasured)}"
    return f"{words}."


def _warnings(study: StatisticStudy, rows: pd.DataFrame) -> str:
    assert study.target_stderr
    notes = []
    if names := _names(rows, rows["has_heavy_tail"]):
        notes.append(
            f"No error is given for {names}: the shots' values have heavy tails, so a few carry "
            "the result, and it may be far off. A quantile, by `reduce`, would have an error."
        )
    if names := _names(rows, rows["is_carried_by_few"] & ~rows["has_heavy_tail"]):
        notes.append(f"No error is given for {names}: a few shots carry it, so it may be far off.")
    if names := _names(rows, rows["is_unsettled"]):
        notes.append(
            f"Shorter steps keep changing {names}, so the result holds only for this step. State "
            "the dt that you mean."
        )
    for unknown in filter(None, rows["depends_on"].unique()):
        notes.append(
            f"The record did not determine {unknown}, and that matters for "
            f"{_names(rows, rows['depends_on'] == unknown)}. State it in the setup, or sweep it."
        )
    if "fit_error" in rows and (names := _names(rows, rows["fit_error"].isna())):
        notes.append(f"The error of {names} lacks the fit's part, since nearby setups give none.")
    worst = rows.loc[rows["stderr"].fillna(0).idxmax()]
    if not study.simulate.shots and worst["stderr"] > 1.2 * study.target_stderr:
        stays = f"The error of {worst['name']} stays at {worst['stderr']:.2g}, above target_stderr"
        if worst["step_bias"] > worst["stderr"] / 2:
            notes.append(f"{stays}, since the shortest step that was tried leaves a bias.")
        elif study.reduce:
            notes.append(f"{stays}. `reduce` gets at most {MOST_KEPT:.0e} values of all shots.")
        else:
            notes.append(f"{stays}.")
    return f"Warning: {' '.join(notes)}" if notes else ""


def summary_rows(study: StatisticStudy, labels: Row, rows: pd.DataFrame) -> list[Row]:
    """Give a row for each name. That of a curve has no value."""
    summary, words = [], []
    for _, group in rows.groupby("name", sort=False):
        first, *others = records = group.to_dict("records")
        if math.isnan(first["index"]) and not first["label"]:
            words.append(_number_in_words(first))
        else:
            words.append(_curve_in_words(records))
        if others:
            blank = dict.fromkeys(("index", "mean", "stderr", "step_bias", "upper_limit"), math.nan)
            first = first | blank | {"label": "", "shots": group["shots"].max()}
        if "fit_error" in first:
            part = math.nan if others else first["fit_error"]
            first = first | {"answer_error": math.hypot(first["stderr"], part), "fit_error": part}
        summary.append(first)
    place = describe(labels, study.time_unit).replace("parameters.", "")
    answer = f"With {place}: " if place else ""
    answer += f"{'; '.join(words)}. {_step_in_words(study, rows)}"
    return [labels | row | {"warning": _warnings(study, rows), "answer": answer} for row in summary]
