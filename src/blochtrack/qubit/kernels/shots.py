"""Between a caller's [shot, sample, component] and the kernels' [sample, component, lane].

Eight shots go together, so that each side is walked in whole cache lines. Where a shot's values are
contiguous, they move in square tiles.
"""

import numpy as np

from blochtrack.qubit.kernels.compiler import Input, Output, inline, kernel
from blochtrack.qubit.kernels.simd import (
    PACK,
    TILE,
    absolute,
    anywhere,
    load,
    load_contiguous,
    store,
    transpose,
    where,
)
from blochtrack.support.checks import LARGEST_VALUE


@inline
def _is_contiguous(shots: np.ndarray) -> bool:
    """Whether each shot's values follow one another in memory."""
    count = shots.shape[2]
    return bool((count == 1 or shots.strides[2] == 8) and shots.strides[1] == 8 * count)


@inline
def _count_tiled_samples(shots: np.ndarray, block: np.ndarray) -> int:
    """How many samples of each shot can move in square tiles."""
    is_alike = _is_contiguous(shots) and block.shape[1] == shots.shape[2]
    return int(shots.shape[1] // TILE * TILE if is_alike else 0)


@kernel
def to_lanes(shots: Input, block: np.ndarray) -> bool:
    """Spare lanes keep their values. Returns whether all values are usable."""
    count = shots.shape[0]
    done = _count_tiled_samples(shots, block)
    apart = shots.strides[0]
    width = 8 * block.shape[2]
    for first in range(0, count - 7, 8):
        for row in range(0, done * shots.shape[2], TILE):
            for lane in first, first + TILE:
                origin, place = lane * apart + 8 * row, row * width + 8 * lane
                transpose(shots, (origin, apart), block, (place, width))
        for sample in range(done, shots.shape[1]):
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
    done = _count_tiled_samples(shots, block)
    apart = shots.strides[0]
    width = 8 * block.shape[2]
    for first in range(0, count - 7, 8):
        for row in range(0, done * shots.shape[2], TILE):
            for lane in first, first + TILE:
                origin, place = row * width + 8 * lane, lane * apart + 8 * row
                transpose(block, (origin, width), shots, (place, apart))
        for sample in range(done, shots.shape[1]):
            for k in range(shots.shape[2]):
                for lane in range(first, first + 8):
                    shots[np.uintp(lane), sample, k] = block[sample, k, np.uintp(lane)]
    for lane in range(count - count % 8, count):
        for sample in range(shots.shape[1]):
            for k in range(shots.shape[2]):
                shots[lane, sample, k] = block[sample, k, lane]


@kernel
def exceeds(values: Input, limits: np.ndarray) -> bool:
    """Whether any |values[shot, sample, k]| exceeds limits[k]. They are repeated WIDTH times."""
    is_exceeded = False
    done = values.shape[1] // PACK * PACK if _is_contiguous(values) else 0
    for shot in range(values.shape[0]):
        for sample in range(0, done, PACK):
            for first in range(0, PACK * values.shape[2], PACK):
                sizes = absolute(load_contiguous(values, (shot, sample, first)))
                is_exceeded |= anywhere(load(limits, (first,)) < sizes)
        for k in range(values.shape[2]):
            for sample in range(done, values.shape[1]):
                is_exceeded |= abs(values[shot, sample, k]) > limits[k]
    return is_exceeded


@kernel
def past(states: np.ndarray, effects: np.ndarray) -> None:
    """The past quantum state: overwrite effects[sample, axis, lane] with retrodicted x, y and z."""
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
            term = where(float(sample) < load(ends, (lane,)), term, 0.0)
            store(totals, (row, lane), load(totals, (row, lane)) + term)


@kernel
def sums(innovations: Input, lengths: Input, span: int, out: np.ndarray) -> None:
    """out[shot, detector] = Σe, Σe², Σ of neighbours' products; and Σs, Σs² of sums s of `span`."""
    for shot in range(innovations.shape[0]):
        for k in range(innovations.shape[2]):
            total = squares = products = last = run = runs = run_squares = 0.0
            left = span
            for sample in range(lengths[shot]):
                e = innovations[shot, sample, k]
                total = total + e
                squares = squares + e * e
                products = products + e * last
                last = e
                run, left = run + e, left - 1
                if left == 0:
                    runs = runs + run
                    run_squares = run_squares + run * run
                    run = 0.0
                    left = span
            for i, value in enumerate((total, squares, products, runs, run_squares)):
                out[shot, k, i] = value
