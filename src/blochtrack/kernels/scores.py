"""What the studies average, summed lane by lane so that trajectories stay independent."""

import numpy as np

from blochtrack.kernels.compiler import kernel
from blochtrack.kernels.simd import PACK, load, sqrt, store
from blochtrack.kernels.vectors import TINY, dot, load3, store3


@kernel
def fidelity(states: np.ndarray, estimates: np.ndarray, every: int, sums: np.ndarray) -> None:
    """Add r·e (Eq. 9), |r| and cos φ to sums[0]. An estimate comes after each `every` states."""
    for row in range(estimates.shape[0]):
        for lane in range(0, states.shape[2], PACK):
            r, e = load3(states, (row + 1) * every - 1, lane), load3(estimates, row, lane)
            square = dot(r, r)
            length = sqrt(square)
            cosine = dot(r, e) / sqrt(square * dot(e, e) + TINY)
            overlap, lengths, cosines = load3(sums, 0, lane)
            store3(sums, 0, lane, (overlap + cosine * length, lengths + length, cosines + cosine))


@kernel
def purity(states: np.ndarray, count: int, moments: np.ndarray, histogram: np.ndarray) -> None:
    """Welford's update of moments[sample, (P, r), (mean, squares), lane] by state `count`."""
    bins = histogram.shape[1]
    for sample in range(states.shape[0]):
        for lane in range(0, states.shape[2], PACK):
            r = load3(states, sample, lane)
            square = dot(r, r)
            for which, value in enumerate((square, sqrt(square))):
                mean = load(moments, (sample, which, 0, lane))
                new_mean = mean + (value - mean) * (1 / count)
                squares = load(moments, (sample, which, 1, lane))
                store(moments, (sample, which, 0, lane), new_mean)
                store(
                    moments, (sample, which, 1, lane), squares + (value - mean) * (value - new_mean)
                )
        for lane in range(states.shape[2]):
            x, y, z = states[sample, 0, lane], states[sample, 1, lane], states[sample, 2, lane]
            histogram[sample, min(int((x * x + y * y + z * z) * bins), bins - 1)] += 1
