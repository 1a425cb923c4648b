"""The pictures of `readout`."""

import re
from itertools import product
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from blochtrack.lab.readout.analysis import assign_states
from blochtrack.lab.readout.by_label import Readouts
from blochtrack.lab.readout.result import Readout
from blochtrack.support import wording
from blochtrack.support.labels import as_columns, in_words
from blochtrack.support.style import INK, PALETTE, error_curves, log_axis

_COLOURS = {"ground": PALETTE[0], "excited": PALETTE[4], "second excited": PALETTE[2]}
_PAIRS = {"": INK, "_gf": PALETTE[1], "_ef": PALETTE[3]}
_LINES = {"i": "-", "q": "--"}
_MOST_CURVES, _MOST_TICKS = 24, 25


def _draw_iq_plane(ax: Any, result: Readout) -> None:
    """Draw each state's summed shots. For points, the rule's boundaries lie in that plane too."""
    for (name, colour), points in zip(_COLOURS.items(), result._points, strict=False):
        ax.plot(points.real, points.imag, ".", ms=2, alpha=0.5, mew=0, c=colour, rasterized=True)
        ax.plot([], [], "o", ms=4, color=colour, label=name)
    if len(result.weights) == 1:
        i, q = np.meshgrid(*(np.linspace(a, b, 500) for a, b in (ax.get_xlim(), ax.get_ylim())))
        row = result.weights.iloc[0]
        pairs = zip(_PAIRS, result.thresholds.values(), strict=False)
        scores = [row[f"i{x}"] * i + row[f"q{x}"] * q - threshold for x, threshold in pairs]
        states = assign_states(np.array(scores))
        for state in np.unique(states)[1:]:
            ax.contour(i, q, states == state, [0.5], colors=INK, linewidths=0.8)
    summed = "integrated " if len(result._times) > 1 else ""
    ax.set(xlabel=f"{summed}I", ylabel=f"{summed}Q")


def _draw_traces(ax: Any, result: Readout) -> None:
    """Draw each state's mean trace."""
    for (name, colour), means in zip(_COLOURS.items(), result._traces, strict=False):
        for part, values in zip("IQ", means.T, strict=False):
            style = {"color": colour, "ls": _LINES[part.lower()], "label": f"{name}, {part}"}
            ax.plot(result._times, values, marker="o" if len(values) < 8 else "", **style)
    ax.set(xlabel=wording.axis_title("t", result._time_unit), ylabel="mean signal")


def _draw_weights(ax: Any, result: Readout) -> None:
    """Draw the weights, without any carrier."""
    kind = "_demodulated" if "i_demodulated" in result.weights else ""
    pairs = {"": INK} if len(result.thresholds) == 1 else _PAIRS
    for (pair, colour), part in product(pairs.items(), "iq"):
        name = f"{part}{kind}{pair}"
        style = {"color": colour, "ls": _LINES[name[0]], "label": name.replace("_", ", ")}
        ax.plot(result.weights["t"], result.weights[name], drawstyle="steps-post", **style)
    ax.set(xlabel=wording.axis_title("t", result._time_unit), ylabel=f"{result.method} weights")


def _draw_histograms(ax: Any, result: Readout) -> None:
    """Draw the weighted sums of the ground state and the excited one."""
    every = np.concatenate(result._sums)
    low, high = np.quantile(every, [1e-3, 0.999])
    limits = low - (high - low) / 8, high + (high - low) / 8
    edges = np.histogram_bin_edges(every, 64 if len(every) < 20_000 else 128, limits)
    counts = np.array([np.histogram(sums, edges)[0] for sums in result._sums])
    for (name, colour), state_counts in zip(_COLOURS.items(), counts, strict=False):
        ax.stairs(state_counts, edges, color=colour, label=name)
    ax.axvline(result.threshold, color=INK, ls=":", label="threshold")
    log_axis(ax.yaxis, 0.7, 10 * counts.max())
    ax.set(xlabel="weighted sum", ylabel="shots", ylim=(0.7, None))


