"""What the kinds' figures share: their colours and layout over a sweep's axes."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from blochtrack.support.labels import label_columns
from blochtrack.support.style import INK, PALETTE, key, log_axis, ordered_colours, typeset
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.config.grids import swept_keys
from blochtrack.sweep.figures import labels

Item = TypeVar("Item")
Style = dict[str, Any]  # keywords of `Axes.plot`
TableByStem = Callable[[str], pd.DataFrame]
Drawings = dict[str, Callable[[TableByStem], Figure]]  # by the figure's stem
MOST_PANELS, MOST_COLOURS = 48, 8
EXACT: Style = {"ls": "", "marker": "o", "ms": 3.5, "mfc": "white", "mew": 0.8, "zorder": 3}
_REFINED: Style = {"ls": "", "marker": "+", "ms": 4, "mew": 0.7, "color": INK, "zorder": 3}
_TITLE_WIDTH = 36


def thin(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spread and with both ends."""
    picks = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[i] for i in picks]


def swept_axes(table: pd.DataFrame) -> list[str]:
    """The axes of the setup, and of what is assumed of it, that have more than one value."""
    study = table.attrs["study"]
    axes = study.keys() & {"eta", "latency", "response_time"}
    axes |= set(label_columns(study.get("by")))
    axes |= {column for column in table.columns if column.startswith(ASSUMED)}
    order = [c for c in table.columns if c in swept_keys(study.get("sweep", {})) or c in axes]
    return [column for column in order if planned_rows(table)[column].nunique() > 1]


def file_axis(table: pd.DataFrame) -> list[str]:
    """Give the column that tells measured files apart, if there are several."""
    is_measured = table.attrs["study"].get("record")
    return ["record"] if is_measured and table["record"].nunique() > 1 else []


