"""The estimators' scores and the likelihood."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.output.style import INK, PALETTE, key, log_axis
from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.curves import (
    BLIND,
    algorithm_looks,
    has_blind,
    named_curves,
    window_looks,
)
from blochtrack.studies.reporting.drawing import Drawings


def _scores(ax: Axes, rows: pd.DataFrame, time: str) -> None:
    rows, notes = named_curves(rows, "estimator", time)
    if time == "tau":
        looks = window_looks(rows["curve"].unique())
        log_axis(ax.xaxis, rows[time].min(), rows[time].max())
    else:
        looks = algorithm_looks(rows["curve"].unique())
        drawing.scale_x(ax, rows[time])
    for name, (colour, line, _) in looks.items():
        curve = rows[rows["curve"] == name]
        drawing.band(ax, curve[time], curve["fidelity"], curve["stderr"], colour, line)
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    if has_blind(rows):
        ax.axhline(rows["fidelity_blind"].iloc[0], color=INK, **BLIND)
        notes.append(key("ignoring the record", **BLIND))
    ax.legend(
        handles=keys + notes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small"
    )
    ax.set_xlabel(drawing.time_label(rows, "τ" if time == "tau" else "Δt"))
    ax.set_ylabel("F against the full filter")


def _profile(ax: Axes, scan: pd.DataFrame, axis: str, found: pd.Series) -> None:
    profile = scan.groupby(axis)["log_likelihood"].max() - scan["log_likelihood"].max()
    x = profile.index.to_numpy()
    if x.dtype.kind == "f" and np.isfinite(x).all():
        ax.axvspan(found["low"], found["high"], color=INK, alpha=0.15, lw=0, label="95 % interval")
        ax.axvline(float(found["best"]), color=INK, ls=":", lw=0.8, label="most likely")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")
        drawing.scale_x(ax, scan[axis])
    else:
        x = x.astype(str)
        ax.tick_params("x", labelrotation=30)
    ax.plot(x, profile, "o-", color=PALETTE[0], ms=4, lw=0.8)
    ax.set(xlabel=drawing.axis_label(scan, axis), ylabel="relative log-likelihood")


def study(scores: pd.DataFrame, scan: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    times = [time for time in ("tau", "delta_t") if scores[time].notna().any()]
    axes = drawing.varying(scan)
    count = max(len(times) + len(axes), 1)
    across = min(count, 2 if count == 4 else 3)
    figure = Figure((max(3.8 * across, 5), 3.5 * math.ceil(count / across)), layout="constrained")
    panels = [figure.add_subplot(math.ceil(count / across), across, i + 1) for i in range(count)]
    for ax, time in zip(panels, times, strict=False):
        _scores(ax, scores[scores[time].notna()], time)
    for ax, axis in zip(panels[len(times) :], axes, strict=False):
        _profile(ax, scan, axis, summary[summary["name"] == axis].iloc[0])
    if not times and not axes:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "Give tau, delta_t or a sweep to see more.", ha="center")
    path = scan.attrs["study"].get("record")
    figure.suptitle(f"Record {path.rsplit('/', 1)[-1]}" if path else "Simulated record")
    return figure


FIGURES: Drawings = {
    "figure": lambda table: study(table("fidelity"), table("likelihood"), table("summary")),
}
