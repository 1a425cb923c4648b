"""What a file's names and labels say of an array's axes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from blochtrack.lab.records import arrays
from blochtrack.lab.records.contents import Variable, base_name, normalise_name
from blochtrack.lab.records.formats.packing import decode_attribute
from blochtrack.lab.records.layout.names import (
    DEFAULT_NAMES,
    Channel,
    Finder,
    slice_like_channel,
)
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError

_MOST_LABELS = 64
_MEANINGS = {
    "time": r"(t|times?|samples?|timestamps?)([\W_].*)?|.*_time",
    "detector": r"detectors?|channels?",
    "iq": r"i_?q|quad(ratures?)?|complex|ri|re_?im|real_?imag",
}
_SHOTS = r"(shot|rep|run|trace|trial|acq).*"
_IN_PHASE, _QUADRATURE = r"i|r|re|real|in.?phase", r"q|i|im|imag(inary)?|quadrature"
_DETECTOR = re.compile(r"u_?[xyz]")  # a label that names one, if no setup does


class Arranged(NamedTuple):
    channels: list[Channel]  # with I before Q, and the detectors in the setup's order
    kinds: dict[int, str]  # of the axes that the file explains
    detectors: list[str]  # the labels along their axis, if it has any


def words_in(values: object) -> list[str]:
    items = values.split(",") if isinstance(values, str) else np.ravel(np.asarray(values, object))
    words = [decode_attribute(item) for item in items]
    return (
        [normalise_name(word) for word in words] if all(isinstance(w, str) for w in words) else []
    )


def _label_lists(finder: Finder, array: Variable, axis: int) -> Iterator[list[str]]:
    """Text along the axis: by the dimension's name, or else by a size that no other axis has."""
    sizes = array.whole_shape or array.shape
    dim = array.dims[axis] if array.dims else ""
    if sizes[axis] > _MOST_LABELS:
        return
    group = array.name.partition("[")[0].rpartition("/")[0]
    is_alone = sizes.count(sizes[axis]) == 1
    for v in sorted(finder.contents.variables, key=lambda v: not v.name.startswith(f"{group}/")):
        is_along = v.dims == (dim,) if dim and any(v.dims) else is_alone
        is_text = v.dtype.kind in "USO" and not finder.contents.is_table
        if is_along and is_text and v.shape == (sizes[axis],):
            with suppress(InputError):  # a pickle
                yield words_in(slice_like_channel(v, array, axis).read_all())
    for value in (array.attrs | finder.contents.attrs).values() if is_alone else ():
        words = words_in(value) if isinstance(value, str | list | np.ndarray) else []
        if len(words) == sizes[axis] > 1:
            yield [words[i] for i in array.picks[axis]] if array.picks else words


def iq_order(labels: list[str]) -> list[int] | None:
    for i, q in ((0, 1), (1, 0)) if len(set(labels)) == len(labels) == 2 else ():
        if re.fullmatch(_IN_PHASE, labels[i]) and re.fullmatch(_QUADRATURE, labels[q]):
            return [i, q]
    return None


def _label_positions(labels: list[str], names: Sequence[str]) -> list[int | None]:
    """Where each name stands among the labels. `z` stands for uz."""
    return [
        next((labels.index(x) for x in (name, name.removeprefix("u")) if x in labels), None)
        for name in map(normalise_name, names)
    ]


def find_labelled_array(finder: Finder, names: Sequence[str]) -> Variable | None:
    """The one array that has all these names as the labels of an axis."""
    words = [word for name in names for word in name.split("+")]

    def has_labels(v: Variable) -> bool:
        lists = (labels for axis in range(len(v.shape)) for labels in _label_lists(finder, v, axis))
        return any(None not in _label_positions(labels, words) for labels in lists)

    matches = list(filter(has_labels, finder.candidates()[:_MOST_LABELS]))
    return matches[0] if len(matches) == 1 else None


