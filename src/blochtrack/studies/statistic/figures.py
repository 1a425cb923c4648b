"""A panel for each name: a number against the axis that was swept, or a curve."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.drawing import Drawings
from blochtrack.studies.reporting.variants import parameter_columns


def _horizontal(rows: pd.DataFrame, axes: list[str]) -> str | None:
    if rows["index"].notna().any():
        return "index"
    numbers = [a for a in axes if rows[a].dtype == float and np.isfinite(rows[a]).all()]
    return max((numbers or axes)[::-1], key=lambda axis: rows[axis].nunique(), default=None)


def _panel(ax: Axes, rows: pd.DataFrame, axes: list[str]) -> None:
    x = _horizontal(rows, axes)
    others = [axis for axis in axes if axis != x]
    curves = [
        ", ".join(drawing.label(rows, *pair) for pair in zip(others, values, strict=True))
        for values in rows[others].to_numpy()
    ]
    is_numeric = x is not None and rows[x].dtype == float and np.isfinite(rows[x]).all()
    places = rows[x] if is_numeric else rows[x].map(str) if x else ""
    rows = rows.assign(curve=curves, place=places)
    palette = drawing.colours(rows, "curve")
    for colour, own in drawing.coloured(rows, "curve", palette):
        if is_numeric:
            own = own.sort_values("place")
            drawing.band(ax, own["place"], own["mean"], own["stderr"], colour)
        else:
            ax.errorbar(own["place"], own["mean"], own["stderr"], fmt="o", color=colour)
    if is_numeric:
        drawing.scale_x(ax, rows["place"])
    ax.set(
        xlabel=drawing.axis_label(rows, x) if x else "", ylabel=f"mean of {rows['name'].iloc[0]}"
    )
    if others:
        keys = drawing.colour_keys(rows, "curve", palette)
        across = 2 if len(others) == 1 else 1
        ax.legend(
            handles=keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=across, fontsize="small"
        )


def means(table: pd.DataFrame) -> Figure:
    controls = [column for column in table if column.startswith("feedback.")]
    axes = [*drawing.varying(table), *controls, *parameter_columns(table)]
    names = list(table["name"].unique())
    shown = drawing.thinned(names, drawing.MOST_PANELS)
    across = min(len(shown), 2 if len(shown) == 4 else 3)
    down = math.ceil(len(shown) / across)
    figure = Figure((4.4 * across + 0.6, 3.8 * down + 0.3), layout="constrained")
    for number, name in enumerate(shown, 1):
        _panel(figure.add_subplot(down, across, number), table[table["name"] == name], axes)
    left_out = f" ({len(shown)} of {len(names)} names)" if len(shown) < len(names) else ""
    figure.suptitle(table.attrs["study"]["function"] + left_out)
    return figure


FIGURES: Drawings = {"figure": lambda table: means(table("statistic"))}
