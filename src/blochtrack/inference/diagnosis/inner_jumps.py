"""Jumps inside the samples, which a fit takes for noise."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation.moments import SIGMAS
from blochtrack.inference.findings import Finding
from blochtrack.inference.likelihood.jumps import SHARP, is_qnd

_MATTERS = 1.1  # of the fitted tau_meas over the one within the visits
_FEWEST = 200


def check(d: Diagnostics) -> Iterator[Finding]:
    """Compare the fitted noise with that within the visits."""
    if d.calibration or not (d.is_fitted and is_qnd(d.setup) and d.setup.t1):
        return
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
