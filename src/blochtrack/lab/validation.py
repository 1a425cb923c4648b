"""The filter's predictions against projective results."""

import math

import numpy as np

from blochtrack.support import wording

GROUPS = 10  # of the predicted probability
BASES = "x", "y", "z", "other"


class Validation:
    """Sums over shots, so that any number of them can be added. Each basis has its own."""

    def __init__(self) -> None:
        # shots, predictions, their variance, results of +1, claimed and reached accuracy
        self.sums = np.zeros((6, len(BASES), GROUPS))

    def add(self, expected: np.ndarray, results: np.ndarray, axes: np.ndarray) -> None:
        """Each shot's expected result, its result ±1, and the axis of that."""
        chance = (1 + expected.clip(-1, 1)) / 2
        bases = np.where(abs(axes).max(axis=1) > 0.999, abs(axes).argmax(axis=1), len(BASES) - 1)
        groups = bases * GROUPS + np.minimum(chance * GROUPS, GROUPS - 1).astype(int)
        terms = np.ones(len(chance)), chance, chance * (1 - chance), results > 0
        accuracies = np.maximum(chance, 1 - chance), (1 + np.sign(expected) * results) / 2
        for sums, weights in zip(self.sums, (*terms, *accuracies), strict=True):
            sums += np.bincount(groups, weights, sums.size).reshape(sums.shape)

    @property
    def bases(self) -> list[str]:
        """Those that were measured, if there are several."""
        found = [name for name, shots in zip(BASES, self.sums[0], strict=True) if shots.any()]
        return found * (len(found) > 1)

    def table(self) -> dict[str, np.ndarray]:
        """`stderr` is the binomial error that `observed` has if the predictions hold."""
        shots, predicted, variance, observed = self.sums[:4, self.sums[0] > 0]
        basis, low = np.nonzero(self.sums[0])
        return ({"axis": np.array(BASES)[basis]} if self.bases else {}) | {
            "low": low / GROUPS,
            "high": (low + 1) / GROUPS,
            "shots": shots.astype(int),
            "predicted": predicted / shots,
            "observed": observed / shots,
            "stderr": np.sqrt(variance) / shots,
        }

    def _totals(self, basis: str) -> np.ndarray:
        return np.asarray((self.sums[:, [BASES.index(basis)]] if basis else self.sums).sum((1, 2)))

    def shots(self, basis: str = "") -> float:
        return float(self._totals(basis)[0])

    def accuracy(self, basis: str = "") -> tuple[float, float, float]:
        """The share of right outcomes that is claimed, the one that is reached, and its error."""
        claimed, reached = self._totals(basis)[4:] / (shots := self.shots(basis))
        return claimed, reached, math.sqrt(max(reached * (1 - reached), 1 / shots) / shots)

    def in_words(self, is_filter: bool) -> str:
        """A line for all shots, and one for each basis."""
        lines = []
        for basis in "", *self.bases:
            claimed, reached, error = self.accuracy(basis)
            claim = f"claimed {wording.rounded(claimed, error)}, " * is_filter
            label = f"  along {basis}" if basis else "Accuracy"
            lines.append(f"{label}: {claim}reached {wording.with_error(reached, error)}.")
        return "\n".join(lines)
