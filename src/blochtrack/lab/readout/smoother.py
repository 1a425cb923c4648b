"""The smoother's estimate of a shot's first state, under a model that the labelled shots give.

The qubit jumps between two levels. Each level has its own mean trace, and a bin's noise depends
linearly on the bins before it. That is a hidden Markov model, which Baum and Welch's iteration
fits. The first state is then the one under which the whole record is likelier.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, sqrtm

from blochtrack.lab.likelihood.markov import MarkovChain

_MOST_LAGS = 6
_ROUNDS = 14
_LARGEST_RATIO = 30.0  # of one bin's log-likelihoods
_RAREST = 1e-9  # of a chance


class Chain(NamedTuple):
    """A bin's log-likelihood ratio is bins @ taps + constants. `rise` and `fall` are per bin."""

    taps: np.ndarray  # [value, bin]
    constants: np.ndarray
    rise: float
    fall: float
    prepared: np.ndarray  # the chance that a shot of each class starts in the excited state

    def densities(self, bins: np.ndarray) -> np.ndarray:
        """Give [bin, level, shot], over the ground state's."""
        logs = self.taps.T @ bins.T + self.constants[:, None]
        ratios = np.exp(logs.clip(-_LARGEST_RATIO, _LARGEST_RATIO))
        return np.stack([np.ones_like(ratios), ratios], axis=1)

    def moved(self, chance: np.ndarray) -> np.ndarray:
        return self.rise + (1 - self.rise - self.fall) * chance

    @property
    def levels(self) -> MarkovChain:
        return MarkovChain(np.array([[1 - self.rise, self.rise], [self.fall, 1 - self.fall]]))

    def excited(self, bins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Give [shot, duration], the chance that the shot was prepared as excited."""
        densities = self.densities(bins)
        down, up = (self.levels.filtered(densities, start[:, None])[1] for start in np.eye(2))
        contrast = np.tanh(np.log(up / down).cumsum(axis=0)[ends - 1].T / 2)
        ground, excited = (1 + (2 * chance - 1) * contrast for chance in self.prepared)
        return np.asarray(excited / (ground + excited))


def _smoothed_curve(values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """values[bin, quadrature] with a penalty on their steps, whose size Stein's risk picks."""
    if len(values) < 3:
        return values
    roots, steps = np.sqrt(precisions), np.convolve(np.ones(len(values) - 1), [1, 1])
    roughness, modes = eigh_tridiagonal(steps / precisions, -1 / (roots[1:] * roots[:-1]))
    parts = modes.T @ (roots[:, None] * values)
    kept = 1 / (1 + np.outer(np.geomspace(1e-2, 1e7, 28), abs(roughness) / roughness.max()))
    risks = (1 - kept) ** 2 @ (parts**2).sum(axis=1) + 2 * values.shape[1] * kept.sum(axis=1)
    return np.asarray(modes @ (kept[risks.argmin(), :, None] * parts) / roots[:, None])


def _whiteners(covariance: np.ndarray, each: int, count: float, most: int) -> np.ndarray:
    """[order, quadrature, lag and quadrature], up to the order that the BIC picks."""
    found, costs, size = [], [], len(covariance)
    covariance = covariance + 1e-10 * (covariance.diagonal().mean() or 1) * np.eye(size)
    for order in range(most + 1):
        rows = np.linalg.inv(covariance[: (order + 1) * each, : (order + 1) * each])[:each]
        white = np.linalg.solve(sqrtm(rows[:, :each]).real, rows)
        found.append(np.pad(white, ((0, 0), (0, size - rows.shape[1]))))
        costs.append(
            order * each**2 * math.log(count) - count * np.linalg.slogdet(rows[:, :each])[1]
        )
    return np.array(found[: int(np.argmin(costs)) + 1])


def _evidence(
    centred: np.ndarray, gram: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The taps and the constants, given states[bin, shot], the chances of the excited state."""
    (bins, shots), times = states.shape, np.arange(len(states))
    each, lags = centred.shape[1] // bins, min(_MOST_LAGS, bins // 4)
    earlier = np.maximum(times[:, None] - np.arange(lags + 1), 0)
    places = (earlier[:, :, None] * each + np.arange(each)).reshape(bins, -1)
    share = states.mean(axis=1)
    precisions = shots * share * (1 - share) + 1e-3
    products = np.take_along_axis(states @ centred, places, 1)
    slopes = products / precisions[:, None]
    squares = gram[places[lags:, :, None], places[lags:, None]].sum(axis=0)
    count = shots * (bins - lags)
    covariance = (squares - products[lags:].T @ slopes[lags:]) / count
    whiteners = _whiteners(covariance, each, count, lags)
    order = len(whiteners) - 1
    whiteners = whiteners[np.minimum(times, order)]
    signal = np.einsum("tql,tl->tq", whiteners, slopes)
    signal[order:] = _smoothed_curve(signal[order:], precisions[order:])
    taps = np.zeros((centred.shape[1], bins))
    np.add.at(taps, (places, times[:, None]), np.einsum("tq,tql->tl", signal, whiteners))
    return taps, (share - 0.5) * (signal**2).sum(axis=1)


def _past(
    chain: Chain, densities: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The chances of the excited state given whole shots, and the rates that they imply."""
    first = chain.prepared[labels]
    states = chain.levels.filtered(densities, np.array([1 - first, first]))[0][:, 1]
    rises = falls = 0.0
    for t in range(len(states) - 2, -1, -1):
        expected, later = chain.moved(states[t]), states[t + 1]
        rise = (1 - states[t]) * chain.rise * later / expected
        fall = states[t] * chain.fall * (1 - later) / (1 - expected)
        states[t], rises, falls = later - rise + fall, rises + rise.sum(), falls + fall.sum()
    excited = states[:-1].sum()
    return states.clip(0, 1), rises / (states[:-1].size - excited + 1), falls / (excited + 1)


def fit_chain(bins: np.ndarray, labels: np.ndarray, count: int) -> Chain:
    """To bins[shot, value], of `count` bins."""
    mean = bins.mean(axis=0)
    centred, states = bins - mean, np.tile(labels.astype(float), (count, 1))
    gram, prepared = centred.T @ centred, np.array([0.01, 0.99])
    rates = np.array([0.01, 0.1]) / count
    for _ in range(_ROUNDS):
        taps, constants = _evidence(centred, gram, states)
        chain = Chain(taps, constants - mean @ taps, rates[0], rates[1], prepared)
        states, *found = _past(chain, chain.densities(bins), labels)
        rates = np.clip(found, _RAREST, 0.4)
        prepared = (np.bincount(labels, states[0]) / np.bincount(labels)).clip(_RAREST, 1 - _RAREST)
    return chain
