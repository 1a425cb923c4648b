"""The exact stationary fidelity of an estimate that points along Y = y₀ + ∫ G(s) u(t - s) ds.

F is linear in the state, and needs only the characteristic function x(k) = E[(r, 1) exp(i k·Y)].
From the mean state at the oldest age down to the age 0, x obeys the tilted Lindblad equation

    dx/dt = (L + i Σ_j (Gᵀk)_j B_j - Σ_j τ_j (Gᵀk)_j² / 2) x,

with the ensemble generator L and each detector's back-action B_j. For a unit vector n,

    J(n) = E[(n·r) sign(n·Y)] = (2/π) ∫₀^∞ (dk/k) Im n·x(k n),

and F is the mean of J over the directions in which Y can lie, over that of |n·e| for one such e.
"""

import math
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Setup, is_isotropic
from blochtrack.qubit.model.maps import backaction_generator, ensemble_generator, propagator, rates
from blochtrack.qubit.theory.exact.weights import Linear
from blochtrack.qubit.theory.mean import mean_state

ERROR = 2e-5  # a value whose estimated error is larger is not given
_TOLERANCE, _TOLERANCE_IF_ISOTROPIC = 1e-5, 5e-7  # for the change from one grid to the next
_SLICES = (8, 16, 32, 64, 128, 256, 512, 1024, 2048)
_ANGLES = (4, 6, 8, 12, 16, 24, 32, 48, 64)  # nodes from the equator to the pole
_MAX_WORK = 3e7  # wave vectors times slices in one evaluation, which is some seconds
_SIGMAS = 6.0  # of the noise, beyond which nothing counts; in Y, and likewise in k
_WEAKEST = 1e-6  # of a direction of Y that counts, against the strongest


class _TooLarge(Exception):
    pass


class Slices(NamedTuple):
    """From the oldest to the youngest: their widths, and Σ_j ∫G[a, j] B_j for each axis a."""

    widths: np.ndarray
    couplings: np.ndarray


