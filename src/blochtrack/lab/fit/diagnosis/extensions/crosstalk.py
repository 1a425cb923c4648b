"""Noise that two detectors share, as when one channel leaks into another."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension
from blochtrack.lab.fit.estimation.significance import net_gain


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Look for innovations that correlate. A leak of the signal alone would pass for a tilt."""
    pairs = list(combinations(range(len(d.noise)), 2))
    for j, k in pairs:
        shared = np.einsum("st,st->", d.innovations[:, :, j], d.innovations[:, :, k]) / d.count
        # Both see the part of the signal that the filter does not know yet.
        excess = np.clip(abs(shared) - 1 / (d.noise[j] * d.noise[k]), 0, 0.999)
        if gain := net_gain(-d.count / 2 * math.log1p(-(excess**2)), d.count, 1, len(pairs)):
            yield Extension(
                "crosstalk",
                f"The filter takes {d.names([j, k])} to be independent, but their noise correlates "
                f"at {shared:.2f}.",
                "Check the IQ angles, or combine the channels into one.",
                gain,
                harm.of_a_departure(shared),
            )
