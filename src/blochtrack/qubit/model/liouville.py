"""Kubo's stochastic Liouville equation: the mean evolution of the qubit together with its noise.

The state has a block for each hidden level. That is the qubit's (x, y, z, p), and then the
population of the leaked level if there is one.
"""

from collections.abc import Callable

import numpy as np

from blochtrack.qubit.model.levels import Levels
from blochtrack.qubit.model.maps import noise_generator
from blochtrack.qubit.model.noise import DRIVES, RATES, Leakage
from blochtrack.qubit.model.setup import Setup


def _with_leakage(generator: np.ndarray, leakage: Leakage) -> np.ndarray:
    flow = np.array([0, 0, leakage.rate / 2, leakage.rate / 2, -leakage.return_rate])
    coherences = np.diag([1, 1, 0, 0, 0]) * leakage.rate / 2
    return np.asarray(np.pad(generator, (0, 1)) + np.outer([0, 0, -1, -1, 1], flow) - coherences)


def liouvillian(
    setup: Setup,
    levels: Levels,
    generator: np.ndarray,
    embed: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Give the generator of all blocks, from the `generator` of one block without noise.

    A line's levels here stand for its present phase. With a cavity, `embed` turns a 4×4 map of the
    qubit into that of a block.
    """
    matrix = np.kron(np.eye(levels.count), generator)
    if setup.leakage and setup.leaks:
        matrix = np.kron(np.eye(levels.count), _with_leakage(generator, setup.leakage))
    rows = len(matrix) // levels.count
    matrix += np.kron(levels.rate_matrix() + levels.phase_advance(), np.eye(rows))
    for name in setup.noise:
        if name in (*DRIVES, *RATES):
            [values] = levels.values(name, np.zeros(1))
            coupling = np.pad(embed(noise_generator(name)), (0, setup.leaks))
            matrix += np.kron(np.diag(values), coupling)
    return matrix
