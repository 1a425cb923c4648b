"""Explanations of a record that need no qubit, and how far a model leads them in log-likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import entr, gammaln, logsumexp, softmax

from blochtrack.lab import spectra
from blochtrack.lab.fit.estimation.noise import highest_order
from blochtrack.lab.fit.estimation.significance import bic_penalty
from blochtrack.lab.fit.estimation.terms import has_slow_offset
from blochtrack.lab.likelihood.calibration import predictors
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.emissions import Bits
from blochtrack.lab.likelihood.evaluation import Likelihood, log_likelihoods, skew
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameters

LEAST_LEAD = 15  # a search over many starts gains up to about 10 on pure noise
_SPARE_ORDERS = 4  # that a null model may have beyond the model's, each at the BIC's penalty
_ROWS = 100_000  # of a regression at a time
_PHASES, _EM_ROUNDS = 64, 8  # of a line, and to find its amplitude
_SCALES_APART = 4  # the ratio of one running mean's memory to the next


def _gaussian_log_likelihood(squares: np.ndarray, count: float) -> np.ndarray:
    """Give the log-likelihood of Gaussian noise with that sum of squares."""
    return np.asarray(-count / 2 * np.log(math.tau * math.e * squares / count + 1e-300))


def running_mean(values: np.ndarray, memory: float) -> np.ndarray:
    """Average the samples before each, with weights that fade exponentially."""
    recursion = [0, 1], [1, 1 / memory - 1]
    return np.asarray(
        lfilter(*recursion, values) / (1 + lfilter(*recursion, np.ones(values.shape[1])))
    )


class NullModels:
    def __init__(self, model: Model, free: Parameters, data: Data) -> None:
        self.model, self.free, self.data = model, free, data
        most = highest_order(data) if free.where("whitening") else 0
        self.order = max(min(model.order + _SPARE_ORDERS, most), model.order)
        first = data.unscored(np.concatenate(data.shots), self.order)[:, None]
        self.scored = data.valid & ~data.unseen(self.order) & (np.arange(data.samples) >= first)
        self.count = int(self.scored.sum())
        # Hidden levels learn from the samples before the scored ones, so their rivals may too.
        self.earlier = data.valid & ~self.scored & bool(model.setup.noise)
        self.price = bic_penalty(self.count)  # of one more coefficient
        alone = replace(model, quiet=(None,) * len(model.quiet))
        [self.own] = log_likelihoods(data, [Likelihood(alone, data)], self.order)
        self.own -= self.count * skew(alone, data.record)
        self.own -= self._outcomes()
        noise: Callable[[int], float] = self._autoregression
        if model.emission.is_discrete:
            noise = self._bernoulli if isinstance(model.emission, Bits) else self._poisson
        self.noises = [noise(k) for k in range(len(model.quadratures))]

    def _outcomes(self) -> float:
        """Give the log-likelihood of outcomes that follow the labels, but not the record."""
        record, shots = self.data.record, np.concatenate(self.data.shots)
        if record.outcomes is None:
            return 0.0
        lengths = record.lengths[shots]
        shots = shots[
            (record.outcomes[shots] != 0) & (lengths > 0) & (lengths <= self.data.samples)
        ]
        columns = [record.outcome_axis, record.prepared, record.factors, record.unread[:, None]]
        labels = np.hstack([column[shots] for column in columns if column is not None])
        groups = np.unique(labels, axis=0, return_inverse=True)[1]
        counts = np.bincount(groups)
        shares = np.bincount(groups, record.outcomes[shots] > 0) / counts
        return float(-counts @ (entr(shares) + entr(1 - shares)))

    def _poisson(self, k: int) -> float:
        """Give the log-likelihood of independent counts with one mean."""
        counts = np.rint(self.data.record.rebin * self.data.values[:, :, k][self.scored])
        return float(
            self.count * (-entr(counts.mean()) - counts.mean()) - gammaln(counts + 1).sum()
        )

    def _bernoulli(self, k: int) -> float:
        """Give the log-likelihood of independent zeros and ones."""
        share = np.mean(self.data.centred(k, 0)[self.scored] > 0)
        return float(-self.count * (entr(share) + entr(1 - share)))

    def _autoregression(self, k: int, memories: Sequence[float] = ()) -> float:
        """Give the log-likelihood of Gaussian noise whose mean is linear in the earlier samples.

        It is predicted from the last few of them, and from running means with these memories.
        """
        data, most, (angle, offset, _, whitening) = self.data, self.order, self.model.quadratures[k]
        values = data.centred(k, angle) + (
            0 if self.free.where("offset", k) else data.centre(k, angle) - offset
        )
        first, gram = len(memories) + 1, np.zeros((most + len(memories) + 2,) * 2)
        for shots in np.array_split(range(len(values)), min(len(values), self.count // _ROWS + 1)):
            some, scored = values[shots], self.scored[shots]
            rows = [np.full(scored.sum(), data.spreads[k])]
            rows += [running_mean(some, n)[scored] for n in memories]
            lags = *range(1, most + 1), 0
            rows += [some[:, most - j : data.samples - j][scored[:, most:]] for j in lags]
            gram += (design := np.stack(rows)) @ design.T
        if not self.free.where("offset", k):  # then it has no mean either
            gram[0, 1:] = gram[1:, 0] = 0
        factor = np.linalg.cholesky(gram + 1e-13 * np.trace(gram) * np.eye(len(gram)))
        squares = np.cumsum(factor[-1, ::-1] ** 2)[::-1][first:]  # of each order
        sizes = np.arange(len(squares), dtype=float) - len(whitening)
        if not (has_slow_offset(self.model.setup) or data.record.drift):  # as the model has
            sizes += len(memories) / 2
        totals = _gaussian_log_likelihood(squares, self.count) - self.price * sizes
        return float(totals[0 if memories else len(whitening) :].max())

    def _slow_noise(self, k: int) -> float:
        """Give the log-likelihood of Gaussian noise with a drift on any time scale."""
        scales = max(math.ceil(math.log(self.data.samples, _SCALES_APART)), 1)
        return self._autoregression(k, [_SCALES_APART**n for n in range(1, scales + 1)])

    def _wandering_offset(self, k: int) -> float:
        """Give the log-likelihood of noise with a Gaussian offset for each shot."""
        totals, (angle, _, _, whitening) = [], self.model.quadratures[k]
        shares = np.geomspace(1e-2, 1e4, 200)[:, None] / self.scored.sum(axis=1).mean()
        parts = []  # the likelihood of all samples, over that of the earlier ones
        for sign, mask in (1, self.scored | self.earlier), (-1, self.earlier):
            parts.append((sign, mask, *np.unique(mask.sum(axis=1), return_inverse=True)))
        for a in predictors(whitening):
            residuals = lfilter([1, *(-x for x in a)], 1, self.data.centred(k, angle))
            residuals -= residuals[self.scored].mean()
            squares = np.vdot(residuals * self.scored, residuals)
            log_spreads = 0.0
            for sign, mask, counts, alike in parts:
                sums = np.bincount(alike, (residuals * mask).sum(axis=1) ** 2)
                squares = squares - sign * (shares / (1 + counts * shares)) @ sums
                log_spreads += sign * np.log1p(counts * shares) @ np.bincount(alike) / 2
            best = (_gaussian_log_likelihood(squares, self.count) - log_spreads).max()
            totals.append(best + (len(whitening) - len(a)) * self.price)
        return float(max(totals))

    def _line(self, k: int) -> tuple[float, float]:
        """Give the log-likelihood of noise with a line of a random phase, and its frequency.

        That is in cycles per sample. The line lies at the peak of the summed periodograms.
        """
        angle, _, _, whitening = self.model.quadratures[k]
        residuals = lfilter([1, *(-x for x in whitening)], 1, self.data.centred(k, angle))
        residuals -= residuals[self.scored].mean()
        earlier = residuals * self.earlier
        residuals *= self.scored
        frequency = spectra.peak_frequency(residuals)
        t = np.arange(self.data.samples)[:, None]
        waves = np.cos(math.tau * (frequency * t + np.arange(_PHASES) / _PHASES))
        products = residuals @ waves
        energies = self.scored @ waves**2
        squares = np.vdot(residuals, residuals)
        weights = softmax(products / math.sqrt(squares / len(residuals)), axis=1)
        for _ in range(_EM_ROUNDS):
            size = np.vdot(weights, products) / np.vdot(weights, energies)
            variance = (squares - size * np.vdot(weights, products)) / self.count
            logs = size * (products - size * energies / 2) / variance
            weights = softmax(logs, axis=1)
        prior = softmax(
            size * (earlier @ waves - size * (self.earlier @ waves**2) / 2) / variance, 1
        )
        total = logsumexp(logs, axis=1, b=prior).sum() - squares / variance / 2
        return float(total - self.count * math.log(math.tau * variance) / 2), frequency

    def lead_over_a_line(self) -> tuple[float, float]:
        """Give the model's lead over noise with a line, and the line's frequency in cycles."""
        if self.model.emission.is_discrete:
            return math.inf, 0.0
        lines = [self._line(k) for k in range(len(self.noises))]
        gains = [
            max(total - noise, 0) for (total, _), noise in zip(lines, self.noises, strict=True)
        ]
        if max(gains) < LEAST_LEAD:
            return math.inf, 0.0
        return self.lead - sum(gains), lines[int(np.argmax(gains))][1] / self.data.dt

    @property
    def lead(self) -> float:
        """Give the model's lead over noise without a qubit."""
        return float(self.own - sum(self.noises))

    def lead_over_drift(self, within_shots: bool) -> float:
        """Give its lead over an offset that wanders between the shots, and perhaps within them."""
        if self.model.emission.is_discrete:
            return self.lead
        drifts = [self._wandering_offset]
        if within_shots:
            drifts.append(self._slow_noise)
        return float(
            self.own - sum(max(drift(k) for drift in drifts) for k in range(len(self.noises)))
        )
