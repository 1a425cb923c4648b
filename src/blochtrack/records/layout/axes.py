"""Which axis of an array is which, where the user has not said."""

import re

from blochtrack.records.options import Undecided, named

_SHORT = 3  # an axis this short is as likely I and Q, or detectors, as shots or time
_MEANINGS = {
    "time": r"(t|times?|samples?|timestamps?)([\W_].*)?|.*_time",
    "detector": r"detectors?|channels?",
    "iq": r"iq|quadratures?|complex|ri",
}


def from_names(dims: tuple[str, ...], time: str | None) -> list[str] | None:
    """By a file's names of the dimensions, if one of them is the time."""
    axes = [
        "time"
        if dim == time
        else next(
            (axis for axis, words in _MEANINGS.items() if re.fullmatch(words, dim.lower())), "shot"
        )
        for dim in dims
    ]
    return (
        axes
        if axes.count("time") == 1 and all(axes.count(axis) <= 1 for axis in _MEANINGS)
        else None
    )


def _detector_axis(shape: tuple[int, ...], detectors: int | None) -> int | None:
    """The last, or the first of two, if the detectors share the array."""
    if not detectors or len(shape) < 2 or (detectors == 1 and shape[-1] != 1):
        return None
    fitting = [i for i, size in enumerate(shape) if size == detectors]
    if detectors > 1 and fitting != [len(shape) - 1] and (len(shape), fitting) != (2, [0]):
        raise Undecided(
            f"the axis order of the shape {shape} is ambiguous for {detectors} detectors. "
            f"State it with {named('axes')}, such as shot,time,detector.",
            [{"axes": _with(shape, i, "detector")} for i in fitting],
        )
    return fitting[-1]


def _axis_of_times(shape: tuple[int, ...], free: list[int], times: int | None) -> int | None:
    """The last axis that is as long as the times, or as the intervals between them."""
    sizes = (times, times - 1) if times else ()
    return next((i for size in sizes for i in free[::-1] if shape[i] == size), None)


def _short_end(shape: tuple[int, ...], axes: list[str], position: int, real: bool) -> Undecided:
    kinds = ["iq"] * (shape[position] == 2 and real) + ["detector"] * ("detector" not in axes)
    return Undecided(
        f"the shape {shape} has an axis of only {shape[position]} values at its end. State its "
        f"order with {named('axes')}, such as shot,time,iq, or pick a slice with "
        f"{named('channels')}.",
        [*({"axes": _with(shape, position, kind)} for kind in kinds), {"axes": axes}],
    )


def from_sizes(
    shape: tuple[int, ...], detectors: int | None, times: int | None, real: bool
) -> list[str]:
    """Shots, then time, then the detectors if they share the array; or what the sizes prove."""
    detector = _detector_axis(shape, detectors)
    axes = ["detector" if i == detector else "shot" for i in range(len(shape))]
    free = [i for i in range(len(shape)) if i != detector]
    long = free if axes == ["shot", "shot", "detector"] else [i for i in free if shape[i] > 1]
    proven = _axis_of_times(shape, free, times)
    time = (long or free)[-1] if proven is None else proven
    axes[time] = "time"
    if max(shape[i] for i in free) > _SHORT:
        if proven is None and shape[time] <= _SHORT:
            raise _short_end(shape, axes, time, real)
        if len(shape) > 2 and axes[-1] == "shot" and 1 < shape[-1] <= _SHORT:
            raise _short_end(shape, axes, len(shape) - 1, real)
    return axes


def _with(shape: tuple[int, ...], position: int, kind: str) -> list[str]:
    axes = [kind if i == position else "shot" for i in range(len(shape))]
    axes[max(i for i in range(len(shape)) if i != position)] = "time"
    return axes