@cache
def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class _Integral:
    def __init__(
        self, setup: Setup, initial: tuple[float, ...], linear: Linear, latency: float
    ) -> None:
        self.setup = setup
        self.steps = linear.steps
        self.unit = linear.unit
        self.generator = ensemble_generator(setup)
        self.mean = mean_state(setup, initial)
        self.later = propagator(self.generator, latency) if latency else np.eye(4)
        carried = self.later if linear.has_model else np.eye(4)
        self.basis = self.unit * carried[:3, :3] @ linear.basis  # for ages in that unit
        self.offset = carried[:3] @ np.append(linear.offset, 1)
        self.backactions = np.array([backaction_generator(d) for d in setup.detectors])
        scaled = self.basis * np.sqrt(np.array(setup.tau_meas) / self.unit)
        self.noise = np.einsum("fg,faj,gbj->ab", self.steps.squares, scaled, scaled)
        signals = self.backactions[:, 3] @ np.append(self.mean, 1)
        centre = self.offset + np.tensordot(self.steps.moments[0, -1], self.basis, 1) @ signals
        sizes, axes = np.linalg.eigh(self.noise + np.outer(centre, centre))
        spanned = sizes > _WEAKEST**2 * sizes[-1]
        self.sizes = np.sqrt(sizes[spanned][::-1])
        self.axes = axes.T[spanned][::-1]
        self._slices: dict[int, Slices] = {}
        self._values: dict[tuple[int, int], float] = {}

    def _edges(self, count: int) -> np.ndarray:
        """Choose edges among the cells'. They crowd where G varies, at jumps and towards age 0."""
        steps = self.steps
        recent = np.log1p(steps.edges * max(self.unit * rates(self.setup).fastest, 1))
        measure = steps.variation + recent / recent[-1]
        even = np.searchsorted(measure, np.linspace(0, measure[-1], count + 1)[1:-1])
        jumps = np.flatnonzero(steps.jumps > max(2 / count, 0.02))
        return np.unique(np.r_[0, even, jumps[: 8 * count], len(measure) - 1])

    def slices(self, count: int) -> Slices:
        """Give each slice two constant halves that match its first two moments (Magnus order 4)."""
        if count not in self._slices:
            chosen = self._edges(count)
            ages = self.steps.edges[chosen]
            areas, firsts = np.diff(self.steps.moments[:, chosen], axis=1)
            widths = np.diff(ages)[:, None]
            middles = (ages[1:] + ages[:-1])[:, None] / 2
            tilt = np.where(
                np.diff(chosen)[:, None] > 1, 2 * (firsts - middles * areas) / widths, 0
            )
            halves = np.stack([areas / 2 - tilt, areas / 2 + tilt], axis=1).reshape(
                -1, areas.shape[1]
            )
            terms = np.einsum("faj,jxy->faxy", self.basis, self.backactions)
            couplings = np.tensordot(halves[::-1], terms, 1)
            self._slices[count] = Slices(np.repeat(widths[::-1], 2) * self.unit / 2, couplings)
        return self._slices[count]

    def directions(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Give unit vectors on a half sphere about the strongest axis, and their weights in F.

        The weaker the other axes are, the faster J changes near the equator. So nodes crowd there.
        """
        if len(self.axes) == 1:
            return self.axes, np.ones(1)
        if is_isotropic(self.setup):
            return self.axes[:1], np.full(1, 2.0)
        nodes, weights = _gauss_legendre(count)
        narrow = min(self.sizes[1] / self.sizes[0], 1)
        end = math.asinh((math.pi / 2 if len(self.axes) == 2 else 1) / narrow)
        heights = narrow * np.sinh(end * nodes)
        weights = weights * narrow * end * np.cosh(end * nodes)
        if len(self.axes) == 2:
            heights = np.sin(heights)
            around = np.array([[1.0], [-1.0]])
        else:
            azimuths = (np.arange(2 * count) + 0.5) * math.pi / count
            around = np.c_[np.cos(azimuths), np.sin(azimuths)]
            weights = 2 * weights / count
        across = np.sqrt(1 - heights**2)[:, None, None] * (around @ self.axes[1:])
        vectors = heights[:, None, None] * self.axes[0] + across
        return vectors.reshape(-1, 3), np.repeat(weights / 2, len(around))

    @cached_property
    def bound(self) -> np.ndarray:
        """Vectors v such that no signal adds more than Σ |n·v| to n·Y."""
        areas = np.diff(self.steps.edges) @ np.abs(self.steps.values)
        return np.asarray(np.einsum("f,faj->fja", areas, self.basis).reshape(-1, 3))

    def value(self, slices: int, angles: int) -> float:
        """Evaluate F on one grid.

        The midpoint rule in k turns sign(n·Y) into a square wave. That is exact as long as n·Y
        cannot reach its next edge, which sets the step.
        """
        if (slices, angles) in self._values:
            return self._values[slices, angles]
        n, weights = self.directions(angles)
        widths, couplings = self.slices(slices)
        noise = np.sqrt(np.einsum("na,ab,nb->n", n, self.noise, n).clip(1e-300))
        offset, reach = n @ self.offset, np.abs(n @ self.bound.T).sum(axis=1) + _SIGMAS * noise
        is_open = np.abs(offset) < reach  # otherwise the sign of n·Y is certain
        step = math.tau / (reach + np.abs(offset))
        counts = np.where(is_open, np.ceil(1.1 * _SIGMAS / noise / step), 0)
        if counts.sum() * len(widths) > _MAX_WORK:
            raise _TooLarge
        which = np.repeat(np.arange(len(n)), counts := counts.astype(int))
        order = np.arange(len(which)) - (np.cumsum(counts) - counts)[which] + 0.5
        which, order = (x[np.argsort(order, kind="stable")] for x in (which, order))  # similar |k|
        k = order * step[which]
        lanes = kernels.lanes_for(len(which))
        vectors = kernels.zeros(3, lanes)
        out = kernels.empty(8, lanes)
        vectors[:, : len(k)] = k * n[which].T
        work = kernels.empty(3, 32, kernels.lanes_for(1))
        start = np.append(self.mean, 1)
        kernels.fourier.transform(self.generator, widths, couplings, start, vectors, work, out)
        x = self.later[:3] @ (out[:4] + 1j * out[4:])[:, : len(k)]
        factor = np.exp(1j * k * offset[which] - (k * noise[which]) ** 2 / 2)
        terms = 2 / math.pi * (np.einsum("na,an->n", n[which], x) * factor).imag / order
        certain = np.sign(offset) * (n @ self.mean) * ~is_open
        self._values[slices, angles] = float(weights[which] @ terms + weights @ certain)
        return self._values[slices, angles]

    def refine_until_converged(self) -> float:
        """Refine the slices at coarse angles, and the angles at coarse slices. Both errors add."""
        tolerance = _TOLERANCE_IF_ISOTROPIC if is_isotropic(self.setup) else _TOLERANCE
        base = _SLICES[1], _ANGLES[0]
        total = -self.value(*base)
        error = 0.0
        angles = _ANGLES[:1] * 2 if len(self.directions(2)[1]) == 1 else _ANGLES
        for grids in [(n, base[1]) for n in _SLICES], [(base[0], n) for n in angles]:
            value, change = math.nan, math.inf
            for coarse, fine in pairwise(grids):
                try:
                    value = self.value(*fine)
                    change = abs(self.value(*fine) - self.value(*coarse))
                except _TooLarge:
                    break
                if change <= tolerance:
                    break
            total, error = total + value, error + change
        return total if error <= ERROR else math.nan


def linear_fidelity(
    setup: Setup,
    initial: tuple[float, ...],
    linear: Linear | None,
    latency: float = 0.0,
    response_time: float = 0.0,
) -> float:
    """Compute F. It is NaN for a cavity, for noise, and where it cannot be had to within ERROR."""
    if linear is None or setup.cavity or setup.is_noisy:
        return math.nan
    try:
        return _Integral(
            setup, initial, linear.behind_low_pass(response_time), latency
        ).refine_until_converged()
    except _TooLarge:
        return math.nan
