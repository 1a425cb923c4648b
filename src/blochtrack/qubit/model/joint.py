"""A qubit and its cavity as one real vector, and the linear maps on that.

In the frame that removes the mean field, with the filling e(t) = 1 - exp(-κ (t - start) / 2),

    H = σ_n (g e(t) (b + b†) + χ b†b),    g = β (κ²/4 + χ²) / (κ/2),    β² = 1 / (4 κ η tau_meas).

The field leaves through c = i √κ b, and the fraction η of it is detected.

The vector holds the components of ρ in an orthonormal basis: |up><up|, |down><down|, σ_x / √2 and
σ_y / √2 about the detector's axis, each times the N² Hermitian matrices of a cavity of N levels.
The cavity's maps then fall into three blocks. A qubit alone has N = 1.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.model.detectors import Cavity, Detector
from blochtrack.qubit.model.setup import Setup
from blochtrack.support import wording
from blochtrack.support.errors import InputError

MAX_PHOTONS = 2.0  # in that frame; it takes 10 levels, and the work grows as their fourth power
_LAST_LEVEL = 2e-3  # its largest population; the confidence is then right to about 0.001


class Coupling(NamedTuple):
    """A setup's cavity, its coupling rate g, and the number of Fock levels that are kept."""

    detector: Detector
    cavity: Cavity
    g: float
    levels: int


def coupling_of(setup: Setup) -> Coupling | None:
    """Raises an InputError if the cavity is too bright."""
    for d in setup.detectors:
        if isinstance(d, Detector) and (cavity := d.cavity):
            half = cavity.linewidth / 2
            width = half * half + cavity.chi**2
            g = width / half / math.sqrt(4 * cavity.linewidth * d.eta * d.tau_meas)
            if (photons := g * g / width) > MAX_PHOTONS:
                raise InputError(
                    f"the cavity of {d.name} is too bright: the qubit displaces it by "
                    f"{wording.past(photons, 'photons', MAX_PHOTONS)}. That is (1 + 4 chi² / "
                    "linewidth²) / (4 linewidth eta tau_meas). Check that all times are in one "
                    "unit, or measure more weakly."
                )
            last = 1
            while math.exp(-photons) * photons**last / math.factorial(last) > _LAST_LEVEL:
                last += 1
            return Coupling(d, cavity, g, last + 1)
    return None


def frame_of(axis: object) -> np.ndarray:
    """The 4×4 change of basis from (x, y, z, p) to the qubit's four components about that axis."""
    n = np.asarray(axis, float)
    first = np.cross(np.eye(3)[np.abs(n).argmin()], n)
    first /= np.linalg.norm(first) * math.sqrt(2)
    return np.array([[*n / 2, 0.5], [*-n / 2, 0.5], [*first, 0], [*np.cross(n, first), 0]])


def _hermitian_basis(size: int) -> np.ndarray:
    basis = np.zeros((size, size, size, size), complex)
    for m, n in product(range(size), repeat=2):
        entry = 1 if m == n else (1 if m < n else 1j) / math.sqrt(2)
        basis[m, n, m, n] = entry
        basis[m, n, n, m] = np.conj(entry)
    return basis.reshape(-1, size, size)


@cache
def _basis(levels: int) -> np.ndarray:
    return np.array(
        [np.kron(a, b) for a in _hermitian_basis(2)[[0, 3, 1, 2]] for b in _hermitian_basis(levels)]
    )


def _components(levels: int, matrices: np.ndarray) -> np.ndarray:
    flat = _basis(levels).reshape(4 * levels**2, -1)
    return np.asarray((flat.conj() @ matrices.reshape(-1, len(flat)).T).real)


def trace_of(levels: int) -> np.ndarray:
    """The row (N²,) that takes the partial trace over the cavity."""
    return np.eye(levels).ravel()


class Generators(NamedTuple):
    """The cavity's superoperators (4N², 4N²), per unit of g, χ, κ and √(ηκ)."""

    drive: np.ndarray
    shift: np.ndarray
    loss: np.ndarray
    measurement: np.ndarray  # ρ → cρ + ρc†


@cache
def generators(levels: int) -> Generators:
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    b, z = np.kron(np.eye(2), lower), np.kron(np.diag([1.0, -1.0]), np.eye(levels))
    number = b.T @ b

    def commutator(hamiltonian: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda rho: -1j * (hamiltonian @ rho - rho @ hamiltonian)

    maps: list[Callable[[np.ndarray], np.ndarray]] = [
        commutator(z @ (b + b.T)),
        commutator(z @ number),
        lambda rho: b @ rho @ b.T - (number @ rho + rho @ number) / 2,
        lambda rho: 1j * (b @ rho - rho @ b.T),
    ]
    matrices = (_components(levels, apply(_basis(levels))) for apply in maps)
    return Generators(*(np.where(abs(matrix) > 1e-12, matrix, 0) for matrix in matrices))


def filling(cavity: Cavity, times: np.ndarray) -> np.ndarray:
    """The field's amplitude e(t) during ring-up, as a fraction of its final value."""
    return np.asarray(-np.expm1(-cavity.linewidth / 2 * np.maximum(times - cavity.start, 0)))


def joint_states(coupling: Coupling, qubit: np.ndarray, time: float) -> np.ndarray:
    """The joint states [4N², lane] that go with the qubit's components [4, lane].

    Once the tone is on, each of the two states has displaced the cavity. Their coherence is kept as
    far as that allows.
    """
    _, cavity, g, levels = coupling
    age = max(time - cavity.start, 0) * cavity.linewidth / 2
    counts = np.arange(levels)
    size = -1j * g * (1 - (1 + age) * math.exp(-age))
    amplitudes = np.array(
        [z * size / complex(cavity.linewidth / 2, z * cavity.chi) for z in (1, -1)]
    )
    fields = amplitudes[:, None] ** counts / np.sqrt(np.cumprod(counts.clip(1)))
    up, down = fields / np.linalg.norm(fields, axis=1, keepdims=True)
    overlap = np.vdot(down, up)
    across = np.kron([[0, 1], [0, 0]], np.outer(up, down.conj())) / overlap / math.sqrt(2)
    parts = [
        np.kron(np.diag(np.eye(2)[k]), np.outer(x, x.conj())) for k, x in enumerate((up, down))
    ]
    parts += [x * across + (x * across).conj().T for x in (1, -1j)]
    max_coherence = abs(overlap) * np.sqrt(np.maximum(2 * qubit[0] * qubit[1], 0))
    kept = np.minimum(max_coherence / (np.hypot(*qubit[2:]) + 1e-300), 1) if age else 1
    return np.asarray(
        _components(levels, np.array(parts)) @ np.vstack([qubit[:2], kept * qubit[2:]])
    )
