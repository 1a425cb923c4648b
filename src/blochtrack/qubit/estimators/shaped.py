"""A running window of any shape, from its profile."""

import math
from functools import cached_property

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Signal, Window
from blochtrack.qubit.model import Setup
from blochtrack.qubit.theory.profiles import profile_of
from blochtrack.support import checks
from blochtrack.support.user_code import Traits, UserFunction

_MOST_TAPS = 4096  # on a record; a longer window is merged into as many stretches of equal weight
_FEWEST_PIECES = 24  # in a study


def traits_of(shape: str | UserFunction) -> Traits:
    """Measure a window's shape. A user's function is run for that."""
    profile = profile_of(shape)
    known = Traits() if isinstance(shape, str) else shape.traits
    return known._replace(memory=profile.memory, scale=profile.scale)


def _merge_weights(weights: np.ndarray, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the edges and the means of stretches that lose least of Σ weights²."""
    if len(weights) <= pieces:
        return np.arange(len(weights) + 1), weights
    change = np.cumsum(np.abs(np.diff(weights)) ** (2 / 3))
    inner = np.searchsorted(change, (np.arange(pieces) + 0.5) * change[-1] / pieces) + 1
    edges = np.unique(np.r_[0, inner, len(weights)])
    return edges, np.add.reduceat(weights, edges[:-1]) / np.diff(edges)


def _sharpen_steps(sizes: np.ndarray, means: np.ndarray, power: float) -> np.ndarray:
    """Steepen the steps until Σ sizes means² is `power`, and keep Σ sizes means."""
    flow = np.diff(means) * np.minimum(sizes[:-1], sizes[1:])
    change = -np.diff(np.r_[0, flow, 0]) / sizes
    a = sizes @ change**2
    b = sizes @ (means * change)
    lost = power - sizes @ means**2
    if lost <= 0 or b <= 0:
        return means
    return np.asarray(means + change * lost / (b + math.sqrt(b * b + a * lost)))


class Shaped(Window):
    """`shape` is a built-in profile's name, or a user's function.

    A continuous one merges samples of similar weight, as long as that loses less than the
    fraction `most_lost` of ∫g². F changes by less than that fraction.
    """

    lasting_scatter = 0.03

    def __init__(
        self,
        shape: str | UserFunction,
        setup: Setup,
        dt: float,
        tau: float,
        every: int = 1,
        continuous: bool = False,
        most_lost: float = 0.0,
    ) -> None:
        super().__init__(setup, dt, tau, every, continuous)
        self.shape = shape
        self.most_lost = max(most_lost, 1e-9)

    @property
    def _traits(self) -> Traits:
        """Planning does not run a user's function, and goes by what a trial has found."""
        return traits_of(self.shape) if isinstance(self.shape, str) else self.shape.traits

    def forgetting_time(self) -> float:
        return self._traits.memory * self.samples * self.dt

    def bytes_per_lane(self) -> float:
        return 24 * 20 * self._traits.memory * self.samples  # it reaches over 20 memories at most

    def cost(self) -> float:
        most = 0.7 / math.sqrt(self.most_lost) if self.continuous else _MOST_TAPS
        taps = min(15 * self._traits.memory * self.samples, most)
        return 1 + 0.5 * taps / self.every

    @cached_property
    def _length(self) -> int:
        """A continuous one has a spare sample, into which a last jump can be sharpened."""
        return max(math.ceil(profile_of(self.shape).reach * self.samples), 1) + self.continuous

    @cached_property
    def _weights(self) -> np.ndarray:
        """The profile's mean over each sample."""
        areas = profile_of(self.shape).area(np.arange(self._length + 1) / self.samples)
        return np.asarray(np.diff(areas) * self.samples)

    @cached_property
    def stairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges, in samples, and the weights of the stretches that stand for the profile.

        A sample holds only the signal's mean, so it lacks the noise that a weight which changes
        within it would see. A continuous window makes up for that where the weight changes.
        """
        if not self.continuous:
            return _merge_weights(self._weights, _MOST_TAPS)
        power = profile_of(self.shape).power * self.samples
        weights = _sharpen_steps(np.ones(self._length), self._weights, power)
        edges, means = _merge_weights(weights, pieces := _FEWEST_PIECES)
        while np.diff(edges) @ means**2 < (1 - self.most_lost) * (weights @ weights):
            edges, means = _merge_weights(weights, pieces := pieces * 3 // 2)
        return edges, _sharpen_steps(np.diff(edges), means, power)

    @cached_property
    def _taps(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The kernel's keep, lags and weights."""
        size = np.abs(self._weights).max() or 1.0
        if not self.continuous and self._length <= _MOST_TAPS:
            return 0.0, np.arange(self._length), self._weights / size
        edges, means = self.stairs
        return 1.0, edges, np.diff(np.r_[0, means, 0]) / size

    def start(self, initial: np.ndarray) -> np.ndarray:
        checks.fits_in_memory(
            f"The window {self.shape}, which reaches over {self._length:.3g} samples,",
            8.0 * (self._length + 1) * initial.size,
            "Check that tau and dt are in the same unit, or use the exponential window.",
        )
        return kernels.empty(self._length + 1, *initial.shape)

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        timing = signal.first, self.every
        kernels.windows.shaped(memory, *self._taps, self.weighted(signal), *timing, out)
