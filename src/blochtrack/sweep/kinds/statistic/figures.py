"""Each name of a statistic: a number against the axes that were swept, or a curve."""

import pandas as pd

from blochtrack.sweep.answers.variants import parameter_columns
from blochtrack.sweep.figures import drawing, labels
from blochtrack.sweep.figures.drawing import Drawings, TableByStem
from blochtrack.sweep.figures.views import Quantity, View, default_map, draw


def _quantity(name: str, rows: pd.DataFrame, axes: list[str]) -> Quantity:
    text = name.replace("_", " ")
    is_mean = not rows.attrs["study"].get("reduce")
    quantity = Quantity(rows, axes, "mean", f"⟨{text}⟩" if is_mean else text)
    if rows["index"].isna().all():
        return quantity
    # One curve with named columns makes the whole table's index text.
    numbers = pd.to_numeric(rows["index"], errors="coerce")
    is_numeric = numbers.notna().all()
    index_name = rows["index_name"].iloc[0]
    index_text = labels.axis_label(rows, "t") if index_name == "t" else index_name
    return quantity._replace(
        rows=rows.assign(index=numbers) if is_numeric else rows,
        axes=[*axes, "index"],
        inner_axis="index",
        index_text=index_text or (f"argument of {text}" if is_numeric else ""),
    )


def quantities(table: TableByStem) -> list[Quantity]:
    values = table("statistic")
    controls = [column for column in values if column.startswith("feedback.")]
    axes = [*drawing.swept_axes(values), *controls, *parameter_columns(values)]
    return [_quantity(name, rows, axes) for name, rows in values.groupby("name", sort=False)]


def _curves(quantity: Quantity) -> View:
    """View a curve along its index, and a number along the numeric axis with the most values."""
    rows, axes, *_ = quantity
    numbers = [axis for axis in axes if drawing.is_numeric(rows[axis])]
    longest = max((numbers or axes)[::-1], key=lambda axis: rows[axis].nunique(), default=None)
    return View(quantity, quantity.inner_axis or longest)


FIGURES: Drawings = {
    "figure": lambda table: draw([default_map(q) or _curves(q) for q in quantities(table)]),
    "curves": lambda table: draw([_curves(q) for q in quantities(table)]),
}
