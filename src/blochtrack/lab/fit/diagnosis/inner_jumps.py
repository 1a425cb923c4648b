"""Jumps that fall inside a sample or take several, which a fit takes for noise."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import minimum_filter1d

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.estimation.levels import yule_walker_by_order
from blochtrack.lab.fit.estimation.moments import SIGMAS
from blochtrack.lab.likelihood.jumps import SHARP, is_qnd

_MATTERS = 1.1  # of the fitted tau_meas over the one within the visits
_FEWEST = 200
_LONG = 100  # tau_meas in t1; among shorter visits, the sure ones are those with little noise
_EDGE = 2  # lengths of the whitening, on each side of a jump


def _check_edges(d: Diagnostics) -> Iterator[Finding]:
    """Fit the whitening anew far from the jumps, since it may have taken their edges for noise."""
    assert d.origin and d.setup.t1
    order, is_sure = d.origin.model.order, d.setup.t1 > _LONG * d.setup.tau_meas[0]
    if not (order and is_sure) or len(d.noise) > 1:
        return
    deep = minimum_filter1d(np.abs(d.levels), 2 * _EDGE * order + 1, axis=1) > 0
    if 4 * deep.sum() < max(d.count, _FEWEST * order):
        return
    residuals = (d.planes[0].real - d.levels * d.setup.detectors[0].axis[2]) * deep
    *_, (_, variance) = yule_walker_by_order(residuals, deep, order)
    ratio = d.noise[0] ** 2 / variance
    if ratio > _MATTERS + 2 * SIGMAS * math.sqrt(order / deep.sum()):
        message = (
            f"{d.names([0])} follows a jump more slowly than its noise changes, as behind a narrow "
            f"cavity. So tau_meas comes out {ratio:.2g} times as long as it is within the visits, "
            "and the shortest visits are missed."
        )
        yield Finding("bandwidth", message)


def check(d: Diagnostics) -> Iterator[Finding]:
    """Compare the fitted noise with that within the visits."""
    if d.calibration or not (d.is_fitted and is_qnd(d.setup) and d.setup.t1):
        return
    yield from _check_edges(d)
    for k in np.flatnonzero(d.noise < SHARP).tolist():
        groups = [group for z in (1, -1) if len(group := d.values[:, :, k][d.levels == z])]
        if (count := sum(map(len, groups))) < _FEWEST:
            continue
        ratio = (
            d.noise[k] ** 2 * count / (sum(len(group) * group.var() for group in groups) + 1e-300)
        )
        if ratio > max(_MATTERS, 1 + SIGMAS * math.sqrt(2 / count)):
            message = (
                f"Jumps fall inside the samples, so tau_meas of {d.names([k])} comes out "
                f"{ratio:.2g} times "
                "as long as it is within the visits. The rates and the states hold. For tau_meas, "
                "use narrower samples."
            )
            yield Finding("coarse_samples", message)
