"""The exact update of the state by one bin of the record.

With y_k = ū_k Δ / tau_k and the strengths s_k = Δ / tau_k, the unnormalised state is multiplied by

    K(y) = E_z exp(Δ L + Σ_k (y_k + i √s_k z_k) C_k),   z_k ~ N(0, 1),

where L is the ensemble generator and C_k the back-action. The new p, times the Gaussian density
N(y; 0, s), is the bin's likelihood. See Guilmin, Rouchon and Tilloy, arXiv:2505.20382.
"""

import math
from functools import lru_cache
from itertools import count, product
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import backaction_generator, ensemble_generator
from blochtrack.qubit.model.timeline import Pieces

MAX_ISOTROPIC_STRENGTH = 10.0  # of Δ / tau_meas for `radial_table`
MAX_SERIES_STRENGTH = 6.0  # of `total_strength` for `hermite_series`
_ROWS = 512


class RadialTable(NamedTuple):
    """For identical detectors, K depends on |y| through four functions.

    Row i holds them at |y| / (|y| + knee) = i / rows, which reaches to any outlier: log K_pp less
    its growth √(decay²/4 + y²) - decay/2, and over K_pp the entries that mix p with the part
    along y, keep that part, and keep the part across y.
    """

    table: np.ndarray
    knee: float
    decay: float  # Δ / (eta tau_meas)


