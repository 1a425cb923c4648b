"""Which axis of an array is which, where the user has not said."""

import re

from blochtrack.records.options import Undecided, named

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


def from_sizes(
    shape: tuple[int, ...], detectors: int | None, times: int | None, real: bool
) -> list[str]:
    """Shots, then time, then the detectors if they share the array; or what the sizes prove."""
    axes = ["shot"] * len(shape)
    if detectors and len(shape) > 1 and (detectors > 1 or shape[-1] == 1):
        fitting = [i for i, size in enumerate(shape) if size == detectors]
        if (
            detectors > 1
            and fitting != [len(shape) - 1]
            and not (len(shape) == 2 and fitting == [0])
        ):
            raise Undecided(
                f"the axis order of the shape {shape} is ambiguous for {detectors} detectors. "
                f"State it with {named('axes')}, such as shot,time,detector.",
                [{"axes": _with(shape, i, "detector")} for i in fitting],
            )
        axes[fitting[-1]] = "detector"
    free = [i for i, axis in enumerate(axes) if axis == "shot"]
    matching = [i for i in free if times and shape[i] == times] or [
        i for i in free if times and shape[i] == times - 1
    ]
    usual = free[-1:] if axes == ["shot", "shot", "detector"] else []
    time = (matching or usual or [i for i in free if shape[i] > 1] or free)[-1]
    axes[time] = "time"
    if matching and len(shape) > 2 and axes[-1] == "shot" and 1 < shape[-1] <= 3:
        time, matching = len(shape) - 1, []  # more likely I and Q, or detectors, than shots
    if not matching and shape[time] <= 3 and any(shape[i] > 3 for i in free):
        kinds = ["iq"] * (shape[time] == 2 and real) + ["detector"] * ("detector" not in axes)
        raise Undecided(
            f"the shape {shape} has an axis of only {shape[time]} values at its end. State its "
            f"order with {named('axes')}, such as shot,time,iq, or pick a slice with "
            f"{named('channels')}.",
            [*({"axes": _with(shape, time, kind)} for kind in kinds), {"axes": axes}],
        )
    return axes


def _with(shape: tuple[int, ...], position: int, kind: str) -> list[str]:
    axes = [kind if i == position else "shot" for i in range(len(shape))]
    axes[max(i for i in range(len(shape)) if i != position)] = "time"
    return axes
