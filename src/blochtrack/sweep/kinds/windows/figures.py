"""The fidelity of windows against their length (Fig. 3), and its map over η."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.support.errors import InputError
from blochtrack.support.style import INK, key, log_axis
from blochtrack.sweep.figures import curves, drawing, marks
from blochtrack.sweep.figures.drawing import TableByStem
from blochtrack.sweep.figures.views import Quantity, View, draw, map_or_curves

_PRODUCT: dict[str, Any] = {"ls": ":", "lw": 0.9}


def draw_curves(points: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    table = drawing.planned_rows(points)
    x, x_label, axes = curves.abscissa(table, "tau")
    table, notes = curves.named_curves(table, "window", x)
    # The paper compares F with this product, for its own setup and windows.
    is_papers = table["length_exact"].notna() & table["window"].isin(PAPER_WINDOWS)
    table = table.assign(product=(table["length"] * table["cos_phi"]).where(is_papers))
    hue, columns = drawing.split_axes(table, axes)
    palette = drawing.colours(table, hue)
    looks = curves.shade_variants(curves.window_looks(table["curve"].unique()), table, "window", x)
    figure, panels = drawing.panels(table, columns, x_label, "fidelity F", share_y=True)
    for ax, panel in panels:
        for shade, rows in drawing.split_by_look(panel, hue, palette):
            rows = rows.sort_values(x)
            curves.draw_limits(ax, rows, x, shade if hue else INK)
            for name, curve in rows.groupby("curve"):
                colour = shade if hue else looks[name].colour
                curves.draw_curve(ax, curve, x, colour, looks[name].line)
                ax.plot(curve[x], curve["product"], color=colour, **_PRODUCT)
                curves.draw_exact(ax, curve, x, colour)
            if (row := marks.recommended_row(summary, rows, drawing.swept_axes(table))) is not None:
                column = "best_tau" if x == "tau" else x
                marks.mark(ax, row, column, row["best_fidelity"], rows[x], marks.BEST)
        refined = drawing.refined_rows(points, panel[columns].iloc[0].to_dict())
        notes += drawing.draw_refined(ax, refined[x], refined["fidelity"])
        if x == "tau":
            log_axis(ax.xaxis, table[x].min(), table[x].max())
        else:
            drawing.scale_x(ax, table[x].dropna())
    keys = drawing.colour_keys(table, hue, palette)
    for colour, line, text in looks.values():
        keys.append(key(text, ls=line, color=INK if hue else colour))
    if table["product"].notna().any():
        names = table.dropna(subset="product")["window"].unique()
        which = f" of {' and '.join(names)}" if len(names) < table["window"].nunique() else ""
        notes.append(key(f"⟨r⟩⟨cos φ⟩{which}", **_PRODUCT))
    mark_keys = marks.mark_keys(figure.axes, best="best, 95 %" if x == "tau" else "best")
    mark_keys += marks.draw_asked_fidelity(table, figure.axes)
    drawing.legend(figure, [*keys, *notes, *curves.limit_keys(table, x), *mark_keys])
    return figure


def quantities(table: TableByStem) -> list[Quantity]:
    return [curves.fidelity_over_axes(table("fidelity"), "window", "tau")]


def efficiency_map(table: TableByStem) -> Figure:
    [fidelity] = quantities(table)
    if fidelity.rows["eta"].isna().all():
        raise InputError("the detectors have no common eta to draw a map over. Give x and y.")
    return draw([View(fidelity, "tau", "eta")])


FIGURES = map_or_curves(quantities, lambda table: draw_curves(table("fidelity"), table("summary")))
FIGURES["map"] = efficiency_map