@lru_cache(maxsize=64)
def radial_table(strength: float, eta: float) -> RadialTable:
    """Tabulate K for the paper's setup, at the strength Δ / tau_meas."""
    decay, knee = strength / eta, 2 + strength
    y = (knee * np.arange(_ROWS) / (_ROWS - np.arange(_ROWS)))[:, None, None]
    nodes = 2 * math.ceil(6 + 2 * strength)
    z, z_weights = np.polynomial.hermite_e.hermegauss(nodes)
    z, z_weights = z[nodes // 2 :], 2 * z_weights[nodes // 2 :]  # -z gives the conjugate
    half_square, radial_weights = np.polynomial.laguerre.laggauss(nodes // 2)
    weights = np.outer(z_weights, radial_weights) / math.sqrt(2 * math.pi)

    # A boost along the complex vector w couples p to w·q only, so the exponential is 2×2.
    along = y + 1j * math.sqrt(strength) * z[:, None]
    across_squared = -2 * strength * half_square
    w_squared = along**2 + across_squared
    root = np.sqrt(decay**2 / 4 + w_squared)
    growth = y**2 / (np.sqrt(decay**2 / 4 + y**2) + decay / 2)
    rising = np.exp(w_squared / (root + decay / 2) - growth)
    sinhc = -rising * np.expm1(-2 * root) / (2 * root)
    cosh = rising * (1 + np.exp(-2 * root)) / 2
    bare = np.exp(-decay - growth)
    extra = (cosh - decay / 2 * sinhc - bare) / w_squared
    entries = (
        cosh + decay / 2 * sinhc,
        sinhc * along,
        bare + extra * along**2,
        bare + extra * across_squared / 2,
    )
    pp, *others = ((entry.real * weights).sum(axis=(1, 2)) for entry in entries)
    return RadialTable(np.column_stack([np.log(pp), *(e / pp for e in others)]), knee, decay)


class HermiteSeries(NamedTuple):
    """K = Σ_i terms[i] Π_k He_powers[i, k](x_k) with x_k = y_k / √s_k, to 1e-7 for |x| ≤ reach.

    The terms are the Taylor coefficients of the exponential, because E (x + iz)^n = He_n(x).
    """

    powers: np.ndarray
    terms: np.ndarray
    reach: float


def total_strength(setup: Setup, delta_t: float) -> float:
    """The dimensionless measurement strength Σ (1 + κ²) Δ / tau_meas of a bin."""
    return sum(
        (1 + d.phase_backaction**2) * delta_t / tau
        for d, tau in zip(setup.detectors, setup.tau_meas, strict=True)
    )


def backaction_couplings(setup: Setup, delta_t: float) -> np.ndarray:
    """The back-action generators (detector, 4, 4), per unit of x_k."""
    return np.array(
        [
            math.sqrt(delta_t / tau) * backaction_generator(d)
            for d, tau in zip(setup.detectors, setup.tau_meas, strict=True)
        ]
    )


def _reach(strength: float) -> float:
    return math.sqrt(strength) + 6  # the largest signal, and six standard deviations of noise


def series_order(strength: float) -> int:
    """Where the series of one detector with the whole strength has converged at its reach."""
    reach = _reach(strength)
    size = math.sqrt(strength) * reach - strength / 2

    def log_term(n: int) -> float:
        bound = min(reach**2 / 4, n / 2 * math.log(reach**2 + n) - math.lgamma(n + 1) / 2)
        return n / 2 * math.log(strength) - math.lgamma(n + 1) / 2 + bound

    return next(n for n in count(math.ceil(strength) + 2) if log_term(n) < size + math.log(1e-7))


@lru_cache(maxsize=64)
def hermite_series(pieces: Pieces, delta_t: float) -> HermiteSeries:
    from scipy import sparse
    from scipy.sparse.linalg import expm_multiply

    setup = pieces[0][1]
    strength = total_strength(setup, delta_t)
    detectors = len(setup.detectors)
    reach = _reach(strength)
    order = series_order(strength)
    ranges = [range(order + 1 if k < detectors else 1) for k in range(3)]
    powers = [power for power in product(*ranges) if sum(power) <= order]
    index_of = {power: i for i, power in enumerate(powers)}

    # The coefficients obey a linear equation in which C_k raises the power of x_k. They are
    # scaled by √n!, the size of He_n, so that one tolerance suits them all.
    generator = sparse.csr_matrix((4 * len(powers),) * 2)
    for k, coupling in enumerate(backaction_couplings(setup, delta_t)):
        raised = [power for power in powers if power[k]]
        lowered = [index_of[tuple(n - (j == k) for j, n in enumerate(power))] for power in raised]
        entries = np.sqrt([power[k] for power in raised]), ([index_of[p] for p in raised], lowered)
        generator += sparse.kron(sparse.coo_matrix(entries, (len(powers),) * 2), coupling)
    terms: np.ndarray = np.eye(4 * len(powers), 4)
    for fraction, constant in pieces:
        lindbladian = sparse.kron(sparse.eye(len(powers)), delta_t * ensemble_generator(constant))
        terms = expm_multiply(fraction * (lindbladian + generator).tocsr(), terms)
    terms = terms.reshape(-1, 4, 4)
    sizes = np.exp([sum(math.lgamma(n + 1) for n in power) / 2 for power in powers])
    return HermiteSeries(
        np.array(powers), np.ascontiguousarray(terms / sizes[:, None, None]), reach
    )


def bin_map(pieces: Pieces, delta_t: float, x: np.ndarray) -> tuple[np.ndarray, float]:
    """K at one x (detector,) by Gauss–Hermite quadrature: a 4×4 matrix and its log scale.

    This is slow, and holds for any outlier.
    """
    from scipy.linalg import expm

    couplings = backaction_couplings(pieces[0][1], delta_t)
    rules = [
        np.polynomial.hermite_e.hermegauss(math.ceil(7 + 3 * np.linalg.norm(c, 2) ** 2))
        for c in couplings
    ]
    z = np.array(list(product(*(nodes for nodes, _ in rules))))
    weights = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
    maps = np.eye(4)
    scale = 0.0
    for fraction, setup in pieces:
        centre = delta_t * ensemble_generator(setup) + np.tensordot(x, couplings, 1)
        growth = float(np.linalg.eigvals(centre).real.max())
        maps = (
            expm(fraction * (centre - growth * np.eye(4) + 1j * np.tensordot(z, couplings, 1)))
            @ maps
        )
        scale += fraction * growth
    return np.tensordot(weights / weights.sum(), maps.real, 1), scale
