"""The one way to take an excerpt of a record, which is spread over its shots and over time."""

import math

import numpy as np

from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.record import Record, Span
from blochtrack.qubit.model.maps import rates

_FEW_SHOTS = 32  # fewer leave lanes idle, so long ones are cut into segments
_FIRST_OVERLAP, _FIRST_SEGMENTS = 64, 48  # before the filter's memory is known
_MEMORIES, _LEAST_OVERLAP = 10, 32  # after that many memories, the filter has forgotten its start
_OVERLAPS, _LEAST_LENGTH = 16, 2048  # in a segment, so that the overlap costs little


def _segments(record: Record, size: int, model: Model | None) -> tuple[int, int]:
    """Choose the length of a segment and its overlap with the one before it."""
    if not model:
        return size // _FIRST_SEGMENTS, _FIRST_OVERLAP
    setup = model.setup
    memory = min(2 * max(setup.tau_meas), 1 / (rates(setup).slowest or 1e-300)) / record.dt
    if cavity := setup.cavity:  # it fills anew in each segment
        memory += (2 / cavity.linewidth + max(cavity.start, 0) / _MEMORIES) / record.dt
    overlap = math.ceil(
        np.clip(_MEMORIES * memory, _LEAST_OVERLAP, record.longest + _LEAST_OVERLAP)
    )
    return max(_OVERLAPS * overlap, _LEAST_LENGTH), overlap


def take_excerpt(
    record: Record, size: int, is_whole: bool, model: Model | None, order: int, can_cut: bool
) -> tuple[Record, list[Span]]:
    """Pick about `size` samples, or all. Long shots become segments, which the model sizes.

    Shots that cannot be cut, as under pulses, are kept whole once there is a model to check.
    """
    length, overlap = _segments(record, size, model)
    is_needed = np.count_nonzero(record.lengths) < _FEW_SHOTS or (
        not is_whole and record.cuts_shots(size)
    )
    if can_cut and is_needed and record.longest > 2 * length > 2 * overlap:
        record = record.segmented(length, max(overlap, order))
    if is_whole:
        return record, [record.whole()]
    if model and record.cuts_shots(size):
        return record, record.excerpt(size, max(size // record.longest, 1))
    return record, record.excerpt(size)
