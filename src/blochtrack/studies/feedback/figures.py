"""The fidelity of a loop against its gain or threshold, and against its latency."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.output.style import INK, key
from blochtrack.studies.feedback.summary import CONDITIONS
from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.curves import BOUND
from blochtrack.studies.reporting.drawing import EXACT, Drawings

_EXACT: dict[str, Any] = EXACT | {"ms": 5, "zorder": 3}
_OPEN: dict[str, Any] = {"ls": ":", "lw": 1.0}


def _views(table: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """The rows of each panel. What it does not show is at its best, or at the least latency."""
    prompt = table[table["latency"] == table["latency"].min()]
    shown = {x: prompt.dropna(subset=x) for x in ("gain", "threshold")} | {"latency": table}
    swept = {x: rows for x, rows in shown.items() if rows[x].nunique() > 1} or {"latency": table}
    views = []
    for x, rows in swept.items():
        best = rows.groupby([*axes, "loop", x], sort=False)["fidelity"].idxmax()
        views.append(rows.loc[best].assign(against=x, x=rows[x]).sort_values("x", kind="stable"))
    return pd.concat(views, ignore_index=True)


def _draw(ax: Axes, curve: pd.DataFrame, colour: Any, shared: Any) -> None:
    drawing.band(ax, curve["x"], curve["fidelity"], curve["stderr"], colour)
    ax.plot(curve["x"], curve["fidelity_exact"], color=colour, **_EXACT)
    ax.plot(curve["x"], curve["fidelity_open"], color=shared, **_OPEN)
    is_own = (curve["bound"] == curve["length"]).all()  # it is the length under this very loop
    ax.plot(curve["x"], curve["bound"], color=colour if is_own else shared, **BOUND)


def curves(table: pd.DataFrame) -> Figure:
    axes = [axis for axis in drawing.varying(table) if axis not in ("latency", *CONDITIONS)]
    axes += [axis for axis in CONDITIONS if table[axis].nunique() > 1]
    names = (table["law"] + " on " + table["estimator"]).str.removesuffix(" on signal")
    table = table.assign(loop=names)
    hue, others = ("loop", axes) if names.nunique() > 1 else drawing.split_axes(table, axes)
    views, palette = _views(table, axes), drawing.colours(table, hue)
    if others:  # the panels of one setup lie side by side
        views = table[others].drop_duplicates().merge(views, on=others)
    views.attrs = table.attrs
    figure, panels = drawing.panels(views, [*others, "against"], "", "fidelity F")
    for ax, rows in panels:
        for colour, curve in drawing.coloured(rows, hue, palette):
            _draw(ax, curve, colour, INK if hue == "loop" else colour)
        x = rows["against"].iloc[0]
        place = [drawing.label(table, axis, rows[axis].iloc[0]) for axis in others]
        tuning = "at the best setting" if x == "latency" else f"latency = {rows['latency'].min():g}"
        ax.set_title("\n".join([*place, tuning]), fontsize="medium")
        ax.set_xlabel(drawing.time_label(table, x) if x == "latency" else x)
        drawing.scale_x(ax, rows["x"])
    keys = drawing.colour_keys(table, hue, palette)
    keys += [key("exact", **EXACT)] * bool(views["fidelity_exact"].notna().any())
    keys += [key("bound from monitoring", **BOUND), key("without feedback", **_OPEN)]
    drawing.legend(figure, keys)
    return figure


FIGURES: Drawings = {"figure": lambda table: curves(table("fidelity"))}
