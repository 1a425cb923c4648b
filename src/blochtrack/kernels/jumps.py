"""A qubit that only jumps is a chain of two states: its likelihood, and its most likely path."""

import math

import numpy as np

from blochtrack.kernels.compiler import Input, kernel
from blochtrack.kernels.elementary import exp_minus, log
from blochtrack.kernels.simd import PACK, absolute, full, load, store, where

ODDS, LEVEL, SETTLED = range(3)  # the columns of a shot's memory
_LEAST = 1e-150  # of a chance, so that no number becomes subnormal


@kernel
def forward(
    chances: np.ndarray,
    moves: np.ndarray,
    weights: np.ndarray,
    record: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Follow record[sample, detector, lane] with chances[level, lane] in the middle of a sample.

    moves[a, b] is the probability to go from a to b, where 1 is z = +1.
    """
    for sample in range(record.shape[0]):
        for lane in range(0, record.shape[2], PACK):
            y = full(0.0)
            for k in range(len(weights)):
                y = y + weights[k] * load(record, (sample, k, lane))
            against = exp_minus(2.0 * absolute(y))
            down = load(chances, (0, lane)) * where(y < 0.0, 1.0, against) + _LEAST
            up = load(chances, (1, lane)) * where(y < 0.0, against, 1.0) + _LEAST
            store(evidence, (sample, lane), log(down + up) + absolute(y))
            scale = 1.0 / (down + up)
            for level in range(2):
                store(
                    chances, (level, lane), (moves[0, level] * down + moves[1, level] * up) * scale
                )


@kernel
def smooth_levels(
    densities: Input,
    begins: Input,
    first: np.ndarray,
    moves: np.ndarray,
    chances: np.ndarray,
    counts: np.ndarray,
    ratios: np.ndarray,
) -> float:
    """Run the forward and the backward pass of a chain of any levels, and give its log-likelihood.

    densities[sample, level] are of shots laid end to end, and `begins` is 1 where one starts from
    the chances `first`. It fills chances[sample, level], and adds the moves to counts[from, to].
    ratios[level] is scratch.
    """
    samples, levels = densities.shape
    total, product = 0.0, 1.0
    for sample in range(samples):
        likelihood = 0.0
        for b in range(levels):
            expected = first[b]
            if not begins[sample]:
                expected = 0.0
                for a in range(levels):
                    expected += chances[sample - 1, a] * moves[a, b]
            chances[sample, b] = expected * densities[sample, b] + 1e-100
            likelihood += chances[sample, b]
        for b in range(levels):
            chances[sample, b] /= likelihood
        product *= likelihood
        if product < _LEAST:
            total, product = total + math.log(product), 1.0
    for sample in range(samples - 2, -1, -1):
        if not begins[sample + 1]:
            for b in range(levels):
                expected = _LEAST
                for a in range(levels):
                    expected += chances[sample, a] * moves[a, b]
                ratios[b] = chances[sample + 1, b] / expected
            for a in range(levels):
                before, chances[sample, a] = chances[sample, a], 0.0
                for b in range(levels):
                    counts[a, b] += before * moves[a, b] * ratios[b]
                    chances[sample, a] += before * moves[a, b] * ratios[b]
    return total + math.log(product)


@kernel
def viterbi(
    memory: np.ndarray,
    moves: np.ndarray,
    evidence: Input,
    first: int,
    lengths: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write (shot, first sample, level) of each visit that is found, and count them.

    With two states, a sample whose odds are high or low enough has its level whatever follows. Any
    other has the level of the next such sample. So no back pointers are kept, and a record streams.

    evidence[shot, sample] is the log ratio of a sample's densities at z = +1 and z = -1, and
    moves[a, b] the log probability to go from a to b, where 1 is z = +1.
    `lengths` are those of the whole shots.
    """
    count = 0
    for shot in range(evidence.shape[0]):
        odds, level, settled = memory[shot, ODDS], memory[shot, LEVEL], memory[shot, SETTLED]
        for sample in range(first, min(first + evidence.shape[1], lengths[shot])):
            odds += evidence[shot, sample - first]
            if sample == lengths[shot] - 1:
                up, down = odds > 0, odds <= 0
            else:
                up, down = odds + moves[1, 0] > moves[0, 0], odds + moves[1, 1] < moves[0, 1]
            if up or down:
                if level != (1.0 if up else -1.0):
                    level = 1.0 if up else -1.0
                    out[count, 0], out[count, 1], out[count, 2] = shot, settled, level
                    count += 1
                settled = sample + 1
            odds = max(odds + moves[1, 1], moves[0, 1]) - max(odds + moves[1, 0], moves[0, 0])
        memory[shot, ODDS], memory[shot, LEVEL], memory[shot, SETTLED] = odds, level, settled
    return count
