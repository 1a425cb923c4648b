"""`read_record`: a record's calibrated values in memory."""

from typing import Any

import numpy as np

from blochtrack.lab.inputs import Measurement, open_inputs
from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.setups import describe
from blochtrack.support import checks
from blochtrack.support.errors import located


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
    with open_inputs(describe(setup), record, options, strict=False) as (shots, reading, _, _):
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
        for span in shots.spans():
            chunk = calibration.read(shots, span)
            values[span.rows, span.first : span.first + span.samples] = chunk.values
            if chunk.spoilt is not None:
                values[span.rows, span.first : span.first + span.samples][chunk.spoilt] = np.nan
            log_jacobian[span.rows] += chunk.log_jacobian
        if (shots.lengths < shots.longest).any():
            values[np.arange(shots.longest) >= shots.lengths[:, None]] = np.nan
        per_shot = shots.lengths, shots.labels, shots.starts, shots.prepared, shots.outcomes
        provenance = shots.without_source(), log_jacobian, reading.given()
        return Measurement(values, shots.dt, *per_shot, shots.source.notes, *provenance)
