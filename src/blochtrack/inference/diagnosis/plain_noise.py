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
from blochtrack.inference.likelihood.driver import log_density_of_unseen
from blochtrack.records.options import named

_COARSEST = 2 * WIDE  # beyond it, the filter's likelihood is too rough


def check(d: Diagnostics) -> Iterator[Finding]:
    """Compare the setup's likelihood with that of white noise."""
    if d.coarseness > _COARSEST:
        return
    count = max(int(d.valid.sum()), 1)
    mean = d.values.sum(axis=0).sum(axis=0) / count
    squares = np.einsum("stk,stk->tk", d.values, d.values).sum(axis=0)
    variance = np.maximum(squares / count - mean**2, 1e-300)
    noise = -count / 2 * np.log(math.tau * math.e * variance).sum()
    own = d.log_likelihoods.sum() - (d.count - count) * log_density_of_unseen(d.setup, d.dt)
    lead = noise - own - 2 * len(mean)  # the noise pays for its two numbers
    if lead > SIGMAS**2 / 2:
        advice = (
            f"plain noise explains the record better, by {lead:.3g} in the log-likelihood, so the "
            f"states mean nothing. Check the channel, {named('gain')} and the IQ angle."
        )
        yield d.misfit("plain_noise", list(range(len(mean))), advice)
