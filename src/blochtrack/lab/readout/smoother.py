"""The smoother's estimate of a shot's first state, under a model that the labelled shots give.

The qubit jumps between two levels. Each level has its own mean trace, and a bin's noise depends
linearly on the bins before it. That is a hidden Markov model, which Baum and Welch's iteration
fits. The first state is then the one under which the whole record is likelier.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, sqrtm

from blochtrack.lab.likelihood.calibration import to_lanes
from blochtrack.lab.likelihood.markov import MarkovChain
from blochtrack.qubit import kernels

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

    def log_ratios(self, bins: np.ndarray) -> np.ndarray:
        """Give [bin, shot], the excited state's log density less the ground state's."""
        logs = self.taps.T @ bins.T + self.constants[:, None]
        return np.asarray(logs.clip(-_LARGEST_RATIO, _LARGEST_RATIO))

    @property
    def levels(self) -> MarkovChain:
        return MarkovChain(np.array([[1 - self.rise, self.rise], [self.fall, 1 - self.fall]]))

    def excited(self, bins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Give [shot, duration], the chance that the shot was prepared as excited."""
        record = to_lanes(self.log_ratios(bins).T)
        evidence = []
        for level in range(2):
            start = kernels.zeros(2, record.shape[2])
            start[level] = 1
            evidence.append(self.levels.forward(start, np.array([0.5]), record))
        contrast = np.tanh((evidence[1] - evidence[0]).cumsum(axis=0)[ends - 1, : len(bins)].T / 2)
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


def _past(chain: Chain, bins: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The chances [bin, shot] of the excited state given whole shots, and the rates they imply."""
    ratios = np.exp(chain.log_ratios(bins))
    ratios[0] *= (chain.prepared / (1 - chain.prepared))[labels]
    densities = np.stack([np.ones_like(ratios), ratios], axis=1)
    begins = np.arange(len(ratios))[:, None] == 0
    posterior, counts, _ = chain.levels.forward_backward(densities, begins, np.full(2, 0.5))
    rise, fall = counts[[0, 1], [1, 0]] / (counts.sum(axis=1) + 1)
    return posterior[:, 1].clip(0, 1), rise, fall


def fit_chain(bins: np.ndarray, labels: np.ndarray, count: int) -> Chain:
    """To bins[shot, value], of `count` bins."""
    mean = bins.mean(axis=0)
    centred, states = bins - mean, np.tile(labels.astype(float), (count, 1))
    gram, prepared = centred.T @ centred, np.array([0.01, 0.99])
    rates = np.array([0.01, 0.1]) / count
    for _ in range(_ROUNDS):
        taps, constants = _evidence(centred, gram, states)
        chain = Chain(taps, constants - mean @ taps, rates[0], rates[1], prepared)
        states, *found = _past(chain, bins, labels)
        rates = np.clip(found, _RAREST, 0.4)
        prepared = (np.bincount(labels, states[0]) / np.bincount(labels)).clip(_RAREST, 1 - _RAREST)
    return chain
