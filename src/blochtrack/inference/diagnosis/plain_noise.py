"""A record that white noise explains better than the setup does."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation.moments import (
    SIGMAS,
)
from blochtrack.inference.estimation.residuals import WIDE
from blochtrack.inference.findings import Finding
from blochtrack.records.options import named

_COARSEST = 2 * WIDE  # beyond it, the filter's likelihood is too rough


def check(d: Diagnostics) -> Iterator[Finding]:
    if d.coarseness > _COARSEST:
        return
    mean = d.values.sum(axis=0).sum(axis=0) / d.count
    squares = np.einsum("stk,stk->tk", d.values, d.values).sum(axis=0)
    variance = np.maximum(squares / d.count - mean**2, 1e-300)
    noise = -d.count / 2 * np.log(math.tau * math.e * variance).sum()
    lead = noise - d.log_likelihoods.sum() - 2 * len(mean)  # the noise pays for its two numbers
    if lead > SIGMAS**2 / 2:
        advice = (
            f"plain noise explains the record better, by {lead:.3g} in the log-likelihood, so the "
            f"states mean nothing. Check the channel, {named('gain')} and the IQ angle."
        )
        yield d.misfit("plain_noise", list(range(len(mean))), advice)
