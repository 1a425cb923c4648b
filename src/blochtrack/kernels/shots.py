"""Between a caller's [shot, sample, component] and the kernels' [sample, component, lane].

Eight shots go together, so that each side is walked in whole cache lines.
"""

import numpy as np

from blochtrack.checks import LARGEST_VALUE
from blochtrack.kernels.compiler import Input, Output, kernel
from blochtrack.kernels.simd import PACK, absolute, anywhere, load, store, where


@kernel
def to_lanes(shots: Input, block: np.ndarray) -> bool:
    """Spare lanes keep their values. Returns whether all values are usable."""
    count = shots.shape[0]
    for first in range(0, count - 7, 8):
        for sample in range(shots.shape[1]):
            for k in range(shots.shape[2]):
                for lane in range(first, first + 8):
                    block[sample, k, np.uintp(lane)] = shots[np.uintp(lane), sample, k]
    for lane in range(count - count % 8, count):
        for sample in range(shots.shape[1]):
            for k in range(shots.shape[2]):
                block[sample, k, lane] = shots[lane, sample, k]
    unusable = False
    for sample in range(shots.shape[1]):
        for k in range(shots.shape[2]):
            for lane in range(0, block.shape[2], PACK):
                usable = absolute(load(block, (sample, k, lane))) < LARGEST_VALUE
                unusable |= anywhere(where(usable, 1.0, 0.0) < 0.5)
    return not unusable


@kernel
def to_shots(block: np.ndarray, shots: Output) -> None:
    count = shots.shape[0]
    for first in range(0, count - 7, 8):
        for sample in range(shots.shape[1]):
            for k in range(shots.shape[2]):
                for lane in range(first, first + 8):
                    shots[np.uintp(lane), sample, k] = block[sample, k, np.uintp(lane)]
    for lane in range(count - count % 8, count):
        for sample in range(shots.shape[1]):
            for k in range(shots.shape[2]):
                shots[lane, sample, k] = block[sample, k, lane]


@kernel
def exceeds(values: Input, limits: np.ndarray) -> bool:
    """Whether any |values[shot, sample, k]| exceeds limits[k]."""
    found = False
    for shot in range(values.shape[0]):
        for k in range(values.shape[2]):
            for sample in range(values.shape[1]):
                found |= abs(values[shot, sample, k]) > limits[k]
    return found


@kernel
def past(states: np.ndarray, effects: np.ndarray) -> None:
    """Turn each effect into the expected results of projective measurements along x, y and z."""
    for sample in range(states.shape[0]):
        for k in range(3):
            for lane in range(0, states.shape[2], PACK):
                r, e = load(states, (sample, k, lane)), load(effects, (sample, k, lane))
                up, down = absolute((1.0 + r) * (1.0 + e)), absolute((1.0 - r) * (1.0 - e))
                store(effects, (sample, k, lane), (up - down) / (up + down + 1e-280))


@kernel
def add_likelihood(
    evidence: np.ndarray,
    record: np.ndarray,
    halves: np.ndarray,
    constant: float,
    first: int,
    ends: np.ndarray,
    span: int,
    totals: np.ndarray,
) -> None:
    """Add evidence - Σ halves[k] u_k² + constant, from `first` until ends[lane].

    Each row of totals[row, lane] takes `span` samples.
    """
    for sample in range(first, record.shape[0]):
        row = sample // span
        for lane in range(0, record.shape[2], PACK):
            term = load(evidence, (sample, lane)) + constant
            for k in range(record.shape[1]):
                u = load(record, (sample, k, lane))
                term = term - halves[k] * u * u
            store(
                totals,
                (row, lane),
                load(totals, (row, lane)) + where(float(sample) < load(ends, (lane,)), term, 0.0),
            )


@kernel
def sums(innovations: Input, lengths: Input, span: int, out: np.ndarray) -> None:
    """out[shot, detector] = Σe, Σe², Σ of neighbours' products; and Σs, Σs² of sums s of `span`."""
    for shot in range(innovations.shape[0]):
        for k in range(innovations.shape[2]):
            total = squares = products = last = run = runs = run_squares = 0.0
            left = span
            for sample in range(lengths[shot]):
                e = innovations[shot, sample, k]
                total, squares, products, last = total + e, squares + e * e, products + e * last, e
                run, left = run + e, left - 1
                if left == 0:
                    runs, run_squares, run, left = runs + run, run_squares + run * run, 0.0, span
            for i, value in enumerate((total, squares, products, runs, run_squares)):
                out[shot, k, i] = value
