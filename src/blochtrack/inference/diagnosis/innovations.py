"""Samples that scatter otherwise than an emission other than plain Gaussian noise predicts."""

import math
from collections.abc import Iterator

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation.moments import SIGMAS, VARIANCE_MATTERS
from blochtrack.inference.findings import Finding
from blochtrack.inference.likelihood.emissions import Bits
from blochtrack.records.options import named


def check(d: Diagnostics) -> Iterator[Finding]:
    """Test their variance against its own scatter, as such innovations have long tails."""
    if not d.calibration or isinstance(d.calibration.emission, Bits):  # their mean fixes that
        return
    squares = d.innovations[:, :, 0][d.valid] ** 2 * d.valid.sum() / d.count
    variance, error = squares.mean(), squares.std() / math.sqrt(len(squares))
    if abs(variance - 1) > max(VARIANCE_MATTERS, SIGMAS * error):
        advice = (
            f"the samples have {variance:.2g} times the variance that their noise should have. "
            f"Check {named('gain')} and {named('offset')}, or give {named('emission')} gaussian."
        )
        yield d.misfit("noise_level", [0], advice)
