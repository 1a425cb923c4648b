"""The dynamics of a qubit that only jumps: a Markov chain of levels."""

from typing import NamedTuple

import numpy as np

from blochtrack.lab.likelihood.jumps import log_odds_weights, moves_of, relaxed
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal


class MarkovChain(NamedTuple):
    """moves[a, b] is the chance to go from the level a to b between two samples."""

    moves: np.ndarray

    def filtered(self, densities: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the forward pass over densities[sample, level, shot], from chances[level, shot].

        It gives the chances after each sample is seen, and each sample's likelihood.
        """
        after, likelihoods = np.empty_like(densities), np.empty_like(densities[:, 0])
        for sample, density in enumerate(densities):
            joint = chances * density
            likelihoods[sample] = joint.sum(axis=0)
            after[sample] = joint / likelihoods[sample]
            chances = self.moves.T @ after[sample]
        return after, likelihoods

    def evidence(self, chances: np.ndarray, weights: np.ndarray, record: np.ndarray) -> np.ndarray:
        """Run the same pass for two levels, in compiled code, and update chances[level, lane].

        A sample has the densities exp(∓y), with y = weights · record[sample, :, lane]. It gives the
        logarithm of each sample's likelihood.
        """
        evidence = kernels.empty(len(record), record.shape[2])
        kernels.jumps.forward(chances, self.moves, weights, record, evidence)
        return evidence


class TwoLevels(Estimator):
    """The likelihood that `bayes` gives a QND setup, far faster. It gives no states."""

    def start(self, initial: np.ndarray) -> np.ndarray:
        """Give the two levels' chances in the middle of the first sample."""
        chances = kernels.empty(2, initial.shape[1])
        z = relaxed(self.setup, initial[2], self.dt / 2)
        chances[:] = (1 - z) / 2, (1 + z) / 2
        return chances

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        """Advance the chances over a block, and give its evidence."""
        weights = log_odds_weights(self.setup, self.dt)
        chain = MarkovChain(moves_of(self.setup, self.dt))
        evidence = chain.evidence(memory, weights, signal.record)
        evidence -= np.abs(weights).sum() / 2
        return evidence
