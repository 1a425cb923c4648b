"""A pulsed setup as a succession of constant ones."""

import math
from bisect import bisect
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from blochtrack.qubit.model.setup import Setup
from blochtrack.support.checks import Vector

Pieces = tuple[tuple[float, Setup], ...]  # in order of time, each with its fraction of an interval
_SLIVER = 1e-9  # of an interval; an edge this near to its end lies on it


@lru_cache(maxsize=64)
def edges(setup: Setup) -> list[float]:
    return sorted({edge for pulse in setup.pulses for edge in pulse.edges()})


def drive(setup: Setup, time: float) -> Vector:
    """The total Rabi vector Ω at that time."""
    on = [[factor * x for x in p.rabi] for p in setup.pulses if (factor := p.factor(time))]
    x, y, z = map(sum, zip(setup.rabi, *on, strict=True))
    return x, y, z


@lru_cache(maxsize=1024)
def _with_constant_drive(setup: Setup, rabi: Vector) -> Setup:
    return replace(setup, rabi=rabi, pulses=())


def pieces(setup: Setup, start: float, width: float) -> Pieces:
    """Cut the interval from `start` to `start + width` wherever the drive changes."""
    if not setup.pulses:
        return ((1.0, setup),)
    times = edges(setup)
    inner = times[bisect(times, start) : bisect(times, start + width)]
    fractions = [(edge - start) / width for edge in inner]
    cuts = [0.0, *(fraction for fraction in fractions if _SLIVER < fraction < 1 - _SLIVER), 1.0]
    return tuple(
        (b - a, _with_constant_drive(setup, drive(setup, start + width * (a + b) / 2)))
        for a, b in pairwise(cuts)
    )


def constant_runs(setup: Setup, start: float, dt: float, count: int) -> list[range]:
    """The steps from `start` on, in runs that see one drive. A step around an edge is alone."""
    cuts = {0, count}
    for position in ((edge - start) / dt for edge in edges(setup)):
        if 0 < position < count:
            cuts |= {math.floor(position + _SLIVER), math.ceil(position - _SLIVER)}
    return [range(first, stop) for first, stop in pairwise(sorted(cuts))]
