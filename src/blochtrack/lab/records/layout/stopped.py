"""A run that was stopped or lost some shots, and left part of a preallocated array as it was."""

from functools import partial
from itertools import product

import numpy as np

from blochtrack.lab.records.layout.grid import GridSource
from blochtrack.lab.records.layout.source import Source
from blochtrack.lab.records.options import Reading, named
from blochtrack.support.errors import InputError

_FEWEST, _ENOUGH = 3, 8  # blank samples at the end: of a very short shot, and of any other
_HEAD = 1 << 16  # samples that show how often the blank value occurs by itself
_COMMON = 0.25  # a fraction of the samples at which it is a value like any other, as among counts
_FAR = 6  # standard deviations
_RUN_FACTOR = 10  # times the longest run of it among those samples


def _is_blank(values: np.ndarray, channel: int, blank: float) -> np.ndarray:
    values = values[..., channel]
    if np.isnan(blank):
        return np.asarray(np.isnan(values))
    is_pair = values.dtype.kind == "c"
    return np.asarray((values.real == blank) & (not is_pair or np.isin(values.imag, (0, blank))))


def _longest_by_chance(source: Source, channel: int, blank: float) -> int | None:
    """The run of blanks that the first samples make plausible, or None if any run is."""
    count = min(int(source.lengths.max()), _HEAD)
    shots = range(min(_HEAD // count, len(source.lengths)))
    values = source.read(shots, np.zeros(len(shots), int), count)
    blanks = _is_blank(values, channel, blank)
    blanks |= np.arange(count) >= source.lengths[: len(shots), None]
    inner = ~np.logical_and.accumulate(blanks[:, ::-1], axis=1)[:, ::-1]
    if not inner.any():
        return None
    if blank == 0 and (blanks[inner].mean() > _COMMON or len(np.unique(values[..., channel])) < 4):
        return None
    return _RUN_FACTOR * int(np.diff(np.flatnonzero(np.append(True, ~blanks[inner]))).max() - 1)


def _remedy(source: Source, options: Reading, filled: np.ndarray, unfinished: np.ndarray) -> str:
    """Whichever keeps more: fewer shots, or an earlier end of each."""
    shot = int(np.argmax(unfinished))
    samples = int(filled[unfinished].min())
    remedy = "Remove that shot and the later ones."
    kept = shot
    if isinstance(source, GridSource) and len(filled) > 1:
        channels, kept = source.slice_before(unfinished)
        remedy = f"To read the rest, give {named('channels')} as {channels}."
    if samples * len(filled) > kept * source.lengths.max():
        time = (source.starts[shot] + samples * (source.dt or 0)) * options.time_scale
        return f"To read the rest, give {named('t_stop')}{f' {time:.12g}' if source.dt else ''}."
    return remedy


def check_finished(source: Source, options: Reading) -> None:
    """Raise an InputError if the last shot ends in what a file holds before it is written."""
    last = len(source.lengths) - 1
    size = int(source.lengths[-1])
    if (count := min(size, _ENOUGH)) < _FEWEST:
        return
    [end] = source.read(range(last, last + 1), np.array([size - count]), count)
    for channel, blank in product(range(end.shape[1]), (*source.blanks, np.nan)):
        if not _is_blank(end, channel, blank).all():
            continue
        if (plausible_run := _longest_by_chance(source, channel, blank)) is None and not np.isnan(
            blank
        ):
            continue
        filled = source.lengths_before(partial(_is_blank, channel=channel, blank=blank))
        needed = source.lengths
        if options.t_stop is not None and source.dt:
            duration = options.t_stop / options.time_scale - source.starts
            needed = np.minimum(needed, np.ceil(duration / source.dt - 1e-6))
        tails = source.lengths - filled
        shortest_tail = np.minimum(max(plausible_run or 0, _ENOUGH), source.lengths)
        unfinished = (filled < needed) & (tails >= shortest_tail)
        short_shots = np.count_nonzero((filled > 0) & (tails > 0))
        is_padding = np.isnan(blank) and (filled[-1] or short_shots > 1 or not filled.any())
        if unfinished[-1] and tails[unfinished].sum() > (plausible_run or 0) and not is_padding:
            shot = int(np.argmax(unfinished))
            what = f"only the fill value {blank:g}" if blank else "only zeros"
            raise InputError(
                f"{source.place(shot, int(filled[shot]), channel)[0]}: from here on, shot {shot} "
                f"holds {'nothing' if np.isnan(blank) else what}, as when a run is stopped early. "
                f"{_remedy(source, options, filled, unfinished)} If the shots are padded, give "
                f"{named('lengths')}{' as nan' if np.isnan(blank) else ''}."
            )


def lost_shots(source: Source, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Find the rows of values[shot, sample, channel] that are all zeros, and too long for chance.

    Such a shot was never written, as after a missed trigger. Among photon counts it is a dark one,
    so the other values must have both signs, or lie far from 0.
    """
    rows = np.flatnonzero((lengths >= _ENOUGH) & ~values[:, :1].any(axis=(1, 2)))
    is_inside = np.arange(values.shape[1]) < lengths[rows, None]
    rows = rows[~(values[rows].any(axis=2) & is_inside).any(axis=1)]
    if not len(rows) or (plausible_run := _longest_by_chance(source, 0, 0.0)) is None:
        return rows[:0]
    is_written = np.arange(values.shape[1]) < lengths[:, None]
    is_written[rows] = False
    others = values[is_written].real
    others = others[np.isfinite(others)]
    if not others.size or (others.min() >= 0 and others.mean() < _FAR * others.std()):
        return rows[:0]
    return np.asarray(rows[lengths[rows] > plausible_run])
