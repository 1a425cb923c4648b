"""How well a fit knows its parameters, and which it does not know."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.estimation.delays import Delay
from blochtrack.lab.fit.estimation.optimiser import Optimum, scores_at
from blochtrack.lab.fit.estimation.residuals import WIDE
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood
from blochtrack.lab.likelihood.jumps import coarseness, only_jumps
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.likelihood.scores import Scores
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.support import wording
from blochtrack.support.errors import InputError

_RIDGE = 1e-4  # gives a direction that the record says nothing of an error of 100
_UNBOUNDED = 10  # an error of a rate's coordinate that comes from that ridge alone
_SHOTS_PER_PARAMETER = 10  # with fewer, the scatter of the shots is too noisy to use
_PROBE, _FLAT = 1.5, 0.7  # that many errors away, the likelihood falls by less than that share
_LIMIT = 2  # standard errors, for a one-sided limit of about 98 %
_VAGUE_GAINS = {"gain": 0.5, "offset": 5}  # errors, in gains, that leave these undetermined
_PUSHING = 3  # standard deviations of a gradient that points past a bound
_CONVERGED = 1  # in log-likelihood, that could still be gained
_FINE = 0.02  # of dt times the fastest rate; up to there the bias is a few parts in 1e5


def _invert_information(information: np.ndarray) -> np.ndarray:
    """Invert the information, with a ridge for what the record says nothing of."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors / (np.maximum(values, 0) + _RIDGE) @ vectors.T)


def flatness(optimum: Optimum, data: Data) -> dict[Parameter, float]:
    """Measure how much flatter the likelihood is than the scores suggest, where it is.

    Outliers do that: they swell the scatter of the scores, which stands in for the curvature.
    """
    coordinates = optimum.coordinates
    covariance = _invert_information(optimum.scores.information)
    factors = {}
    for i, row in enumerate(coordinates.rows):
        step = _PROBE * covariance[i] / math.sqrt(covariance[i, i])
        points = np.array([optimum.x + step, optimum.x - step])
        inside = (coordinates.low <= points).all() and (points <= coordinates.high).all()
        if row.is_physical and np.abs(step).max() < 1 and inside:
            sides = rank_by_likelihood(data, points, coordinates.model, coordinates.base.history)
            drop = optimum.log_likelihood - sum(total for total, _ in sides) / 2
            if len(sides) == 2 and drop < _FLAT * _PROBE**2 / 2:
                factors[row] = _PROBE**2 / 2 / max(drop, 0.1)
    return factors


def upper_limits(optimum: Optimum, data: Data) -> dict[Parameter, float]:
    """Find the lifetimes that may be far shorter than a sample, each with its upper limit.

    A sample then hardly remembers the last one, and the scores miss how flat the likelihood is.
    """
    model, limits = optimum.model, {}
    for coordinate in optimum.coordinates.each:
        row = coordinate.row
        if coordinate.is_rate and model.value(row) < data.dt:
            times = np.geomspace(coordinate.value(coordinate.high), 3 * data.dt, 25).tolist()
            trials = [{row: time} for time in (model.value(row), *times)]
            ranked = rank_by_likelihood(data, trials, model.with_values, model.history)
            drops = {trial[row]: ranked[0][0] - total for total, trial in ranked}
            if drops.get(times[0], math.inf) < _PUSHING**2 / 2:
                allowed = max(time for time, drop in drops.items() if drop < _LIMIT**2 / 2)
                limits[row] = min((time for time in times if time > allowed), default=times[-1])
    return limits


def _sandwich_covariance(scores: Scores) -> np.ndarray:
    """Give the covariance of the coordinates, which also holds if the model is slightly off."""
    inverse = _invert_information(scores.information)
    if scores.shots < _SHOTS_PER_PARAMETER * len(inverse):
        return inverse
    return np.asarray(inverse @ (scores.scatter + _RIDGE * np.eye(len(inverse))) @ inverse)


