"""`select`: the part of a file that has one label in a dimension, an axis, a column or a group."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blochtrack.errors import InputError, suggest
from blochtrack.records import arrays
from blochtrack.records.contents import Contents, Variable, plain
from blochtrack.records.labels import as_labels
from blochtrack.records.layout import groups
from blochtrack.records.layout.names import base
from blochtrack.records.option_values import AXIS_NAMES
from blochtrack.records.options import Reading, Undecided, named

_SHOWN = 12  # labels in a message


class Sweep(NamedTuple):
    """An axis of a file, with a label for each place along it."""

    labels: np.ndarray
    axes: dict[Variable, int]  # of each variable that runs along it


def _labels_in(variable: Variable) -> np.ndarray:
    values = np.ravel(variable.whole())
    is_number = values.dtype.kind == "f" and not variable.is_text and np.isfinite(values).all()
    if is_number and (values != np.round(values)).any():
        distinct, which = np.unique(values, return_inverse=True)
        return np.asarray(distinct.astype(str).astype(float)[which])  # a float32's 0.1 stays 0.1
    return as_labels(variable, values)


def _of_a_swept_axis(contents: Contents, axes: list[str], name: str) -> dict[Variable, int]:
    """Find the arrays that `axes` describes, and those with a value for each of their shots."""
    fitting = [v for v in contents.variables if len(v.shape) == len(axes)]
    if not fitting:
        raise InputError(
            f"{named('axes')} {','.join(axes)} names {len(axes)} axes, and no dataset has as many."
        )
    shape, axis = max(fitting, key=lambda v: v.size).shape, axes.index(name)
    outer = [i for i, kind in enumerate(axes) if kind not in AXIS_NAMES[1:]]
    of_shots = [v for v in contents.variables if v.shape == tuple(shape[i] for i in outer)]
    found = dict.fromkeys(of_shots, outer.index(axis))
    return found | {v: axis for v in fitting if v.shape[axis] == shape[axis]}


def sweep_of(contents: Contents, options: Reading, name: str) -> Sweep:
    """Find what a name stands for. Without a dataset of its own, its labels count from 0."""
    variables = contents.variables
    vectors = [v for v in variables if v.is_vector]
    own = [v for v in vectors if v.name == name]
    own = own or [v for v in vectors if base(v.name) == plain(name)]
    dim = own[0].dims[0] if own and len(own[0].dims) == 1 else name
    if name in (options.axes or ()):
        axes = _of_a_swept_axis(contents, options.axes or [], name)
    else:
        axes = {v: v.dims.index(dim) for v in variables if dim and dim in v.dims}
    if not axes and own:
        size = own[0].size
        for v in (v for v in variables if v.shape.count(size) > 1 and not contents.is_table):
            raise InputError(
                f"'{name}' is as long as several axes of '{v.name}'. Name its own with "
                f"{named('axes')}, as in {name},shot."
            )
        axes = {v: v.shape.index(size) for v in variables if size in v.shape}
    if not axes:
        names = [*(dim for v in variables for dim in v.dims if dim), *(v.name for v in vectors)]
        advice = f"For a bare array, name that axis with {named('axes')}, as in {name},shot."
        if found := groups.alike(contents):
            advice = f"The groups {', '.join(list(found)[:_SHOWN])} go by the name {groups.GROUP}."
        raise InputError(
            f"there is no dimension or column '{name}'. {suggest(name, dict.fromkeys(names))} "
            f"{advice}"
        )
    size = next(v.shape[axis] for v, axis in axes.items())
    if not (own := [v for v in own if v.size == size]):
        return Sweep(np.arange(size), axes)
    return Sweep(_labels_in(own[0]), {own[0]: int(np.argmax(own[0].shape))} | axes)


def distinct_labels(sweep: Sweep) -> list[Any]:
    """List the labels in the order in which they first appear."""
    return list(sweep.labels[np.sort(np.unique(sweep.labels, return_index=True)[1])].tolist())


def _places(sweep: Sweep, name: str, label: str) -> np.ndarray:
    found = sweep.labels == label if sweep.labels.dtype.kind == "U" else np.zeros(1, bool)
    if sweep.labels.dtype.kind != "U":
        with suppress(ValueError):  # it is no number
            distances = np.abs(sweep.labels - float(label))
            found = (distances == distances.min()) & (distances <= 1e-6 * abs(float(label)))
    if not found.any():
        labels = [str(own) for own in distinct_labels(sweep)]
        more = f" and {len(labels) - _SHOWN} more" if len(labels) > _SHOWN else ""
        raise InputError(
            f"{named('select')} {name}={label} picks nothing. The labels are "
            f"{', '.join(labels[:_SHOWN])}{more}."
        )
    return np.flatnonzero(found)


def _part(variable: Variable, axis: int, places: np.ndarray, is_dropped: bool) -> Variable:
    """Cut a variable lazily, since most of a file's are never read."""
    before, after = variable.shape[:axis], variable.shape[axis + 1 :]

    def load() -> arrays.Array:
        if not is_dropped:
            return arrays.take(variable.array, axis, places)
        index = [int(places[0]) if i == axis else slice(None) for i in range(len(variable.shape))]
        return arrays.sliced(variable.array, index)

    def why_missing(index: tuple[int, ...]) -> str:
        place, rest = (0, index[axis:]) if is_dropped else (index[axis], index[axis + 1 :])
        return variable.why_missing((*index[:axis], int(places[place]), *rest))

    shape = (*before, *after) if is_dropped else (*before, len(places), *after)
    dims = variable.dims[:axis] + variable.dims[axis + is_dropped :]
    return replace(variable, shape=shape, load=load, dims=dims, why_missing=why_missing)


