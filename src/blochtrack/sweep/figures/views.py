"""Any result of a study as curves along one axis, or as a map over two."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from blochtrack.support.errors import InputError, suggest
from blochtrack.support.style import INK, ORDERED, key, log_axis, log_ticks
from blochtrack.sweep.config.study import LEAST_VALUES_FOR_MAP
from blochtrack.sweep.figures import drawing, labels
from blochtrack.sweep.figures.drawing import Drawings, Style, TableByStem

_LINES = "-", "--"
_NO_ERROR: Style = {"ls": "", "marker": "s", "ms": 5, "mfc": "white", "zorder": 3}
_RIDGE: Style = {"ls": "", "marker": "o", "ms": 4.5, "mfc": "white", "mec": "black"}
_RIDGE_AT_EDGE: Style = _RIDGE | {"marker": "X", "ms": 6}
_DOT_ON_MAP: Style = {"ls": "", "marker": "P", "ms": 6, "mfc": "black", "mec": "white"}


class Quantity(NamedTuple):
    """A column of results, and the axes whose values tell its rows apart."""

    rows: pd.DataFrame
    axes: list[str]
    column: str
    text: str
    error: str | None = "stderr"
    index_text: str = ""  # what the axis `index` of a statistic's curve is called
    may_be_logarithmic: bool = False
    inner_axis: str | None = None  # such as the time; a view without it prefers other quantities
    is_profiled: bool = False  # whether it is maximised over the axes that a view does not show

    def swept_axes(self) -> list[str]:
        planned = drawing.planned_rows(self.rows)
        return [axis for axis in self.axes if planned[axis].nunique() > 1]

    def axis_label(self, axis: str) -> str:
        return self.index_text if axis == "index" else labels.axis_label(self.rows, axis)

    def is_logarithmic(self) -> bool:
        values = self.rows[self.column]
        return self.may_be_logarithmic and bool(0 < 10 * values.min() < values.max())


class View(NamedTuple):
    """A map over x and y, curves along x, or with neither a single value."""

    quantity: Quantity
    x: str | None = None
    y: str | None = None


class Panel(NamedTuple):
    view: View
    place: dict[str, Any]  # the values of the axes that it does not show
    rows: pd.DataFrame  # the planned ones
    hue: str | None = None  # the axis that the curves' colours show
    style: str | None = None  # and that of their line styles


Quantities: TypeAlias = Callable[[TableByStem], list[Quantity]]


def view_of(quantity: Quantity, *shown: str) -> View:
    if quantity.is_profiled:
        best = quantity.rows.groupby(list(shown))[quantity.column].idxmax()
        quantity = quantity._replace(rows=quantity.rows.loc[best], axes=list(shown))
    return View(quantity, *shown)


def default_map(quantity: Quantity) -> View | None:
    """Choose the two numeric axes with the most values, if their grid is at least half full."""
    if quantity.inner_axis:
        return None
    rows = drawing.planned_rows(quantity.rows)
    numbers = [axis for axis in quantity.swept_axes() if drawing.is_numeric(rows[axis])]
    numbers = sorted(numbers, key=lambda axis: rows[axis].nunique())[::-1]
    for first, x in enumerate(numbers, 1):
        for y in numbers[first:]:
            points = rows[[x, y]].dropna().drop_duplicates()
            sizes = points.nunique()
            if sizes.min() >= LEAST_VALUES_FOR_MAP and 2 * len(points) >= sizes.prod():
                return view_of(quantity, x, y)
    return None


def map_or_curves(quantities: Quantities, curves: Callable[[TableByStem], Figure]) -> Drawings:
    """Give a kind's main figure, which is a map wherever there is one, and its curves."""

    def main(table: TableByStem) -> Figure:
        maps = [view for view in map(default_map, quantities(table)) if view]
        return draw(maps) if maps else curves(table)

    return {"figure": main, "curves": curves}