class Estimate:
    """The values, errors and covariance of the parameters in the user's terms."""

    def __init__(
        self,
        optimum: Optimum,
        flat: Mapping[Parameter, float],
        limits: Mapping[Parameter, float] | None = None,
        delays: Mapping[Parameter, Delay] | None = None,
    ) -> None:
        self.optimum, self.model, coordinates = optimum, optimum.model, optimum.coordinates
        self.limits, delays = limits or {}, delays or {}
        self.rows = [row for row in coordinates.rows if row.is_shown]  # they come first
        self.values = self._values(self.model)
        factors = [flat.get(row, 1.0) for row in coordinates.rows]
        inner = _sandwich_covariance(optimum.scores) * np.outer(factors, factors)
        for row, delay in delays.items():
            i = self.rows.index(row)
            inner[i, i] = max(inner[i, i], min(delay.stderr / coordinates.each[i].scale, 1e6) ** 2)
        self.spreads = np.sqrt(np.abs(inner.diagonal()))  # of the coordinates
        self.jacobian = np.array([self._derivative(i) for i in range(len(inner))]).T
        self.model = self.model.with_values({row: delay.value for row, delay in delays.items()})
        self.values = self._values(self.model)
        self.covariance = self.jacobian @ inner @ self.jacobian.T
        self.stderr = np.sqrt(np.abs(self.covariance.diagonal()))
        self.vague = np.array([self._is_vague(i) for i in range(len(self.rows))], bool)
        self.stderr[self.vague] = np.inf
        self.covariance[self.vague] = self.covariance[:, self.vague] = np.nan
        self.covariance[self.vague, self.vague] = np.inf
        if optimum.distance > _CONVERGED:
            self.stderr[:], self.covariance[:] = np.nan, np.nan

    @property
    def errors(self) -> dict[Parameter, float]:
        """Give the standard error of each fitted value."""
        return dict(zip(self.rows, self.stderr.tolist(), strict=True))

    def _values(self, model: Model) -> np.ndarray:
        """Read the shown parameters off a model."""
        return np.array([model.value(row) for row in self.rows])

    def _derivative(self, i: int) -> np.ndarray:
        """Differentiate the values along one coordinate."""
        step, model = next(
            self.optimum.coordinates.neighbours(self.optimum.x, i, 1e-7), (1, self.model)
        )
        with np.errstate(invalid="ignore"):
            return np.asarray(
                np.nan_to_num((self._values(model) - self.values) / step, posinf=0, neginf=0)
            )

    def _is_vague(self, i: int) -> bool:
        """Tell whether the record leaves a parameter undetermined."""
        row, coordinate = self.rows[i], self.optimum.coordinates.each[i]
        if row.key in _VAGUE_GAINS:
            gain = abs(self.model.quadratures[row.indices[0]].gain)
            return bool(self.stderr[i] > _VAGUE_GAINS[row.key] * gain)
        if coordinate.is_rate:
            # Fluorescence that is seen at all shows that the qubit decays.
            errors = 1 if row.key == "t1" and coordinate.low else _LIMIT
            return row in self.limits or bool(self.optimum.x[i] < errors * self.spreads[i])
        return bool(self.spreads[i] > coordinate.max_stderr)

    def _pushes_past_its_bound(self, i: int) -> bool:
        """Tell whether the record asks for more than a bound allows. A pure state is no news."""
        scores = self.optimum.scores
        return bool(
            self.optimum.bounds[i] * scores.gradient[i]
            > _PUSHING * math.sqrt(abs(scores.information[i, i]))
            > 0
        )

    def jump_rates(self) -> dict[str, tuple[float, float]]:
        """Give the rates up and down with their errors, where the fit of jumps has found either."""
        setup, by_name = self.model.setup, {}
        indices = [i for i, row in enumerate(self.rows) if row.key in ("t1", "excited_population")]
        if not (indices and setup.t1 and only_jumps(setup)):
            return {}
        for name, sign in ("rate_up", 1), ("rate_down", -1):
            rate = (0.5 + sign * (setup.excited_population - 0.5)) / setup.t1
            slopes = {"t1": -rate / setup.t1, "excited_population": sign / setup.t1}
            gradient = np.array([slopes[self.rows[i].key] for i in indices])
            with np.errstate(invalid="ignore"):
                error = np.sqrt(gradient @ self.covariance[np.ix_(indices, indices)] @ gradient)
            by_name[name] = rate, math.inf if self.vague[indices].any() else float(error)
        return by_name

    def zeros(self) -> set[Parameter]:
        """Give the parameters that equal their mirror image, within three errors."""
        return {
            row
            for row, value, error in zip(self.rows, self.values, self.stderr, strict=True)
            if row.quantity.mirror is not None and abs(value - row.quantity.mirror) < 3 * error
        }

    def findings(self, nuisances: Parameters) -> Iterator[Finding]:
        """Report a search that did not converge, and what is undetermined or on a bound.

        The `nuisances` are only free so that the other errors allow for them.
        """
        if self.optimum.distance > _CONVERGED:
            message = (
                "The search did not converge, so the values are no result and have no errors. "
                "Give a closer guess, or free fewer parameters."
            )
            yield Finding("not_converged", message, misfit=True)
        unknown = []
        for i, (row, value) in enumerate(zip(self.rows, self.values, strict=True)):
            coordinate = self.optimum.coordinates.each[i]
            if row in self.limits:
                message = (
                    f"{row.name} is not determined: the samples have no memory, so the record only "
                    f"shows that it is below about {self.limits[row]:.2g}. Use narrower samples."
                )
                yield Finding("undetermined", message)
            elif self.vague[i] and row in nuisances:
                continue
            elif self.vague[i] and coordinate.is_rate and self.spreads[i] < _UNBOUNDED:
                least = coordinate.value(self.optimum.x[i] + _LIMIT * self.spreads[i])
                state = "lies on its bound, infinity" if math.isinf(value) else "is not determined"
                message = (
                    f"{row.name} {state}: the record only shows that it is above about {least:.2g}."
                )
                yield Finding("undetermined", message)
            elif self.vague[i]:
                unknown.append(row.name)
            elif self._pushes_past_its_bound(i):
                message = (
                    f"{row.name} = {value:.6g} lies on its bound, so its error holds on one side "
                    "only. The model may lack something."
                )
                yield Finding("on_bound", message)
        if unknown:
            combined = ", or only in combination" if len(unknown) > 1 else ""
            message = (
                f"The record cannot determine {', '.join(unknown)}"
                f"{combined}. The value shown is arbitrary. "
                "Fix it from another measurement, or use more shots, a prepared state or a drive."
            )
            yield Finding("undetermined", message)

    def _bias(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Give each value's bias, by the exact filter for bins on the same shots, and its error."""
        point = self.optimum.coordinates, self.optimum.x, data, self.model.history
        by_method = [scores_at(*point, method) for method in ("bayes", "optimal")]
        ours, exact = (each.by_batch @ _invert_information(each.information) for each in by_method)
        shifts = (ours - exact) @ self.jacobian.T
        if data.is_whole:
            return shifts.sum(axis=0), np.zeros(shifts.shape[1])
        return shifts.sum(axis=0), shifts.std(axis=0) * math.sqrt(len(shifts))

    def coarse_samples(self, data: Data) -> Iterator[Finding]:
        """Report samples so wide that they bias a value by more than its error."""
        width, harm = coarseness(self.model.setup, data.dt), ""
        if width <= _FINE or only_jumps(self.model.setup):  # the check `inner_jumps` serves those
            return
        try:
            biased = [
                f"{row.name} by about {wording.rounded(bias, abs(bias))} ({abs(bias) / error:.2g} "
                "errors)"
                for row, error, bias, doubt in zip(
                    self.rows, self.stderr, *self._bias(data), strict=True
                )
                if abs(bias) > max(error, 3 * doubt)
            ]
            if biased:
                harm = f"so coarse that they bias {', '.join(biased)}"
        except InputError:  # the exact filter does not serve this setup
            if width > WIDE:
                harm = "coarse for this setup. That gives a bias which may exceed the errors"
        if harm:
            yield Finding(
                "coarse_samples",
                f"Samples of the width {data.dt:.3g} are {harm}. Use narrower samples.",
            )
