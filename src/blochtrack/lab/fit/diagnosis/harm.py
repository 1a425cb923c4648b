"""The one measure of harm: how far a wider model moves the values and the states.

A harm of 1 makes a finding, and `MISFIT` times as much makes a misfit. Each function gives a harm.
"""

import math
from collections.abc import Mapping

import numpy as np

from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameter

MISFIT = 4
SLIGHT = 0.5  # what looks smaller than this is not worth the fit of a wider model
_FIDELITY = 0.0075  # the share of the time in a wrong state
_VALUE, _ERRORS = 0.04, 1.5  # a value has to move by that share, and by so many of its errors
_SIGNAL = 0.06  # a departure of this share of the signal does about as much


def of_wrong_states(share: float) -> float:
    """Judge states that are wrong for that share of the time."""
    return abs(share) / _FIDELITY


def of_states(own: np.ndarray, true: np.ndarray) -> float:
    """Judge the fidelity that states[sample, axis] overstate or lose. A mirror image is as good."""
    own = own * np.where(np.einsum("sx,sx->x", own, true) < 0, -1, 1)
    claimed, best = np.linalg.norm(own, axis=1), np.linalg.norm(true, axis=1)
    reached = np.mean(np.einsum("sx,sx->s", own, true) / (claimed + 1e-300))
    return of_wrong_states(max(abs(claimed.mean() - reached), best.mean() - reached) / 2)


def of_a_value(shift: float, size: float, error: float) -> float:
    """Judge the shift of a value that has this size and this error."""
    return abs(shift) / max(_VALUE * abs(size), _ERRORS * error, 1e-300)


def of_values(own: Model, true: Model, errors: Mapping[Parameter, float]) -> float:
    """Judge the physical values that a fit has determined. A component counts by its vector."""
    harms = [0.0]
    for row, error in errors.items():
        if row.is_physical and math.isfinite(error):
            old, new, mirror = own.value(row), true.value(row), row.quantity.mirror
            shift = min(abs(new - old), math.inf if mirror is None else abs(new + old - 2 * mirror))
            sizes = {"rabi": math.hypot(*own.setup.rabi, 0), "initial": 1, "axis": 1}
            harms.append(of_a_value(shift, sizes.get(row.key) or old, error))
    return max(harms)


def of_a_departure(size: float) -> float:
    """Judge a fault by its rms over the signal's size, where its wider model gives no states."""
    return abs(size) / _SIGNAL
