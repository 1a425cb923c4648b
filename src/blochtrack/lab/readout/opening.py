"""Opening the shots of two or three prepared states."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.inputs import Measurement, check_options
from blochtrack.lab.likelihood.emissions import Counts
from blochtrack.lab.readout.shots import EXCITED, GROUND, NEITHER, SECOND, STATES, Shots
from blochtrack.lab.records import labels
from blochtrack.lab.records.contents import Contents
from blochtrack.lab.records.formats import memory
from blochtrack.lab.records.layout import sweeps
from blochtrack.lab.records.layout.grid import GridSource
from blochtrack.lab.records.layout.names import DEFAULT_NAMES, base_name
from blochtrack.lab.records.layout.source import ArraySource
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.options import Reading, Undecided, named
from blochtrack.lab.records.record import Record
from blochtrack.support import wording
from blochtrack.support.errors import InputError, located

_THREE = [[0.0, 0.0, -1.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]  # stand for the labels 0, 1 and 2
_MOST_AXES = 3  # of points
MIN_SHOTS = 5  # shots of each state
_OF_TRACES = {name for names in DEFAULT_NAMES.values() for name in names}
_UNUSED_OPTIONS = (
    *("offset", "gain", "whitening", "envelope", "baseline"),
    *("noise_ratio", "drift", "highpass"),
)


def _open(given: Any, reading: Reading, stack: ExitStack) -> Record:
    needs_times = reading.given().keys() & {"demodulate", "delay", "t_start", "t_stop"}
    return stack.enter_context(open_record(given, None, reading, counts_samples=not needs_times))


def _describes_traces(contents: Contents, reading: Reading) -> bool:
    """Tell whether a file has times, lengths, or labels of shots that do more than count points."""
    markers = [
        v for v in contents.variables if base_name(v.name) in _OF_TRACES and v.dims != ("shot",)
    ]
    if contents.is_table and [base_name(v.name) for v in markers] == ["shot"]:
        return not sweeps.counts_points(contents, reading.prepared)
    return bool(markers)


def _may_hold_i_and_q(record: Record) -> bool:
    """Tell whether real points have a nameless axis of 2, along which no label changes."""
    source = record.source
    if not isinstance(source, GridSource) or any(record.paired) or len(source.shape) < 2:
        return False
    labels = np.zeros(len(record.lengths)) if record.prepared is None else record.prepared[:, 2]
    dims = source.arrays[0].parts[0].dims or [""] * len(source.shape)
    return any(
        size == 2 and not dim and not np.diff(labels.reshape(source.shape), axis=axis).any()
        for axis, (size, dim) in enumerate(zip(source.shape, dims, strict=True))
    )


def _as_points(given: Any, reading: Reading, stack: ExitStack) -> Record | None:
    """With one value for each shot, unless the file or an option speaks of traces."""
    if reading.axes or reading.time or reading.shot or reading.lengths or reading.shape:
        return None
    for count in range(1, _MOST_AXES + 1):
        try:
            record = _open(given, replace(reading, axes=["shot"] * count), stack)
        except labels.ThreeStates:
            raise
        except InputError:
            continue
        if _describes_traces(record.source.contents, reading):
            return None
        if isinstance(record.source, GridSource) and (axis := record.source.iq_axis()) is not None:
            axes = ["iq" if i == axis else "shot" for i in range(count)]
            record = _open(given, replace(reading, axes=axes), stack)
        if _may_hold_i_and_q(record):
            return None
        if isinstance(record.source, GridSource) and not record.source.contents.is_table:
            record.source.note_sweeps(is_timed=True)
        record.source.notes.append("Each value was read as one shot.")
        return record
    return None


def _unused_settings(record: Record) -> tuple[str, ...]:
    """Name the columns that look swept, and that nothing has been selected from."""
    if isinstance(source := record.source, ArraySource):
        return ()
    columns = sweeps.swept_columns(source.contents, len(record.lengths))
    return tuple(name for name in columns if name not in source.roles)


def _open_traces_or_points(given: Any, reading: Reading, stack: ExitStack) -> Record:
    """As traces, or as points where that fails, gives next to no shots, or defies the names."""
    try:
        record = _open(given, reading, stack)
    except InputError:
        if not (points := _as_points(given, reading, stack)):
            raise
        record = points
    too_few = len(record.lengths) < MIN_SHOTS * (2 if reading.prepared else 1)
    if (too_few or record.source.is_along_shots) and (points := _as_points(given, reading, stack)):
        record = points
    if not reading.axes:
        record.source.swept += _unused_settings(record)
    if len(record.names) > 1:
        with located(record.name):
            raise Undecided(
                f"it has the channels {', '.join(record.names[:6])}, and a readout takes one. Name "
                f"it with {named('channels')}, as I+Q if they are its quadratures."
            )
    return record


def _classes(states: np.ndarray, has_three: bool) -> np.ndarray:
    """Shots that were prepared away from the poles belong to no class, unless there are three."""
    poles = [states[:, 2] < -0.99, states[:, 2] > 0.99]
    return np.select(poles, [GROUND, EXCITED], SECOND if has_three else NEITHER)


def _open_labelled(
    given: Any, reading: Reading, prepared: Any, stack: ExitStack
) -> tuple[Record, np.ndarray]:
    """Open a record whose shots have labels, which are named in it or come as an array."""

    def open_with(three: list[list[float]] | None) -> tuple[Record, np.ndarray]:
        if reading.prepared:
            listed = reading.prepared_states or three
            record = _open_traces_or_points(given, replace(reading, prepared_states=listed), stack)
            assert record.prepared is not None
            return record, _classes(record.prepared, bool(three))
        record = _open_traces_or_points(given, reading, stack)
        with located(record.name):
            states = labels.prepared_states(memory.as_array(prepared), len(record.lengths), three)
        return record, _classes(states, bool(three))

    try:
        return open_with(None)
    except labels.ThreeStates:
        return open_with(_THREE)


def _open_records(
    record: Any, channels: dict[str, Any], options: dict[str, Any], stack: ExitStack
) -> tuple[list[Record], list[np.ndarray], Reading]:
    if isinstance(record, Measurement):
        options = {"dt": record.dt, "prepared": record.prepared} | options
        record = record.values[:, :, 0] if record.values.shape[2] == 1 else record.values
    prepared = options.pop("prepared") if np.ndim(options.get("prepared", "")) else None
    reading = Reading(**options)
    if reading.missing == "skip":
        raise InputError(
            f"weights need every sample, so a readout takes no {named('missing')} skip. Remove "
            "the shots that lack one."
        )
    is_labelled = prepared is not None or bool(reading.prepared)
    parts = {key: part for key, part in channels.items() if part is not None}
    if bool(parts) if is_labelled else not parts.keys() >= {"ground", "excited"}:
        raise InputError(
            f"say which shots are which: give either {named('prepared')}, the name of their "
            f"labels, or both {named('ground')} and {named('excited')}, each written like "
            f"{named('channels')}."
        )
    if is_labelled:
        labelled, classes = _open_labelled(record, reading, prepared, stack)
        return [labelled], [classes], reading
    if reading.channels and record is not None:
        raise InputError(
            f"{named('ground')} and {named('excited')} take the place of {named('channels')}. "
            "Leave it out."
        )
    records = []
    for key, part in parts.items():
        with located(f"{named(key)} {part}" if isinstance(part, str) else key):
            state_reading = reading if record is None else replace(reading, channels=part)
            records.append(
                _open_traces_or_points(part if record is None else record, state_reading, stack)
            )
    for key, other in zip(parts, records, strict=True):
        if other.paired != records[0].paired or abs(records[0].dt / other.dt - 1) > 1e-6:
            raise InputError(
                f"{named('ground')} and {named(key)} differ in their sample width "
                f"({records[0].dt:g} and {other.dt:g}) or in having both I and Q. Give two that "
                "were taken alike."
            )
    return records, [np.full(len(r.lengths), c) for c, r in enumerate(records)], reading


def unselected_sweeps(shots: Shots) -> list[Finding]:
    """Report a sweep that was read as shots or as time."""
    names = list(dict.fromkeys(name for part in shots.records for name in part.source.swept))
    message = (
        f"The file sweeps {' and '.join(names)}, and all of it was read as one readout. Give "
        f"{named('by')} {','.join(names)} for a result for each label, or {named('select')} one. "
        f"If it is no sweep, state {named('axes')}."
    )
    return [Finding("mixed_shots", message, misfit=True)] if names else []


def open_shots(
    record: Any, channels: dict[str, Any], keywords: dict[str, Any], stack: ExitStack
) -> tuple[Shots, list[str]]:
    """Open the shots of each prepared state, and give them with notes on how they were read.

    `channels` has the channel or the array of each state, and `keywords` the reading options. The
    files stay open on `stack`.
    """
    records, classes, reading = _open_records(record, channels, check_options(keywords), stack)
    notes = list(dict.fromkeys(note for part in records for note in part.source.notes))
    classes = [np.where(r.lengths > 0, c, NEITHER) for r, c in zip(records, classes, strict=True)]
    every = np.concatenate(classes)
    lengths = np.concatenate([r.lengths for r in records])[every != NEITHER]
    counts = np.bincount(every[every != NEITHER], minlength=max(len(records), 2)).tolist()
    with located(records[0].name):
        if min(counts) < MIN_SHOTS:
            others = (
                f" and {n} of the {name} state"
                for n, name in zip(counts[1:], STATES[1:], strict=False)
            )
            raise InputError(
                f"it has {wording.counted(counts[0], 'shot')} of the ground state{''.join(others)}"
                f", and a readout needs at least {MIN_SHOTS} of each. Check the "
                f"labels, and give {named('axes')} as shot if each value is one shot."
            )
        if reading.iq_angle and (len(reading.iq_angle) > 1 or not records[0].paired[0]):
            raise InputError(
                f"{named('iq_angle')} picks one quadrature of I and Q. Give one angle and a pair "
                "such as I+Q, or leave it out."
            )
    if left_out := len(every) - sum(counts):
        notes.append(f"Left out {wording.counted(left_out, 'shot')}: empty, or of a third state.")
    if lengths.min() < lengths.max():
        notes.append(
            f"The shots have {lengths.min()} to {lengths.max()} samples. All were cut to the "
            "shortest."
        )
    if unneeded := [named(key) for key in _UNUSED_OPTIONS if key in reading.given()]:
        notes.append(f"The weights act on raw values, so they need no {' or '.join(unneeded)}.")
    angle = reading.iq_angle[0] if reading.iq_angle else None
    emission = Counts() if reading.emission == "counts" else None
    return Shots(records, classes, int(lengths.min()), angle, emission), notes
