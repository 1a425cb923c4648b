"""A signal that lies off its prediction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics, listed
from blochtrack.inference.estimation.moments import (
    MEAN,
)
from blochtrack.inference.findings import Finding
from blochtrack.records.options import named

_ROUNDS = 8  # the filter takes part of an offset for signal, so one look falls short


def check(d: Diagnostics) -> Iterator[Finding]:
    """Test the mean of the innovations, and find the offset that mends it."""
    if not (off := d.moments.faults()[MEAN]).any():
        return
    shift, centre = np.zeros(len(off)), d.moments.expected[0][MEAN]
    for _ in range(_ROUNDS):
        mean = replace(d, values=d.values - shift).moments.observed[MEAN]
        shift += off * (mean - centre) * d.noise
    advice = (
        f"the signal lies about {listed(shift[off])} off its prediction, where ±1 are the two "
        f"states. Add that times the gain to {named('offset')}, or check the initial state and "
        f"the sign of {named('gain')}."
    )
    yield d.misfit("offset", off, advice)
