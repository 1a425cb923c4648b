"""The fidelity of algorithms against the bin width (Fig. 4)."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.support.style import INK, key
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.figures import curves, drawing, marks
from blochtrack.sweep.figures.drawing import TableByStem
from blochtrack.sweep.figures.views import Quantity, map_or_curves


def _mark(ax: Axes, rows: pd.DataFrame, x: str, row: pd.Series) -> None:
    column = "best_delta_t" if x == "delta_t" else x
    marks.mark(ax, row, column, row["best_fidelity"], rows[x], marks.BEST)
    if x == "delta_t" and rows[x].nunique() > 1 and not row["at_edge"]:
        level = row["best_fidelity"] - rows.attrs["study"]["tolerated_loss"]
        marks.mark(ax, row, "widest_delta_t", level, rows[x], marks.LIMIT)


def draw_curves(points: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    table = drawing.planned_rows(points)
    x, x_label, axes = curves.abscissa(table, "delta_t")
    table, notes = curves.named_curves(table, "algorithm", x)
    looks = curves.algorithm_looks(table["curve"].unique())
    looks = curves.shade_variants(looks, table, "algorithm", x)
    figure, panels = drawing.panels(table, axes, x_label, "fidelity F", share_y=True)
    for ax, rows in panels:
        rows = rows.sort_values(x)
        curves.draw_limits(ax, rows, x, INK)
        for name, (colour, line, _) in looks.items():
            curves.draw_curve(ax, curve := rows[rows["curve"] == name], x, colour, line)
            curves.draw_exact(ax, curve, x, colour)
        refined = drawing.refined_rows(points, rows[axes].iloc[0].to_dict())
        notes += drawing.draw_refined(ax, refined[x], refined["fidelity"])
        swept = drawing.swept_axes(table)
        if x.startswith(ASSUMED):
            notes += marks.mark_tolerance(ax, marks.rows_on(summary, rows, swept), rows, x)
        elif (row := marks.recommended_row(summary, rows, swept)) is not None:
            _mark(ax, rows, x, row)
        drawing.scale_x(ax, table[x].dropna())
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    texts = {} if x.startswith(ASSUMED) else {"best": "best", "limit": "its widest bin, 95 %"}
    mark_keys = marks.mark_keys(figure.axes, **texts)
    mark_keys += marks.draw_asked_fidelity(table, figure.axes)
    drawing.legend(figure, [*keys, *notes, *curves.limit_keys(table, x), *mark_keys])
    return figure


def quantities(table: TableByStem) -> list[Quantity]:
    return [curves.fidelity_over_axes(table("fidelity"), "algorithm", "delta_t")]


FIGURES = map_or_curves(quantities, lambda table: draw_curves(table("fidelity"), table("summary")))
