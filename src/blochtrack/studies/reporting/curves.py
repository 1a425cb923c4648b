"""How a curve of the fidelity looks, for each estimator and in every figure."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from blochtrack.output.style import INK, PALETTE
from blochtrack.studies.reporting import drawing

_PAPER_NUMBERS = {"bayes_vector": 1, "rotation": 2, "bayes_sequential": 3, "direction": 4}
BOUND: dict[str, Any] = {"ls": (0, (7, 2, 1, 2)), "lw": 0.7}


def window_lines(table: pd.DataFrame) -> dict[str, Any]:
    """The paper's line styles, and further ones for other windows."""
    known, spare = {"rectangular": "-", "exponential": "--"}, cycle([(0, (4, 1, 1, 1, 1, 1))])
    return {window: known.get(window) or next(spare) for window in table["window"].unique()}


def algorithm_looks(names: Any) -> dict[str, tuple[Any, Any, str]]:
    """The colour, line and label of each algorithm, the same in every figure."""
    spare, looks = cycle(PALETTE[4:]), {}
    for name in names:
        if number := _PAPER_NUMBERS.get(name):
            looks[name] = PALETTE[number - 1], "-", f"{number}: {name}"
        else:
            looks[name] = (INK, "--", name) if name == "optimal" else (next(spare), "-", name)
    return looks


def abscissa(table: pd.DataFrame, time: str, symbol: str) -> tuple[str, str, list[str]]:
    """The time, or a swept number if there is only one time; its label; and the other axes."""
    axes = drawing.varying(table)
    numbers = [a for a in axes if table[a].dtype == float and np.isfinite(table[a]).all()]
    if table[time].nunique() == 1 and numbers:
        text = drawing.label(table, time, table[time].iloc[0]).replace(time, symbol)
        text = f"{drawing.axis_label(table, numbers[-1])}, at {text}"
        return numbers[-1], text, [axis for axis in axes if axis != numbers[-1]]
    return time, drawing.time_label(table, symbol), axes


def bound(rows: pd.DataFrame) -> pd.Series:
    simulated = rows["length"]
    if rows.filter(["tau", "delta_t"]).nunique().max() > 1:
        simulated = np.average(simulated, weights=rows["samples"])
    return rows["length_exact"].fillna(simulated)
