"""The fidelity of a loop against what was swept: its setting, its latency, or else the setup."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.output.style import INK, key
from blochtrack.studies.feedback.config import CONDITIONS
from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.curves import BLIND, BOUND
from blochtrack.studies.reporting.drawing import EXACT, Drawings
from blochtrack.studies.reporting.marks import (
    BEST,
    LIMIT,
    draw_asked_fidelity,
    mark,
    mark_keys,
    recommended,
)

_EXACT: dict[str, Any] = EXACT | {"ms": 5}
_SETTINGS = "gain", "threshold", "tau"


def _abscissas(table: pd.DataFrame, axes: list[str]) -> list[str]:
    if swept := [x for x in (*_SETTINGS, "latency") if table[x].nunique() > 1]:
        return swept
    numbers = [a for a in axes if table[a].dtype == float and np.isfinite(table[a]).all()]
    return [max(numbers, key=lambda axis: table[axis].nunique(), default="latency")]


def _view(table: pd.DataFrame, axes: list[str], x: str) -> pd.DataFrame:
    """Select a panel's rows. What it does not show is at its best, or at the least latency."""
    rows = table[table["latency"] == table["latency"].min()] if x in _SETTINGS else table
    best = rows.dropna(subset=x).groupby([*axes, "loop", x], sort=False, dropna=False)["fidelity"]
    return rows.loc[best.idxmax()].assign(against=x, x=rows[x]).sort_values("x", kind="stable")


def _draw(ax: Axes, curve: pd.DataFrame, colour: Any, shared: Any) -> None:
    drawing.band(ax, curve["x"], curve["fidelity"], curve["stderr"], colour)
    ax.plot(curve["x"], curve["fidelity_exact"], color=colour, **_EXACT)
    ax.plot(curve["x"], curve["fidelity_open"], color=shared, **BLIND)
    ax.plot(curve["x"], curve["bound"], color=colour if _is_own(curve) else shared, **BOUND)


def _is_own(rows: pd.DataFrame) -> bool:
    """Whether the bound is the state's length under each loop, and so no bound on other loops."""
    return bool(rows["bound"].equals(rows["length"]))


def _mark(ax: Axes, rows: pd.DataFrame, x: str, row: pd.Series) -> None:
    if x in _SETTINGS:
        mark(ax, row, f"best_{x}", row["best_fidelity"], rows["x"], BEST)
        return
    mark(ax, row, x, row["best_fidelity"], rows["x"], BEST)
    if x == "latency" and rows["x"].nunique() > 1 and pd.notna(row["longest_latency_high"]):
        level = row["best_fidelity"] - rows.attrs["study"]["tolerated_loss"]
        mark(ax, row, "longest_latency", level, rows["x"], LIMIT)


def curves(table: pd.DataFrame, summary: pd.DataFrame | None = None) -> Figure:
    varying = [axis for axis in drawing.varying(table) if axis not in ("latency", *CONDITIONS)]
    varying += [axis for axis in CONDITIONS if table[axis].nunique() > 1]
    abscissas = _abscissas(table, varying)
    axes = [axis for axis in varying if axis not in abscissas]
    names = (table["law"] + " on " + table["estimator"]).str.removesuffix(" on signal")
    table = table.assign(loop=names)
    hue, others = ("loop", axes) if names.nunique() > 1 else drawing.split_axes(table, axes)
    views = pd.concat([_view(table, axes, x) for x in abscissas], ignore_index=True)
    if others:  # the panels of one setup lie side by side
        views = table[others].drop_duplicates().merge(views, on=others)
    views.attrs, palette = table.attrs, drawing.colours(table, hue)
    figure, panels = drawing.panels(views, [*others, "against"], "", "fidelity F", share_y=True)
    for ax, rows in panels:
        x, groups = rows["against"].iloc[0], list(drawing.coloured(rows, hue, palette))
        for colour, curve in groups:
            _draw(ax, curve, colour, INK if hue == "loop" else colour)
        for own in [rows] if hue == "loop" else [curve for _, curve in groups]:
            if (row := recommended(summary, own, [*varying, "latency"])) is not None:
                _mark(ax, own, x, row)
        place = [drawing.label(table, axis, rows[axis].iloc[0]) for axis in others]
        prompt = drawing.label(table, "latency", rows["latency"].min())
        is_tuned = x == "latency" and len(abscissas) > 1
        place += ["at the best setting"] if is_tuned else [prompt] if x != "latency" else []
        ax.set_title("\n".join(place), fontsize="medium")
        is_time = x in ("latency", "tau", "delta_t", "response_time")
        ax.set_xlabel(drawing.time_label(table, x) if is_time else drawing.axis_label(table, x))
        drawing.scale_x(ax, rows["x"])
    keys = drawing.colour_keys(table, hue, palette)
    if views["fidelity_exact"].notna().any():
        keys.append(key("exact", **EXACT))
    keys.append(key("⟨r⟩ in that loop" if _is_own(views) else "bound on F", **BOUND))
    keys.append(key("without feedback", **BLIND))
    keys += mark_keys(figure.axes, best="best, 95 %", limit="its longest latency, 95 %")
    drawing.legend(figure, keys + draw_asked_fidelity(table, figure.axes))
    return figure


FIGURES: Drawings = {"figure": lambda table: curves(table("fidelity"), table("summary"))}
