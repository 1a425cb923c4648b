"""A reversed sign, which the innovations can hide."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation.moments import (
    SIGMAS,
)
from blochtrack.inference.estimation.residuals import MOST_SAMPLES
from blochtrack.inference.findings import Finding
from blochtrack.records.options import named

_COARSEST = 1  # beyond this coarseness, the filter's likelihood is too rough


def check(d: Diagnostics) -> Iterator[Finding]:
    """Try the record with each detector's sign reversed, and with all."""
    if d.coarseness > _COARSEST:
        return
    count, some = len(d.setup.detectors), slice(None, None, math.ceil(3 * d.count / MOST_SAMPLES))
    choices = np.unique(np.vstack([1 - 2 * np.eye(count), -np.ones(count)]), axis=0)
    values, rows = d.values[some], np.tile(choices[:, None], (d.values.shape[1], 1))
    totals = [d.runner(some).feed(values * row, None, d.lengths[some]).sum() for row in rows]
    signs = choices[np.argmax(totals)]
    # A true model is outdone by the factor exp(x) with a probability below exp(-x).
    is_likelier = max(totals) > d.log_likelihoods[some].sum() + SIGMAS**2
    if is_likelier and not replace(d, values=d.values * signs).moments.faults().any():
        advice = (
            "the record is far likelier with its sign reversed. Check the sign of "
            f"{named('gain')}, the initial state and the drive."
        )
        yield d.misfit("sign", signs < 0, advice)
