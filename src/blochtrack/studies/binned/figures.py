"""The fidelity of algorithms against the bin width (Fig. 4)."""

import pandas as pd
from matplotlib.figure import Figure

from blochtrack.output.style import INK, key
from blochtrack.studies.reporting import drawing
from blochtrack.studies.reporting.curves import (
    BOUND,
    abscissa,
    algorithm_looks,
    bound,
    draw_curve,
    named_curves,
)
from blochtrack.studies.reporting.drawing import Drawings


def curves(table: pd.DataFrame) -> Figure:
    x, x_label, axes = abscissa(table, "delta_t", "Δt")
    table, notes = named_curves(table, "algorithm", x)
    looks = algorithm_looks(table["curve"].unique())
    figure, panels = drawing.panels(table, axes, x_label, "fidelity F")
    for ax, rows in panels:
        rows = rows.sort_values(x)
        ax.plot(rows[x], bound(rows, x), color=INK, **BOUND)
        for name, (colour, line, _) in looks.items():
            draw_curve(ax, rows[rows["curve"] == name], x, colour, line)
        drawing.scale_x(ax, table[x].dropna())
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    drawing.legend(figure, [*keys, *notes, key("ceiling ⟨r⟩", **BOUND)])
    return figure


FIGURES: Drawings = {"figure": lambda table: curves(table("fidelity"))}