def chosen_views(quantities: list[Quantity], x: str, y: str | None) -> list[View]:
    """Check the axes that a user asks for, and view each quantity that has them."""
    if x == y:
        raise InputError(f"x and y are both '{x}'. Leave y out to get curves along it.")
    shown = [x] if y is None else [x, y]
    axes = list(dict.fromkeys(axis for quantity in quantities for axis in quantity.swept_axes()))
    for name, axis in zip("xy", shown, strict=False):
        if axis not in axes:
            advice = suggest(axis, axes) or "The study has none, so leave x and y out."
            raise InputError(f"{name} = {axis!r} is no axis with several values. {advice}")
    able = [
        quantity
        for quantity in quantities
        if set(shown) <= set(quantity.swept_axes()) and len(quantity.rows.dropna(subset=shown))
    ]
    if not able:
        raise InputError(f"no result has both {x} and {y}. Give x alone, to get curves.")
    if y:
        for axis in shown:
            able = [quantity for quantity in able if drawing.is_numeric(quantity.rows[axis])]
            if not able:
                raise InputError(
                    f"a map needs finite numbers, and {axis} has other values. Give x alone, to "
                    "get curves."
                )
    preferred = [quantity for quantity in able if quantity.inner_axis in (None, *shown)]
    return [view_of(quantity, *shown) for quantity in preferred or able]


def _axes_within_a_panel(view: View, rows: pd.DataFrame, others: list[str]) -> list[str]:
    """Choose the longest axis for the colours, and if the curves stay few, one for line styles."""
    sizes = {axis: rows[axis].nunique() for axis in others if rows[axis].notna().all()}
    axes = sorted((axis for axis in sizes if sizes[axis] > 1), key=lambda axis: -sizes[axis])
    if view.y or not view.x or not axes:
        return []
    has_styles = (
        len(axes) > 1
        and drawing.is_numeric(rows[view.x])
        and sizes[axes[0]] * sizes[axes[1]] <= drawing.MOST_COLOURS
    )
    return axes[:2] if has_styles else axes[:1]


def panels_of(view: View) -> list[Panel]:
    shown = [axis for axis in (view.x, view.y) if axis]
    rows = drawing.planned_rows(view.quantity.rows).dropna(subset=shown)
    others = [axis for axis in view.quantity.axes if axis not in shown]
    within = _axes_within_a_panel(view, rows, others)
    groups = drawing.groups(rows, [axis for axis in others if axis not in within])
    return [Panel(view, place, group, *within) for place, group in groups]


def _draw_curve(ax: Axes, view: View, rows: pd.DataFrame, colour: Any, line: str) -> list[Line2D]:
    """Join the values along a numeric axis. Along any other, they are points."""
    quantity, x, _ = view
    is_numeric = x is not None and drawing.is_numeric(quantity.rows[x])
    if is_numeric:
        rows = rows.sort_values(x)
        places = rows[x]
    else:
        places = rows[x].map(_tick) if x else pd.Series("", rows.index)
    values = rows[quantity.column]
    errors = rows[quantity.error].astype(float) if quantity.error else 0 * values
    if is_numeric:
        drawing.band(ax, places, values, errors, colour, line)
    else:
        ax.errorbar(places, values, errors, fmt="o", color=colour)
    lacks_error = errors.isna() & values.notna()
    if not lacks_error.any():
        return []
    ax.plot(places[lacks_error], values[lacks_error], color=colour, **_NO_ERROR)
    return [key("error not known", **_NO_ERROR)]


def _draw_curves(ax: Axes, panel: Panel) -> list[Line2D]:
    quantity, x, _ = panel.view
    grid = drawing.planned_rows(quantity.rows).dropna(subset=[x] if x else [])
    palette = drawing.colours(grid, panel.hue) if panel.hue else {None: INK}
    keys = drawing.colour_keys(grid, panel.hue, palette)
    lines = dict(zip(grid[panel.style].unique() if panel.style else [None], _LINES, strict=False))
    if panel.style:
        keys += [key(labels.label(grid, panel.style, v), ls=line) for v, line in lines.items()]
    for colour, rows in drawing.split_by_look(panel.rows, panel.hue, palette):
        for line, curve in drawing.split_by_look(rows, panel.style, lines):
            keys += _draw_curve(ax, panel.view, curve, colour, line)
    if not x:
        ax.set_xticks([])
    elif drawing.is_numeric(grid[x]):
        refined = drawing.refined_rows(quantity.rows, panel.place)
        keys += drawing.draw_refined(ax, refined[x], refined[quantity.column])
        drawing.scale_x(ax, grid[x])
    else:
        ax.margins(x=0.2)
    if quantity.is_logarithmic():
        log_axis(ax.yaxis, *quantity.rows[quantity.column].agg(["min", "max"]))
    ax.set(xlabel=quantity.axis_label(x) if x else "", ylabel=quantity.text)
    return keys


