"""The most likely path of a qubit that only jumps, by Viterbi's algorithm for two states.

With two states, a sample whose odds are high or low enough has its level whatever follows. Any
other has the level of the next such sample. So no back pointers are kept, and a record can stream.
"""

import numpy as np

from blochtrack.kernels.compiler import Input, kernel

ODDS, LEVEL, SETTLED = range(3)  # the columns of a shot's memory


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
