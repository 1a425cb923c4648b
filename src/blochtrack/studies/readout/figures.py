"""The error over the files or over a sweep, and against the duration for the best of them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.output.style import error_curves, log_axis
from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.drawing import Drawings


def errors(table: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    has_durations = table["duration"].nunique() > 1  # integrated points have none to compare
    figure = Figure((10.5 if has_durations else 6, 3.9), layout="constrained")
    overall, *curves = figure.subplots(1, 1 + has_durations, squeeze=False)[0]
    by = table.attrs["study"].get("by") or ()
    table, summary = drawing.with_labels_in_record(table, summary)
    axes = drawing.varying(table)
    chosen = summary.assign(record=summary["record"].astype(str)).dropna(subset="error")
    rows = table.drop_duplicates("record")[["record", *axes]].merge(
        chosen[["record", "error", "stderr"]]
    )
    numbers = [a for a in axes if table[a].dtype == float and np.isfinite(table[a]).all()]
    x = max(numbers, key=lambda axis: table[axis].nunique()) if numbers else "number"
    others = [axis for axis in axes if axis != x and (numbers or not by)]
    rows["number"] = range(len(rows))
    rows["curve"] = [
        ", ".join(drawing.label(table, a, row[a]) for a in others) for _, row in rows.iterrows()
    ]
    palette = drawing.colours(rows, "curve")
    for colour, own in drawing.coloured(rows, "curve", palette):
        look = {"color": colour, "marker": "o", "ms": 3.5, "label": own["curve"].iloc[0]}
        overall.errorbar(own[x], own["error"], own["stderr"], ls="-" if numbers else "", **look)
    if numbers:
        overall.set_xlabel(drawing.axis_label(table, x))
        drawing.scale_x(overall, rows[x])
    else:
        ticks = drawing.thinned(range(len(rows)), 6)
        overall.set_xticks(ticks, [rows["record"][i][-20:] for i in ticks], rotation=30, ha="right")
        overall.set_xlabel(", ".join(by))
    if 0 < 10 * rows["error"].min() < rows["error"].max():
        log_axis(overall.yaxis, rows["error"].min(), rows["error"].max())
    overall.set(ylabel="error", title="The best linear readout")
    if others:
        shown = f"{len(palette)} of {rows['curve'].nunique()} curves"
        overall.legend(title=shown if len(palette) < rows["curve"].nunique() else None)
    for ax in curves:
        _against_the_duration(ax, table, rows.loc[rows["error"].idxmin()], axes)
    return figure


def _against_the_duration(ax: Axes, table: pd.DataFrame, best: pd.Series, axes: list[str]) -> None:
    own = table[table["record"] == best["record"]]
    has_pairs = "pair" in own and own["pair"].notna().any()
    error_curves(ax, own[own["pair"] == "ge"] if has_pairs else own)
    title = ", ".join(drawing.label(table, axis, best[axis]) for axis in axes) or best["record"]
    unit = table.attrs["study"].get("time_unit", "time unit of the config")
    what = "error between ground and excited" if has_pairs else "error"
    ax.set(xlabel=f"duration ({unit})", ylabel=what, title=title)
    ax.legend()


FIGURES: Drawings = {"figure": lambda table: errors(table("readout"), table("summary"))}
