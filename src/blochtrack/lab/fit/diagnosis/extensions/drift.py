"""An offset that drifts, which the innovations before a sample then predict."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.significance import net_gain
from blochtrack.lab.fit.estimation.terms import has_slow_offset
from blochtrack.lab.likelihood.drift import KNOTS, shortest_time
from blochtrack.lab.records.options import named

_FEWEST = 20  # stretches or shots
_SORTED = 0.3  # the correlation of neighbouring shots' first states


def _apart_from_first_states(d: Diagnostics) -> np.ndarray | None:
    """Give the innovations less what unknown first states explain, or None for a sorted file.

    Runs of shots that were treated alike would pass for a drift. The likelihood is linear in the
    first state, so a regression on what each shot says of it removes short runs.
    """
    assert d.origin
    record = d.origin.data.record
    is_known = record.prepared is not None or math.hypot(*d.origin.model.initial) > 0.9
    if is_known or record.overlap or d.setup.cavity or len(d.values) < _FEWEST:
        return d.innovations
    first = d.past[:, 0] - d.past[:, 0].mean(axis=0)
    if np.vdot(first[1:], first[:-1]) > _SORTED * np.vdot(first, first):
        return None
    each = d.innovations.reshape(len(first), -1)
    left = each - first @ (np.linalg.pinv(first, 1e-3) @ each)
    return np.asarray(left.reshape(d.innovations.shape))


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Predict each stretch of innovations by a running mean of the earlier ones."""
    if not (d.origin and d.is_exact) or d.is_discrete or (record := d.origin.problem.record).drift:
        return
    is_cut = bool(d.origin.data.record.overlap)
    if has_slow_offset(d.setup) and not is_cut:
        return  # each shot finds its own offset
    width = math.ceil(shortest_time(d.setup, record) / d.dt / KNOTS)
    if (count := int(d.valid.sum()) // width) < _FEWEST:
        return
    if (innovations := _apart_from_first_states(d)) is None:
        return
    predictions, memories = [], 2.0 ** np.arange(1, math.log2(count) - 1)
    for k in range(len(d.noise)):
        sums = innovations[:, :, k][d.valid][: count * width].reshape(count, width).sum(axis=1)
        sums = (sums - sums.mean()) / math.sqrt(width)
        for memory in memories:
            expected = lfilter([0, 1], [1, 1 / memory - 1], sums)
            explained = max(sums @ expected, 0) ** 2 / (expected @ expected + 1e-300)
            predictions.append((explained, k, memory * width * d.dt, max(sums.var(), 1)))
    explained, k, time, variance = max(predictions)
    size = math.sqrt(explained / count / width) * d.noise[k]
    is_sure = net_gain(explained / variance / 2, d.count, 1, len(predictions))
    if is_sure and harm.of_a_departure(size) > harm.SLIGHT:
        seen = (
            f"The offset of {d.names([k])} drifts, by an rms of at least {size:.2g} of the signal."
        )
        remedy = Remedy("an offset that drifts", {"free": ["drift"]})
        yield Extension(
            "mixed_shots" if time > record.longest * d.dt else "spectrum",
            seen,
            f"Look for its source, or fit it with {named('free')} drift.",
            net_gain(explained / 2, d.count),
            harm.of_a_departure(size / 2),  # the filter follows it in part
            (remedy,) if is_cut and d.calibration else (),  # that emission allows no hidden offset
        )
