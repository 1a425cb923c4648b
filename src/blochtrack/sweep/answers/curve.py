"""Noisy values on a grid, and polynomials through the part of it that they can describe."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial

Z = 2.1  # standard errors that hold 95 %, if they are estimated from 32 groups


class Value(NamedTuple):
    """A number whose error is shared @ ξ + own ξ', with unit noises of which all share the ξ."""

    mean: float
    shared: np.ndarray
    own: float

    def may_reach(self, other: "Value", headroom: float = 0.0) -> bool:
        """Whether the noise and the headroom can explain that it lies below another."""
        error = math.hypot(np.linalg.norm(self.shared - other.shared), self.own, other.own)
        return self.mean + headroom + Z * error >= other.mean


class Curve(NamedTuple):
    """The same for each of a rising x. Sharing trajectories makes differences less noisy."""

    x: np.ndarray
    y: np.ndarray
    shared: np.ndarray  # [point, source]
    own: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, values: list[Value]) -> Self:
        order = np.argsort(x, kind="stable")
        return cls(np.asarray(x)[order], *(np.array(c)[order] for c in zip(*values, strict=True)))

    def part(self, chosen: slice) -> "Curve":
        return Curve(*(column[chosen] for column in self))

    def at(self, point: int) -> Value:
        return Value(float(self.y[point]), self.shared[point], float(self.own[point]))

    def errors(self) -> np.ndarray:
        return np.asarray(np.hypot(np.linalg.norm(self.shared, axis=1), self.own))

    def less(self, value: Value) -> "Curve":
        shared = np.c_[self.shared - value.shared, np.full(len(self.x), value.own)]
        return Curve(self.x, self.y - value.mean, shared, self.own)

    def minus(self, other: "Curve") -> "Curve":
        """Subtract a curve on the same grid."""
        own = np.hypot(self.own, other.own)
        return Curve(self.x, self.y - other.y, self.shared - other.shared, own)

    def error_of_step(self, first: int, second: int) -> float:
        shared = np.linalg.norm(self.shared[first] - self.shared[second])
        return math.hypot(shared, self.own[first], self.own[second])


class Fit:
    """A polynomial in t through some of a curve's points, by weighted least squares."""

    def __init__(self, curve: Curve, t: np.ndarray, points: slice, degree: int) -> None:
        self.curve, t = curve.part(points), t[points]
        self.nodes = t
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
        mixing = (
            factors * ((t - self.centre) / self.scale) ** (powers - order).clip(0) @ self.solver
        )
        own = float(np.linalg.norm(mixing * self.curve.own))
        return Value(float(mixing @ self.curve.y), mixing @ self.curve.shared, own)

    def error(self, t: float, order: int = 0) -> float:
        _, shared, own = self.value(t, order)
        return math.hypot(np.linalg.norm(shared), own)

    def holds(self) -> bool:
        """Whether the noise explains what it leaves, at the level of 5 %.

        The sum of squares is taken as a multiple of χ², with the same mean and variance.
        """
        leaving = (np.eye(len(self.design)) - self.design @ self.solver) * self.weights[:, None]
        noise = leaving @ np.c_[self.curve.shared, np.diag(self.curve.own)]
        covariance = noise @ noise.T
        spread = 2 * np.sum(covariance**2) / np.trace(covariance) ** 2 / 9
        limit = np.trace(covariance) * (1 - spread + 1.645 * math.sqrt(spread)) ** 3
        return bool(np.sum((leaving @ self.curve.y) ** 2) <= limit)


def _nearest(t: np.ndarray, core: slice, count: int) -> slice:
    """Widen a run of points to that count, each time on the nearer side."""
    start, stop, middle = core.start, core.stop, (t[core.start] + t[core.stop - 1]) / 2
    while stop - start < min(count, len(t)):
        goes_left = start > 0 and (stop == len(t) or middle - t[start - 1] < t[stop] - middle)
        start, stop = (start - 1, stop) if goes_left else (start, stop + 1)
    return slice(start, stop)


def local_fits(curve: Curve, t: np.ndarray, core: slice) -> list[Fit]:
    """Give the best cubic around some points, and then rivals that show how far it may be off.

    Where a cubic holds for many points, it averages their noise and needs no rival. It is taken
    one size below the first that fails, since a misfit is there before it shows.
    """
    holding: list[Fit] = []
    count = 6
    while count <= min(len(t), 200):
        if not (fit := Fit(curve, t, _nearest(t, core, count), 3)).holds():
            holding = holding[:-1] or holding
            break
        holding.append(fit)
        count = min(count * 4 // 3, len(t)) if count < len(t) else count + 1
    if holding and len(holding[-1].design) > 6:
        return [holding[-1]]
    degrees = [3, 2, 4][: len(t) - 2] if len(t) > 3 else [2, 1]
    fits = [Fit(curve, t, _nearest(t, core, degree + 1), degree) for degree in degrees]
    return [holding[-1], fits[0]] if holding else fits
