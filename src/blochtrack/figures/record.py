"""A record with its tracked state, and a record study's scores and likelihood."""

import math
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.figures import style
from blochtrack.figures.fidelity import algorithm_looks, window_lines
from blochtrack.figures.style import INK, PALETTE, key


def shot(
    times: np.ndarray, signals: dict[str, np.ndarray], states: np.ndarray, title: str
) -> Figure:
    figure = Figure((7.5, 2.2 + 1.0 * len(signals)), layout="constrained")
    heights = [1] * len(signals) + [2.2]
    *upper, lower = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for ax, (name, values) in zip(upper, signals.items(), strict=True):
        ax.stairs(values, times, baseline=None, color="0.45", lw=0.5)
        ax.set_ylabel(name)
    for values, colour in zip(states.T, PALETTE, strict=False):
        lower.plot(times, values, color=colour, lw=1)
    lower.set(xlabel="t (time unit of the setup)", ylabel="Bloch vector", ylim=(-1.05, 1.05))
    lower.set_xlim(times[0], times[-1])
    figure.suptitle(title)
    keys = [key(name, color=colour) for name, colour in zip("xyz", PALETTE, strict=False)]
    lower.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _scores(ax: Axes, rows: pd.DataFrame, time: str) -> None:
    if time == "tau":
        lines = window_lines(rows.rename(columns={"estimator": "window"}))
        colours = cycle(PALETTE[4:])
        looks = {name: (next(colours), line, name) for name, line in lines.items()}
        style.log_axis(ax.xaxis, rows[time].min(), rows[time].max())
    else:
        looks = algorithm_looks(rows["estimator"].unique())
    for name, (colour, line, _) in looks.items():
        curve = rows[rows["estimator"] == name]
        style.band(ax, curve[time], curve["fidelity"], curve["stderr"], colour, line)
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")
    ax.set_xlabel(style.time_label(rows, "τ" if time == "tau" else "Δt"))
    ax.set_ylabel("F against the full filter")


def _profile(ax: Axes, scan: pd.DataFrame, axis: str, found: pd.Series) -> None:
    profile = scan.groupby(axis)["log_likelihood"].max() - scan["log_likelihood"].max()
    x = profile.index.to_numpy()
    if x.dtype.kind == "f" and np.isfinite(x).all():
        ax.axvspan(found["low"], found["high"], color=INK, alpha=0.15, lw=0, label="95 % interval")
        ax.axvline(float(found["best"]), color=INK, ls=":", lw=0.8, label="most likely")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")
        if x[0] > 0 and x[-1] > 20 * x[0]:
            style.log_axis(ax.xaxis, x[0], x[-1])
    else:
        x = x.astype(str)
        ax.tick_params("x", labelrotation=30)
    ax.plot(x, profile, "o-", color=PALETTE[0], ms=4, lw=0.8)
    ax.set(xlabel=style.short(axis), ylabel="relative log-likelihood")


def study(scores: pd.DataFrame, scan: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    times = [time for time in ("tau", "delta_t") if scores[time].notna().any()]
    axes = style.varying(scan)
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
