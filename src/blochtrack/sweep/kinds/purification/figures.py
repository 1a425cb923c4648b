"""The mean purity against time (Fig. 2), and its distribution."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.support.style import key
from blochtrack.sweep.figures import drawing, labels
from blochtrack.sweep.figures.drawing import EXACT, TableByStem
from blochtrack.sweep.figures.views import Quantity, map_or_curves


def means(table: pd.DataFrame) -> Figure:
    hue, columns = drawing.split_axes(table, drawing.swept_axes(table))
    palette = drawing.colours(table, hue)
    x_label = labels.axis_label(table, "t")
    figure, panels = drawing.panels(table, columns, x_label, "purity ⟨P⟩ and length ⟨r⟩")
    for ax, panel in panels:
        for colour, rows in drawing.split_by_look(panel, hue, palette):
            exact = rows.iloc[drawing.thin(range(len(rows)), 21)]
            ax.plot(rows["t"], rows["purity_naive"], ":", color=colour)
            for name, line in ("purity", "-"), ("length", "--"):
                drawing.band(ax, rows["t"], rows[name], rows[f"{name}_stderr"], colour, line)
                ax.plot(exact["t"], exact[f"{name}_exact"], color=colour, **EXACT)
        ax.set_xlim(left=0)
    keys = [*drawing.colour_keys(table, hue, palette), key("⟨P⟩"), key("⟨r⟩", ls="--")]
    if table["purity_naive"].notna().any():
        keys += [key("Fokker–Planck", **EXACT), key("naive ⟨P⟩, Eq. 8", ls=":")]
    drawing.legend(figure, keys)
    return figure


def distribution(table: pd.DataFrame) -> Figure:
    later = np.sort(table["t"].unique())[1:]
    picks = np.round(len(later) * np.array([1 / 60, 1 / 15, 1 / 6, 1])).astype(int)
    times = np.unique(later[np.maximum(picks, 1) - 1])
    shown = table[table["t"].isin(times)]
    palette = drawing.colours(shown, "t")
    figure, panels = drawing.panels(shown, drawing.swept_axes(table), "purity P", "density p(P, t)")
    for ax, panel in panels:
        for colour, rows in drawing.split_by_look(panel, "t", palette):
            centres = (rows["purity_low"] + rows["purity_high"]) / 2
            edges = [*rows["purity_low"], 1]
            ax.stairs(rows["density"], edges, color=colour, baseline=None, lw=1.2)
            ax.plot(centres[::2], rows["density_exact"][::2], color=colour, **EXACT)
        if rows["density_stationary"].iloc[:-1].sum() > 0:  # at η = 1 it is a δ function
            ax.plot(centres, rows["density_stationary"], ":", color="black")
        # The outermost bins can hold nearly everything, and would flatten the rest.
        inner = panel[(panel["purity_low"] > 0) & (panel["purity_high"] < 1)]
        reach = panel.loc[panel["density"] > 1e-3, "purity_high"].max()
        ax.set(xlim=(0, reach), ylim=(0, 1.3 * inner["density"].max() or None))
    keys = [key(labels.label(table, "t", float(f"{t:.3g}")), color=c) for t, c in palette.items()]
    if table["density_stationary"].notna().any():
        keys += [key("Fokker–Planck", **EXACT), key("stationary, Eq. 7", ls=":", color="black")]
    drawing.legend(figure, keys)
    return figure


def quantities(table: TableByStem) -> list[Quantity]:
    """Give the purity at all times, and for a view without the time, at the last one."""
    rows = table("purity")
    final = rows[rows["t"] == rows["t"].max()]
    axes = [*drawing.swept_axes(rows), "t"]
    purity = Quantity(final, axes, "purity", "purity ⟨P⟩", "purity_stderr")
    return [purity, purity._replace(rows=rows, inner_axis="t")]


FIGURES = map_or_curves(quantities, lambda table: means(table("purity")))
FIGURES["distribution"] = lambda table: distribution(table("distribution"))
