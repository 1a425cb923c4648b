"""A qubit that only jumps is a hidden Markov model: forward, forward-backward and Viterbi."""

import numpy as np

from blochtrack.qubit.kernels.compiler import Input, kernel
from blochtrack.qubit.kernels.elementary import exp_minus, log
from blochtrack.qubit.kernels.simd import PACK, absolute, full, load, store, where

ODDS, LEVEL, SETTLED = range(3)  # the columns of a shot's memory
_FLOOR = 1e-150  # of a probability, so that no number becomes subnormal


@kernel
def forward(
    probabilities: np.ndarray,
    transitions: np.ndarray,
    weights: np.ndarray,
    record: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """The forward algorithm on record[sample, detector, lane].

    probabilities[level, lane] hold in the middle of a sample. transitions[a, b] is the probability
    to go from a to b, where 1 is z = +1.
    """
    for sample in range(record.shape[0]):
        for lane in range(0, record.shape[2], PACK):
            y = full(0.0)
            for k in range(len(weights)):
                y = y + weights[k] * load(record, (sample, k, lane))
            ratio = exp_minus(2.0 * absolute(y))
            down = load(probabilities, (0, lane)) * where(y < 0.0, 1.0, ratio) + _FLOOR
            up = load(probabilities, (1, lane)) * where(y < 0.0, ratio, 1.0) + _FLOOR
            store(evidence, (sample, lane), log(down + up) + absolute(y))
            scale = 1.0 / (down + up)
            for level in range(2):
                store(
                    probabilities,
                    (level, lane),
                    (transitions[0, level] * down + transitions[1, level] * up) * scale,
                )


@kernel
def forward_backward(
    densities: np.ndarray,
    begins: np.ndarray,
    initial: np.ndarray,
    transitions: np.ndarray,
    posterior: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The E step of Baum–Welch, on densities[sample, level, lane], which it overwrites.

    A lane may hold shots end to end. begins[sample, lane] is 1 where one starts from the
    distribution initial[level]. It fills posterior[sample, level, lane], and adds the expected
    transitions to counts[from, to, lane] and the log-likelihood to totals[lane].
    """
    samples, levels, lanes = densities.shape
    for sample in range(samples):
        for lane in range(0, lanes, PACK):
            likelihood = full(0.0)
            for b in range(levels):
                prior = full(_FLOOR)
                for a in range(levels if sample else 0):
                    prior = prior + load(posterior, (sample - 1, a, lane)) * transitions[a, b]
                prior = where(0.0 < load(begins, (sample, lane)), initial[b], prior)
                joint = prior * load(densities, (sample, b, lane)) + 1e-100
                store(densities, (sample, b, lane), prior)
                store(posterior, (sample, b, lane), joint)
                likelihood = likelihood + joint
            store(totals, (lane,), load(totals, (lane,)) + log(likelihood))
            for b in range(levels):
                store(posterior, (sample, b, lane), load(posterior, (sample, b, lane)) / likelihood)
    for later in range(samples - 1, 0, -1):
        for lane in range(0, lanes, PACK):
            is_new = 0.0 < load(begins, (later, lane))
            for b in range(levels):  # the posterior over the prior
                ratio = load(posterior, (later, b, lane)) / load(densities, (later, b, lane))
                store(densities, (later, b, lane), where(is_new, 0.0, ratio))
            for a in range(levels):
                filtered = load(posterior, (later - 1, a, lane))
                smoothed = where(is_new, filtered, 0.0)
                for b in range(levels):
                    pair = filtered * transitions[a, b] * load(densities, (later, b, lane))
                    store(counts, (a, b, lane), load(counts, (a, b, lane)) + pair)
                    smoothed = smoothed + pair
                store(posterior, (later - 1, a, lane), smoothed)


@kernel
def viterbi(
    memory: np.ndarray,
    transitions: np.ndarray,
    evidence: Input,
    first: int,
    lengths: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write (shot, first sample, level) of each dwell on the most likely path, and count them.

    With two states, a sample whose odds are high or low enough has its level whatever follows. Any
    other has the level of the next such sample. So no back pointers are kept, and a record streams.

    evidence[shot, sample] is the log ratio of a sample's densities at z = +1 and z = -1, and
    transitions[a, b] the log probability to go from a to b, where 1 is z = +1.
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
                up, down = (
                    odds + transitions[1, 0] > transitions[0, 0],
                    odds + transitions[1, 1] < transitions[0, 1],
                )
            if up or down:
                if level != (1.0 if up else -1.0):
                    level = 1.0 if up else -1.0
                    out[count, 0], out[count, 1], out[count, 2] = shot, settled, level
                    count += 1
                settled = sample + 1
            odds = max(odds + transitions[1, 1], transitions[0, 1]) - max(
                odds + transitions[1, 0], transitions[0, 0]
            )
        memory[shot, ODDS], memory[shot, LEVEL], memory[shot, SETTLED] = odds, level, settled
    return count
