"""A quadratic response surface in a design's parameters, with its maximum and their profiles.

A design is a position t in the unit box. The fit is made in u, with t = centre + shape @ u, so that
the points lie in a round region of the radius 1 however the parameters are correlated.
"""

import math
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.optimize import lsq_linear

from blochtrack.sweep.answers.curve import Value, Z

# In units of the fall of F over the radius: the sizes that terms of the third order may have, and
# a roughness that no polynomial describes. Terms of the fourth order are taken as half as large.
_CUBIC = 0.1, 0.3, 1.0
_ROUGHNESS = 0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3
_LEAST_CURVATURE = 0.05  # in those units; it keeps a step along a flat direction finite
_MISFIT = 0.04  # in those units; a quadratic that is further off may hide a kink or a plateau
_REACH = 1.3  # radii, up to which a profile is followed


def _monomials(u: np.ndarray, *degrees: int) -> np.ndarray:
    """Give the design matrix[point, term] of these degrees, from u[point, axis]."""
    axes = range(u.shape[1])
    terms = [term for n in degrees for term in combinations_with_replacement(axes, n)]
    return np.stack([u[:, list(term)].prod(axis=1) for term in terms], axis=1)


def nearest_in_box(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Minimise |matrix @ t - target| over the unit box."""
    return np.asarray(lsq_linear(matrix, target, (0, 1), "bvls", tol=1e-13).x.clip(0, 1))


class ResponseSurface:
    """The Taylor series of F about a centre to the second order, by generalised least squares.

    Higher orders and roughness enter as random effects, whose sizes maximise the restricted
    likelihood. So they are taken out where the points show them, and else add to the errors.
    It takes t[point, axis] with F there, centre[axis], shape[axis, axis], and F's fall at |u| = 1.
    """

    def __init__(
        self, t: np.ndarray, values: list[Value], centre: np.ndarray, shape: np.ndarray, fall: float
    ) -> None:
        self.centre = centre
        self.shape = shape
        self.fall = fall
        self.inverse = np.linalg.inv(shape)
        y, shared, independent = (np.array(column) for column in zip(*values, strict=True))
        y = y - y.mean()
        u = (t - centre) @ self.inverse.T
        design = _monomials(u, 0, 1, 2)
        higher = fall * np.c_[_monomials(u, 3), _monomials(u, 4) / 2]
        # The covariance of the noise is known too roughly to weight by, so only its size enters.
        unfitted = shared - design @ np.linalg.lstsq(design, shared)[0]
        freedom = max(len(y) - design.shape[1], 1)
        variance = np.sum(unfitted**2) / freedom + np.mean(independent**2)
        sizes, rotation = np.linalg.eigh(higher @ higher.T)
        fits = []
        for cubic, roughness in product(_CUBIC, _ROUGHNESS):
            variances = cubic**2 * sizes.clip(0) + variance + (roughness * fall) ** 2
            whitening = rotation.T / np.sqrt(variances)[:, None]
            # The further rows only settle a coefficient that the points leave undetermined.
            rows = np.r_[whitening @ design, np.eye(design.shape[1]) / (100 * fall)]
            q, r = np.linalg.qr(rows)
            solver = np.linalg.solve(r, q[: len(y)].T @ whitening)
            deviance = np.sum((whitening @ (y - design @ solver @ y)) ** 2)
            deviance += np.log(variances).sum() + 2 * np.log(np.abs(np.diag(r))).sum()
            fits.append((deviance, cubic, roughness, solver))
        _, cubic, roughness, solver = min(fits, key=lambda fit: fit[0])
        residuals = y - design @ np.linalg.lstsq(design, y)[0]
        self.misfit = math.sqrt(max(np.sum(residuals**2) / freedom - variance, 0))  # beyond noise
        self.noise = math.sqrt(variance)  # of a point, without what all share
        self.is_quadratic = self.misfit < max(_MISFIT * fall, self.noise)
        self.coefficients = solver @ y
        undetermined = 100 * fall * (np.eye(len(solver)) - solver @ design)
        self.errors = np.c_[  # [coefficient, source]
            solver @ shared,
            solver * np.hypot(independent, roughness * fall),
            cubic * solver @ higher,
            undetermined,
        ]
        count = len(centre)
        self.gradient = self.coefficients[1 : count + 1]
        upper = np.zeros((count, count))
        upper[np.triu_indices(count)] = self.coefficients[count + 1 :]
        self.curvatures, self.directions = np.linalg.eigh(-upper - upper.T)

    def _terms(self, t: np.ndarray) -> np.ndarray:
        return _monomials(np.atleast_2d(t - self.centre) @ self.inverse.T, 0, 1, 2)

    def gain(self, t: np.ndarray) -> float:
        """Give F there less F at the centre."""
        return float(self._terms(t)[0, 1:] @ self.coefficients[1:])

    def _as_squares(self, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Write it as a constant less |matrix @ t - target|² / 2, curved down in all directions."""
        roots = np.sqrt(np.maximum(self.curvatures / self.fall, _LEAST_CURVATURE) + damping)
        matrix = roots[:, None] * self.directions.T @ self.inverse
        return matrix, matrix @ self.centre + self.directions.T @ self.gradient / self.fall / roots

    def maximum(self, radius: float) -> np.ndarray:
        """Give the best position within that distance in u, by Levenberg's damping."""
        damping = 0.0
        while True:
            t = nearest_in_box(*self._as_squares(damping))
            if np.linalg.norm(self.inverse @ (t - self.centre)) <= radius:
                return t
            damping = max(1.5 * damping, _LEAST_CURVATURE)

    def profile_end(self, axis: int, side: int, margin: float) -> float:
        """Follow a parameter down (-1) or up (1), with the others at their best, until F clearly
        falls. That is Fieller's interval for the zero of the slope. It is NaN if F never does.

        F must also have lost `margin` by then.
        """
        start = self.centre[axis]
        room = min(_REACH * np.linalg.norm(self.shape[axis]), 1 - start if side > 0 else start)
        if room < 1e-9:
            return math.nan
        positions = start + side * room * np.r_[0, np.geomspace(1e-3, 1, 60)]
        matrix, target = self._as_squares()
        others = np.arange(len(self.centre)) != axis
        path = np.tile(positions[:, None], len(others))
        if others.any():
            for t in path:
                t[others] = nearest_in_box(matrix[:, others], target - matrix[:, axis] * t[axis])
        steps = np.diff(self._terms(path), axis=0)
        falls = -steps @ self.coefficients / np.linalg.norm(steps @ self.errors, axis=1)
        is_out = (falls > Z) & (-np.cumsum(steps @ self.coefficients) >= margin)
        return float(positions[1:][is_out][0]) if is_out.any() else math.nan
