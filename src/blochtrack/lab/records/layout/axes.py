"""Which axis of an array is which, where the user has not said."""

import math

import numpy as np

from blochtrack.lab.records.contents import Variable
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError

_SHORT = 3  # an axis this short is as likely I and Q, or detectors, as shots or time
_SIGMAS = 5  # from which the values are said to contradict a reading


def check_axis_count(axes: list[str], array: Variable) -> None:
    if len(axes) != len(array.shape):
        raise InputError(
            f"{named('axes')} {','.join(axes)} names {len(axes)} axes, but '{array.name}' has the "
            f"shape {array.shape}. Name each axis; shot may be repeated."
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
            [{"axes": _axes_with(shape, i, "detector")} for i in fitting],
        )
    return fitting[-1]


def _axis_of_times(shape: tuple[int, ...], free: list[int], times: int | None) -> int | None:
    """The last axis that is as long as the times, or as the intervals between them."""
    sizes = (times, times - 1) if times else ()
    return next((i for size in sizes for i in free[::-1] if shape[i] == size), None)


def _looks_like_channels(values: np.ndarray, is_time: bool) -> bool:
    """Whether values[..., long axis, short axis] are unlike shots of a few samples, or a few shots.

    Shots are independent of their neighbours, and alike.
    """
    centred = values - (means := values.mean(axis=tuple(range(values.ndim - 1))))
    spreads = np.sqrt((abs(centred) ** 2).reshape(-1, len(means)).mean(axis=0))
    count = values[..., 0].size
    if is_time:
        covariance = (centred[..., 1:, :] * centred[..., :-1, :].conj()).real.mean()
        autocorrelation = covariance / (spreads @ spreads + 1e-300)
        return values.ndim > 2 and abs(autocorrelation) * len(means) > max(
            _SIGMAS / math.sqrt(count), 0.1
        )
    difference = max(np.ptp(spreads), abs(means - means[0]).max()) / (spreads.max() + 1e-300)
    return bool(difference > max(_SIGMAS / math.sqrt(count), 0.2))


def check_short_end(array: Variable, axes: list[str], real: bool, is_doubted: bool) -> list[str]:
    """A note on a short last axis, or an error if it is likelier I and Q, or detectors."""
    shape = array.shape
    position = max(
        i for i, axis in enumerate(axes) if axis == "time" or (axis == "shot" and shape[i] > 1)
    )
    is_time = axes[position] == "time"
    if shape[position] > _SHORT or max(shape) <= _SHORT or not (is_time or len(shape) > 2):
        return []
    kinds = ["iq"] if shape[position] == 2 and real else []
    if "detector" not in axes:
        kinds.append("detector")
    if position and shape[position] > 1 and not is_doubted:
        trailing = [slice(1)] * (len(shape) - position - 1)
        box = (*[slice(16)] * (position - 1), slice(4096), slice(None), *trailing)
        values = np.asarray(array.array[box])
        is_doubted = _looks_like_channels(values.reshape(values.shape[: position + 1]), is_time)
    if kinds and is_doubted:
        raise Undecided(
            f"the shape {shape} has an axis of only {shape[position]} values at its end. State its "
            f"order with {named('axes')}, such as shot,time,iq, or pick a slice with "
            f"{named('channels')}.",
            [*({"axes": _axes_with(shape, position, kind)} for kind in kinds), {"axes": axes}],
        )
    note = (
        f"Its last axis has only {shape[position]} values. If they are I and Q, name that axis iq."
    )
    return [note] if "iq" in kinds else []


def guess_from_sizes(shape: tuple[int, ...], detectors: int | None, times: int | None) -> list[str]:
    """Shots, then time, then the detectors if they share the array; or what the sizes prove."""
    detector = _detector_axis(shape, detectors)
    axes = ["detector" if i == detector else "shot" for i in range(len(shape))]
    free = [i for i in range(len(shape)) if i != detector]
    long = free if axes == ["shot", "shot", "detector"] else [i for i in free if shape[i] > 1]
    proven = _axis_of_times(shape, free, times)
    time = (long or free)[-1] if proven is None else proven
    axes[time] = "time"
    return axes


def _axes_with(shape: tuple[int, ...], position: int, kind: str) -> list[str]:
    axes = [kind if i == position else "shot" for i in range(len(shape))]
    axes[max(i for i in range(len(shape)) if i != position)] = "time"
    return axes
