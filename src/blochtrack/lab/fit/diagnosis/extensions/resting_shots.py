"""Shots in which a driven qubit rests, since it has leaked or its drive did not come."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension
from blochtrack.lab.fit.estimation.significance import FEWEST_SHOTS, net_gain
from blochtrack.lab.likelihood.jumps import is_qnd

_LEVELS, _SHARES = np.linspace(-4, 4, 33), np.geomspace(0.002, 0.5, 12)


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Mix the model with shots that stay at one level."""
    if not (d.origin and d.is_exact) or d.origin.data.record.overlap:
        return
    whole = (d.valid.sum(axis=1) == d.lengths) & (d.lengths > 0)
    if len(d.noise) > 1 or is_qnd(d.setup) or whole.sum() < FEWEST_SHOTS:
        return
    u, n, variance = d.values[whole, :, 0], d.lengths[whole], d.noise[0] ** 2
    squares = (u**2).sum(axis=1) - 2 * np.outer(_LEVELS, u.sum(axis=1)) + np.outer(_LEVELS**2, n)
    leads = -(squares / variance + n * math.log(math.tau * variance)) / 2 - d.log_likelihoods[whole]
    gains = np.array(
        [np.logaddexp(math.log1p(-p), math.log(p) + leads).sum(axis=1) for p in _SHARES]
    )
    i, j = np.unravel_index(gains.argmax(), gains.shape)
    if gain := net_gain(gains[i, j], d.count, 2):
        yield Extension(
            "mixed_shots",
            f"The shots do not follow one model: in about {_SHARES[i]:.1%} of them, "
            f"{d.names([0])} rests near u = {_LEVELS[j]:g}.",
            "The qubit may have leaked, or its drive did not come. Leave those shots out.",
            gain,
            harm.of_wrong_states(_SHARES[i]),
        )
