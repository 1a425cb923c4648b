"""Explanations of a record that need no qubit, and how far a model leads them in log-likelihood."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from blochtrack.errors import InputError
from blochtrack.inference.calibration import predictors
from blochtrack.inference.findings import Finding
from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.likelihood import Likelihood, log_likelihoods, skew
from blochtrack.inference.fitting.model import Model
from blochtrack.inference.fitting.noise import highest_order
from blochtrack.inference.fitting.signs import TIE
from blochtrack.parameters import Parameters

LEAST_LEAD = 15  # a search over many starts gains up to about 10 on pure noise
_SPARE_ORDERS = 4  # that a null model may have beyond the model's, each at the BIC's price
_ROWS = 100_000  # of a regression at a time
_REMEDY = "Check the channel, the time range and the guess, or give more shots."


def _gaussian(squares: np.ndarray, count: float) -> np.ndarray:
    return np.asarray(-count / 2 * np.log(math.tau * math.e * squares / count + 1e-300))


class NullModels:
    def __init__(self, model: Model, free: Parameters, data: Data) -> None:
        self.model, self.free, self.data = model, free, data
        wanted = (
            min(model.order + _SPARE_ORDERS, highest_order(data)) if free.where("whitening") else 0
        )
        self.order = max(wanted, model.order)
        self.scored = data.valid & (np.arange(data.samples) >= self.order)
        self.count = int(self.scored.sum())
        self.price = math.log(self.count) / 2  # of one more coefficient
        alone = replace(model, quiet=(None,) * len(model.quiet))
        [self.own] = log_likelihoods(data, [Likelihood(alone, data)], self.order)
        self.own -= self.count * skew(alone, data.record)
        self.noises = [self._coloured_noise(k) for k in range(len(model.quadratures))]

    def _coloured_noise(self, k: int) -> float:
        """The log-likelihood of autoregressive Gaussian noise."""
        data, most, (angle, offset, _, whitening) = self.data, self.order, self.model.quadratures[k]
        values, gram = (
            data.centred(k, angle) + data.centre(k, angle) - offset,
            np.zeros((most + 2,) * 2),
        )
        for shots in np.array_split(range(len(values)), min(len(values), self.count // _ROWS + 1)):
            some, scored = values[shots], self.scored[shots, most:]
            lags = [some[:, most - j : data.samples - j][scored] for j in (*range(1, most + 1), 0)]
            design = np.stack([np.full(len(lags[0]), data.spreads[k]), *lags])
            gram += design @ design.T
        if not self.free.where("offset", k):  # then it has no mean either
            gram[0, 1:] = gram[1:, 0] = 0
        factor = np.linalg.cholesky(gram + 1e-13 * np.trace(gram) * np.eye(most + 2))
        squares = np.cumsum(factor[-1, ::-1] ** 2)[::-1][1 + len(whitening) :]  # of each order
        return float((_gaussian(squares, self.count) - self.price * np.arange(len(squares))).max())

    def _wandering_offset(self, k: int) -> float:
        """The log-likelihood of noise with a Gaussian offset for each shot."""
        found, (angle, _, _, whitening) = [], self.model.quadratures[k]
        counts, alike = np.unique(self.scored.sum(axis=1), return_inverse=True)
        shares = np.geomspace(1e-2, 1e4, 200)[:, None] / counts[alike].mean()  # of the variance
        log_spreads = np.log1p(counts * shares) @ np.bincount(alike) / 2
        for a in predictors(whitening):
            residuals = lfilter(np.append(1, -a), 1, self.data.centred(k, angle))
            residuals = (residuals - residuals[self.scored].mean()) * self.scored
            sums = np.bincount(alike, residuals.sum(axis=1) ** 2)
            squares = np.vdot(residuals, residuals) - (shares / (1 + counts * shares)) @ sums
            best = (_gaussian(squares, self.count) - log_spreads).max()
            found.append(best + (len(whitening) - len(a)) * self.price)
        return float(max(found))

    @property
    def lead(self) -> float:
        return float(self.own - sum(self.noises))

    def require_a_qubit(self) -> None:
        """Raise an InputError if plain noise explains the record as well."""
        calibrating = bool(self.free.where("gain"))
        if self.lead < LEAST_LEAD / (1 if calibrating else 3):
            how = (
                f"by only {self.lead:.1f} in the log-likelihood"
                if self.lead > 0.05
                else "not at all"
            )
            raise InputError(
                f"the record shows no sign of a qubit: the best fit beats plain noise {how}. "
                f"{_REMEDY}{' Or calibrate it.' * (not calibrating)}"
            )

    def findings(self) -> Iterator[Finding]:
        """Of a fit that found the gain. It raises an InputError if the offset only wanders."""
        lead = self.own - sum(map(self._wandering_offset, range(len(self.noises))))
        if lead < -LEAST_LEAD:
            raise InputError(
                "the record shows no sign of a qubit: noise whose offset wanders from shot to "
                f"shot explains it better. {_REMEDY} If the qubit jumps, free t1 and "
                "excited_population."
            )
        if lead < TIE:
            message = (
                "Two levels are not resolved: noise whose offset wanders from shot to shot "
                "explains the record as well as a qubit does."
            )
            yield Finding("unresolved", message)
        if len(self.noises) > 1 and (silent := list(self._silent_detectors())):
            message = (
                f"The record of {', '.join(silent)} shows no sign of the qubit, so its calibration "
                "means nothing. Check that channel, or remove its detector."
            )
            yield Finding("silent_detector", message)

    def _silent_detectors(self) -> Iterator[str]:
        """Those whose own samples are better predicted as noise."""
        d = self.data.diagnostics(self.model)
        for k, detector in enumerate(d.setup.detectors):
            variances = (
                d.noise[k] ** 2 + 1 - (d.states @ np.asarray(detector.axis))[self.scored] ** 2
            )
            jacobian = self.model.quadratures[k].log_jacobian - np.log(variances).mean() / 2
            squares = (d.innovations[:, :, k][self.scored] ** 2).sum()
            if _gaussian(squares, self.count) + self.count * jacobian < self.noises[k]:
                yield detector.name
