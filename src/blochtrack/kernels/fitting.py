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
    The order is the highest for which a sample has its history. `v` is scratch.
    """
    history, most = raw.shape[0] - out.shape[0], taps.shape[0] - 1
    for sample in range(max(history - most, 0), raw.shape[0]):
        for lane in range(0, raw.shape[2], PACK):
            value = weights[0] * load(raw, (sample, 0, lane)) + weights[2]
            if raw.shape[1] > 1:
                value = value + weights[1] * load(raw, (sample, 1, lane))
            store(v, (sample, lane), value)
        if sample < history:
            continue
        order = min(sample, most)
        for lane in range(0, raw.shape[2], PACK):
            total = taps[order, 0] * load(v, (sample, lane))
            for lag in range(1, order + 1):
                total = total + taps[order, lag] * load(v, (sample - lag, lane))
            store(out, (sample - history, k, lane), total)
