"""What the kinds' figures share: their colours and layout over a sweep's axes."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from blochtrack import wording
from blochtrack.config.sweeps import swept_keys
from blochtrack.output.style import PALETTE, key, log_axis
from blochtrack.records.sweeping import as_columns

Item = TypeVar("Item")
# For each figure's stem, a function that draws it. That can ask for a table by its stem.
Drawings = dict[str, Callable[[Callable[[str], pd.DataFrame]], Figure]]
MOST_PANELS, MOST_COLOURS = 48, 8
EXACT: dict[str, Any] = {
    "ls": "",
    "marker": "o",
    "ms": 3.5,
    "mfc": "white",
    "mew": 0.8,
    "zorder": 3,
}


def thinned(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spread and with both ends."""
    picks = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[i] for i in picks]


def varying(table: pd.DataFrame) -> list[str]:
    """The axes of the setup that have more than one value."""
    study = table.attrs["study"]
    own = study.keys() & {"eta", "latency", "response_time"}
    own |= as_columns(dict.fromkeys(study.get("by") or ())).keys()
    order = [c for c in table.columns if c in swept_keys(study.get("sweep", {})) or c in own]
    return [column for column in order if table[column].nunique() > 1]


def with_labels_in_record(
    table: pd.DataFrame, summary: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Let `record` tell apart the results that `by` has made of one file."""
    by = list(as_columns(dict.fromkeys(table.attrs["study"].get("by") or ())))
    if not by:
        return table, summary
    is_lone = summary["record"].nunique() == 1

    def named(rows: pd.DataFrame) -> pd.DataFrame:
        cells = rows[by if is_lone else ["record", *by]].to_numpy(object)
        words = [[f"{x:.8g}" if isinstance(x, float) else str(x) for x in row] for row in cells]
        return rows.assign(record=list(map(", ".join, words)))

    return named(table), named(summary)


def short(column: str) -> str:
    return "η" if column == "eta" else column.removeprefix("detectors.").removeprefix("parameters.")


def _time_unit(table: pd.DataFrame) -> str | None:
    unit: str | None = table.attrs["study"].get("time_unit")
    return unit


def axis_label(table: pd.DataFrame, column: str) -> str:
    unit = wording.unit_of(column, _time_unit(table))
    if column.endswith((".theta", ".phi")) and not column.startswith("parameters."):
        unit = "rad"
    return f"{short(column)} ({'1' + unit if unit[0] == '/' else unit})" if unit else short(column)


def label(table: pd.DataFrame, column: str, value: Any) -> str:
    if column in ("detectors", "loop", "window", "curve"):
        return str(value)
    shown = f"{value:.4g}" if isinstance(value, float) else str(value)
    return f"{short(column)} = {wording.with_unit(shown, column, _time_unit(table))}"


def time_label(table: pd.DataFrame, symbol: str) -> str:
    if unit := _time_unit(table):
        return f"{symbol} ({unit})"
    detectors = table.attrs["study"]["setup"]["detectors"]
    own_unit = (
        any(
            d.keys() & {"tau_meas", "dephasing", "delta_u"} or d.get("kind") == "fluorescence"
            for d in detectors
        )
        or not detectors
    )
    swept = swept_keys(table.attrs["study"].get("sweep", {}))
    own_unit |= any(key.endswith(("tau_meas", "dephasing")) for key in swept)
    return f"{symbol} (time unit of the config)" if own_unit else f"{symbol} / τₘ"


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
    """A colour for each value of the column that is shown."""
    values = thinned(list(table[column].unique()), MOST_COLOURS) if column else [None]
    return dict(zip(values, PALETTE, strict=False))


def coloured(
    rows: pd.DataFrame, column: str | None, palette: dict[Any, Any]
) -> Iterator[tuple[Any, pd.DataFrame]]:
    for value, colour in palette.items():
        chosen = rows[rows[column] == value] if column else rows
        if len(chosen):
            yield colour, chosen


def band(ax: Axes, x: Any, y: Any, error: Any, colour: Any, line: Any = "-") -> None:
    """A simulated curve with one standard error around it."""
    if len(x) < 8:
        ax.errorbar(x, y, error, color=colour, ls=line, marker=".")
    else:
        ax.plot(x, y, color=colour, ls=line)
        ax.fill_between(x, y - error, y + error, color=colour, alpha=0.25, lw=0)


def colour_keys(table: pd.DataFrame, column: str | None, palette: dict[Any, Any]) -> list[Line2D]:
    if column is None:
        return []
    keys = [key(label(table, column, value), color=c, lw=3) for value, c in palette.items()]
    if (total := table[column].nunique()) > len(palette):
        keys.append(key(f"({total - len(palette)} of {total} values are left out)", ls=""))
    return keys


def panels(
    table: pd.DataFrame, columns: list[str], x: str, y: str, share_y: bool = False
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """A panel for each combination of the columns, or an even choice if there are too many."""
    groups = list(table.groupby(columns, sort=False, dropna=False)) if columns else [((), table)]
    shown = thinned(groups, MOST_PANELS)
    across = 2 if len(shown) == 4 else min(len(shown), 3 if len(shown) <= 12 else 6)
    down = math.ceil(len(shown) / across)
    width, height = (4.9, 3.7) if len(shown) == 1 else (3.2, 2.8)
    figure = Figure((width * across + 2.1, max(height * down, 3.3)), layout="constrained")
    axes = figure.subplots(down, across, sharey=share_y, squeeze=False).ravel()
    for i, (ax, (values, _)) in enumerate(zip(axes, shown, strict=False)):
        title = ", ".join(label(table, c, value) for c, value in zip(columns, values, strict=True))
        ax.set_title(textwrap.fill(title, 36), fontsize="medium")
        ax.set_xlabel(x if i + across >= len(shown) else "")
        ax.set_ylabel(y if i % across == 0 else "")
    for ax in axes[len(shown) :]:
        ax.remove()
    if len(shown) < len(groups):
        missing = f"{len(groups) - len(shown)} of the {len(groups)} panels are left out"
        figure.suptitle(f"{missing}; the table has them all", size="xx-large", weight="bold")
    return figure, [(ax, rows) for ax, (_, rows) in zip(axes, shown, strict=False)]


def legend(figure: Figure, keys: list[Line2D]) -> None:
    """Put it beside the panels. Long names widen the figure, so that the panels keep their size."""
    letters = max(len(str(entry.get_label())) for entry in keys)
    figure.set_figwidth(figure.get_figwidth() + 0.068 * max(letters - 22, 0))
    figure.legend(handles=keys, loc="outside right center", handlelength=2.4)
