"""The one measure of harm: how far a wider model moves the values and the states.

A harm of 1 makes a finding, and `MISFIT` times as much makes a misfit. Each function gives a harm.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from blochtrack.lab.fit.estimation.residuals import Residuals
from blochtrack.lab.fit.estimation.signal_chain import aligned
from blochtrack.lab.fit.estimation.terms import Posed
from blochtrack.lab.likelihood.jumps import only_jumps
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Setup
from blochtrack.qubit.parameters import Parameter

MISFIT = 4
SLIGHT = 0.5  # what looks smaller than this is not worth the fit of a wider model
_TRACKED = 100_000  # samples, on which two models' states are compared
_FIDELITY = 0.0075  # the share of the time in a wrong state
_VALUE, _ERRORS = 0.04, 1.5  # a value has to move by that share, and by so many of its errors
_SIGNAL = 0.06  # a departure of this share of the signal does about as much


def of_wrong_states(share: float) -> float:
    """Judge states that are wrong for that share of the time."""
    return abs(share) / _FIDELITY


def paired_states(narrow: Posed, wide: Posed) -> list[np.ndarray]:
    """Give each model's states[sample, axis] on one excerpt, which is cut as the wide one needs."""
    records = [aligned(*posed).record for posed in (narrow, wide)]
    excerpts = [replace(wide[0], record=record).data(_TRACKED, wide[1]) for record in records]
    spans = min(excerpts, key=lambda data: data.record.lengths.sum()).spans
    both = [
        Residuals.of(*posed, replace(data, spans=spans))
        for posed, data in zip((narrow, wide), excerpts, strict=True)
    ]
    parts = [slice(max(x.skipped for x in both) - residuals.skipped, None) for residuals in both]
    valid = both[0].valid[:, parts[0]] & both[1].valid[:, parts[1]]
    return [residuals.states[:, part][valid] for residuals, part in zip(both, parts, strict=True)]


def overconfidence(estimated: np.ndarray, true: np.ndarray) -> float:
    """Give the fidelity that states[sample, axis] claim, less the one that they reach."""
    excess = np.einsum("sx,sx->s", estimated, estimated - true) / (
        np.linalg.norm(estimated, axis=1) + 1e-300
    )
    return float(excess.mean() / 2)


def of_states(estimated: np.ndarray, true: np.ndarray) -> float:
    """Judge the fidelity that states[sample, axis] overstate or lose. A mirror image is as good."""
    estimated = estimated * np.where(np.einsum("sx,sx->x", estimated, true) < 0, -1, 1)
    claimed, best = np.linalg.norm(estimated, axis=1), np.linalg.norm(true, axis=1)
    reached = np.mean(np.einsum("sx,sx->s", estimated, true) / (claimed + 1e-300))
    return of_wrong_states(max(abs(claimed.mean() - reached), best.mean() - reached) / 2)


def of_leakage(setup: Setup, duration: float) -> float:
    """Judge the time that such shots spend in a third level, where no state is right."""
    if not setup.leakage:
        return 0.0
    excited = setup.excited_population if only_jumps(setup) and setup.excited_population else 0.5
    stay = min(setup.leakage.time or math.inf, duration / 2)
    return of_wrong_states(setup.leakage.rate * excited * stay)


def of_a_value(shift: float, size: float, error: float) -> float:
    """Judge the shift of a value that has this size and this error."""
    return abs(shift) / max(_VALUE * abs(size), _ERRORS * error, 1e-300)


def of_values(fitted: Model, true: Model, errors: Mapping[Parameter, float]) -> float:
    """Judge the physical values that a fit has determined. A component counts by its vector."""
    harms = [0.0]
    for row, error in errors.items():
        if row.is_physical and row.part not in ("noise", "leakage") and math.isfinite(error):
            old, new, mirror = fitted.value(row), true.value(row), row.quantity.mirror
            shift = min(abs(new - old), math.inf if mirror is None else abs(new + old - 2 * mirror))
            sizes = {"rabi": math.hypot(*fitted.setup.rabi, 0), "initial": 1, "axis": 1}
            harms.append(of_a_value(shift, sizes.get(row.key) or old, error))
    return max(harms)


def of_a_departure(size: float) -> float:
    """Judge a fault by its rms over the signal's size, where its wider model gives no states."""
    return abs(size) / _SIGNAL
