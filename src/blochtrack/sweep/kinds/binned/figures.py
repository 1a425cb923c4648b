"""The fidelity of algorithms against the bin width (Fig. 4)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.support.style import INK, key
from blochtrack.sweep.config.beliefs import ASSUMED
from blochtrack.sweep.figures import curves, drawing, labels, marks
from blochtrack.sweep.figures.drawing import TableByStem
from blochtrack.sweep.figures.views import Quantity, map_or_curves

_Panel = tuple[Axes, pd.DataFrame, str, list[str]]  # with its x, and the axes that it holds fixed


def _mark(ax: Axes, rows: pd.DataFrame, x: str, row: pd.Series) -> None:
    column = "best_delta_t" if x == "delta_t" else x
    marks.mark(ax, row, column, row["best_fidelity"], rows[x], marks.BEST)
    if x == "delta_t" and rows[x].nunique() > 1 and not row["at_edge"]:
        level = row["best_fidelity"] - rows.attrs["study"]["tolerated_loss"]
        marks.mark(ax, row, "widest_delta_t", level, rows[x], marks.LIMIT)


def _panels_by_belief(
    table: pd.DataFrame, summary: pd.DataFrame
) -> tuple[Figure, list[_Panel]] | None:
    """Give each assumed value a panel along its own axis, if they are wrong one at a time."""
    axes = drawing.swept_axes(table)
    are_beliefs = all(x.startswith(ASSUMED) and table[x].dtype == float for x in axes)
    if len(axes) < 2 or not are_beliefs or table["delta_t"].nunique() > 1:
        return None
    truth = summary[[f"true.{x.removeprefix(ASSUMED)}" for x in axes]].iloc[0].to_numpy(float)
    is_wrong = ~np.isclose(table[axes], truth, rtol=1e-7, atol=0)
    if is_wrong.sum(axis=1).max() > 1:
        return None
    figure, grid = drawing.grid_of_panels(len(axes), share_y=True)
    grid[0].set_ylabel("fidelity F")
    panels = []
    for number, (ax, x) in enumerate(zip(grid, axes, strict=False)):
        ax.set_xlabel(labels.axis_label(table, x, in_words=False))
        is_along = ~np.delete(is_wrong, number, axis=1).any(axis=1) & np.isfinite(table[x])
        panels.append((ax, table[is_along], x, [other for other in axes if other != x]))
    return figure, [panel for panel in panels if len(panel[1])]


def draw_curves(points: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    table = drawing.planned_rows(points)
    x, x_label, axes = curves.abscissa(table, "delta_t")
    table, notes = curves.named_curves(table, "algorithm", x)
    looks = curves.algorithm_looks(table["curve"].unique())
    looks = curves.shade_variants(looks, table, "algorithm", x)
    if by_belief := _panels_by_belief(table, summary):
        figure, panels = by_belief
    else:
        figure, shown = drawing.panels(table, axes, x_label, "fidelity F", share_y=True)
        panels = [(ax, rows, x, axes) for ax, rows in shown]
    swept = drawing.swept_axes(table)
    for ax, rows, x, axes in panels:
        rows = rows.sort_values(x)
        curves.draw_limits(ax, rows, x, INK)
        for name, (colour, line, _) in looks.items():
            curves.draw_curve(ax, curve := rows[rows["curve"] == name], x, colour, line)
            curves.draw_exact(ax, curve, x, colour)
        refined = drawing.refined_rows(points, rows[axes].iloc[0].to_dict())
        notes += drawing.draw_refined(ax, refined[x], refined["fidelity"])
        if x.startswith(ASSUMED):
            notes += marks.mark_tolerance(ax, marks.rows_on(summary, rows, swept), rows, x)
        elif (row := marks.recommended_row(summary, rows, swept)) is not None:
            _mark(ax, rows, x, row)
        drawing.scale_x(ax, (rows if by_belief else table)[x].dropna())
    keys = [key(text, color=colour, ls=line) for colour, line, text in looks.values()]
    texts = {} if x.startswith(ASSUMED) else {"best": "best", "limit": "its widest bin, 95 %"}
    mark_keys = marks.mark_keys(figure.axes, **texts)
    mark_keys += marks.draw_asked_fidelity(table, figure.axes)
    drawing.legend(figure, [*keys, *notes, *curves.limit_keys(table, x), *mark_keys])
    return figure


def quantities(table: TableByStem) -> list[Quantity]:
    return [curves.fidelity_over_axes(table("fidelity"), "algorithm", "delta_t")]


FIGURES = map_or_curves(quantities, lambda table: draw_curves(table("fidelity"), table("summary")))
