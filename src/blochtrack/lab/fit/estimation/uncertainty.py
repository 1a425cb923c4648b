"""The errors of a fitted setup, in the form in which its file passes them on to a sweep."""

import math
from collections.abc import Iterable

import numpy as np

from blochtrack.lab.fit.estimation.errors import Estimate
from blochtrack.qubit.config.uncertainty import Uncertainty
from blochtrack.qubit.parameters import Parameter

_LIMIT = 2  # standard errors
_FARTHEST = 10  # of a rate's coordinate, where the record sets no limit at all


def _other_value(estimate: Estimate, i: int) -> float:
    """Give a second value that the record allows for an undetermined parameter."""
    coordinate = estimate.optimum.coordinates.each[i]
    if coordinate.row in estimate.limits:
        return estimate.limits[coordinate.row]
    x = coordinate.of(float(estimate.values[i]))
    step = min(_LIMIT * estimate.spreads[i], _LIMIT * coordinate.max_stderr, _FARTHEST)
    ends = np.clip([x + step, x - step], coordinate.low, coordinate.high).tolist()
    return coordinate.value(max(ends, key=lambda end: round(abs(end - x) / step, 6)))


def _or_none(value: float) -> float | None:
    return None if math.isinf(value) else float(value)


def uncertainty_of(estimate: Estimate, unmeasured_etas: Iterable[Parameter]) -> Uncertainty:
    """Keep what concerns the setup. A value that several detectors share is listed for each."""
    if np.isnan(estimate.stderr).any():  # the search did not converge
        return Uncertainty(values={}, covariance=None, undetermined={})
    detectors = estimate.model.setup.names
    places: dict[str, int] = {}
    for i, row in enumerate(estimate.rows):
        if row.part == "detector" and row.component is None:
            places |= {f"detectors.{detectors[k]}.{row.key}": i for k in row.indices}
        elif row.is_physical:
            places[row.name] = i
    values = {name: _or_none(estimate.values[i]) for name, i in places.items()}
    known = {name: i for name, i in places.items() if not estimate.vague[i]}
    covariance = {
        name: {other: float(f"{estimate.covariance[i, j]:.7g}") for other, j in known.items()}
        for name, i in known.items()
    }
    undetermined = {
        name: _or_none(_other_value(estimate, i)) for name, i in places.items() if name not in known
    }
    for k in (k for row in unmeasured_etas for k in row.indices):
        if (name := f"detectors.{detectors[k]}.eta") not in values:
            values[name] = eta = float(estimate.model.setup.detectors[k].eta)
            undetermined[name] = eta / 2
    return Uncertainty(values=values, covariance=covariance, undetermined=undetermined)
