"""How well a fit knows its parameters, and which it does not know."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from blochtrack import wording
from blochtrack.errors import InputError
from blochtrack.estimators import refusal
from blochtrack.inference.check import WIDE
from blochtrack.inference.fitting.climbing import Summit, best_of, slopes_at
from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.signs import Flip
from blochtrack.model.maps import rates

_RIDGE = 1e-4  # gives a direction that the record says nothing of an error of 100
_FINE = 0.02  # of dt times the fastest rate; up to there the bias is a few parts in 1e5


def _inverse(information: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors / (np.maximum(values, 0) + _RIDGE) @ vectors.T)


def flatness(summit: Summit, data: Data, order: int) -> dict[str, float]:
    """For physical parameters whose likelihood is flatter than the scores suggest, by how much.

    Outliers do that: they swell the scatter of the scores, which stands in for the curvature.
    """
    space, covariance, found = summit.space, _inverse(summit.slopes.information), {}
    for i, coordinate in enumerate(space.physical):
        step = 1.5 * covariance[i] / math.sqrt(covariance[i, i])
        points = np.array([summit.x + step, summit.x - step])
        if np.abs(step).max() < 1 and (space.low <= points).all() and (points <= space.high).all():
            sides = best_of(data, [partial(space.trial, point) for point in points], order)
            drop = summit.slopes.log_likelihood - sum(total for total, _ in sides) / 2
            if len(sides) == 2 and drop < 0.7 * 1.5**2 / 2:
                found[coordinate.name] = 1.5**2 / 2 / max(drop, 0.1)
    return found


class Errors:
    """The values, errors and covariance of the parameters in the user's terms."""

    def __init__(self, summit: Summit, flat: dict[str, float]) -> None:
        self.summit, self.trial, space = summit, summit.trial, summit.space
        self.names = [name for name in space.names if not name.startswith("quiet ")]
        self.values = self._values(summit.x)
        self.inverse, size = _inverse(summit.slopes.information), len(summit.x)
        inner = self.inverse
        if summit.slopes.shots >= 10 * size:
            inner = inner @ (summit.slopes.scatter + _RIDGE * np.eye(size)) @ inner
        factors = np.array([flat.get(name, 1.0) for name in space.names])
        inner = inner * np.outer(factors, factors)
        self.inner = np.sqrt(np.abs(inner.diagonal()))
        self.jacobian = np.array([self._derivative(i) for i in range(size)]).T
        self.covariance = self.jacobian @ inner @ self.jacobian.T
        self.stderr = np.sqrt(np.abs(self.covariance.diagonal()))
        self.vague = np.array([self._is_vague(name) for name in self.names])
        self.stderr[self.vague] = np.inf
        self.covariance[self.vague] = self.covariance[:, self.vague] = np.nan
        self.covariance[self.vague, self.vague] = np.inf

    def _values(self, x: np.ndarray) -> np.ndarray:
        values = self.summit.space.trial(x).values()
        return np.array([values[name] for name in self.names])

    def _derivative(self, i: int) -> np.ndarray:
        space, x = self.summit.space, self.summit.x
        for step in (s for s in (1e-7, -1e-7) if space.low[i] <= x[i] + s <= space.high[i]):
            try:
                with np.errstate(invalid="ignore"):
                    change = self._values(x + step * np.eye(len(x))[i]) - self.values
                return np.asarray(np.nan_to_num(change / step, posinf=0, neginf=0))
            except InputError:
                continue
        return np.zeros(len(self.names))

    def _is_vague(self, name: str) -> bool:
        i, space = self.summit.space.names.index(name), self.summit.space
        key, _, detector = name.partition(".")
        if key in ("gain", "offset"):
            return bool(
                self.stderr[self.names.index(name)]
                > abs(self.trial.values()[f"gain.{detector}"]) * (0.5 if key == "gain" else 5)
            )
        if space.coordinates[i].form == "rate":
            return bool(self.summit.x[i] < 2 * self.inner[i])
        return bool(self.inner[i] > space.coordinates[i].vague)

    def doubts(self) -> Iterator[str]:
        space, x, unknown = self.summit.space, self.summit.x, []
        for name, value, vague in zip(self.names, self.values, self.vague, strict=True):
            coordinate = space.coordinates[i := space.names.index(name)]
            if vague and coordinate.form == "rate" and self.inner[i] < 10:
                least = coordinate.value(x[i] + 2 * self.inner[i])
                bound = "lies on its bound, infinity" if math.isinf(value) else "is not determined"
                yield f"{name} {bound}: the record only shows that it is above about {least:.2g}."
            elif vague:
                unknown.append(name)
            elif self.summit.on_bound[i]:
                yield (
                    f"{name} = {value:.6g} lies on its bound, so its error holds on one side only. "
                    "The model may lack something."
                )
        if unknown:
            yield (
                "The record cannot determine "
                f"{', '.join(unknown)}{', or only in combination' * (len(unknown) > 1)}. The value "
                "shown is arbitrary. Fix it from another measurement, or use more shots, a "
                "prepared state or a drive."
            )

    def open_signs(self, ties: Sequence[Flip]) -> Iterator[tuple[Flip, str]]:
        """The sign of what is zero within its error is no news."""
        sizes = np.abs(self.values - (np.array(self.names) == "excited_population") / 2)
        zero = {
            name
            for name, size, error in zip(self.names, sizes, self.stderr, strict=True)
            if size < 3 * error and not name.startswith("gain")
        }
        flips = list(
            dict.fromkeys(tuple(name for name in flip if name not in zero) for flip in ties)
        )
        for flip in (
            flip
            for flip in flips
            if flip and not any(other and set(other) < set(flip) for other in flips)
        ):
            names = " together with ".join(flip).replace("_population", "_population - 1/2")
            yield (
                flip,
                (
                    f"The record leaves the sign of {names} open. It was set by the outcomes, if "
                    "any, or else as in the guess."
                ),
            )

    def bias(self, data: Data, order: int) -> Iterator[str]:
        """The step by which the exact filter for bins would move the maximum, on the same shots."""
        space, x, setup = self.summit.space, self.summit.x, self.trial.setup
        if (coarseness := data.dt * rates(setup).fastest) <= _FINE:
            return
        remedy = "Use narrower samples."
        try:
            if reason := refusal("optimal", [setup], [data.dt]):
                raise InputError(reason)
            exact, ours = (
                slopes_at(space, x, data, order, method) for method in ("optimal", "bayes")
            )
        except InputError:
            if coarseness > WIDE:
                yield (
                    f"Samples of the width {data.dt:.3g} are coarse for this setup. That gives a "
                    f"bias which may exceed the errors. {remedy}"
                )
            return
        steps = [found.by_batch @ _inverse(found.information) for found in (exact, ours)]
        shifts = (steps[0] - steps[1]) @ self.jacobian.T
        shift, noise = (
            shifts.sum(axis=0),
            shifts.std(axis=0) * math.sqrt(len(shifts)) * (not data.is_whole),
        )
        biased = [
            f"{name} by about {wording.rounded(-change, abs(change))} ({abs(change) / error:.2g} "
            "errors)"
            for name, change, error, doubt in zip(
                self.names, shift, self.stderr, noise, strict=True
            )
            if abs(change) > max(error, 3 * doubt)
        ]
        if biased:
            yield (
                f"Samples of the width {data.dt:.3g} are so coarse that they bias "
                f"{', '.join(biased)}. {remedy}"
            )