def with_labels_in_record(
    table: pd.DataFrame, summary: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Let `record` tell apart the results that `by` has made of one file."""
    by = label_columns(table.attrs["study"].get("by"))
    if not by:
        return table, summary
    is_lone = summary["record"].nunique() == 1
    floats = {x for name in by for x in summary[name].dropna() if isinstance(x, float)}
    form = ".8g" if len({f"{x:.8g}" for x in floats}) == len(floats) else ""

    def named(rows: pd.DataFrame) -> pd.DataFrame:
        cells = rows[by if is_lone else ["record", *by]].to_numpy(object)
        words = [
            [format(x, form) if isinstance(x, float) else str(x) for x in row] for row in cells
        ]
        return rows.assign(record=list(map(", ".join, words)))

    return named(table), named(summary)


def is_numeric(values: pd.Series) -> bool:
    """Whether an axis holds finite numbers, wherever a row has it at all."""
    return values.dtype.kind in "fiu" and bool(np.isfinite(values.dropna()).all())


def real_axes(table: pd.DataFrame, axes: list[str]) -> list[str]:
    """Select the axes on which every row has a finite real number."""
    return [axis for axis in axes if table[axis].dtype == float and np.isfinite(table[axis]).all()]


def planned_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Select the rows of the grid. Only the kinds that offer `refine` have others."""
    return table[~table["refined"]] if "refined" in table else table


def refined_rows(table: pd.DataFrame, place: dict[str, Any]) -> pd.DataFrame:
    """Select the rows that `refine` has added at these values of some columns."""
    rows = table[table["refined"]] if "refined" in table else table.iloc[:0]
    planned = planned_rows(table)
    for column in table.columns:  # a tolerance is refined where the other beliefs are right
        if column.startswith(ASSUMED) and planned[column].nunique() == 1:
            place = place | {column: planned[column].iloc[0]}
    for column, value in place.items():
        rows = rows[rows[column].isna() if pd.isna(value) else rows[column] == value]
    return rows


def draw_refined(ax: Axes, x: pd.Series, y: pd.Series, look: Style = _REFINED) -> list[Line2D]:
    """Mark refined points, and give their key if there are any."""
    if not (x.notna() & y.notna()).any():
        return []
    ax.plot(x, y, **look)
    return [key("refined points", **look)]


def is_logarithmic(values: Any) -> bool:
    """Whether a grid is more evenly spaced in its logarithm."""
    grid = np.unique(np.asarray(values, float))
    if len(grid) < 2 or grid[0] <= 0 or not np.isfinite(grid[-1]) or grid[-1] < 3 * grid[0]:
        return False
    linear, log = np.diff(grid), np.diff(np.log(grid))
    return bool(log.max() / log.min() < linear.max() / linear.min() or grid[-1] > 100 * grid[0])


def scale_x(ax: Axes, values: pd.Series) -> None:
    if is_logarithmic(values):
        log_axis(ax.xaxis, values.min(), values.max())


def split_axes(table: pd.DataFrame, axes: list[str]) -> tuple[str | None, list[str]]:
    """The axis to show by colour, if any has few enough values, and those to show by panels."""
    few = [axis for axis in axes if table[axis].nunique() <= MOST_COLOURS]
    crowded = bool(axes) and table.groupby(axes, dropna=False).ngroups > MOST_PANELS
    hue = few[0] if few else axes[0] if crowded else None
    return hue, [axis for axis in axes if axis != hue]


def colours(table: pd.DataFrame, column: str | None) -> dict[Any, Any]:
    """A colour for each value of the column that is shown. Numbers get ordered ones."""
    if column and table[column].dtype.kind in "fiu":
        numbers = thin(sorted(table[column].dropna().unique()), MOST_COLOURS)
        return dict(zip(numbers, ordered_colours(len(numbers)), strict=True))
    values = thin(list(table[column].unique()), MOST_COLOURS) if column else [None]
    return dict(zip(values, PALETTE, strict=False))


def split_by_look(
    rows: pd.DataFrame, column: str | None, palette: dict[Any, Any]
) -> Iterator[tuple[Any, pd.DataFrame]]:
    for value, colour in palette.items():
        chosen = rows[rows[column] == value] if column else rows
        if len(chosen):
            yield colour, chosen


def band(ax: Axes, x: Any, y: Any, error: Any, colour: Any, line: Any = "-") -> None:
    """Draw y[point] against x[point], with one standard error[point] around it."""
    if len(x) < 8:
        ax.errorbar(x, y, error, color=colour, ls=line, marker=".")
    else:
        ax.plot(x, y, color=colour, ls=line)
        ax.fill_between(x, y - error, y + error, color=colour, alpha=0.25, lw=0)


def colour_keys(table: pd.DataFrame, column: str | None, palette: dict[Any, Any]) -> list[Line2D]:
    if column is None:
        return []
    keys = [key(labels.label(table, column, value), color=c, lw=3) for value, c in palette.items()]
    if (total := table[column].nunique()) > len(palette):
        keys.append(key(f"({len(palette)} of {total} values)", ls=""))
    return keys


def groups(table: pd.DataFrame, columns: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Give each combination of the columns' values, with its rows."""
    grouped = table.groupby(columns, sort=False, dropna=False) if columns else [((), table)]
    return [(dict(zip(columns, values, strict=True)), rows) for values, rows in grouped]


def grid_of_panels(count: int, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    """Make that many panels. If they are too many, it makes fewer and says so."""
    shown = min(count, MOST_PANELS)
    across = 2 if shown == 4 else min(shown, 3 if shown <= 12 else 6)
    down = math.ceil(shown / across)
    width, height = (4.9, 3.7) if shown == 1 else (3.2, 2.8)
    figure = Figure((width * across + 0.2, max(height * down, 3.3)), layout="constrained")
    axes = figure.subplots(down, across, sharey=share_y, squeeze=False).ravel()
    for ax in axes[shown:]:
        ax.remove()
    if shown < count:
        missing = f"{count - shown} of the {count} panels are left out"
        figure.suptitle(f"{missing}; the table has them all", size="xx-large", weight="bold")
    return figure, list(axes[:shown])


def title(ax: Axes, text: str) -> None:
    """Break a long title after its commas, so that a symbol stays with its value."""
    lines: list[str] = []
    for part in text.split(", "):
        if lines and len(lines[-1] + part) < _TITLE_WIDTH:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    ax.set_title(",\n".join(lines), fontsize="medium")


def panels(
    table: pd.DataFrame, columns: list[str], x: str, y: str, share_y: bool = False
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Make a panel, labelled x and y, for each combination of the columns, or an even choice."""
    every = groups(table, columns)
    figure, axes = grid_of_panels(len(every), share_y)
    shown = thin(every, len(axes))
    across = figure.axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    if across > 1 and len(x) > _TITLE_WIDTH:
        x = x.replace(", at ", ",\nat ")
    for i, (ax, (place, _)) in enumerate(zip(axes, shown, strict=True)):
        title(ax, labels.place(table, place))
        ax.set_xlabel(x if i + across >= len(axes) else "")
        ax.set_ylabel(y if i % across == 0 else "")
    return figure, [(ax, rows) for ax, (_, rows) in zip(axes, shown, strict=True)]


def distinct(keys: list[Line2D]) -> list[Line2D]:
    return list({entry.get_label(): entry for entry in keys}.values())


def legend(figure: Figure, keys: list[Line2D]) -> None:
    """Put it beside the panels. It widens the figure, so that the panels keep their size."""
    if keys:
        drawn = figure.legend(handles=distinct(keys), loc="outside right center", handlelength=2.4)
        typeset(figure)
        figure.set_figwidth(figure.get_figwidth() + drawn.get_window_extent().width / figure.dpi)
