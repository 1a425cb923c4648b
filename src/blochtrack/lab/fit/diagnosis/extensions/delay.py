"""A detector whose samples arrive later than the others'."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.search import SMALL
from blochtrack.lab.fit.estimation.significance import net_gain

_SHIFTS = 1, 2, 4, 8, 16, 32  # in samples


def _evidence(d: Diagnostics, shots: slice, k: int, shift: int) -> float:
    """Give the log-likelihood over that of plain noise, with one detector moved earlier."""
    values = d.values[shots].copy()
    values[:, :, k] = np.roll(values[:, :, k], -shift, axis=1) * d.valid[shots]
    total = d.runner(shots).feed(values, None, d.lengths[shots]).sum()
    return float(total + np.einsum("stk,stk->k", values, values) @ d.noise**-2 / 2)


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Move each detector by some samples. To be early is to have the others late."""
    count = len(d.noise)
    if count < 2 or not (d.origin and d.can_free("delay")) or d.origin.data.record.shares_channel:
        return
    shots = slice(None, None, math.ceil(d.count / SMALL / 2))
    shifts = [sign * n for n in _SHIFTS if 4 * n <= d.values.shape[1] for sign in (1, -1)]
    moves = [(k, shift) for k in range(1 if count == 2 else 0, count) for shift in shifts]
    unshifted = _evidence(d, shots, 0, 0)
    best, k, shift = max(
        [(unshifted, 0, 0), *((_evidence(d, shots, *move), *move) for move in moves)]
    )
    if gain := net_gain(best - unshifted, d.lengths[shots].sum(), 1, max(len(moves), 1)):
        late = [name for j, name in enumerate(d.setup.names) if (j == k) == (shift > 0)]
        seen = f"The samples of {', '.join(late)} are roughly {abs(shift) * d.dt:.2g} late."
        remedy = Remedy("a delay", {"free": [f"delay.{name}" for name in late]})
        size = harm.of_a_departure(math.sqrt(2 * gain) * d.noise[k])
        yield Extension(
            "delay", seen, "Align the channels.", gain, size, (remedy,), has_other_samples=True
        )
