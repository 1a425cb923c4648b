"""A method with its parameters is one name while a study is merged, and columns in its tables."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from blochtrack.sweep.config.user_functions import Method, UserCodeStudy, label_of

PREFIX = "parameters."


def _cell(value: Any, axis: list[Any]) -> Any:
    """Make a column hold numbers if all its axis does, and else text."""
    if all(isinstance(x, int | float) and not isinstance(x, bool) for x in axis):
        return float(value)
    return str(list(value) if isinstance(value, tuple) else value)


def parameters_of(study: UserCodeStudy, method: Method) -> dict[str, Any]:
    """Give a method's value in each column of parameters, which is NaN if it lacks that one."""
    arguments = {} if isinstance(method, str) else dict(method.arguments)
    return {
        PREFIX + name: _cell(arguments[name], axis) if name in arguments else math.nan
        for name, axis in study.parameters.items()
    }


def with_parameters(
    table: pd.DataFrame, study: UserCodeStudy, columns: list[str], points: Iterable[Any] = ()
) -> pd.DataFrame:
    """Put plain names into these columns, and the first one's parameters after it.

    Refined `points` have methods that the study does not list.
    """
    methods = {str(m): m for key in study.function_keys for m in study.variants(key)}
    methods |= {str(m): m for m in (getattr(point, columns[0]) for point in points)}
    cells = {name: parameters_of(study, method) for name, method in methods.items()}
    table = table.copy()
    first = table.columns.get_loc(columns[0]) + 1
    for place, column in enumerate((PREFIX + name for name in study.parameters), first):
        values = [cells.get(name, {}).get(column, math.nan) for name in table[columns[0]]]
        table.insert(place, column, values)
    for column in columns:
        table[column] = table[column].replace({k: label_of(m) for k, m in methods.items()})
    return table


def parameter_columns(table: pd.DataFrame) -> list[str]:
    """List the parameters that have more than one value."""
    return [c for c in table.columns if c.startswith(PREFIX) and table[c].nunique() > 1]
