"""Explanations of a record that need no qubit, and how far a trial leads them in log-likelihood."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.likelihood import Scorer, totals
from blochtrack.inference.fitting.noise import highest_order
from blochtrack.inference.fitting.trial import Trial
from blochtrack.whitening import predictors, whiten


def _gaussian(squares: np.ndarray, count: float) -> np.ndarray:
    return np.asarray(-count / 2 * np.log(math.tau * math.e * squares / count + 1e-300))


class Rivals:
    """They may have a few more coefficients than the trial, each at the criterion's price."""

    def __init__(self, trial: Trial, free: Sequence[str], data: Data) -> None:
        self.trial, self.free, self.data = trial, free, data
        coloured = any(name.startswith("whitening") for name in free)
        self.most = max(min(trial.order + 4, highest_order(data)) * coloured, trial.order)
        self.scored = data.valid & (np.arange(data.samples) >= self.most)
        self.count = int(self.scored.sum())
        scorer = Scorer(replace(trial, quiet=(None,) * len(trial.chains)), data)
        scorer.log_jacobian = sum(chain.log_jacobian for chain in trial.chains)
        self.own = float(totals(data, [scorer], self.most)[0])
        self.noises = [self._noise(k) for k in range(len(trial.chains))]

    def _values(self, k: int) -> np.ndarray:
        chain = self.trial.chains[k]
        return np.asarray(self.data.projected(k, chain.angle) - chain.offset)

    def _noise(self, k: int) -> float:
        """Autoregressive and Gaussian."""
        values, most, own = self._values(k), self.most, len(self.trial.chains[k].whitening)
        gram, samples = np.zeros((most + 2, most + 2)), self.data.samples
        for shots in np.array_split(
            np.arange(len(values)), min(len(values), self.count // 100_000 + 1)
        ):
            some, scored = values[shots], self.scored[shots, most:]
            lags = [some[:, most - j : samples - j][scored] for j in (*range(1, most + 1), 0)]
            design = np.stack([np.full(len(lags[0]), self.data.moments[1][k]), *lags])
            gram += design @ design.T
        if f"offset.{self.trial.setup.names[k]}" not in self.free:  # then it has no mean either
            gram[0, 1:] = gram[1:, 0] = 0
        factor = np.linalg.cholesky(gram + 1e-13 * np.trace(gram) * np.eye(most + 2))
        squares = np.cumsum(factor[-1, ::-1] ** 2)[::-1][1:]  # of each order's residuals
        price = (np.arange(most + 1) - own) * math.log(self.count) / 2
        return float((_gaussian(squares, self.count) - price)[own:].max())

    def _wandering(self, k: int) -> float:
        """Noise with a Gaussian offset for each shot."""
        found, counts = [], self.scored.sum(axis=1)
        shares = (
            np.geomspace(1e-2, 1e4, 200)[:, None] / counts.mean()
        )  # of the offsets' variance to the noise's
        values, coefficients = self._values(k), self.trial.chains[k].whitening
        for a in predictors(coefficients):
            padded = np.pad(values, ((0, 0), (len(a), 0)))
            residuals = whiten(padded, np.zeros(len(values), int), a.tolist())[0] * (1 - a.sum())
            residuals = (residuals - residuals[self.scored].mean()) * self.scored
            squares = (residuals**2).sum() - (shares / (1 + counts * shares)) @ residuals.sum(
                axis=1
            ) ** 2
            best = (
                _gaussian(squares, self.count) - np.log1p(counts * shares).sum(axis=1) / 2
            ).max()
            found.append(best + (len(coefficients) - len(a)) * math.log(self.count) / 2)
        return float(max(found))

    @property
    def lead(self) -> float:
        return self.own - sum(self.noises)

    def lead_over_wandering(self) -> float:
        return self.own - sum(map(self._wandering, range(len(self.noises))))

    def silent_detectors(self) -> list[str]:
        """Those whose own samples are better predicted as noise."""
        sample, names = self.data.calibrated(self.trial), self.trial.setup.names
        innovations, silent = sample.filtered[0], []
        states = np.tile(sample.initial[:, None], (1, self.data.samples + 1, 1))
        sample.runner().feed(sample.record, states[:, 1:])
        for k, (chain, detector) in enumerate(
            zip(self.trial.chains, self.trial.setup.detectors, strict=True)
        ):
            doubt = 1 - (states[:, :-1] @ np.asarray(detector.axis))[self.scored] ** 2
            spreads = np.log(sample.noise[k] ** 2 + doubt).mean() / 2 - chain.log_jacobian
            own = (
                _gaussian((innovations[:, :, k][self.scored] ** 2).sum(), self.count)
                - self.count * spreads
            )
            silent += [names[k]] * bool(own < self.noises[k])
        return silent
