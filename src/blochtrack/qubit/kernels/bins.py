"""The paper's Algorithms 1 and 2, which treat a bin's signals as one vector Y.

Y is scale * signal[sample]. phase_rotation[sample] is the phase back-action, unless it is empty.
`first_half` and `second_half` are the 4×4 propagators of the known evolution in a bin.
"""

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import cos_sin, log, maximum
from blochtrack.qubit.kernels.simd import PACK, Pack, load, sqrt, store, where
from blochtrack.qubit.kernels.vectors import (
    TINY,
    Triple,
    affine,
    bayes_rule,
    dot,
    load3,
    plus,
    polar,
    rotate_about,
    scale3,
    store3,
    where3,
)


@inline
def _emit(r: Triple, w: Triple, keep: float) -> tuple[Triple, Pack]:
    """The Kraus operator diag(keep, 1) + w σ₋ of all quadratures together, and the growth of p."""
    excited = 0.5 * (1.0 + r[2])
    ground = 1.0 - excited + dot(w, r) + dot(w, w) * excited
    x, y, _ = scale3(keep, plus(r, 2.0 * excited, w))
    r = x, y, keep * keep * excited - ground
    p = maximum(keep * keep * excited + ground, sqrt(dot(r, r) + TINY))
    return scale3(1.0 / p, r), p


@kernel
def bayes_vector(
    memory: np.ndarray,
    first_half: np.ndarray,
    second_half: np.ndarray,
    scale: float,
    signal: np.ndarray,
    phase_rotation: np.ndarray,
    emitted: np.ndarray,
    keep: float,
    unseen: np.ndarray,
    ensemble: np.ndarray,
    out: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Eq. 2 along Y with y = |Y|, and then any fluorescence. `evidence` is the growth of log p.

    A sample that is marked in unseen[sample, lane] takes the `ensemble`'s map.
    """
    for sample in range(signal.shape[0]):
        for lane in range(0, signal.shape[2], PACK):
            r = affine(first_half, load3(memory, 0, lane), 1.0)
            y, axis = polar(scale3(scale, load3(signal, sample, lane)))
            z = dot(r, axis)
            across = plus(r, 0.0 - z, axis)
            # Rounding leaves a trace of the axis in `across`, which an outlier would magnify.
            across = plus(across, 0.0 - dot(across, axis), axis)
            z, factor, gain = bayes_rule(y, z, dot(across, across))
            r = plus(scale3(factor, across), z, axis)
            if phase_rotation.shape[0]:
                r = rotate_about(r, load3(phase_rotation, sample, lane))
            if emitted.shape[0]:
                r, growth = _emit(r, load3(emitted, sample, lane), keep)
                y = y + log(growth)
            r = affine(second_half, r, 1.0)
            if len(unseen):
                mean = affine(ensemble, load3(memory, 0, lane), 1.0)
                r = where3(0.0 < load(unseen, (sample, lane)), mean, r)
            store3(memory, 0, lane, r)
            store3(out, sample, lane, r)
            store(evidence, (sample, lane), log(gain) + y)


@kernel
def rotation(
    memory: np.ndarray,
    first_half: np.ndarray,
    second_half: np.ndarray,
    scale: float,
    signal: np.ndarray,
    phase_rotation: np.ndarray,
    out: np.ndarray,
) -> None:
    """Rotate the estimate towards Y by the angle |Y⊥|. A zero estimate takes the direction of Y."""
    for sample in range(signal.shape[0]):
        for lane in range(0, signal.shape[2], PACK):
            e = polar(affine(first_half, load3(memory, 0, lane), 0.0))[1]
            y = scale3(scale, load3(signal, sample, lane))
            angle, towards = polar(plus(y, 0.0 - dot(y, e), e))
            cosine, sine = cos_sin(angle)
            e = plus(scale3(cosine, e), where(dot(e, e) < 0.5, 1.0, sine), towards)
            if phase_rotation.shape[0]:
                e = rotate_about(e, load3(phase_rotation, sample, lane))
            e = affine(second_half, e, 0.0)
            store3(memory, 0, lane, e)
            store3(out, sample, lane, e)
