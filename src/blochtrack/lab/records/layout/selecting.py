"""`select`: the part of a file that has one label in a dimension, an axis, a column or a group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.records import arrays
from blochtrack.lab.records.contents import Contents, Variable, base_name, normalise_name
from blochtrack.lab.records.label_spelling import match_label, spell, spell_exactly
from blochtrack.lab.records.label_values import as_labels
from blochtrack.lab.records.layout import groups
from blochtrack.lab.records.option_values import AXIS_NAMES
from blochtrack.lab.records.options import Reading, Undecided, named
from blochtrack.support.errors import InputError, suggest

_SHOWN = 12  # labels in a message


class Sweep(NamedTuple):
    """An axis of a file, with a label for each place along it."""

    labels: np.ndarray
    axes: dict[Variable, int]  # of each variable that runs along it


def _labels_in(variable: Variable) -> np.ndarray:
    return as_labels(variable, np.ravel((variable.read_stored or variable.read_all)()))


def _variables_along(contents: Contents, axes: list[str], name: str) -> dict[Variable, int]:
    """Find the arrays that `axes` describes, and those with a value for each of their shots."""
    fitting = [v for v in contents.variables if len(v.shape) == len(axes)]
    if not fitting:
        raise InputError(
            f"{named('axes')} {','.join(axes)} names {len(axes)} axes, and no dataset has as many."
        )
    shape = max(fitting, key=lambda v: v.size).shape
    axis = axes.index(name)
    outer = [i for i, kind in enumerate(axes) if kind not in AXIS_NAMES[1:]]
    of_shots = [v for v in contents.variables if v.shape == tuple(shape[i] for i in outer)]
    per_shot = dict.fromkeys(of_shots, outer.index(axis))
    return per_shot | {v: axis for v in fitting if v.shape[axis] == shape[axis]}


def sweep_of(contents: Contents, options: Reading, name: str) -> Sweep:
    """Find what a name stands for. Without a dataset of its own, its labels count from 0."""
    variables = contents.variables
    vectors = [v for v in variables if v.is_vector]
    coordinates = [v for v in vectors if v.name == name]
    coordinates = coordinates or [v for v in vectors if base_name(v.name) == normalise_name(name)]
    dim = coordinates[0].dims[0] if coordinates and len(coordinates[0].dims) == 1 else name
    if name in (options.axes or ()):
        axes = _variables_along(contents, options.axes or [], name)
    else:
        axes = {v: v.dims.index(dim) for v in variables if dim and dim in v.dims}
    if not axes and coordinates:
        size = coordinates[0].size
        for v in (v for v in variables if v.shape.count(size) > 1 and not contents.is_table):
            raise InputError(
                f"'{name}' is as long as several axes of '{v.name}'. Name its own with "
                f"{named('axes')}, as in {name},shot."
            )
        axes = {v: v.shape.index(size) for v in variables if size in v.shape}
    if not axes:
        names = [*(dim for v in variables for dim in v.dims if dim), *(v.name for v in vectors)]
        advice = f"For a bare array, name that axis with {named('axes')}, as in {name},shot."
        if parallel := groups.parallel_groups(contents):
            advice = (
                f"The groups {', '.join(list(parallel)[:_SHOWN])} go by the name {groups.GROUP}."
            )
        raise InputError(
            f"there is no dimension or column '{name}'. {suggest(name, dict.fromkeys(names))} "
            f"{advice}"
        )
    size = next(v.shape[axis] for v, axis in axes.items())
    if not (coordinates := [v for v in coordinates if v.size == size]):
        return Sweep(np.arange(size), axes)
    return Sweep(
        _labels_in(coordinates[0]), {coordinates[0]: int(np.argmax(coordinates[0].shape))} | axes
    )


def distinct_labels(sweep: Sweep) -> list[Any]:
    """List the labels in the order in which they first appear."""
    return list(sweep.labels[np.sort(np.unique(sweep.labels, return_index=True)[1])].tolist())


def _positions_of_label(sweep: Sweep, name: str, label: str) -> np.ndarray:
    if not (is_match := match_label(sweep.labels, label)).any():
        labels = list(map(spell, distinct_labels(sweep)))
        more = f" and {len(labels) - _SHOWN} more" if len(labels) > _SHOWN else ""
        raise InputError(
            f"{named('select')} {name}={label} picks nothing. The labels are "
            f"{', '.join(labels[:_SHOWN])}{more}."
        )
    return np.flatnonzero(is_match)


def _select_along_axis(
    variable: Variable, axis: int, places: np.ndarray, is_dropped: bool
) -> Variable:
    """Cut a variable lazily, since most of a file's are never read."""
    before = variable.shape[:axis]
    after = variable.shape[axis + 1 :]

    def load() -> arrays.Array:
        if not is_dropped:
            return arrays.take(variable.array, axis, places)
        index = [int(places[0]) if i == axis else slice(None) for i in range(len(variable.shape))]
        return arrays.slice_view(variable.array, index)

    def why_missing(index: tuple[int, ...]) -> str:
        place, rest = (0, index[axis:]) if is_dropped else (index[axis], index[axis + 1 :])
        return variable.why_missing((*index[:axis], int(places[place]), *rest))

    def read_stored() -> np.ndarray:
        values = (variable.read_stored or variable.read_all)()
        return np.asarray(values.take(places[0] if is_dropped else places, axis))

    shape = (*before, *after) if is_dropped else (*before, len(places), *after)
    dims = variable.dims[:axis] + variable.dims[axis + is_dropped :]
    cut = replace(variable, shape=shape, load=load, dims=dims, why_missing=why_missing)
    return replace(cut, read_stored=read_stored) if variable.read_stored else cut