def _line(contents: Contents, places: np.ndarray, row: int) -> int:
    return contents.line(int(places[min(row, len(places) - 1)]))


def selected(contents: Contents, options: Reading) -> tuple[Contents, Reading]:
    """Apply `select`. An axis goes if each of its labels is another, and then leaves `axes` too."""
    contents = replace(contents, notes=list(contents.notes))
    for name, _, label in (item.partition("=") for item in options.select or ()):
        if groups.are_meant(contents, name):
            contents = groups.only(contents, label)
            continue
        sweep = sweep_of(contents, options, name)
        places, is_swept = _places(sweep, name, label), name in (options.axes or ())
        is_dropped = len(places) == 1 and not contents.is_table
        variables = [
            _part(v, sweep.axes[v], places, is_dropped) if v in sweep.axes else v
            for v in contents.variables
        ]
        line, skipped = partial(_line, contents, places), contents.skipped[:0]
        contents = replace(contents, variables=variables, line=line, skipped=skipped, matrix=None)
        if is_swept:
            axes = [axis for axis in options.axes or () if axis != name or not is_dropped]
            options = replace(options, axes=["shot" if axis == name else axis for axis in axes])
    return contents, replace(options, select=None) if options.select else options


def with_labels(options: Reading, labels: Mapping[str, Any]) -> Reading:
    """Add these labels to `select`."""
    pairs = [*(options.select or ()), *(f"{name}={label}" for name, label in labels.items())]
    return replace(options, select=pairs or None)


def combinations(
    contents: Contents, options: Reading, names: Sequence[str]
) -> list[dict[str, Any]]:
    """List the labels under these names, in every combination that occurs."""
    contents, options = selected(contents, options)
    if groups.are_meant(contents, names[0]):
        found = [{names[0]: label} for label in groups.alike(contents)]
    else:
        found = [{names[0]: x} for x in distinct_labels(sweep_of(contents, options, names[0]))]
    if len(names) == 1:
        return found
    return [
        own | more
        for own in found
        for more in combinations(contents, with_labels(options, own), names[1:])
    ]


def with_labelled_shots(contents: Contents, options: Reading) -> tuple[Contents, Reading]:
    """Take an axis that `prepared` or its like names for shots, and give each shot its label."""
    for name in (name for _, name in options.per_shot() if name in (options.axes or ())):
        axes, sweep = options.axes or [], sweep_of(contents, options, name)
        shape = max(sweep.axes, key=lambda v: v.size).shape
        of_shots = [i for i, kind in enumerate(axes) if kind not in AXIS_NAMES[1:]]
        column = sweep.labels.reshape([-1 if axes[i] == name else 1 for i in of_shots])
        each = Variable.of(name, np.broadcast_to(column, [shape[i] for i in of_shots]))
        others = [v for v in contents.variables if base(v.name) != plain(name)]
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
