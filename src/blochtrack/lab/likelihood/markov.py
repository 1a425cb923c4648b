"""The dynamics of a qubit that only jumps: a Markov chain of levels."""

from typing import NamedTuple

import numpy as np

from blochtrack.lab.likelihood.jumps import log_odds_weights, relaxed, transition_matrix
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal


class MarkovChain(NamedTuple):
    """transitions[a, b] is the probability to go from the level a to b between two samples."""

    transitions: np.ndarray

    def forward(
        self, probabilities: np.ndarray, weights: np.ndarray, record: np.ndarray
    ) -> np.ndarray:
        """Run the forward algorithm for two levels, and update probabilities[level, lane].

        A sample has the densities exp(∓y), with y = weights · record[sample, :, lane]. It gives the
        logarithm of each sample's likelihood.
        """
        evidence = kernels.empty(len(record), record.shape[2])
        kernels.jumps.forward(probabilities, self.transitions, weights, record, evidence)
        return evidence

    def forward_backward(
        self, densities: np.ndarray, begins: np.ndarray, initial: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Run the E step of Baum–Welch on densities[sample, level, row].

        A row may hold shots end to end, and begins[sample, row] marks where one starts from the
        distribution `initial`. It gives the posterior[sample, level, row], the expected
        transitions[from, to] and the log-likelihood.
        """
        samples, levels, rows = densities.shape
        lanes = kernels.lanes_for(rows)
        padded, posterior = (kernels.empty(samples, levels, lanes) for _ in range(2))
        padded[:, :, :rows] = densities
        padded[:, :, rows:] = 1
        starts = kernels.zeros(samples, lanes)
        starts[:, :rows] = begins
        counts = kernels.zeros(levels, levels, lanes)
        totals = kernels.zeros(lanes)
        kernels.jumps.forward_backward(
            padded, starts, initial, self.transitions, posterior, counts, totals
        )
        return posterior[:, :, :rows], counts[:, :, :rows].sum(axis=2), float(totals[:rows].sum())


class TwoLevels(Estimator):
    """The likelihood that `bayes` gives a QND setup, far faster. It gives no states."""

    def start(self, initial: np.ndarray) -> np.ndarray:
        """Give the two levels' probabilities in the middle of the first sample."""
        probabilities = kernels.empty(2, initial.shape[1])
        z = relaxed(self.setup, initial[2], self.dt / 2)
        probabilities[:] = (1 - z) / 2, (1 + z) / 2
        return probabilities

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        """Advance the probabilities over a block, and give its evidence."""
        weights = log_odds_weights(self.setup, self.dt)
        chain = MarkovChain(transition_matrix(self.setup, self.dt))
        evidence = chain.forward(memory, weights, signal.record)
        evidence -= np.abs(weights).sum() / 2
        return evidence
