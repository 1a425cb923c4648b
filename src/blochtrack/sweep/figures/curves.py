"""How a curve of the fidelity looks, for each estimator and in every figure."""

from collections import Counter
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from blochtrack.qubit.estimators import METHODS
from blochtrack.support.style import INK, PALETTE, key, shades
from blochtrack.sweep.answers.variants import parameter_columns
from blochtrack.sweep.figures import drawing, labels
from blochtrack.sweep.figures.views import Quantity

_PAPER_NUMBERS = {"bayes_vector": 1, "rotation": 2, "bayes_sequential": 3, "direction": 4}
_PAPER_LINES = {"rectangular": "-", "exponential": "--"}
_FURTHER_LINES = (
    *((0, (4, 1, 1, 1, 1, 1)), (0, (1.5, 1.5)), (0, (9, 2))),
    *((0, (4, 1, 4, 1, 1, 1)), (0, (3, 4)), (0, (1, 1, 1, 4))),
)
_MOST_CURVES = 8
BOUND: dict[str, Any] = {"ls": (0, (7, 2, 1, 2)), "lw": 0.7}
BLIND: dict[str, Any] = {"ls": (0, (1, 2.5)), "lw": 1.6}


class Look(NamedTuple):
    colour: Any
    line: Any
    text: str


class Abscissa(NamedTuple):
    column: str
    text: str
    others: list[str]  # the setup's further axes


def window_looks(names: Any) -> dict[str, Look]:
    """Give each window a colour, and the paper's line style or a further one."""
    free = [line for name, line in _PAPER_LINES.items() if name not in names]
    spare = cycle([*free, *_FURTHER_LINES])
    return {
        name: Look(colour, _PAPER_LINES.get(name) or next(spare), name)
        for name, colour in zip(names, cycle(PALETTE))
    }


def algorithm_looks(names: Any) -> dict[str, Look]:
    """Give each algorithm its look. The paper's have the same in every figure."""
    unused = [PALETTE[number - 1] for name, number in _PAPER_NUMBERS.items() if name not in names]
    spare = cycle([*unused, *PALETTE[4:]])
    looks = {}
    for name in names:
        if number := _PAPER_NUMBERS.get(name):
            looks[name] = Look(PALETTE[number - 1], "-", f"{number}: {name}")
        elif name in ("optimal", "bayes"):
            looks[name] = Look(INK, "--" if name == "optimal" else "-", name)
        else:
            looks[name] = Look(next(spare), "-", name)
    return looks


def abscissa(table: pd.DataFrame, time: str) -> Abscissa:
    """Choose the time or, if there is only one, the number that has the most values."""
    axes = drawing.swept_axes(table)
    numbers = drawing.real_axes(table, axes)
    numbers += [column for column in parameter_columns(table) if table[column].dtype == float]
    if table[time].nunique() > 1 or not numbers:
        return Abscissa(time, labels.axis_label(table, time), axes)
    column = max(numbers[::-1], key=lambda axis: table[axis].nunique())
    place = labels.label(table, time, table[time].iloc[0])
    text = f"{labels.axis_label(table, column)}, at {place}"
    return Abscissa(column, text, [axis for axis in axes if axis != column])


def without_file_names(table: pd.DataFrame, method: str) -> pd.DataFrame:
    """Call a user's function by its own name, unless another estimator has that too.

    `optimal` keeps its name only where it deserves that.
    """
    short = {name: name.rpartition(".py:")[2] for name in table[method].unique()}
    counts = Counter([*short.values(), *METHODS])
    unique = {name: function for name, function in short.items() if counts[function] == 1}
    setup = table.attrs["study"]["setup"]
    if setup.get("noise") or setup.get("leakage"):
        unique["optimal"] = "noise-blind exact filter"
    elif "loss_to_informed" in table:
        unique["optimal"] = "exact filter of the assumed setup"
    return table.assign(**{method: table[method].replace(unique)})


def fidelity_over_axes(table: pd.DataFrame, method: str, time: str) -> Quantity:
    grid = drawing.planned_rows(table)
    times = [time] if grid[time].nunique() > 1 else []
    axes = [method, *parameter_columns(grid), *drawing.swept_axes(grid), *times]
    return Quantity(without_file_names(table, method), axes, "fidelity", "fidelity F")


