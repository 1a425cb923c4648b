"""The fidelity of a loop against what was swept: its setting, its latency, or else the setup."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.support.style import INK, key
from blochtrack.sweep.answers.variants import PREFIX, parameter_columns
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.figures import drawing, labels, marks
from blochtrack.sweep.figures.curves import BLIND, BOUND, without_file_names
from blochtrack.sweep.figures.drawing import EXACT, TableByStem
from blochtrack.sweep.figures.views import Quantity, map_or_curves
from blochtrack.sweep.kinds.feedback.plan import CONDITIONS

_EXACT: dict[str, Any] = EXACT | {"ms": 5}
_SETTINGS = "gain", "threshold", "tau"


def _settings(table: pd.DataFrame) -> list[str]:
    """List the swept numbers that tune a law."""
    parameters = [c for c in parameter_columns(table) if drawing.is_numeric(table[c])]
    return [x for x in _SETTINGS if table[x].nunique() > 1] + parameters


def _is_setting(x: str) -> bool:
    return x in _SETTINGS or x.startswith(PREFIX)


def _abscissas(table: pd.DataFrame, axes: list[str]) -> list[str]:
    if swept := [x for x in (*_settings(table), "latency") if table[x].nunique() > 1]:
        return swept
    numbers = drawing.real_axes(table, axes)
    return [max(numbers, key=lambda axis: table[axis].nunique(), default="latency")]


def _view(table: pd.DataFrame, axes: list[str], x: str) -> pd.DataFrame:
    """Select a panel's rows. What it does not show is at its best, or at the least latency."""
    rows = table[table["latency"] == table["latency"].min()] if _is_setting(x) else table
    best = rows.dropna(subset=x).groupby([*axes, "loop", x], sort=False, dropna=False)["fidelity"]
    views = [rows.loc[best.idxmax()].assign(x=rows[x])]
    if _is_setting(x):  # a law that has no swept setting is a level line
        untuned = rows[rows[_settings(table)].isna().all(axis=1)]
        views += [untuned.assign(x=end) for end in rows[x].agg(["min", "max"]) if len(untuned)]
    return pd.concat(views).assign(against=x).sort_values("x", kind="stable")


def _draw(ax: Axes, curve: pd.DataFrame, colour: Any, shared: Any) -> None:
    drawing.band(ax, curve["x"], curve["fidelity"], curve["stderr"], colour)
    ax.plot(curve["x"], curve["fidelity_exact"], color=colour, **_EXACT)
    ax.plot(curve["x"], curve["fidelity_open"], color=shared, **BLIND)
    bound_colour = colour if _bound_is_length(curve) else shared
    ax.plot(curve["x"], curve["bound"], color=bound_colour, **BOUND)


def _bound_is_length(rows: pd.DataFrame) -> bool:
    """Whether the bound is the state's length under each loop, and so no bound on other loops."""
    return bool(rows["bound"].equals(rows["length"]))


def _mark(ax: Axes, rows: pd.DataFrame, x: str, row: pd.Series) -> None:
    if _is_setting(x):
        marks.mark(ax, row, f"best_{x}", row["best_fidelity"], rows["x"], marks.BEST)
        return
    marks.mark(ax, row, x, row["best_fidelity"], rows["x"], marks.BEST)
    if x == "latency" and rows["x"].nunique() > 1 and pd.notna(row["longest_latency_high"]):
        level = row["best_fidelity"] - rows.attrs["study"]["tolerated_loss"]
        marks.mark(ax, row, "longest_latency", level, rows["x"], marks.LIMIT)


def _conditions(table: pd.DataFrame) -> list[str]:
    """List the axes of the setup and of the hardware, but for the latency."""
    swept = [axis for axis in drawing.swept_axes(table) if axis not in ("latency", *CONDITIONS)]
    return swept + [axis for axis in CONDITIONS if table[axis].nunique() > 1]


def _with_loops(table: pd.DataFrame) -> pd.DataFrame:
    """Name each row's law and estimator, and its parameters that are no numbers."""
    names = without_file_names(table, "law")["law"] + " on " + table["estimator"]
    names = names.str.removesuffix(" on signal")
    for column in parameter_columns(table):
        if not drawing.is_numeric(table[column]):
            words = table[column].map(partial(labels.label, table, column), na_action="ignore")
            names = (names + ", " + words).fillna(names)
    return table.assign(loop=names)


def draw_curves(points: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    table = _with_loops(drawing.planned_rows(points))
    varying = _conditions(table)
    abscissas = _abscissas(table, varying)
    axes = [axis for axis in varying if axis not in abscissas]
    hue, others = ("loop", axes) if table["loop"].nunique() > 1 else drawing.split_axes(table, axes)
    views = pd.concat([_view(table, axes, x) for x in abscissas], ignore_index=True)
    if others:  # the panels of one setup lie side by side
        views = table[others].drop_duplicates().merge(views, on=others)
    views.attrs = table.attrs
    palette = drawing.colours(table, hue)
    figure, panels = drawing.panels(views, [*others, "against"], "", "fidelity F", share_y=True)
    refined_keys = []
    for ax, rows in panels:
        x = rows["against"].iloc[0]
        groups = list(drawing.split_by_look(rows, hue, palette))
        for colour, curve in groups:
            _draw(ax, curve, colour, INK if hue == "loop" else colour)
        for marked in [rows] if hue == "loop" else [curve for _, curve in groups]:
            if x.startswith(ASSUMED):
                on_rows = marks.rows_on(summary, marked, varying)
                refined_keys += marks.mark_tolerance(ax, on_rows, marked, x)
            elif (row := marks.recommended_row(summary, marked, [*varying, "latency"])) is not None:
                _mark(ax, marked, x, row)
        fixed = [*others, "latency"] if _is_setting(x) else others
        refined = drawing.refined_rows(points, rows[fixed].iloc[0].to_dict())
        if not _is_setting(x):  # as on the curves, the setting is at its best
            refined = _view(_with_loops(refined), axes, x) if len(refined) else refined
        refined_keys += drawing.draw_refined(ax, refined[x], refined["fidelity"])
        place = [labels.label(table, axis, rows[axis].iloc[0]) for axis in others]
        if x != "latency":
            place.append(labels.label(table, "latency", rows["latency"].min()))
        elif len(abscissas) > 1:
            place.append("at the best setting")
        ax.set_title("\n".join(place), fontsize="medium")
        ax.set_xlabel(labels.axis_label(table, x))
        drawing.scale_x(ax, rows["x"])
    keys = drawing.colour_keys(table, hue, palette)
    if views["fidelity_exact"].notna().any():
        keys.append(key("exact", **EXACT))
    keys.append(key("⟨r⟩ in that loop" if _bound_is_length(views) else "bound on F", **BOUND))
    keys.append(key("without feedback", **BLIND))
    if not abscissas[0].startswith(ASSUMED):
        keys += marks.mark_keys(figure.axes, best="best, 95 %", limit="its longest latency, 95 %")
    drawing.legend(figure, keys + refined_keys + marks.draw_asked_fidelity(table, figure.axes))
    return figure


def quantities(table: TableByStem) -> list[Quantity]:
    points = _with_loops(table("fidelity"))
    grid = drawing.planned_rows(points)
    swept = [axis for axis in ("latency", *_settings(grid)) if grid[axis].nunique() > 1]
    return [Quantity(points, ["loop", *_conditions(grid), *swept], "fidelity", "fidelity F")]


FIGURES = map_or_curves(quantities, lambda table: draw_curves(table("fidelity"), table("summary")))
