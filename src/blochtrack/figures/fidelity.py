"""The fidelity of windows (Fig. 3) and of binned algorithms (Fig. 4)."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.figures import style
from blochtrack.figures.style import EXACT, INK, key

_PAPER_NUMBERS = {"bayes_vector": 1, "rotation": 2, "bayes_sequential": 3, "direction": 4}
_BOUND: dict[str, Any] = {"ls": (0, (7, 2, 1, 2)), "lw": 0.7}


def window_lines(table: pd.DataFrame) -> dict[str, Any]:
    """The paper's line styles, and further ones for other windows."""
    known, spare = {"rectangular": "-", "exponential": "--"}, cycle([(0, (4, 1, 1, 1, 1, 1))])
    return {window: known.get(window) or next(spare) for window in table["window"].unique()}


def algorithm_looks(names: Any) -> dict[str, tuple[Any, Any, str]]:
    """The colour, line and label of each algorithm, the same in every figure."""
    spare, looks = cycle(style.PALETTE[4:]), {}
    for name in names:
        if number := _PAPER_NUMBERS.get(name):
            looks[name] = style.PALETTE[number - 1], "-", f"{number}: {name}"
        else:
            looks[name] = (INK, "--", name) if name == "optimal" else (next(spare), "-", name)
    return looks


def _abscissa(table: pd.DataFrame, time: str, symbol: str) -> tuple[str, str, list[str]]:
    """The time, or a swept number if there is only one time; its label; and the other axes."""
    axes = style.varying(table)
    numbers = [a for a in axes if table[a].dtype == float and np.isfinite(table[a]).all()]
    if table[time].nunique() == 1 and numbers:
        text = f"{style.short(numbers[-1])}, at {symbol} = {table[time].iloc[0]:g}"
        return numbers[-1], text, [axis for axis in axes if axis != numbers[-1]]
    return time, style.time_label(table, symbol), axes


def _bound(rows: pd.DataFrame) -> pd.Series:
    simulated = rows["length"]
    if rows.filter(["tau", "delta_t"]).nunique().max() > 1:
        simulated = np.average(simulated, weights=rows["samples"])
    return rows["length_exact"].fillna(simulated)


def windows(table: pd.DataFrame) -> Figure:
    x, x_label, axes = _abscissa(table, "tau", "τ")
    hue = axes[0] if axes else None
    palette, lines = style.colours(table, hue), window_lines(table)
    figure, panels = style.panels(table, axes[1:], x_label, "fidelity F")
    for ax, panel in panels:
        for colour, rows in style.coloured(panel, hue, palette):
            rows = rows.sort_values(x)
            ax.plot(rows[x], _bound(rows), color=colour, **_BOUND)
            for window, curve in rows.groupby("window"):
                style.band(ax, curve[x], curve["fidelity"], curve["stderr"], colour, lines[window])
                ax.plot(curve[x], curve["length"] * curve["cos_phi"], ":", color=colour, lw=0.9)
                exact = curve.iloc[style.thinned(range(len(curve)), 14)]
                ax.plot(exact[x], exact["fidelity_exact"], color=colour, **EXACT)
        if x == "tau":
            style.log_axis(ax.xaxis, table[x].min(), table[x].max())
        ax.set_ylim(min(0, table["fidelity"].min() - 0.02), 1.03)
    keys = style.colour_keys(table, hue, palette) + [key(w, ls=ls) for w, ls in lines.items()]
    keys += [key("exact", **EXACT)] * bool(table["fidelity_exact"].notna().any())
    style.legend(figure, [*keys, key("⟨r⟩⟨cos φ⟩", ls=":", lw=0.9), key("ceiling ⟨r⟩", **_BOUND)])
    return figure


def binned(table: pd.DataFrame) -> Figure:
    x, x_label, axes = _abscissa(table, "delta_t", "Δt")
    looks = algorithm_looks(table["algorithm"].unique())
    figure, panels = style.panels(table, axes, x_label, "fidelity F")
    for ax, rows in panels:
        rows = rows.sort_values(x)
        ax.plot(rows[x], _bound(rows), color=INK, **_BOUND)
        for name, (colour, line, _) in looks.items():
            curve = rows[rows["algorithm"] == name]
            style.band(ax, curve[x], curve["fidelity"], curve["stderr"], colour, line)
        if x == "delta_t" and table[x].max() > 100 * table[x].min():
            style.log_axis(ax.xaxis, table[x].min(), table[x].max())
        elif x == "delta_t":
            ax.set_xlim(left=0)
        ax.set_ylim(min(0, table["fidelity"].min() - 0.02), 1.03)
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    style.legend(figure, [*keys, key("ceiling ⟨r⟩", **_BOUND)])
    return figure


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """On a logarithmic axis."""
    x = np.log(centres)
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    return np.exp(
        np.concatenate([x[:1] - steps[0] / 2, x[:-1] + np.diff(x) / 2, x[-1:] + steps[-1] / 2])
    )


def window_map(table: pd.DataFrame) -> Figure:
    columns = ["window", *(axis for axis in style.varying(table) if axis != "eta")]
    figure, panels = style.panels(table, columns, style.time_label(table, "τ"), "efficiency η")
    best: dict[str, Any] = {"ls": "", "marker": "o", "ms": 4.5, "mfc": "white", "mec": "black"}
    edge: dict[str, Any] = best | {"marker": "X", "ms": 6}
    for ax, rows in panels:
        grid = rows.pivot(index="eta", columns="tau", values="fidelity")
        taus, etas = grid.columns.to_numpy(), grid.index.to_numpy()
        mesh = ax.pcolormesh(
            _cell_edges(taus),
            _cell_edges(etas),
            grid,
            vmin=0,
            vmax=1,
            cmap="viridis",
            rasterized=True,
        )
        peaks = rows.groupby("eta")["best_tau"].first()
        at_edge = peaks.isin(taus[[0, -1]])
        ax.plot(peaks[~at_edge], peaks.index[~at_edge], **best)
        ax.plot(peaks[at_edge], peaks.index[at_edge], **edge)
        style.log_axis(ax.xaxis, taus[0], taus[-1])
        style.log_axis(ax.yaxis, etas[0], etas[-1])
    figure.colorbar(mesh, ax=[ax for ax, _ in panels], label="fidelity F")
    style.legend(figure, [key("best τ", **best), key("best τ at the edge", **edge)])
    return figure
