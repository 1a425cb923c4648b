"""The point that a summary recommends, with its interval, in a panel of a figure."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from blochtrack.support.style import key

_LOOK: dict[str, Any] = {"color": "black", "ls": "", "mew": 0.6, "zorder": 4}
BEST = _LOOK | {"marker": "*", "ms": 9, "mfc": "gold"}
LIMIT = _LOOK | {"marker": "D", "ms": 4.5, "mfc": "gold"}
_ASKED: dict[str, Any] = {"color": "0.65", "lw": 1.0, "ls": "-", "zorder": 1}


def _as_in_csv(values: pd.Series) -> pd.Series:
    """Format values as a summary's file has them."""
    return values.map(lambda x: f"{x:.8g}" if isinstance(x, float | int) else str(x))


def recommended_row(summary: pd.DataFrame, rows: pd.DataFrame, axes: list[str]) -> Any:
    """Find the summary's best row among those that lie on these rows of the table, or None."""
    summary = summary.dropna(subset="answer_design")
    for axis in axes:
        summary = summary[_as_in_csv(summary[axis]).isin(_as_in_csv(rows[axis].drop_duplicates()))]
    summary = summary[summary["best_fidelity"] == summary["answer_fidelity"]]
    return None if summary.empty else summary.loc[summary["best_fidelity"].idxmax()]


def mark(ax: Axes, row: pd.Series, name: str, fidelity: float, grid: pd.Series, look: Any) -> None:
    """Mark the value in the column `name`. An open end of its interval goes to the grid's edge."""
    if pd.isna(x := row[name]):
        return
    ends = [row.get(f"{name}_{end}", x) for end in ("low", "high")]
    if not all(map(math.isnan, ends)):
        low, high = (
            edge if math.isnan(end) else end
            for end, edge in zip(ends, grid.agg(["min", "max"]), strict=True)
        )
        ax.plot([low, high], [fidelity] * 2, color="black", lw=0.9, marker="|", ms=5, zorder=4)
    ax.plot(x, fidelity, **look)


def mark_keys(axes: list[Axes], **texts: str) -> list[Line2D]:
    """Explain those of the marks `best` and `limit` that some panel shows."""
    shown = {line.get_marker() for ax in axes for line in ax.lines}
    looks = {"best": BEST, "limit": LIMIT}
    return [
        key(text, **looks[name]) for name, text in texts.items() if looks[name]["marker"] in shown
    ]


def draw_asked_fidelity(table: pd.DataFrame, axes: list[Axes]) -> list[Line2D]:
    """Draw the F that `solve` asks for in each panel, and give its key."""
    if not (question := table.attrs["study"].get("solve")):
        return []
    for ax in axes:
        ax.axhline(question["fidelity"], **_ASKED)
    return [key(f"asked for: F = {question['fidelity']:g}", **_ASKED)]
