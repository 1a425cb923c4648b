"""The filter's predictions against projective results."""

import math

import numpy as np

from blochtrack import wording

GROUPS = 10  # of the predicted probability


class Validation:
    """Sums over shots, so that any number of them can be added."""

    def __init__(self) -> None:
        self.sums = np.zeros((4, GROUPS))  # shots, predictions, their variance, results of +1
        self.claimed = self.right = 0.0

    def add(self, expected: np.ndarray, results: np.ndarray) -> None:
        """Each shot's expected result n·r, and its result ±1."""
        chance = (1 + expected.clip(-1, 1)) / 2
        groups = np.minimum(chance * GROUPS, GROUPS - 1).astype(int)
        for row, weights in enumerate(
            (np.ones(len(chance)), chance, chance * (1 - chance), results > 0)
        ):
            self.sums[row] += np.bincount(groups, weights, GROUPS)
        self.claimed += float(np.maximum(chance, 1 - chance).sum())
        self.right += float((1 + np.sign(expected) * results).sum() / 2)

    def table(self) -> dict[str, np.ndarray]:
        """`stderr` is the binomial error that `observed` has if the predictions hold."""
        shots, predicted, variance, observed = self.sums[:, self.sums[0] > 0]
        low = np.flatnonzero(self.sums[0])
        return {
            "low": low / GROUPS,
            "high": (low + 1) / GROUPS,
            "shots": shots.astype(int),
            "predicted": predicted / shots,
            "observed": observed / shots,
            "stderr": np.sqrt(variance) / shots,
        }

    def accuracy(self) -> tuple[float, float, float]:
        """The share of right outcomes that is claimed, the one that is reached, and its error."""
        shots = self.sums[0].sum()
        reached = self.right / shots
        return (
            self.claimed / shots,
            reached,
            math.sqrt(max(reached * (1 - reached), 1 / shots) / shots),
        )

    def in_words(self, is_filter: bool) -> str:
        claimed, reached, error = self.accuracy()
        claim = f"claimed {wording.rounded(claimed, error)}, " * is_filter
        return f"Accuracy: {claim}reached {wording.with_error(reached, error)}."
