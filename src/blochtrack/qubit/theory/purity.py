"""The purity P = r² under three identical orthogonal detectors, with tau_meas = 1.

In the rapidity ρ = artanh r, Eq. 6 is a diffusion of unit strength in the potential U, where
exp(-U) = sinh² 2ρ · exp(-(1/eta - 1) sinh² ρ) is Eq. 7. The sphere P = 1 lies at infinity, so the
density stays smooth at eta = 1, where in P it collapses onto the boundary.
"""

import math
from typing import NamedTuple

import numpy as np

_CELLS = 600  # of the coarser of two grids, from which Richardson's rule extrapolates
_PURE = 8.0  # a purer start is moved here, where 1 - P is 5e-7
_FARTHEST = 16.0  # there 1 - P is 5e-14, and the drift at eta = 1 leads outwards


class Evolution(NamedTuple):
    purity: np.ndarray  # (time,)
    length: np.ndarray  # (time,)
    probability: np.ndarray  # (time, bin) of P between the given edges


def _log_weight(rho: np.ndarray, eta: float) -> np.ndarray:
    return np.asarray(2 * np.log(np.sinh(2 * rho)) - (1 / eta - 1) * np.sinh(rho) ** 2)


def _reach(eta: float) -> float:
    """The rapidity beyond which the stationary density is negligible."""
    return min(math.asinh(math.sqrt(45 * eta / (1 - eta))), _FARTHEST) if eta < 1 else _FARTHEST


def _rapidity(purity: np.ndarray) -> np.ndarray:
    return np.asarray(np.arctanh(np.minimum(np.sqrt(purity), math.tanh(_FARTHEST + 1))))


def stationary(eta: float, edges: np.ndarray | None = None) -> Evolution:
    """The stationary distribution, Eq. 7, as an `Evolution` with one time."""
    if eta == 1:
        probability = np.ones(1) if edges is None else np.diff(edges >= 1).astype(float)
        return Evolution(np.ones(1), np.ones(1), probability[None])
    rho = np.linspace(0, _reach(eta), 4001)[1:]
    log_weight = _log_weight(rho, eta)
    rho, weight = np.append(0, rho), np.append(0, np.exp(log_weight - log_weight.max()))
    purity, length = (np.average(np.tanh(rho) ** n, weights=weight, keepdims=True) for n in (2, 1))
    if edges is None:
        return Evolution(purity, length, np.ones((1, 1)))
    from scipy.interpolate import CubicSpline  # slow to import, and most merges never need it

    below = CubicSpline(rho, weight).antiderivative()
    probability = np.diff(below(np.minimum(_rapidity(edges), rho[-1]))) / below(rho[-1])
    return Evolution(purity, length, probability[None])


def _solve(
    eta: float, start: float, times: np.ndarray, edges: np.ndarray, cells: int
) -> np.ndarray:
    """Finite volumes with Scharfetter–Gummel fluxes, which keep Eq. 7 exactly stationary."""
    from scipy import integrate, interpolate, sparse, special

    origin = min(float(_rapidity(np.array(start**2))), _PURE)
    reach = min(max(_reach(eta), origin + 4 * math.sqrt(eta)), _FARTHEST)
    finest = min(math.sqrt(times[0]), math.sqrt(eta), 1) / 2  # the grid is densest at the start
    focus = min(origin, _reach(eta) / 2)  # from further out the state falls in at once
    first, last = np.arcsinh((np.array([0, reach]) - focus) / finest)
    faces = focus + finest * np.sinh(np.linspace(first, last, cells + 1))
    faces[0] = 0
    centres = (faces[1:] + faces[:-1]) / 2
    widths = np.diff(faces)
    rise, gaps = np.diff(_log_weight(centres, eta)), np.diff(centres)
    outward = 0.5 / special.exprel(-rise) / gaps / widths[:-1]
    inward = 0.5 / special.exprel(rise) / gaps / widths[1:]
    loss = np.append(outward, 0) + np.append(0, inward)
    generator = sparse.diags([outward, -loss, inward], [-1, 0, 1], format="csc")

    mass = np.zeros(cells)
    right = int(np.clip(np.searchsorted(centres, origin), 1, cells - 1))
    mass[right] = np.clip((origin - centres[right - 1]) / gaps[right - 1], 0, 1)
    mass[right - 1] = 1 - mass[right]
    solution = integrate.solve_ivp(
        lambda _, m: generator @ m,
        (0, times[-1]),
        mass,
        method="BDF",
        t_eval=times,
        jac=generator,
        rtol=1e-7,
        atol=1e-11,
    )
    if not solution.success:
        return np.full((len(times), len(edges) + 1), np.nan)
    cumulative = np.vstack([np.zeros(len(times)), solution.y.cumsum(axis=0)])
    below = interpolate.CubicSpline(faces, cumulative)(np.minimum(_rapidity(edges), faces[-1]))
    r = np.tanh(centres)
    return np.vstack([r**2 @ solution.y, r @ solution.y, np.diff(below, axis=0)]).T


def fokker_planck(eta: float, start: float, times: np.ndarray, edges: np.ndarray) -> Evolution:
    """Solve the Fokker-Planck equation, Eq. 6, from a Bloch vector of length `start`.

    `times` ascend from above 0, in units of tau_meas. `edges` bound the bins of P.
    Where two grids disagree on a mean by more than 3e-4, the result is NaN.
    """
    if eta == 1 and start >= 1:
        return Evolution(*(np.repeat(a, len(times), axis=0) for a in stationary(eta, edges)))
    coarse, fine = (_solve(eta, start, times, edges, n) for n in (_CELLS, 2 * _CELLS))
    result = np.maximum((4 * fine - coarse) / 3, 0)
    result[np.abs(fine - coarse)[:, :2].max(axis=1) > 3e-4] = np.nan
    return Evolution(np.minimum(result[:, 0], 1), np.minimum(result[:, 1], 1), result[:, 2:])


def purification_rate(purity: np.ndarray | float, eta: float) -> np.ndarray | float:
    """The Itô drift of P, Eq. 8, in units of 1 / tau_meas."""
    return 2 * (1 - purity / eta) + (1 - purity) ** 2


def naive_fixed_point(eta: float) -> float:
    """The zero of Eq. 8."""
    return 3 / (1 + 1 / eta + math.sqrt((1 + 1 / eta) ** 2 - 3))


def naive_purity(eta: float, start: float, times: np.ndarray) -> np.ndarray:
    """Eq. 8 integrated as if P had no spread, from P = start². It is a Riccati equation."""
    low = naive_fixed_point(eta)
    high = 3 / low
    ratio = (start**2 - low) / (start**2 - high) * np.exp((low - high) * times)
    return np.asarray((low - high * ratio) / (1 - ratio))


def cosine_probability(variance: float, edges: np.ndarray) -> np.ndarray:
    """The probability of cos Θ between the edges, for a pure state that diffuses on the sphere.

    That is the case eta = 1. Its density is the Legendre series with V = `variance`.
    """
    n = np.arange(math.ceil(math.sqrt(160 / variance)) + 1)  # later terms are below exp(-40)
    density = np.polynomial.Legendre((n + 0.5) * np.exp(-n * (n + 1) * variance / 4))
    return np.diff(density.integ()(edges))
