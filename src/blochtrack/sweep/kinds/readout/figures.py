"""The error over the files or over a sweep, and against the duration for the best of them."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.support.style import error_curves, log_axis
from blochtrack.sweep.figures import drawing, labels
from blochtrack.sweep.figures.drawing import TableByStem
from blochtrack.sweep.figures.views import Quantity, map_or_curves

_ERROR = "readout error"


def _chosen_errors(table: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """Give a row for each result, with its axes and the error of the readout that was chosen."""
    labelled, summary = drawing.with_labels_in_record(table, summary)
    chosen = summary.assign(record=summary["record"].astype(str)).dropna(subset="error")
    results = labelled.assign(file=table["record"]).drop_duplicates("record")
    rows = results[["record", "file", *drawing.swept_axes(table)]]
    rows = rows.merge(chosen[["record", "error", "stderr"]])
    rows.attrs = table.attrs
    return rows


def errors(table: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    has_durations = table["duration"].nunique() > 1  # integrated points have none to compare
    figure = Figure((10.5 if has_durations else 6, 3.9), layout="constrained")
    overall, *curves = figure.subplots(1, 1 + has_durations, squeeze=False)[0]
    by = table.attrs["study"].get("by") or ()
    rows = _chosen_errors(table, summary)
    table, _ = drawing.with_labels_in_record(table, summary)
    axes = drawing.swept_axes(table)
    numbers = drawing.real_axes(table, axes)
    x = max(numbers, key=lambda axis: table[axis].nunique()) if numbers else "number"
    others = [axis for axis in axes if axis != x and (numbers or not by)]
    rows["number"] = range(len(rows))
    rows["curve"] = [labels.place(table, row[others].to_dict()) for _, row in rows.iterrows()]
    hue = others[0] if len(others) == 1 else "curve"
    palette = drawing.colours(rows, hue)
    for colour, curve in drawing.split_by_look(rows, hue, palette):
        look = {"color": colour, "marker": "o", "ms": 3.5, "label": curve["curve"].iloc[0]}
        line = "-" if numbers else ""
        overall.errorbar(curve[x], curve["error"], curve["stderr"], ls=line, **look)
    if numbers:
        overall.set_xlabel(labels.axis_label(table, x))
        drawing.scale_x(overall, rows[x])
    else:
        ticks = drawing.thin(range(len(rows)), 6)
        overall.set_xticks(ticks, [rows["record"][i][-20:] for i in ticks], rotation=30, ha="right")
        overall.set_xlabel(", ".join(by))
    if 0 < 10 * rows["error"].min() < rows["error"].max():
        log_axis(overall.yaxis, rows["error"].min(), rows["error"].max())
    overall.set(ylabel=_ERROR, title="The best linear readout")
    if others:
        shown = f"{len(palette)} of {rows['curve'].nunique()} curves"
        overall.legend(title=shown if len(palette) < rows["curve"].nunique() else None)
    for ax in curves:
        _against_the_duration(ax, table, rows.loc[rows["error"].idxmin()], axes)
    return figure


def _against_the_duration(ax: Axes, table: pd.DataFrame, best: pd.Series, axes: list[str]) -> None:
    rows = table[table["record"] == best["record"]]
    has_pairs = "pair" in rows and rows["pair"].notna().any()
    error_curves(ax, rows[rows["pair"] == "ge"] if has_pairs else rows)
    title = ", ".join(labels.label(table, axis, best[axis]) for axis in axes) or best["record"]
    what = "error between ground and excited" if has_pairs else _ERROR
    ax.set(xlabel=labels.axis_label(table, "duration"), ylabel=what, title=title)
    ax.legend()


def quantities(table: TableByStem) -> list[Quantity]:
    """Give the error of the chosen readout, and that of each method at each duration."""
    every = table("readout")
    axes = drawing.swept_axes(every) + drawing.file_axis(every)
    rows = _chosen_errors(every, table("summary"))
    rows = rows.assign(record=rows["file"])
    chosen = Quantity(rows, axes, "error", _ERROR, may_be_logarithmic=True)
    inner = [axis for axis in ("method", "pair", "duration") if axis in every]
    return [chosen, chosen._replace(rows=every, axes=axes + inner, inner_axis="duration")]


FIGURES = map_or_curves(quantities, lambda table: errors(table("readout"), table("summary")))
