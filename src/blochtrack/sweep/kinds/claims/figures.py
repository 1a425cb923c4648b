"""The figures that go with the table of claims."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from blochtrack.support.style import INK, PALETTE, key, log_axis, subscript
from blochtrack.sweep.figures import drawing
from blochtrack.sweep.figures.drawing import EXACT, Drawings

_UZ = "u" + subscript("z")
_VERDICTS = {"agrees": PALETTE[0], "differs": PALETTE[4], "inconclusive": "0.6"}


def verdicts(claims: pd.DataFrame) -> Figure:
    figure = Figure((8.5, 0.9 + 0.19 * len(claims)), layout="constrained")
    ax = figure.subplots()
    ax.axvspan(-1, 1, color="0.92", lw=0)
    distance = ((claims["computed"] - claims["paper"]) / claims["tolerance"]).clip(-3, 3)
    for i, row in enumerate(claims.itertuples()):
        marker = {"equal": "o", "greater": ">", "at most": "<"}[str(row.relation)]
        ax.plot(distance.iloc[i], i, marker, color=_VERDICTS[str(row.verdict)], ms=5)
    ax.set_yticks(range(len(claims)), claims["claim"], fontsize="small")
    ax.set_xticks([-3, -1, 0, 1, 3], ["≤ −3", "−1", "0", "1", "≥ 3"])
    ax.set(xlim=(-3.3, 3.3), ylim=(len(claims) - 0.3, -0.7))
    ax.set_xlabel("(computed − paper) / tolerance")
    keys = [key(name, color=colour, marker="o", ls="") for name, colour in _VERDICTS.items()]
    keys.append(key("claimed to be greater", marker=">", ls=""))
    keys.append(key("claimed to be no greater", marker="<", ls=""))
    figure.legend(handles=keys, loc="outside upper right", ncols=5)
    return figure


def _bloch_sphere(ax: Axes, path: np.ndarray, times: np.ndarray) -> None:
    """An orthographic view. What lies behind the centre is drawn faintly."""
    azimuth, elevation = 0.5, 0.35
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    front = np.append(np.cos(elevation) * np.array([right[1], -right[0]]), np.sin(elevation))
    view = np.array([right, np.cross(front, right), front])
    angle = np.linspace(0, 2 * np.pi, 200)
    ax.plot(np.cos(angle), np.sin(angle), color="0.6", lw=0.8)
    ax.plot(*(view[:2, :2] @ [np.cos(angle), np.sin(angle)]), color="0.8", lw=0.6)
    for name, end in zip("xyz", view[:2].T, strict=True):
        ax.plot([0, end[0]], [0, end[1]], color="0.6", lw=0.6)
        x, y = end + 0.1 * end / np.hypot(*end)
        ax.text(x, y, name, ha="center", va="center")
    points = path @ view.T
    segments = np.stack([points[:-1, :2], points[1:, :2]], axis=1)
    faint = np.where(points[1:, 2] < 0, 0.3, 1.0)
    lines = LineCollection(list(segments), array=times[1:], cmap="viridis", lw=0.8, alpha=faint)
    ax.add_collection(lines)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_axis_off()
    ax.figure.colorbar(lines, ax=ax, location="bottom", shrink=0.7, label="t / τₘ", pad=0.01)


def trajectory(table: pd.DataFrame) -> Figure:
    figure = Figure((9.5, 4), layout="constrained")
    axes = figure.subplot_mosaic("ab;ac", width_ratios=[1, 1.8], height_ratios=[1, 1.7])
    t = table["t"]
    signal, state = axes["b"], axes["c"]
    _bloch_sphere(axes["a"], table[["x", "y", "z"]].to_numpy(), t.to_numpy())
    signal.plot(t, table["uz"], color="0.5", lw=0.4)
    signal.set(ylabel=f"signal {_UZ}", xlim=(0, t.max()), xticklabels=[])
    state.plot(t, table["z"], color=INK, lw=1, label="true state")
    state.plot(t, table["z_exponential"], color=PALETTE[1], lw=1, label="exponential, τ = 0.6")
    label = "bayes_vector, Δt = 0.25"
    state.plot(t, table["z_bayes_vector"], "o", color=PALETTE[0], ms=4, label=label)
    state.set(xlabel="t / τₘ", ylabel="z", xlim=(0, t.max()), ylim=(-1.05, 1.05))
    state.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small")
    return figure


def sphere(table: pd.DataFrame) -> Figure:
    x_label = "cos Θ, with Θ the angle from the start"
    figure, [(ax, _)] = drawing.panels(table, [], x_label, "density")
    palette = drawing.colours(table, "t")
    for colour, rows in drawing.split_by_look(table, "t", palette):
        ax.stairs(rows["density"], [*rows["cosine_low"], 1], color=colour, baseline=None, lw=1.2)
        centres = (rows["cosine_low"] + rows["cosine_high"]) / 2
        ax.plot(centres, rows["density_exact"], color=colour, **EXACT)
    log_axis(ax.yaxis, 1e-3, 10)
    ax.set(xlim=(-1, 1), ylim=(1e-3, 12))
    keys = [key(f"t = {t:g} τₘ", color=colour) for t, colour in palette.items()]
    drawing.legend(figure, [*keys, key("Legendre series", **EXACT)])
    return figure


def correlators(table: pd.DataFrame) -> Figure:
    y_label = f"correlation of {_UZ} with the later state"
    figure, [(ax, _)] = drawing.panels(table, [], "lag / τₘ", y_label)
    palette = drawing.colours(table, "component")
    for colour, rows in drawing.split_by_look(table, "component", palette):
        ax.plot(rows["lag"], rows["correlator_exact"], color=INK, lw=0.7)
        ax.errorbar(rows["lag"], rows["correlator"], rows["stderr"], fmt="o", color=colour, ms=3)
    ax.set(xlim=(0, None), title=f"η = {table['eta'].iloc[0]:g}")
    dot: drawing.Style = {"marker": "o", "ms": 3, "ls": ""}
    keys = [key(f"⟨{_UZ}(t − lag) {c}(t)⟩", color=colour, **dot) for c, colour in palette.items()]
    drawing.legend(figure, [*keys, key("the paper's formula", lw=0.7)])
    return figure


FIGURES: Drawings = {
    "figure": lambda table: verdicts(table("claims")),
    "trajectory": lambda table: trajectory(table("trajectory")),
    "sphere": lambda table: sphere(table("sphere")),
    "correlators": lambda table: correlators(table("correlators")),
}
