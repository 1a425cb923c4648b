"""The point that a summary recommends, with its interval, in a panel of a figure."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from blochtrack.support.style import key
from blochtrack.sweep.config.beliefs import ASSUMED

_LOOK: dict[str, Any] = {"color": "black", "ls": "", "mew": 0.6, "zorder": 4}
BEST = _LOOK | {"marker": "*", "ms": 9, "mfc": "gold"}
LIMIT = _LOOK | {"marker": "D", "ms": 4.5, "mfc": "gold"}
_INFORMED: dict[str, Any] = _LOOK | {"marker": "s", "ms": 4, "mfc": "white"}
_ASKED: dict[str, Any] = {"color": "0.65", "lw": 1.0, "ls": "-", "zorder": 1}
_TRUTH: dict[str, Any] = {"color": "0.4", "lw": 0.8, "ls": ":", "zorder": 1}


def _as_in_csv(values: pd.Series) -> pd.Series:
    """Format values as a summary's file has them."""
    return values.map(lambda x: f"{x:.8g}" if isinstance(x, float | int) else str(x))


def rows_on(summary: pd.DataFrame, rows: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """Select the summary's rows that lie on these rows of the table."""
    summary = summary.dropna(subset="answer_design")
    for axis in axes:
        summary = summary[_as_in_csv(summary[axis]).isin(_as_in_csv(rows[axis].drop_duplicates()))]
    return summary


def recommended_row(summary: pd.DataFrame, rows: pd.DataFrame, axes: list[str]) -> Any:
    """Find the best of those, or None."""
    summary = rows_on(summary, rows, axes)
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


def mark_tolerance(ax: Axes, summary: pd.DataFrame, rows: pd.DataFrame, x: str) -> list[Line2D]:
    """On an axis of `assumed`, mark the true value and the best design's limits. It gives keys.

    The limits hold where the other beliefs are right, so only such a panel shows them.
    """
    if summary.empty or not math.isfinite(truth := summary[f"true.{x[len(ASSUMED) :]}"].iloc[0]):
        return []
    ax.axvline(truth, **_TRUTH)
    keys = [key("true value", **_TRUTH)]
    others = [column for column in rows if column.startswith(ASSUMED) and column != x]
    row = summary.loc[summary["informed_fidelity"].idxmax()]
    if all(_as_in_csv(row[[c, f"true.{c[len(ASSUMED) :]}"]]).nunique() == 1 for c in others):
        ax.plot(truth, row["informed_fidelity"], **_INFORMED)
        keys.append(key("best, if it knows that", **_INFORMED))
        level = row["informed_fidelity"] - rows.attrs["study"]["tolerated_loss"]
        for name in f"lowest_{x}", f"highest_{x}":
            if math.isfinite(row[f"{name}_low"] + row[f"{name}_high"]):
                mark(ax, row, name, level, rows[x], LIMIT)
                keys.append(key("tolerated loss, 95 %", **LIMIT))
    return keys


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
