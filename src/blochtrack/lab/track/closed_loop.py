"""The setup and the record of a closed loop."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record
from blochtrack.lab.records.steering import Steering
from blochtrack.qubit.estimators import build
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.simulation.modulation import steered
from blochtrack.support.checks import Vector
from blochtrack.support.errors import InputError

_EXCERPT = 20_000  # samples
_SIGMAS = 5
_MATTERS = 0.15  # of the correlation; about there, both orders of drive and measurement err alike


def close_the_loop(record: Record, setup: Setup, drive: Any, axes: Any) -> tuple[Record, Setup]:
    """Give the record what the controller did, and have the setup's filter follow that."""
    if axes is not None and setup.cavity:
        raise InputError(
            f"{named('axes')} cannot turn the detectors of a setup with a cavity. Leave one of the "
            "two out."
        )
    emits = [not isinstance(d, Detector) for d in setup.detectors]
    steering = Steering.of(drive, axes, record.source.lengths, emits)
    return replace(record, steering=steering), steered(setup)


def in_causal_order(
    setup: Setup, record: Record, calibration: Calibration, initial: Vector
) -> Setup:
    """Let the drive act after each sample's measurement, if it answers that very sample.

    That is so where a loop is faster than a sample, as in Markovian feedback. A change of the drive
    then correlates with the sample's innovation, and half of it would precede its own cause.
    """
    if not (record.longest and record.names) or setup.cavity:
        return setup
    estimator = build("bayes", setup, record.dt)
    driver = Driver(replace(record, outcomes=None), calibration, estimator, initial)
    driver.innovations = True
    changes = []
    innovations = []
    for tracked in driver.run(record.excerpt(_EXCERPT, runs=1)):
        chunk = tracked.chunk
        if (drive := tracked.controls.drive) is None or tracked.innovations is None:
            return setup
        valid = np.arange(1, chunk.span.samples) < chunk.lengths[:, None]
        if chunk.spoilt is not None:
            valid &= ~chunk.spoilt[:, 1:]
        changes.append(np.diff(drive, axis=1)[valid])
        innovations.append(tracked.innovations[:, 2:][valid].clip(-_SIGMAS, _SIGMAS))
    x, y = np.concatenate(changes), np.concatenate(innovations)
    norms = np.linalg.norm(x) * np.linalg.norm(y) / math.sqrt(y.shape[1])
    correlation = np.linalg.norm(x.T @ y) / (norms + 1e-300)
    threshold = max(_MATTERS, _SIGMAS / math.sqrt(max(len(x), 1)))
    return steered(setup, drive_is_late=bool(correlation > threshold))