def _line(contents: Contents, places: np.ndarray, row: int) -> int:
    return contents.line(int(places[min(row, len(places) - 1)]))


def apply_select(contents: Contents, options: Reading) -> tuple[Contents, Reading]:
    """Apply `select`. An axis goes if each of its labels is another, and then leaves `axes` too."""
    contents = replace(contents, notes=list(contents.notes))
    for name, _, label in (item.partition("=") for item in options.select or ()):
        if groups.names_groups(contents, name):
            contents = groups.select_group(contents, label)
            continue
        sweep = sweep_of(contents, options, name)
        places = _positions_of_label(sweep, name, label)
        is_swept = name in (options.axes or ())
        is_dropped = len(places) == 1 and not contents.is_table
        variables = [
            _select_along_axis(v, sweep.axes[v], places, is_dropped) if v in sweep.axes else v
            for v in contents.variables
        ]
        line = partial(_line, contents, places)
        skipped = contents.skipped[:0]
        contents = replace(contents, variables=variables, line=line, skipped=skipped, matrix=None)
        if is_swept:
            axes = [axis for axis in options.axes or () if axis != name or not is_dropped]
            options = replace(options, axes=["shot" if axis == name else axis for axis in axes])
    return contents, replace(options, select=None) if options.select else options


def with_labels(options: Reading, labels: Mapping[str, Any]) -> Reading:
    """Add these labels to `select`."""
    pairs = [f"{name}={spell_exactly(label)}" for name, label in labels.items()]
    return replace(options, select=[*(options.select or ()), *pairs] or None)


def combinations(
    contents: Contents, options: Reading, names: Sequence[str]
) -> list[dict[str, Any]]:
    """List the labels under these names, in every combination that occurs."""
    contents, options = apply_select(contents, options)
    if groups.names_groups(contents, names[0]):
        outer = [{names[0]: label} for label in groups.parallel_groups(contents)]
    else:
        outer = [{names[0]: x} for x in distinct_labels(sweep_of(contents, options, names[0]))]
    if len(names) == 1:
        return outer
    return [
        labels | more
        for labels in outer
        for more in combinations(contents, with_labels(options, labels), names[1:])
    ]


def with_labelled_shots(contents: Contents, options: Reading) -> tuple[Contents, Reading]:
    """Take an axis that `prepared` or its like names for shots, and give each shot its label."""
    for name in (name for _, name in options.per_shot() if name in (options.axes or ())):
        axes = options.axes or []
        sweep = sweep_of(contents, options, name)
        shape = max(sweep.axes, key=lambda v: v.size).shape
        of_shots = [i for i, kind in enumerate(axes) if kind not in AXIS_NAMES[1:]]
        column = sweep.labels.reshape([-1 if axes[i] == name else 1 for i in of_shots])
        each = Variable.of(name, np.broadcast_to(column, [shape[i] for i in of_shots]))
        others = [v for v in contents.variables if base_name(v.name) != normalise_name(name)]
        contents = replace(contents, variables=[*others, each])
        options = replace(options, axes=["shot" if axis == name else axis for axis in axes])
    return contents, options


def check_nothing_is_swept(options: Reading) -> None:
    """Raise an InputError if `axes` still has a word of the user's own."""
    for word in (axis for axis in options.axes or () if axis not in AXIS_NAMES):
        raise Undecided(
            f"{named('axes')} takes '{word}' for a swept axis. Pick one of its labels with "
            f"{named('select')} {word}=LABEL, or in a readout take each with {named('by')} {word}. "
            f"If it lists the prepared states, give {named('prepared')} {word}. "
            f"If it is neither: {suggest(word, AXIS_NAMES)}"
        )