def _variant_names(table: pd.DataFrame, method: str, x: str) -> list[str]:
    """Name each row's method with its parameters, but for the one that is the axis x."""
    shown = [column for column in parameter_columns(table) if column != x]
    names = []
    for row in table[[method, *shown]].to_dict("records"):
        name = row.pop(method)
        names.append(f"{name} ({values})" if (values := labels.place(table, row)) else name)
    return names


def shade_variants(
    looks: dict[str, Look], table: pd.DataFrame, method: str, x: str
) -> dict[str, Look]:
    """Give a method's curves ordered shades of one colour, if a single number tells them apart."""
    looks = dict(looks)
    for _, rows in table.groupby(method, sort=False):
        differing = [column for column in parameter_columns(rows) if column != x]
        if len(differing) == 1 and drawing.is_numeric(rows[differing[0]]):
            names = rows.sort_values(differing[0])["curve"].unique()
            for name, colour in zip(names, shades(looks[names[0]].colour, len(names)), strict=True):
                looks[name] = looks[name]._replace(colour=colour)
    return looks


def named_curves(table: pd.DataFrame, method: str, x: str) -> tuple[pd.DataFrame, list[Line2D]]:
    """Name each row's curve. Where there are too many, the best of each method are kept.

    It also gives the legend's note on those that are left out.
    """
    table = without_file_names(table, method)
    table = table.assign(curve=_variant_names(table, method, x))
    tops = table.groupby([method, "curve"], sort=False)["fidelity"].max()
    ranks = tops.groupby(level=0).rank(method="first", ascending=False).sort_values(kind="stable")
    kept = ranks.index.get_level_values("curve")[: max(_MOST_CURVES, table[method].nunique())]
    if len(kept) == len(tops):
        return table, []
    note = key(f"(the best {len(kept)} of {len(tops)} curves)", ls="")
    return table[table["curve"].isin(kept)], [note]


def draw_curve(ax: Axes, curve: pd.DataFrame, x: str, colour: Any, line: Any) -> None:
    """Draw F with its error. A method that lacks the parameter x gives a level line."""
    if curve[x].notna().any():
        drawing.band(ax, curve[x], curve["fidelity"], curve["stderr"], colour, line)
    elif len(curve):
        ax.axhline(curve["fidelity"].iloc[0], color=colour, ls=line)


def bound(rows: pd.DataFrame, x: str) -> pd.Series:
    """Give the ceiling at each x, from all the rows that share a setup."""
    is_of_the_setup = x in drawing.swept_axes(rows)
    groups = rows[x] if is_of_the_setup else np.zeros(len(rows))
    sums = rows.assign(length=rows["length"] * rows["samples"]).groupby(groups)
    simulated = sums["length"].transform("sum") / sums["samples"].transform("sum")
    return rows["length_exact"].fillna(simulated)


def draw_limits(ax: Axes, rows: pd.DataFrame, x: str, colour: Any) -> None:
    """Draw the ceiling and, unless it is 0, what ignoring the record gives."""
    ax.plot(rows[x], bound(rows, x), color=colour, **BOUND)
    if has_blind(rows):
        ax.plot(rows[x], rows["fidelity_blind"], color=colour, **BLIND)


def draw_exact(ax: Axes, curve: pd.DataFrame, x: str, colour: Any) -> None:
    shown = curve.iloc[drawing.thin(range(len(curve)), 14)]
    ax.plot(shown[x], shown["fidelity_exact"], color=colour, **drawing.EXACT)


def has_blind(table: pd.DataFrame) -> bool:
    return bool((table["fidelity_blind"] > 0).any())


def limit_keys(table: pd.DataFrame, x: str) -> list[Line2D]:
    keys = [key("ceiling ⟨r⟩", **BOUND)]
    if table[[x, "fidelity_exact"]].notna().all(axis=1).any():
        keys.insert(0, key("exact", **drawing.EXACT))
    return [*keys, key("ignoring the record", **BLIND)] if has_blind(table) else keys
