"""The estimators' scores and the likelihood."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from blochtrack.support.style import INK, PALETTE, key, log_axis, subscript
from blochtrack.sweep.answers.variants import parameter_columns
from blochtrack.sweep.figures import curves, drawing, labels, views
from blochtrack.sweep.figures.drawing import Drawings, Style, TableByStem
from blochtrack.sweep.figures.views import Quantity

_FIDELITY = "fidelity F against the full filter"
_ABOVE: Style = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "fontsize": "small"}
_LIKELIHOOD = "log-likelihood ln(L / L" + subscript("max") + ")"


def _limit(ax: Axes, rows: pd.DataFrame, time: str, column: str, text: str, look: Style) -> Line2D:
    """Draw a column that depends only on the times that were scored, and give its key."""
    limits = rows.groupby(time)[column].first()
    if len(limits) > 1:
        ax.plot(limits, color=INK, **look)
    else:
        ax.axhline(limits.iloc[0], color=INK, **look)
    return key(text, **look)


def _scores(ax: Axes, rows: pd.DataFrame, time: str) -> None:
    rows, notes = curves.named_curves(rows, "estimator", time)
    if time == "tau":
        looks = curves.window_looks(rows["curve"].unique())
        log_axis(ax.xaxis, rows[time].min(), rows[time].max())
    else:
        looks = curves.algorithm_looks(rows["curve"].unique())
        drawing.scale_x(ax, rows[time])
    looks = curves.shade_variants(looks, rows, "estimator", time)
    for name, (colour, line, _) in looks.items():
        curve = rows[rows["curve"] == name]
        drawing.band(ax, curve[time], curve["fidelity"], curve["stderr"], colour, line)
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    notes.append(_limit(ax, rows, time, "length", "ceiling ⟨r⟩", curves.BOUND))
    if curves.has_blind(rows):
        notes.append(_limit(ax, rows, time, "fidelity_blind", "ignoring the record", curves.BLIND))
    ax.legend(handles=keys + notes, **_ABOVE)
    ax.set(xlabel=labels.axis_label(rows, time), ylabel=_FIDELITY)


def _profile(ax: Axes, scan: pd.DataFrame, axis: str, estimate: pd.Series) -> None:
    profile = scan.groupby(axis)["log_likelihood"].max() - scan["log_likelihood"].max()
    x = profile.index.to_numpy()
    if x.dtype.kind == "f" and np.isfinite(x).all():
        ax.axvspan(
            estimate["low"], estimate["high"], color=INK, alpha=0.15, lw=0, label="95 % interval"
        )
        ax.axvline(float(estimate["best"]), color=INK, ls=":", lw=0.8, label="most likely")
        ax.legend(**_ABOVE)
        drawing.scale_x(ax, scan[axis])
    else:
        x = x.astype(str)
        ax.tick_params("x", labelrotation=30)
    ax.plot(x, profile, "o-", color=PALETTE[0], ms=4, lw=0.8)
    ax.set(xlabel=labels.axis_label(scan, axis), ylabel=_LIKELIHOOD)


def _likelihood(scan: pd.DataFrame) -> Quantity:
    rows = scan.assign(relative=scan["log_likelihood"] - scan["log_likelihood"].max())
    return Quantity(rows, drawing.swept_axes(scan), "relative", _LIKELIHOOD, None, is_profiled=True)


def quantities(table: TableByStem) -> list[Quantity]:
    scores = curves.without_file_names(table("fidelity"), "estimator")
    fidelities = [
        Quantity(rows, ["estimator", *parameter_columns(rows), time], "fidelity", _FIDELITY)
        for time in ("tau", "delta_t")
        if len(rows := scores.dropna(subset=time))
    ]
    return [*fidelities, _likelihood(table("likelihood"))]


def study(scores: pd.DataFrame, scan: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    times = [time for time in ("tau", "delta_t") if scores[time].notna().any()]
    axes = drawing.swept_axes(scan)
    surface = views.default_map(_likelihood(scan))
    count = max(len(times) + len(axes) + bool(surface), 1)
    across = min(count, 2 if count == 4 else 3)
    figure = Figure((max(3.8 * across, 5), 3.5 * math.ceil(count / across)), layout="constrained")
    panels = [figure.add_subplot(math.ceil(count / across), across, i + 1) for i in range(count)]
    for ax, time in zip(panels, times, strict=False):
        _scores(ax, scores[scores[time].notna()], time)
    for ax, axis in zip(panels[len(times) :], axes, strict=False):
        _profile(ax, scan, axis, summary[summary["name"] == axis].iloc[0])
    if surface:
        [panel] = views.panels_of(surface)
        views.draw_map(panels[-1], panel)
        figure.colorbar(panels[-1].collections[0], label=_LIKELIHOOD)
    if not times and not axes:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "Give tau, delta_t or a sweep to see more.", ha="center")
    path = scan.attrs["study"].get("record")
    figure.suptitle(f"Record {path.rsplit('/', 1)[-1]}" if path else "Simulated record")
    return figure


FIGURES: Drawings = {
    "figure": lambda table: study(table("fidelity"), table("likelihood"), table("summary")),
}
