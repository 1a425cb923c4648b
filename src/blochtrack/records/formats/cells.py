"""MATLAB's cells, and a field of several structs, as one array with a row for each."""

import math
from collections.abc import Sequence

import numpy as np

from blochtrack.records.arrays import Array, View, can_stack, squeezed, stacked


def joined(items: Sequence[Array]) -> View | None:
    """None unless all are arrays of numbers, either of one shape or vectors."""
    if not all(isinstance(i, np.ndarray | View) and i.dtype.kind in "iufc" for i in items):
        return None
    if any(math.prod(item.shape) > 1 for item in items):
        items = [i if math.prod(i.shape) > 1 else np.ravel(i[()]) for i in items]
    rows = [squeezed(item) for item in items]
    return stacked(rows) if can_stack(row.shape for row in rows) else None
