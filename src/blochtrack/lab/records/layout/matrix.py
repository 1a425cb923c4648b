"""A table whose columns together are one array, such as a column for each shot."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from blochtrack.lab.records.arrays import column_stack
from blochtrack.lab.records.contents import Contents, Variable, normalise_name
from blochtrack.lab.records.layout import unused
from blochtrack.lab.records.layout.names import DEFAULT_NAMES, Finder
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError

_INDEX = re.compile(r"|unnamed: 0|index|__index_level_\d+__", re.IGNORECASE)  # as pandas saves it


def _sample_columns(finder: Finder, along: str, kept: list[Variable]) -> list[Variable]:
    """Those that are neither an index nor a clock. A clock is added to `kept`."""
    contents = finder.contents
    options = finder.options
    columns = []
    others = [v for v in contents.variables if v not in kept and len(v.shape) == 1]
    outer = {*others[:3], *others[-1:]} if len(others) > 1 else set()
    for variable in others:
        is_index = contents.has_header and _INDEX.fullmatch(variable.name)
        may_be_clock = along == "time" and variable in outer and variable.is_numeric
        is_clock = may_be_clock and unused.is_clock(variable.array)
        if finder.declines("time") and normalise_name(variable.name) in DEFAULT_NAMES["time"]:
            finder.roles[variable.name] = f"ignored: {named('time')} is no"
        elif is_clock and not unused.counts_rows(variable.array):
            if not options.time and "time" not in finder.roles.values():
                kept.append(replace(variable, name="t"))
                finder.roles[variable.name] = "time"
                contents.notes.append(
                    f"Column '{variable.name}' rises evenly, so it was read as the time."
                )
            elif not finder.declines("time"):
                raise InputError(
                    f"column '{variable.name}' is a second clock. Give {named('time')} as no, "
                    f"state {named('dt')}, and pick the samples with {named('channels')}, as in "
                    "[:,::2]."
                )
        elif is_index or (
            variable is others[0] and variable in outer and unused.counts_rows(variable.array)
        ):
            if is_clock and not finder.declines("time"):
                unused.check_clock(variable, variable.array, np.zeros(1, int))
            finder.roles[variable.name] = "ignored: it counts the rows"
        elif variable.is_numeric or (variable not in outer and variable.words):
            columns.append(variable)
            finder.roles[variable.name] = "channels"
    return columns


def _check_alike(finder: Finder, columns: list[Variable]) -> None:
    """A label or a result beside the samples differs from them in its name, or in being whole."""

    def is_whole(variable: Variable) -> bool:
        head = np.asarray(variable.array[:1000].real, float)
        return len(head) > 2 and bool((head == head.round()).all())

    stems = [re.sub(r"[-+\d.,]+(e[-+]?\d+)?", "", v.name) for v in columns]
    usual, count = Counter(stems).most_common(1)[0]
    has_majority = count > max(3, 0.6 * len(columns))
    odd = [v for v, stem in zip(columns, stems, strict=True) if has_majority and stem != usual]
    if len(columns) > 4 and not finder.contents.has_header and not any(map(is_whole, columns[1:4])):
        odd += filter(is_whole, (columns[0], columns[-1]))
    for variable in odd[:1]:
        raise Undecided(
            f"column '{variable.name}' is unlike the others, so it may hold no samples. Name it "
            f"with {named('shot')}, {named('outcomes')} or {named('prepared')}, or pick the "
            f"columns with {named('channels')}, as in [:,1:] or [:,:].",
            [{"shot": variable.name}, {"outcomes": variable.name}],
        )


def as_matrix(finder: Finder) -> Contents:
    """The same contents, with one variable `array` in place of the columns of samples."""
    contents = finder.contents
    options = finder.options
    along = options.axes[0] if options.axes and not options.shape else ""
    for key in "time", "shot", "lengths":
        finder.find_auxiliary(key)
    finder.per_shot()
    kept = [v for v in contents.variables if v.name in finder.roles]
    columns = _sample_columns(finder, along, kept)
    if columns and not options.channels:
        _check_alike(finder, columns)
    if not columns:
        raise InputError(
            f"no column of numbers is left for the samples. Check {named('axes')} and "
            f"{named('channels')}."
        )
    if along == "time" and not finder.declines("shot"):
        for variable in (v for v in kept if finder.roles.get(v.name) == "shot"):
            raise InputError(
                f"'{variable.name}' labels the rows, so they are no matrix. Leave {named('axes')} "
                f"out, and name the columns with {named('channels')}."
            )
    if along == "time" and "time" not in finder.roles.values():
        contents.notes += unused.check_skipped(finder, np.zeros(1, int), columns[0].size)
    if along == "shot" and contents.has_header and not options.time:
        with suppress(ValueError):
            times = np.array([float(v.name.replace(",", ".")) for v in columns])
            if (np.diff(times) != 1).any():
                kept.append(Variable.of("t", times))
    array = (
        contents.matrix(columns) if contents.matrix else column_stack([v.array for v in columns])
    )

    def why_missing(index: tuple[int, ...]) -> str:
        column = columns[index[1]]
        why = column.why_missing(index[:1])
        return why and f"in row {contents.line(index[0])}, column '{column.name}', {why}"

    matrix = Variable.of("array", array, why_missing=why_missing)
    return replace(contents, variables=[*kept, matrix], is_table=False)