def _tick(value: Any) -> str:
    return f"{value:.4g}".replace("inf", "∞") if isinstance(value, float) else str(value)


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """Put the edges midway between the centres, on the scale that the axis will have."""
    is_logarithmic = drawing.is_logarithmic(centres)
    x = np.log(centres) if is_logarithmic else centres
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    edges = np.concatenate([x[:1] - steps[0] / 2, x[:-1] + np.diff(x) / 2, x[-1:] + steps[-1] / 2])
    return np.exp(edges) if is_logarithmic else edges


def _draw_ridge(ax: Axes, rows: pd.DataFrame, x: str, y: str) -> list[Line2D]:
    """Mark the best value of an axis along the other one, if the table has that."""
    keys = []
    for axis, other in (x, y), (y, x):
        if f"best_{axis}" in rows:
            points = rows.drop_duplicates(other)
            points = points.assign(**{axis: points[f"best_{axis}"]})
            at_edge = points[axis].isin(rows[axis].agg(["min", "max"]))
            best = f"best {labels.symbol(axis)}"
            for chosen, look, text in (
                (points[~at_edge], _RIDGE, best),
                (points[at_edge], _RIDGE_AT_EDGE, f"{best} at the edge"),
            ):
                ax.plot(chosen[x], chosen[y], **look)
                if len(chosen):
                    keys.append(key(text, **look))
    return keys


def draw_map(ax: Axes, panel: Panel) -> list[Line2D]:
    """Draw a cell for each planned point. All panels of a quantity share the colours' scale."""
    quantity, x, y = panel.view
    assert x and y
    cells = panel.rows.drop_duplicates([x, y]).pivot(index=y, columns=x, values=quantity.column)
    values = drawing.planned_rows(quantity.rows).dropna(subset=[x, y])[quantity.column].dropna()
    scale = LogNorm if quantity.is_logarithmic() else Normalize
    norm = scale(values.min(), values.max()) if len(values) else None
    centres = cells.columns.to_numpy(float), cells.index.to_numpy(float)
    edges = [_cell_edges(grid) for grid in centres]
    ax.pcolormesh(*edges, cells.astype(float), norm=norm, cmap=ORDERED, rasterized=True)
    for axis, grid in zip((ax.xaxis, ax.yaxis), centres, strict=True):
        if drawing.is_logarithmic(grid):
            log_axis(axis, grid[0], grid[-1])
        if len(grid) <= 6 and all(float(f"{value:.2g}") == value for value in grid):
            axis.set_ticks(grid, [f"{value:g}" for value in grid])
            axis.set_ticks([], minor=True)
    keys = _draw_ridge(ax, panel.rows, x, y)
    refined = drawing.refined_rows(quantity.rows, panel.place)
    keys += drawing.draw_refined(ax, refined[x], refined[y], _DOT_ON_MAP)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.set(xlabel=quantity.axis_label(x), ylabel=quantity.axis_label(y))
    return keys


def draw(views: list[View]) -> Figure:
    """Draw each view in as many panels as its other axes need."""
    every = [panel for view in views for panel in panels_of(view)]
    figure, axes = drawing.grid_of_panels(len(every))
    drawn = list(zip(axes, drawing.thin(every, len(axes)), strict=True))
    has_one_legend = len({(panel.hue, panel.style) for _, panel in drawn if panel.hue}) <= 1
    keys = []
    for ax, panel in drawn:
        panel_keys = draw_map(ax, panel) if panel.view.y else _draw_curves(ax, panel)
        drawing.title(ax, labels.place(panel.view.quantity.rows, panel.place))
        if has_one_legend:
            keys += panel_keys
        elif panel_keys:
            handles = drawing.distinct(panel_keys)
            ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))
    for view in views:
        group = [ax for ax, panel in drawn if panel.view is view]
        if group and view.y:
            bar = figure.colorbar(group[0].collections[0], ax=group, label=view.quantity.text)
            if view.quantity.is_logarithmic():
                log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
            figure.set_figwidth(figure.get_figwidth() + (0.8 if len(views) <= 3 else 0.2))
        elif len(group) > 1:
            limits = [limit for ax in group for limit in ax.get_ylim()]
            for ax in group:
                ax.set_ylim(min(limits), max(limits))
    if not has_one_legend:
        figure.set_figwidth(1.4 * figure.get_figwidth())
    drawing.legend(figure, keys)
    return figure
