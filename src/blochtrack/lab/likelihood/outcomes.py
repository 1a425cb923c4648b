"""A shot's final projective result s = ±1, which has the chance (1 + s (1 - 2ε) n·r) / 2."""

import numpy as np

from blochtrack.lab.records.record import Record
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import ensemble_generator, evolution
from blochtrack.qubit.model.timeline import pieces
from blochtrack.qubit.simulation.modulation import setup_of_shot

_RAREST = 1e-9  # of a chance, so that one result which a model forbids does not rule that model out


def observables(setup: Setup, record: Record, shots: slice | np.ndarray) -> np.ndarray:
    """Give each shot the row that maps its last state (r, 1) to the mean of its outcome.

    If a shot goes on past the time range, the qubit evolves unwatched until it is measured.
    """
    unread = record.unread[shots]
    rows = np.c_[record.outcome_axis[shots], np.zeros(len(unread))]
    if (late := np.flatnonzero(unread > 0)).size:
        stops = record.lengths[shots] * record.dt if setup.pulses else 0 * unread
        factors = np.zeros((len(unread), 0)) if record.factors is None else record.factors[shots]
        kinds, which = np.unique(np.c_[stops, unread, factors][late], axis=0, return_inverse=True)
        maps = [
            evolution(ensemble_generator, pieces(setup_of_shot(setup, own), stop, time), time)
            for stop, time, *own in kinds.tolist()
        ]
        rows[late] = np.einsum("sx,sxy->sy", rows[late], np.array(maps)[which])
    up, down = record.outcome_error[0], record.outcome_error[-1]
    return np.asarray((1 - up - down) * rows + [0, 0, 0, down - up])


def expected_outcomes(rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Apply each shot's row to its last state."""
    return np.asarray(np.einsum("sx,sx->s", rows[:, :3], states) + rows[:, 3])


def log_chances(outcomes: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Give the log chance of each outcome, from its expected value."""
    return np.asarray(np.log((1 + outcomes * expected).clip(0) / 2 + _RAREST))
