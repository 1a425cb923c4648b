"""Linear filters: Kalman's, the low-pass of a signal chain, and a calibration's whitening."""

import numpy as np

from blochtrack.qubit.kernels.compiler import kernel
from blochtrack.qubit.kernels.simd import PACK, full, load, store
from blochtrack.qubit.kernels.vectors import affine, load3, plus, store3


@kernel
def recursion(
    memory: np.ndarray,
    transition: np.ndarray,
    gains: np.ndarray,
    record: np.ndarray,
    out: np.ndarray,
) -> None:
    """The Kalman filter r ← transition (r, 1) + Σ_k gains[k] u_k, of shapes (3, 4) and (k, 3)."""
    for sample in range(record.shape[0]):
        for lane in range(0, record.shape[2], PACK):
            r = affine(transition, load3(memory, 0, lane), 1.0)
            for k in range(record.shape[1]):
                r = plus(
                    r, load(record, (sample, k, lane)), (gains[k, 0], gains[k, 1], gains[k, 2])
                )
            store3(memory, 0, lane, r)
            store3(out, sample, lane, r)


@kernel
def low_pass(
    memory: np.ndarray, decay: float, lag: float, record: np.ndarray, out: np.ndarray
) -> None:
    """The mean output of a one-pole filter, over as many steps of `record` as `out` has room for.

    In a step the filter's state closes in on the input by `decay`, and its mean by `lag`.
    """
    every = record.shape[0] // out.shape[0]
    for sample in range(out.shape[0]):
        for k in range(record.shape[1]):
            for lane in range(0, record.shape[2], PACK):
                state = load(memory, (k, lane))
                total = full(0.0)
                for step in range(sample * every, (sample + 1) * every):
                    u = load(record, (step, k, lane))
                    state, total = u + decay * (state - u), total + u + lag * (state - u)
                store(memory, (k, lane), state)
                store(out, (sample, k, lane), total * (1 / every))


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
    history, max_order, ring = raw.shape[0] - out.shape[0], taps.shape[0] - 1, len(v) - 1
    along, across, shift = weights[0], weights[1], weights[2]
    for sample in range(max(history - max_order, 0), raw.shape[0]):
        order = min(sample, max_order)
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
