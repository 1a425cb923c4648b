"""The paper's Algorithms 1 and 2, which treat a bin's signals as one vector Y.

Y is scale * signal[sample], and twist[sample] is the rotation by phase back-action, if `twist`
is not empty. `half` and `rest` are the known evolution over the two halves of a bin.
"""

import numpy as np

from blochtrack.kernels.compiler import inline, kernel
from blochtrack.kernels.elementary import cos_sin, log, maximum
from blochtrack.kernels.simd import PACK, Pack, sqrt, store, where
from blochtrack.kernels.vectors import (
    TINY,
    Triple,
    bayes_rule,
    dot,
    load3,
    mapped,
    plus,
    polar,
    scaled,
    store3,
    turned,
)


@inline
def _emit(r: Triple, w: Triple, keep: float) -> tuple[Triple, Pack]:
    """The Kraus operator diag(keep, 1) + w σ₋ of all quadratures together, and the growth of p."""
    excited = 0.5 * (1.0 + r[2])
    ground = 1.0 - excited + dot(w, r) + dot(w, w) * excited
    x, y, _ = scaled(keep, plus(r, 2.0 * excited, w))
    r = x, y, keep * keep * excited - ground
    p = maximum(keep * keep * excited + ground, sqrt(dot(r, r) + TINY))
    return scaled(1.0 / p, r), p


@kernel
def bayes_vector(
    memory: np.ndarray,
    half: np.ndarray,
    rest: np.ndarray,
    scale: float,
    signal: np.ndarray,
    twist: np.ndarray,
    emitted: np.ndarray,
    keep: float,
    out: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Eq. 2 along Y with y = |Y|, and then any fluorescence. `evidence` is the growth of log p."""
    for sample in range(signal.shape[0]):
        for lane in range(0, signal.shape[2], PACK):
            r = mapped(half, load3(memory, 0, lane), 1.0)
            y, axis = polar(scaled(scale, load3(signal, sample, lane)))
            z = dot(r, axis)
            across = plus(r, 0.0 - z, axis)
            # Rounding leaves a trace of the axis in `across`, which an outlier would magnify.
            across = plus(across, 0.0 - dot(across, axis), axis)
            z, factor, gain = bayes_rule(y, z, dot(across, across))
            r = plus(scaled(factor, across), z, axis)
            if twist.shape[0]:
                r = turned(r, load3(twist, sample, lane))
            if emitted.shape[0]:
                r, growth = _emit(r, load3(emitted, sample, lane), keep)
                y = y + log(growth)
            r = mapped(rest, r, 1.0)
            store3(memory, 0, lane, r)
            store3(out, sample, lane, r)
            store(evidence, (sample, lane), log(gain) + y)


@kernel
def rotation(
    memory: np.ndarray,
    half: np.ndarray,
    rest: np.ndarray,
    scale: float,
    signal: np.ndarray,
    twist: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn the estimate towards Y by the angle |Y⊥|. A zero estimate takes the direction of Y."""
    for sample in range(signal.shape[0]):
        for lane in range(0, signal.shape[2], PACK):
            e = polar(mapped(half, load3(memory, 0, lane), 0.0))[1]
            y = scaled(scale, load3(signal, sample, lane))
            angle, towards = polar(plus(y, 0.0 - dot(y, e), e))
            cosine, sine = cos_sin(angle)
            e = plus(scaled(cosine, e), where(dot(e, e) < 0.5, 1.0, sine), towards)
            if twist.shape[0]:
                e = turned(e, load3(twist, sample, lane))
            e = mapped(rest, e, 0.0)
            store3(memory, 0, lane, e)
            store3(out, sample, lane, e)
