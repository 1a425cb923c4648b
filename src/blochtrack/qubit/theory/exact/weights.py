"""A linear estimator as its weights: it points along Y = offset + ∫ G(s) u(t - s) ds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import signal_weights
from blochtrack.qubit.model import Setup
from blochtrack.qubit.theory.linear import kalman_coefficients
from blochtrack.qubit.theory.profiles import profile_of
from blochtrack.support.user_code import UserFunction

_SPLIT = 4  # cells for each of a profile's, so that their means lose 1e-7 of ∫g² or so
_FADED = 1e-8  # of the largest, where the weights of `kalman` end
_MAX_BINS = 2**20
_AFTER_A_JUMP = np.geomspace(0.01, 20, 40)  # further edges, in response times


@dataclass(frozen=True, eq=False)
class Steps:
    """Functions of the age that are constant in cells: values[cell, function]."""

    edges: np.ndarray
    values: np.ndarray
    squares: np.ndarray  # ∫ of the product of each two

    @classmethod
    def of(cls, edges: np.ndarray, values: np.ndarray) -> Self:
        return cls(edges, values, values.T * np.diff(edges) @ values)

    @cached_property
    def jumps(self) -> np.ndarray:
        """The size of the jump at each edge, as a fraction of the largest value."""
        changes = np.abs(np.diff(self.values, axis=0, prepend=0, append=0)).max(axis=1)
        return np.asarray(changes / np.abs(self.values).max())

    @cached_property
    def variation(self) -> np.ndarray:
        """∫ √|G'| up to each edge, over the whole. It says where slices are needed."""
        widths = np.pad(np.diff(self.edges), 1)
        spans = np.minimum(widths[1:], widths[:-1])
        total = np.cumsum(np.sqrt(self.jumps * spans))
        return np.asarray(total / (total[-1] or 1))

    @cached_property
    def moments(self) -> np.ndarray:
        """∫ G and ∫ s G up to each edge."""
        areas = np.diff(self.edges)[:, None] * self.values
        both = np.stack([areas, areas * (self.edges[1:] + self.edges[:-1])[:, None] / 2])
        return np.pad(np.cumsum(both, axis=1), ((0, 0), (1, 0), (0, 0)))

    def behind_low_pass(self, response: float) -> "Steps":
        """Convolve them with exp(-s / response) / response."""
        starts = self.edges[(self.jumps > 0.02) | (self.edges == self.edges[-1])]
        further = (starts[:, None] + response * _AFTER_A_JUMP).ravel()
        tail = self.edges[-1] + response * np.linspace(0, 20, 2001)
        edges = np.unique(np.r_[self.edges, further, tail])
        cells = np.searchsorted(self.edges, edges[:-1], "right") - 1
        inputs = np.pad(self.values, ((0, 1), (0, 0)))[cells]
        widths = np.diff(edges)
        first = np.empty_like(inputs)
        kernels.fourier.relax(inputs, np.exp(-widths / response), first)
        gap = first - inputs  # it fades within a cell, and `once` and `twice` integrate its powers
        once, twice = (-np.expm1(-n * widths / response) * response / n for n in (1, 2))
        mixed = inputs.T * once @ gap
        squares = inputs.T * widths @ inputs + mixed + mixed.T + gap.T * twice @ gap
        return Steps(edges, inputs + gap * (once / widths)[:, None], squares)


class Linear(NamedTuple):
    """G(s) = Σ_f steps_f(s / unit) basis[f], each a matrix [axis, detector]."""

    steps: Steps
    unit: float
    basis: np.ndarray
    offset: np.ndarray
    has_model: bool  # whether it predicts the state across a latency

    def behind_low_pass(self, response_time: float) -> "Linear":
        if not response_time:
            return self
        return self._replace(steps=self.steps.behind_low_pass(response_time / self.unit))


@lru_cache(maxsize=64)
def _steps_of(window: str | UserFunction) -> Steps:
    profile = profile_of(window)
    edges = np.append(profile.edges[profile.edges < profile.reach], profile.reach)
    places = np.arange(_SPLIT * (len(edges) - 1) + 1) / _SPLIT
    edges = np.unique(np.interp(places, np.arange(len(edges)), edges))
    steps = Steps.of(edges, profile.means(edges)[:, None])
    return replace(steps, squares=np.array([[profile.power]]))


def of_window(setup: Setup, window: str | UserFunction, tau: float) -> Linear:
    return Linear(_steps_of(window), tau, signal_weights(setup).T[None] / tau, np.zeros(3), False)


def of_stairs(setup: Setup, edges: np.ndarray, weights: np.ndarray, tau: float) -> Linear:
    """Describe a window whose weight is constant between these ages, in units of tau."""
    basis = signal_weights(setup).T[None] / tau
    return Linear(Steps.of(edges, weights[:, None]), tau, basis, np.zeros(3), False)


def of_kalman(setup: Setup, delta_t: float) -> Linear | None:
    """Unroll r ← a r + b u + c. It gives None if that remembers too many bins."""
    a, b, c = kalman_coefficients(setup, delta_t)
    weights = b[None]
    power = a
    while np.abs(weights[len(weights) // 2 :]).max() > _FADED * np.abs(weights).max():
        if len(weights) >= _MAX_BINS:
            return None
        weights = np.concatenate([weights, power @ weights])
        power = power @ power
    sizes = np.abs(weights).max(axis=(1, 2))
    count = np.flatnonzero(sizes >= _FADED * sizes.max())[-1] + 1
    steps = Steps.of(np.arange(count + 1.0), weights[:count].reshape(count, -1))
    basis = np.eye(math.prod(b.shape)).reshape(-1, *b.shape) / delta_t
    return Linear(steps, delta_t, basis, np.linalg.solve(np.eye(3) - a, c), True)


def of_algorithm(setup: Setup, algorithm: str | UserFunction, delta_t: float) -> Linear | None:
    """Give a binned algorithm's weights, or None unless it is linear."""
    if algorithm == "direction":
        return of_window(setup, "rectangular", delta_t)
    return of_kalman(setup, delta_t) if algorithm == "kalman" else None
