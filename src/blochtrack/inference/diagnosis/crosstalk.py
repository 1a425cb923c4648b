"""Noise that two detectors share, which the filter would count twice."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation.moments import (
    CORRELATION_MATTERS,
    SIGMAS,
)
from blochtrack.inference.findings import Finding


def check(d: Diagnostics) -> Iterator[Finding]:
    """Look for innovations that correlate between two detectors."""
    limit = max(CORRELATION_MATTERS, SIGMAS / math.sqrt(d.count))
    for j, k in combinations(range(len(d.noise)), 2):
        first, second = d.innovations[:, :, j], d.innovations[:, :, k]
        shared = np.einsum("st,st->", first, second) / d.count
        # Both see the part of the signal that the filter does not know yet.
        if abs(shared) > limit + 1 / (d.noise[j] * d.noise[k]):
            advice = (
                f"their noise correlates at {shared:.2f}, but the filter takes it to be "
                "independent. Check the IQ angles, or combine the channels into one."
            )
            yield d.misfit("crosstalk", [j, k], advice)
            return
