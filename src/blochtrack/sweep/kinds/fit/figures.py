"""Each parameter with its error, over the files or over a sweep."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.support.style import INK, PALETTE, key
from blochtrack.sweep.figures import drawing, labels
from blochtrack.sweep.figures.drawing import Style, TableByStem
from blochtrack.sweep.figures.views import Quantity, map_or_curves

_FITTED: Style = {"ls": "", "marker": "o", "ms": 3.5, "color": PALETTE[0]}
_UNDETERMINED: Style = {"ls": "", "marker": "x", "color": PALETTE[1]}
_TRUE: Style = {"ls": "", "marker": "_", "ms": 12, "color": INK}
_RING: Style = {"ls": "", "ms": 9, "mfc": "none", "mew": 1.3}
_SKIPPED: Style = {"color": "0.6", "ls": ":"}
_MARKS: dict[str, Style] = {
    "doubtful": _RING | {"marker": "o", "color": PALETTE[1]},
    "misfit": _RING | {"marker": "s", "color": PALETTE[4]},
}


def _shown_parameters(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [
        (name, rows)
        for name, rows in table.groupby("parameter", sort=False)
        if not name.startswith("whitening") or name.endswith(".1")
    ]


def parameters(table: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    table, summary = drawing.with_labels_in_record(table, summary)
    axes = drawing.swept_axes(table)
    fitted = iter(table["record"].unique())
    is_fitted = summary["fitted"].to_numpy(bool)
    records = [
        next(fitted) if was else str(name)
        for name, was in zip(summary["record"], is_fitted, strict=True)
    ]
    swept = axes[0] if len(axes) == 1 and drawing.real_axes(table, axes) else None
    statuses = dict(zip(records, summary["status"], strict=True))
    skipped = [] if swept else np.flatnonzero(~is_fitted).tolist()
    groups = _shown_parameters(table)
    across = min(len(groups), 2 if len(groups) == 4 else 3)
    down = math.ceil(len(groups) / across)
    figure = Figure((3.7 * across + 1.4, 2.7 * down + 0.6), layout="constrained")
    for i, (name, rows) in enumerate(groups):
        ax = figure.add_subplot(down, across, i + 1)
        known = np.isfinite(rows["stderr"])
        x = rows[swept] if swept else rows["record"].map(records.index)
        ax.errorbar(x[known], rows["value"][known], rows["stderr"][known], **_FITTED)
        bottom = np.full((~known).sum(), 0.04)
        ax.plot(x[~known], bottom, transform=ax.get_xaxis_transform(), **_UNDETERMINED)
        for status, look in _MARKS.items():
            marked = known & (rows["record"].map(statuses) == status)
            ax.plot(x[marked], rows["value"][marked], **look)
        for place in skipped:
            ax.axvline(place, **_SKIPPED)
        if "true" in rows:
            ax.plot(x, rows["true"], **_TRUE)
        ax.set_ylabel(labels.axis_label(table, name, in_words=False))
        ax.set_xlabel(labels.axis_label(table, swept) if swept else "")
        if swept:
            drawing.scale_x(ax, table[swept])
        else:
            ticks = drawing.thin(range(len(records)), 6)
            ax.set_xticks(ticks, [records[tick][-20:] for tick in ticks], rotation=30, ha="right")
    keys = [key("fitted, with its error", **_FITTED)]
    if "true" in table:
        keys.append(key("true", **_TRUE))
    if not np.isfinite(table["stderr"]).all():
        keys.append(key("not determined", **_UNDETERMINED))
    keys += [key(status, **look) for status, look in _MARKS.items() if status in statuses.values()]
    if skipped:
        keys.append(key("skipped", **_SKIPPED))
    figure.legend(handles=keys, loc="outside lower center", ncols=3)
    title = "Simulated records" if "true" in table else f"Records {table.attrs['study']['record']}"
    if table["parameter"].str.fullmatch(r"whitening\..*\.2").any():
        title += " (the table has the further coefficients of the whitening)"
    figure.suptitle(title)
    return figure


def quantities(table: TableByStem) -> list[Quantity]:
    """Give each fitted parameter, where the record determines it."""
    fits = table("fit")
    axes = drawing.swept_axes(fits) + drawing.file_axis(fits)
    fits = fits.assign(**fits[["value", "stderr"]].where(np.isfinite(fits["stderr"])))
    return [
        Quantity(rows, axes, "value", f"fitted {labels.axis_label(fits, name, in_words=False)}")
        for name, rows in _shown_parameters(fits)
    ]


FIGURES = map_or_curves(quantities, lambda table: parameters(table("fit"), table("summary")))
