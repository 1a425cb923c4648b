"""Noisy values on a grid, and polynomials through the part of it that they can describe."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial

Z = 2.1  # standard errors that hold 95 %, if they are estimated from 32 groups


class Value(NamedTuple):
    """A mean with the error shared[source] @ ξ + independent ξ'. All values share the noises ξ."""

    mean: float
    shared: np.ndarray
    independent: float

    def may_reach(self, other: "Value", headroom: float = 0.0) -> bool:
        """Whether the noise and the headroom can explain that it lies below another."""
        error = math.hypot(
            np.linalg.norm(self.shared - other.shared), self.independent, other.independent
        )
        return self.mean + headroom + Z * error >= other.mean


class Curve(NamedTuple):
    """A `Value` at each rising x[point]. Common random numbers make differences less noisy."""

    x: np.ndarray
    y: np.ndarray
    shared: np.ndarray  # [point, source]
    independent: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, values: list[Value]) -> Self:
        order = np.argsort(x, kind="stable")
        return cls(np.asarray(x)[order], *(np.array(c)[order] for c in zip(*values, strict=True)))

    def part(self, chosen: slice) -> "Curve":
        return Curve(*(column[chosen] for column in self))

    def at(self, point: int) -> Value:
        return Value(float(self.y[point]), self.shared[point], float(self.independent[point]))

    def errors(self) -> np.ndarray:
        return np.asarray(np.hypot(np.linalg.norm(self.shared, axis=1), self.independent))

    def less(self, value: Value) -> "Curve":
        shared = np.c_[self.shared - value.shared, np.full(len(self.x), value.independent)]
        return Curve(self.x, self.y - value.mean, shared, self.independent)

    def minus(self, other: "Curve") -> "Curve":
        """Subtract a curve on the same grid."""
        independent = np.hypot(self.independent, other.independent)
        return Curve(self.x, self.y - other.y, self.shared - other.shared, independent)

    def error_of_step(self, first: int, second: int) -> float:
        shared = np.linalg.norm(self.shared[first] - self.shared[second])
        return math.hypot(shared, self.independent[first], self.independent[second])


class PolynomialFit:
    """A polynomial in t through some of a curve's points, by weighted least squares."""

    def __init__(self, curve: Curve, t: np.ndarray, points: slice, degree: int) -> None:
        self.curve = curve.part(points)
        self.nodes = t = t[points]
        self.centre, self.scale = (t[0] + t[-1]) / 2, (t[-1] - t[0]) / 2
        self.design = np.vander((t - self.centre) / self.scale, degree + 1, increasing=True)
        errors = self.curve.errors()
        self.weights = 1 / np.maximum(errors, errors.max() / 30)
        self.solver = np.linalg.pinv(self.design * self.weights[:, None]) * self.weights
        self.polynomial = Polynomial(self.solver @ self.curve.y, (t[0], t[-1]))

    def value(self, t: float, order: int = 0) -> Value:
        """Evaluate it, or one of its derivatives."""
        powers = np.arange(len(self.solver))
        factors = np.array([math.perm(power, order) for power in powers]) / self.scale**order
        basis = ((t - self.centre) / self.scale) ** (powers - order).clip(0)
        mixing = factors * basis @ self.solver
        independent = float(np.linalg.norm(mixing * self.curve.independent))
        return Value(float(mixing @ self.curve.y), mixing @ self.curve.shared, independent)

    def error(self, t: float, order: int = 0) -> float:
        _, shared, independent = self.value(t, order)
        return math.hypot(np.linalg.norm(shared), independent)

    def passes_chi_squared(self) -> bool:
        """Whether the noise explains the residuals, at the level of 5 %.

        The sum of squares is a multiple of χ² (Satterthwaite), whose quantile is Wilson–Hilferty's.
        """
        residual_maker = (np.eye(len(self.design)) - self.design @ self.solver) * self.weights[
            :, None
        ]
        noise = residual_maker @ np.c_[self.curve.shared, np.diag(self.curve.independent)]
        covariance = noise @ noise.T
        spread = 2 * np.sum(covariance**2) / np.trace(covariance) ** 2 / 9
        limit = np.trace(covariance) * (1 - spread + 1.645 * math.sqrt(spread)) ** 3
        return bool(np.sum((residual_maker @ self.curve.y) ** 2) <= limit)


def _nearest(t: np.ndarray, core: slice, count: int) -> slice:
    """Widen a run of points to that count, each time on the nearer side."""
    start, stop = core.start, core.stop
    middle = (t[core.start] + t[core.stop - 1]) / 2
    while stop - start < min(count, len(t)):
        goes_left = start > 0 and (stop == len(t) or middle - t[start - 1] < t[stop] - middle)
        start, stop = (start - 1, stop) if goes_left else (start, stop + 1)
    return slice(start, stop)


def local_fits(curve: Curve, t: np.ndarray, core: slice) -> list[PolynomialFit]:
    """Give the best cubic around some points, and then rivals that show how far it may be off.

    Where a cubic holds for many points, it averages their noise and needs no rival. It is taken
    one size below the first that fails, since a misfit is there before it shows.
    """
    accepted: list[PolynomialFit] = []
    count = 6
    while count <= min(len(t), 200):
        if not (fit := PolynomialFit(curve, t, _nearest(t, core, count), 3)).passes_chi_squared():
            accepted = accepted[:-1] or accepted
            break
        accepted.append(fit)
        count = min(count * 4 // 3, len(t)) if count < len(t) else count + 1
    if accepted and len(accepted[-1].design) > 6:
        return [accepted[-1]]
    degrees = [3, 2, 4][: len(t) - 2] if len(t) > 3 else [2, 1]
    fits = [PolynomialFit(curve, t, _nearest(t, core, degree + 1), degree) for degree in degrees]
    return [accepted[-1], fits[0]] if accepted else fits
