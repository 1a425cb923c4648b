"""`read_record`, and what `fit` and `track` take like it: a setup, a record and its options."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.likelihood.evaluation import log_jacobian_of_gains
from blochtrack.lab.likelihood.stating import as_stated, modulated
from blochtrack.lab.records import labels
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.options import OPTIONS, Reading, as_keys
from blochtrack.lab.records.record import Record
from blochtrack.lab.records.steering import are_vectors
from blochtrack.lab.setups import Described, describe
from blochtrack.qubit.model import Setup
from blochtrack.support import checks
from blochtrack.support.errors import InputError, located, suggest

# The options that change the values, and those that say what the values mean.
CALIBRATING = (
    *("demodulate", "delay", "iq_angle", "offset", "gain"),
    *("whitening", "rebin", "baseline", "highpass"),
)
_DESCRIBING = (
    *("envelope", "scale_by", "outcome_error", "preparation_error"),
    *("mapping_error", "noise_ratio", "emission", "missing", "drift", "time_unit"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Measurement:
    """The result of `read_record`.

    Attributes:
        values: (shots, samples, detectors), calibrated. It is NaN past a short shot's end.
        dt: the sample width, after any rebinning.
        lengths, labels, starts: (shots,), each shot's number of samples, label and first time.
        prepared: (shots, 3), the first states, or None.
        outcomes: (shots,), the final results as ±1, or None.
        notes: what the reader had to assume.
    """

    values: np.ndarray
    dt: float
    lengths: np.ndarray
    labels: np.ndarray
    starts: np.ndarray
    prepared: np.ndarray | None
    outcomes: np.ndarray | None
    notes: list[str]
    _record: Record  # that it is a view of, with its file closed
    _log_jacobian: np.ndarray  # of the calibration, for a sample of each shot
    _reading: dict[str, Any]  # all that it was read with

    @property
    def _applied(self) -> dict[str, Any]:
        return calibration_in(Reading(**self._reading))

    def __repr__(self) -> str:
        shots, samples, detectors = self.values.shape
        return (
            f"Measurement({shots} shots, {samples} samples of {detectors} detectors, dt = "
            f"{self.dt:g})"
        )


def calibration_in(reading: Reading) -> dict[str, Any]:
    given = reading.given()
    given |= {key: None for key in ("whitening", "baseline") if not any(given.get(key, ()))}
    return {key: given[key] for key in CALIBRATING if given.get(key)}


def _remaining_options(described: Described, measurement: Measurement) -> dict[str, Any]:
    """The setup's calibration, unless `read_record` has applied it. Its layout is past."""
    wanted = calibration_in(Reading(**described.reading))
    applied = measurement._applied
    fitted_on = calibration_in(Reading(**(described._read or {})))
    if applied and wanted and applied not in (wanted, fitted_on):
        raise InputError(
            f"the record was read with {applied}, but the setup brings {wanted}. Give the file "
            "itself, or read it with this setup."
        )
    known = described.reading | measurement._reading
    options = {key: known[key] for key in _DESCRIBING if key in known}
    if (factors := measurement._record.factors) is not None:
        names = Reading(scale_by=options["scale_by"]).scaled
        options["scale_by"] = dict(zip(names, factors.T, strict=True))
    return ({} if applied == wanted else wanted) | options | {"dt": measurement.dt}


