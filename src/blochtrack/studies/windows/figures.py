"""The fidelity of windows against their length (Fig. 3), and its map over η."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.estimators import PAPER_WINDOWS
from blochtrack.output.style import INK, key, log_axis
from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.curves import (
    abscissa,
    draw_curve,
    draw_exact,
    draw_limits,
    limit_keys,
    named_curves,
    window_looks,
)
from blochtrack.studies.reporting.drawing import Drawings
from blochtrack.studies.reporting.marks import (
    BEST,
    draw_asked_fidelity,
    mark,
    mark_keys,
    recommended,
)
from blochtrack.studies.reporting.variants import variant_names

_PRODUCT: dict[str, Any] = {"ls": ":", "lw": 0.9}


def curves(table: pd.DataFrame, summary: pd.DataFrame | None = None) -> Figure:
    x, x_label, axes = abscissa(table, "tau", "τ")
    table, notes = named_curves(table, "window", x)
    # The paper compares F with this product, for its own setup and windows.
    is_papers = table["length_exact"].notna() & table["window"].isin(PAPER_WINDOWS)
    table = table.assign(product=(table["length"] * table["cos_phi"]).where(is_papers))
    hue, columns = drawing.split_axes(table, axes)
    palette, looks = drawing.colours(table, hue), window_looks(table["curve"].unique())
    figure, panels = drawing.panels(table, columns, x_label, "fidelity F", share_y=True)
    for ax, panel in panels:
        for shade, rows in drawing.coloured(panel, hue, palette):
            rows = rows.sort_values(x)
            draw_limits(ax, rows, x, shade if hue else INK)
            for name, curve in rows.groupby("curve"):
                colour = shade if hue else looks[name].colour
                draw_curve(ax, curve, x, colour, looks[name].line)
                ax.plot(curve[x], curve["product"], color=colour, **_PRODUCT)
                draw_exact(ax, curve, x, colour)
            if (row := recommended(summary, rows, drawing.varying(table))) is not None:
                mark(ax, row, "best_tau" if x == "tau" else x, row["best_fidelity"], rows[x], BEST)
        if x == "tau":
            log_axis(ax.xaxis, table[x].min(), table[x].max())
        else:
            drawing.scale_x(ax, table[x].dropna())
    keys = drawing.colour_keys(table, hue, palette)
    keys += [
        key(text, ls=line, color=INK if hue else colour) for colour, line, text in looks.values()
    ]
    if table["product"].notna().any():
        own = table.dropna(subset="product")["window"].unique()
        which = f" of {' and '.join(own)}" if len(own) < table["window"].nunique() else ""
        notes.append(key(f"⟨r⟩⟨cos φ⟩{which}", **_PRODUCT))
    marks = mark_keys(figure.axes, best="best, 95 %" if x == "tau" else "best")
    marks += draw_asked_fidelity(table, figure.axes)
    drawing.legend(figure, [*keys, *notes, *limit_keys(table, x), *marks])
    return figure


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """On a logarithmic axis."""
    x = np.log(centres)
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    return np.exp(
        np.concatenate([x[:1] - steps[0] / 2, x[:-1] + np.diff(x) / 2, x[-1:] + steps[-1] / 2])
    )


def window_map(table: pd.DataFrame) -> Figure:
    table = table[~table["refined"]] if "refined" in table else table
    table = table.assign(window=variant_names(table, "window"))
    columns = ["window", *(axis for axis in drawing.varying(table) if axis != "eta")]
    figure, panels = drawing.panels(
        table, columns, drawing.time_label(table, "τ"), "efficiency η", True
    )
    best: dict[str, Any] = {"ls": "", "marker": "o", "ms": 4.5, "mfc": "white", "mec": "black"}
    edge: dict[str, Any] = best | {"marker": "X", "ms": 6}
    for ax, rows in panels:
        grid = rows.pivot(index="eta", columns="tau", values="fidelity")
        taus, etas = grid.columns.to_numpy(), grid.index.to_numpy()
        mesh = ax.pcolormesh(
            _cell_edges(taus),
            _cell_edges(etas),
            grid,
            vmin=table["fidelity"].min(),
            vmax=table["fidelity"].max(),
            cmap="viridis",
            rasterized=True,
        )
        peaks = rows.groupby("eta")["best_tau"].first()
        at_edge = peaks.isin(taus[[0, -1]])
        ax.plot(peaks[~at_edge], peaks.index[~at_edge], **best)
        ax.plot(peaks[at_edge], peaks.index[at_edge], **edge)
        log_axis(ax.xaxis, taus[0], taus[-1])
        log_axis(ax.yaxis, etas[0], etas[-1])
    figure.colorbar(mesh, ax=[ax for ax, _ in panels], label="fidelity F")
    drawing.legend(figure, [key("best τ", **best), key("best τ at the edge", **edge)])
    return figure


FIGURES: Drawings = {
    "figure": lambda table: curves(table("fidelity"), table("summary")),
    "map": lambda table: window_map(table("fidelity")),
}