def _axis_kind_from_labels(
    finder: Finder, array: Variable, axis: int, names: Sequence[str] | None
) -> tuple[str, list[int], list[str]] | None:
    """The kind of a labelled axis, the positions to take along it, and their labels."""
    for labels in filter(None, _label_lists(finder, array, axis)):
        wanted = [x for x in labels if _DETECTOR.fullmatch(x)] if names is None else names
        places = _label_positions(labels, wanted)
        if places and None not in places:
            positions = [place or 0 for place in places]
            return "detector", positions, [labels[i] for i in positions]
        if order := iq_order(labels):
            return "iq", order, []
        if names and (set(places) != {None} or all(map(_DETECTOR.fullmatch, labels))):
            raise InputError(
                f"an axis of '{array.name}' has the labels {', '.join(labels)}, but the detectors "
                f"are {', '.join(names)}. Name the labels to read with {named('channels')}."
            )
        if array.dims:
            finder.contents.notes.append(
                f"The labels {', '.join(labels[:6])} of '{array.dims[axis]}' name no detector, so "
                "that axis was read in its own order."
            )
    return None


def _axis_kinds_from_names(finder: Finder, array: Variable) -> dict[int, str]:
    """By the dimensions' names. Failing those, the time runs along its coordinate or a clock."""
    kinds: dict[int, str] = {}
    for kind, words in _MEANINGS.items():
        fitting = [i for i, dim in enumerate(array.dims) if re.fullmatch(words, dim.lower())]
        is_possible = len(fitting) == 1 and (kind != "iq" or array.shape[fitting[0]] == 2)
        if is_possible:
            kinds[fitting[0]] = kind
    along = [v for v in finder.contents.variables if len(v.dims) == 1 and v.dims[0] in array.dims]
    stated = [v.dims[0] for v in along if v.name == finder.options.time]
    stated += [dim for dim in array.dims if dim == finder.options.time]
    clocks = {
        v.dims[0]
        for v in along
        if (base_name(v.name) in DEFAULT_NAMES["time"] or v.dtype.kind == "m")
        and not re.fullmatch(_SHOTS, v.dims[0].lower())
    }
    if len(clocks) == 1 and "time" not in kinds.values():
        stated += clocks
    if stated and (dim := stated[0]):
        kinds = {i: kind for i, kind in kinds.items() if kind != "time"}
        kinds[array.dims.index(dim)] = "time"
    return kinds


def iq_axis(finder: Finder, array: Variable) -> int | None:
    """Find the axis whose name or labels say that it holds I and Q."""
    kinds = _axis_kinds_from_names(finder, array)
    for axis in range(len(array.shape)):
        if kinds.get(axis) == "iq" or any(map(iq_order, _label_lists(finder, array, axis))):
            return axis
    return None


def _match_axis_order(part: Variable, first: Variable) -> Variable:
    """With its named dimensions in the order of the first's."""
    if part.dims == first.dims or sorted(part.dims) != sorted(set(first.dims)) or part.picks:
        return part
    order = [part.dims.index(dim) for dim in first.dims]
    return part.with_array(
        arrays.transpose(part.array, order),
        dims=first.dims,
        why_missing=lambda index: part.why_missing(tuple(index[i] for i in np.argsort(order))),
    )


def _take(part: Variable, axis: int, positions: list[int]) -> Variable:
    def why_missing(index: tuple[int, ...]) -> str:
        return part.why_missing((*index[:axis], positions[index[axis]], *index[axis + 1 :]))

    return part.with_array(arrays.take(part.array, axis, positions), why_missing=why_missing)


def arrange(finder: Finder, channels: list[Channel], names: Sequence[str] | None) -> Arranged:
    """Labels decide what an axis is, unless the user has stated it to be something else."""
    first = channels[0].parts[0]
    stated = finder.options.axes
    parts = [[_match_axis_order(part, first) for part in channel.parts] for channel in channels]
    kinds = _axis_kinds_from_names(finder, first)
    detectors: list[str] = []
    if len(first.shape) > 1 and all(p.shape == first.shape for pair in parts for p in pair):
        for axis in (i for i in range(len(first.shape)) if kinds.get(i) != "time"):
            stated_kind = stated[axis] if stated and len(stated) == len(first.shape) else ""
            shared = names if len(channels) == 1 else []
            if stated_kind in ("shot", "time"):
                continue
            match = _axis_kind_from_labels(finder, first, axis, shared)
            if match and stated_kind in ("", match[0]):
                kind, positions, labels = match
                kinds = {i: other for i, other in kinds.items() if other != kind} | {axis: kind}
                parts = [[_take(part, axis, positions) for part in pair] for pair in parts]
                detectors = labels or detectors
    channels = [Channel(c.name, pair) for c, pair in zip(channels, parts, strict=True)]
    return Arranged(channels, kinds, detectors)