def _as_counts(measurement: Measurement, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Undo the calibration, since the noise of counts follows from their raw size."""
    applied = Reading(**measurement._applied)
    offset, gain = (applied.rebin * np.array(x) for x in (applied.offset, applied.gain))
    return offset + gain * measurement.values, options | {"offset": offset, "gain": gain}


def _restore_labels(record: Record, measurement: Measurement) -> Record:
    return replace(
        record,
        labels=measurement.labels,
        prepared=measurement.prepared,
        outcomes=measurement.outcomes,
        outcome_axis=measurement._record.outcome_axis,
        overhang=measurement._record.unread,
        log_jacobian=measurement._log_jacobian,
    )


def _pop_arrays(options: dict[str, Any], is_file: bool) -> dict[str, Any]:
    """Remove and return the options that hold each shot's values themselves, and not a name."""
    arrays = {}
    if np.ndim(options.get("outcomes", "")):
        arrays["outcomes"] = options.pop("outcomes")
    names_outcomes = not arrays and ("outcomes" in options or is_file)
    axis = options.get("outcome_axis")
    if axis is not None and (not names_outcomes or np.ndim(axis) == 2):
        arrays["outcome_axis"] = options.pop("outcome_axis")
    factors = options.get("scale_by")
    if isinstance(factors, dict) and any(map(np.ndim, factors.values())):
        arrays["scale_by"] = options.pop("scale_by")
    return arrays


def _with_arrays(record: Record, arrays: dict[str, Any]) -> Record:
    shots = len(record.lengths)
    if (outcomes := arrays.get("outcomes")) is not None:
        if np.shape(outcomes) != (shots,) or not np.isin(outcomes, (-1, 0, 1)).all():
            raise InputError(
                f"outcomes must be {shots} results, one for each shot: +1 along the axis, else -1 "
                "or 0."
            )
        record = replace(record, outcomes=np.where(np.asarray(outcomes) > 0, 1.0, -1.0))
    if (axis := arrays.get("outcome_axis")) is not None:
        given = np.asarray(axis)
        is_one = given.ndim == 0 or (given.shape == (3,) and given.dtype.kind != "U")
        axes = (
            checks.unit_axis("outcome_axis", axis) if is_one else labels.outcome_axes(given, shots)
        )
        record = replace(record, outcome_axis=np.broadcast_to(axes, (shots, 3)))
    if factors := arrays.get("scale_by"):
        columns = [
            labels.finite_numbers("scale_by", np.asarray(x), shots) for x in factors.values()
        ]
        record = replace(record, factors=np.column_stack(columns))
    return record


def check_options(keywords: dict[str, Any]) -> dict[str, Any]:
    """The reading options that have a value."""
    if "drive" in keywords or are_vectors(keywords.get("axes")):
        raise InputError(
            "only track follows a closed loop's drive or axes. Calibrate on a record that was "
            "taken with the loop open."
        )
    for key in keywords.keys() - OPTIONS.keys():
        raise InputError(f"unknown option '{key}'. {suggest(key, OPTIONS)}")
    return {key: value for key, value in keywords.items() if value is not None}


class Inputs(NamedTuple):
    record: Record
    reading: Reading
    initial: checks.Vector  # of the shots that have no first state of their own
    setup: Setup  # with its envelopes and what is scaled


@contextmanager
def open_inputs(
    described: Described,
    given: Any,
    keywords: dict[str, Any],
    initial: Any = None,
    strict: bool = True,
) -> Iterator[Inputs]:
    """Open a record for a setup. The keywords override the setup's reading options.

    `given` is a path, a `Measurement`, named arrays, or values (shots, samples, detectors).
    `initial` is a Bloch vector (3,) or one for each shot (shots, 3).
    """
    typed = check_options(keywords)
    measurement = given if isinstance(given, Measurement) else None
    is_file = isinstance(given, str | os.PathLike)
    values = given
    starts = None
    options = (described._reading_of_the_file() if is_file else described.reading) | typed
    if measurement:
        values = measurement.values
        starts = measurement.starts
        options = _remaining_options(described, measurement) | typed
        if options.get("emission") == "counts" and not options.keys() & {"offset", "gain"}:
            values, options = _as_counts(measurement, options)
    arrays = _pop_arrays(options, is_file)
    with as_keys(options.keys() - typed.keys()):
        reading = Reading(**options)
        with open_record(values, described.setup.names, reading, strict, starts) as record:
            record = _restore_labels(record, measurement) if measurement else record
            record = as_stated(_with_arrays(record, arrays), described.setup, reading)
            if "scale_by" in arrays:  # a record that lacks them is then refused
                pairs = [f"{key}=factors" for key in arrays["scale_by"]]
                reading = replace(reading, scale_by=pairs)
            if np.ndim(initial) == 2:
                states = checks.bloch_vectors("initial", np.asarray(initial), len(record.lengths))
                record = replace(record, prepared=states)
                initial = (0, 0, 0)
            initial = described.initial if initial is None else initial
            start = checks.bloch_vector("initial", initial)
            yield Inputs(record, reading, start, modulated(described.setup, record, reading))


def read_record(record: Any, setup: Any, **options: Any) -> Measurement:
    """Read and calibrate a record, as `track` would.

    Args:
        record: a file, a folder or a glob pattern; or an array, a dict of arrays or a DataFrame.
        setup: a `Setup`, whose detectors name the channels. The path of a setup file and a `Fit`
            also bring their reading options.
        options: the reading options, such as dt, channels, offset and gain.

    Returns:
        A `Measurement`, which `fit` and `track` take as their record.

    Example:
        >>> from blochtrack import Detector, Setup
        >>> setup = Setup([Detector("z")])
        >>> read_record([[90, 110, 130]], setup, dt=0.1, offset=100, gain=10).values.ravel()
        array([-1.,  1.,  3.])
    """
    with open_inputs(describe(setup), record, options, strict=False) as (shots, reading, _, setup):
        with located(shots.name):
            calibration = Calibration.of(shots, reading)
        shape = len(shots.lengths), shots.longest, len(shots.names)
        checks.fits_in_memory(
            f"{shots.name or 'The record'}, with {shape[0]} shots of {shape[1]} samples,",
            8.0 * np.prod(shape, dtype=float),
            "Pick a part, or give the file to `fit` and `track`, which stream.",
        )
        values = np.empty(shape)
        log_jacobian = np.zeros(shape[0])
        counted = np.zeros(shape[0])
        for span in shots.spans():
            chunk = calibration.read(shots, span)
            values[span.rows, span.first : span.first + span.samples] = chunk.values
            if chunk.spoilt is not None:
                values[span.rows, span.first : span.first + span.samples][chunk.spoilt] = np.nan
            log_jacobian[span.rows] += chunk.log_jacobian
            counted[span.rows] += chunk.lengths - chunk.left_out
        log_jacobian /= counted.clip(1)
        log_jacobian += log_jacobian_of_gains(setup, calibration, shots)
        if (shots.lengths < shots.longest).any():
            values[np.arange(shots.longest) >= shots.lengths[:, None]] = np.nan
        per_shot = shots.lengths, shots.labels, shots.starts, shots.prepared, shots.outcomes
        provenance = shots.without_source(), log_jacobian, reading.given()
        return Measurement(values, shots.dt, *per_shot, shots.source.notes, *provenance)