def _draw_errors(ax: Any, result: Readout) -> None:
    """Draw the error against the duration."""
    if "pair" in result.table:
        chosen = result.table[result.table["method"] == result.method]
        for pair, colour in zip(result.thresholds, _PAIRS.values(), strict=True):
            curve = chosen.loc[chosen["pair"] == pair, ["duration", "error", "stderr"]].to_numpy().T
            ax.errorbar(*curve, color=colour, marker=".", label=pair)
    else:
        error_curves(ax, result.table)
    ax.plot(result.duration, result.error, "*", ms=11, color=INK, label="chosen")
    ax.set(xlabel=wording.axis_title("duration", result._time_unit), ylabel="error")


def readout(result: Readout) -> Figure:
    """Draw the traces or the plane and the histograms. Traces add their weights and errors."""
    panels = [_draw_iq_plane, _draw_histograms]
    if len(result._times) > 1:
        first = _draw_traces if len(result.confusion) == 2 else _draw_iq_plane
        panels = [first, _draw_histograms, _draw_weights, _draw_errors]
    figure = Figure((10, 0.4 + 1.55 * len(panels)), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(len(panels) // 2, 2).flat, strict=True):
        draw(ax, result)
    for ax in figure.axes:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.suptitle(f"{result._source}: error {wording.with_error(result.error, result.stderr)}")
    return figure


def readouts(sweep: Readouts) -> Figure:
    """Draw the error over the last label, with a curve for each value of the others."""
    figure = Figure((7.5, 4.2), layout="constrained")
    summary = sweep.summary
    ax = figure.subplots()
    (*outer, x) = as_columns(sweep.labels[0])
    is_number = summary[x].dtype.kind in "fi" and not re.search("qu[bd]it", x, re.IGNORECASE)
    ticks = list(dict.fromkeys(summary[x]))
    summary["place"] = summary[x] if is_number else summary[x].map(ticks.index)
    groups = list(summary.groupby(outer, sort=False)) if outer else [((), summary)]
    palette = PALETTE if len(groups) <= len(PALETTE) else sns.color_palette("viridis", len(groups))
    is_named = len(groups) <= _MOST_CURVES
    for (labels, rows), colour in zip(groups, palette, strict=False):
        name = in_words(dict(zip(outer, labels, strict=True))) if is_named else ""
        rows = rows.sort_values("place")
        style: dict[str, Any] = {"marker": "o", "ms": 3.5, "ls": "-" if is_number else ""}
        ax.errorbar(rows["place"], rows["error"], rows["stderr"], color=colour, label=name, **style)
    for status, marker in ("doubtful", "o"), ("misfit", "s"):
        if len(rows := summary[(summary["status"] == status) & summary["error"].notna()]):
            ax.plot(rows["place"], rows["error"], marker, ms=9, mfc="none", color=INK, label=status)
    if len(rows := summary[summary["error"].isna()]):
        style = {"colors": "0.6", "linestyles": ":", "transform": ax.get_xaxis_transform()}
        ax.vlines(rows["place"], 0, 1, label="skipped", **style)
    if not is_number:
        places = range(0, len(ticks), len(ticks) // _MOST_TICKS + 1)
        ax.set_xticks(places, [str(ticks[i]) for i in places], rotation=45 if len(ticks) > 8 else 0)
    low, high = summary[["error", "stderr"]].max(axis=1).min(), summary["error"].max()
    if 10 * low < high:
        log_axis(ax.yaxis, low, high)
        if (summary["error"] == 0).any():  # such a curve leaves by the lower edge
            ax.set_ylim(bottom=low / 2)
    ax.set(xlabel=x, ylabel="error", title=sweep._source)
    if names := ax.get_legend_handles_labels()[1]:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(names) // 14)
    return figure
