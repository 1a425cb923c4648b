"""The exact fidelity of a linear estimator on a stationary setup. No simulation uses it."""
