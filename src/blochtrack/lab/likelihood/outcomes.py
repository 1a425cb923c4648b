"""A shot's final projective result s = ±1, which has the probability (1 + s (1 - 2ε) n·r) / 2.

A qubit that has leaked reads as +1. If a shot goes on past the time range, the qubit evolves
unwatched until it is measured. Under noise both need the filter's whole state, and not only r.
"""

import math

import numpy as np

from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import Estimator
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import ensemble_generator, evolution
from blochtrack.qubit.model.timeline import pieces
from blochtrack.qubit.simulation.modulation import setup_of_shot

Shots = slice | np.ndarray
_RAREST = (
    1e-9  # of a probability, so that one result which a model forbids does not rule that model out
)


def hidden_size(estimator: Estimator) -> int:
    """Give the size of the whole state if an outcome depends on hidden levels, and else 0."""
    if isinstance(estimator, General) and estimator.setup.path_names:
        return estimator.engine.size
    return 0


def _observables(setup: Setup, record: Record, shots: Shots) -> np.ndarray:
    """Give each shot the row that maps its last state (r, 1) to the mean of its outcome."""
    unread = record.unread[shots]
    rows = np.c_[record.outcome_axis[shots], np.zeros(len(unread))]
    if (late := np.flatnonzero(unread > 0)).size:
        stops = record.lengths[shots] * record.dt if setup.pulses else 0 * unread
        factors = np.zeros((len(unread), 0)) if record.factors is None else record.factors[shots]
        kinds, which = np.unique(np.c_[stops, unread, factors][late], axis=0, return_inverse=True)
        maps = [
            evolution(ensemble_generator, pieces(setup_of_shot(setup, settings), stop, time), time)
            for stop, time, *settings in kinds.tolist()
        ]
        rows[late] = np.einsum("sx,sxy->sy", rows[late], np.array(maps)[which])
    slope, bias = _errors(record)
    return np.asarray(slope * rows + [0, 0, 0, bias])


def _errors(record: Record) -> tuple[float, float]:
    """Give the slope and the bias with which the mean outcome follows the true one."""
    up, down = record.outcome_error[0], record.outcome_error[-1]
    return 1 - up - down, down - up


def _through_the_unread_time(
    general: General, record: Record, shots: Shots, vectors: np.ndarray, back: bool
) -> np.ndarray:
    """Take whole states [shot, component] on to the final measurement, or effects back from it."""
    ends = np.c_[record.lengths[shots] * record.dt, record.unread[shots]]
    factors = record.factors_of(shots)
    vectors = vectors.copy()
    for stop, duration in np.unique(ends[ends[:, 1] > 0], axis=0).tolist():
        alike = np.flatnonzero((ends == (stop, duration)).all(axis=1))
        steps = math.ceil(duration / record.dt * (1 - 1e-9))
        for batch in np.array_split(alike, math.ceil(len(alike) / kernels.LANES)):
            vectors[batch] = general.at(stop, duration / steps).unwatched(
                vectors[batch], None if factors is None else factors[batch], steps, back
            )
    return vectors


def expected_outcomes(
    estimator: Estimator, record: Record, shots: Shots, last: np.ndarray
) -> np.ndarray:
    """Give the mean outcome of each shot, from last[shot, component].

    That is the state after the last sample: the whole one if it has a `hidden_size`, or else r.
    """
    if not hidden_size(estimator):
        rows = _observables(estimator.setup, record, shots)
        return np.asarray(np.einsum("sx,sx->s", rows[:, :3], last) + rows[:, 3])
    assert isinstance(estimator, General)
    last = _through_the_unread_time(estimator, record, shots, last, back=False)
    plus = estimator.engine.effects_of(np.c_[record.outcome_axis[shots], np.ones(len(last))])
    slope, bias = _errors(record)
    return np.asarray(slope * (np.einsum("sc,sc->s", plus, last) - 1) + bias)


def final_effects(estimator: Estimator, record: Record, shots: Shots) -> np.ndarray:
    """Give the effects after the last samples, as `Runner.smooth` takes them."""
    if record.outcomes is None:
        return np.zeros((len(record.lengths[shots]), 3))
    results = record.outcomes[shots, None]
    if not hidden_size(estimator):
        rows = results * _observables(estimator.setup, record, shots)
        return np.asarray(rows[:, :3] / np.maximum(1 + rows[:, 3:], 1e-300))
    assert isinstance(estimator, General)
    slope, bias = _errors(record)
    scales = results * slope / np.maximum(1 + results * bias, 1e-300)
    effects = estimator.engine.effects_of(np.c_[scales * record.outcome_axis[shots], scales])
    return _through_the_unread_time(estimator, record, shots, effects, back=True)


def log_probabilities(outcomes: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Give the log probability of each outcome, from its expected value."""
    return np.asarray(np.log((1 + outcomes * expected).clip(0) / 2 + _RAREST))
