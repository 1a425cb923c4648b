"""Calibrating raw samples in the kernels' layout, for each trial of a fit."""

import numpy as np

from blochtrack.kernels.compiler import kernel
from blochtrack.kernels.simd import PACK, load, store


@kernel
def calibrate(
    raw: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    v: np.ndarray,
    out: np.ndarray,
    k: int,
) -> None:
    """out[sample, k] = Σ_j taps[order, j] v[sample - j], with v = weights · (I, Q, 1).

    raw[sample, I or Q, lane] may begin with earlier samples, as history.
    The order is the highest for which a sample has its history. `v` is a ring of scratch rows,
    whose number is a power of two above that order.
    """
    history, most, ring = raw.shape[0] - out.shape[0], taps.shape[0] - 1, len(v) - 1
    along, across, shift = weights[0], weights[1], weights[2]
    for sample in range(max(history - most, 0), raw.shape[0]):
        order = min(sample, most)
        for lane in range(0, raw.shape[2], PACK):
            value = along * load(raw, (sample, 0, lane)) + shift
            if raw.shape[1] > 1:
                value = value + across * load(raw, (sample, 1, lane))
            store(v, (sample & ring, lane), value)
            if sample >= history:
                total = taps[order, 0] * value
                for lag in range(1, order + 1):
                    total = total + taps[order, lag] * load(v, ((sample - lag) & ring, lane))
                store(out, (sample - history, k, lane), total)
