"""A table whose columns together are one array, such as a column for each shot."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.arrays import side_by_side
from blochtrack.records.contents import Contents, Variable
from blochtrack.records.layout import unused
from blochtrack.records.layout.names import Finder
from blochtrack.records.options import NO, named

_INDEX = re.compile(r"|unnamed: 0|index|__index_level_\d+__", re.IGNORECASE)  # as pandas saves it


def _counts_rows(variable: Variable) -> bool:
    head = np.asarray(variable.array[:1000], float)
    return len(head) > 4 and head[0] in (0, 1) and bool((np.diff(head) == 1).all())


def as_matrix(finder: Finder) -> Contents:
    """The same contents, with one variable `array` in place of the columns of samples."""
    contents, options = finder.contents, finder.options
    along = options.axes[0] if options.axes and not options.shape else ""
    for key in "time", "shot", "lengths", "prepared", "outcomes":
        finder.helper(key)
    kept = [v for v in contents.variables if v.name in finder.roles]
    columns = []
    for variable in (v for v in contents.variables if v not in kept):
        is_outer = (
            variable in (contents.variables[0], contents.variables[-1])
            and len(contents.variables) > 1
        )
        if (contents.has_header and _INDEX.fullmatch(variable.name)) or is_outer:
            if (
                along == "time"
                and not options.time
                and "time" not in finder.roles.values()
                and unused.is_clock(variable.array)
                and not _counts_rows(variable)
            ):
                kept.append(replace(variable, name="t"))
                finder.roles[variable.name] = "time"
                contents.notes.append(
                    f"Column '{variable.name}' rises evenly, so it was read as the time."
                )
                continue
            if _counts_rows(variable) or (contents.has_header and _INDEX.fullmatch(variable.name)):
                if along == "time" and options.time != NO and unused.is_clock(variable.array):
                    unused.check_clock(variable, variable.array, np.zeros(1, int))
                finder.roles[variable.name] = "ignored: it counts the rows"
                continue
        if variable.is_numeric and len(variable.shape) == 1:
            columns.append(variable)
            finder.roles[variable.name] = "channels"
    if not columns:
        raise InputError(
            f"no column of numbers is left for the samples. Check {named('axes')} and "
            f"{named('channels')}."
        )
    if along == "time" and options.shot != NO:
        for variable in (v for v in kept if finder.roles.get(v.name) == "shot"):
            raise InputError(
                f"'{variable.name}' labels the rows, so they are no matrix. Leave {named('axes')} "
                f"out, and name the columns with {named('channels')}."
            )
    if along == "time" and "time" not in finder.roles.values() and options.shot != NO:
        for _, _, line in contents.skipped[:1]:
            raise InputError(
                f"row {line} is skipped, in the midst of samples without times. Remove it, or give "
                f"{named('shot')} as no to read on."
            )
    if along == "shot" and contents.has_header and not options.time:
        with suppress(ValueError):
            times = np.array([float(v.name.replace(",", ".")) for v in columns])
            if (np.diff(times) != 1).any():
                kept.append(Variable.of("t", times))
    array = (
        contents.matrix(columns) if contents.matrix else side_by_side([v.array for v in columns])
    )

    def why_missing(index: tuple[int, ...]) -> str:
        column = columns[index[1]]
        why = column.why_missing(index[:1])
        return why and f"in row {contents.line(index[0])}, column '{column.name}', {why}"

    return replace(
        contents,
        variables=[*kept, Variable.of("array", array, why_missing=why_missing)],
        is_table=False,
    )
