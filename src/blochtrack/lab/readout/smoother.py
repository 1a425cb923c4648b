"""The method `bayes`: a shot's first state under a hidden Markov model of two levels.

Baum–Welch fits it to the labelled shots, with the chain and the emissions of `fit`. Those are
Poisson's for photon counts, and Bernoulli's for bits. Otherwise each level has its own mean trace
and its own variance, in Gaussian autoregressive noise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, sqrtm
from scipy.sparse import csr_array

from blochtrack.lab.findings import Finding, codes_of
from blochtrack.lab.likelihood.calibration import to_lanes
from blochtrack.lab.likelihood.emissions import Bits, Counts, Scale
from blochtrack.lab.likelihood.markov import MarkovChain
from blochtrack.lab.readout.shots import Block, Shots, assignment_error
from blochtrack.lab.readout.weights import Survey
from blochtrack.qubit import kernels
from blochtrack.support import parallel

_MOST_LAGS = 6
_ROUNDS, _TOLERANCE = 14, 1e-4  # of Baum–Welch, and of the mean change of its posterior
_LARGEST_RATIO = 30.0  # of one bin's log-likelihoods
_RAREST = 1e-9  # of a probability
_FEWEST = 30  # shots of each class
_HALVES = 8000  # shots, from which half of them train the model as well as all would

LogRatios = Callable[[np.ndarray], np.ndarray]  # of the levels, [bin, shot] for values[:, shot]


class HiddenMarkovModel(NamedTuple):
    log_ratios: LogRatios
    chain: MarkovChain
    initial: np.ndarray  # the probability that a shot of each class starts excited

    def posterior(self, bins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Give [shot, duration], the probability that the shot was prepared as excited."""
        record = to_lanes(self.log_ratios(bins.T).clip(-_LARGEST_RATIO, _LARGEST_RATIO).T)
        evidence = []
        for level in range(2):
            start = kernels.zeros(2, record.shape[2])
            start[level] = 1
            evidence.append(self.chain.forward(start, np.array([0.5]), record))
        contrast = np.tanh((evidence[1] - evidence[0]).cumsum(axis=0)[ends - 1, : len(bins)].T / 2)
        ground, excited = (1 + (2 * probability - 1) * contrast for probability in self.initial)
        return np.asarray(excited / (ground + excited))


def _smooth_curve(values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Apply Whittaker's smoother to values[bin, quadrature], with the least Stein's risk."""
    if len(values) < 3:
        return values
    roots = np.sqrt(precisions)
    neighbours = np.convolve(np.ones(len(values) - 1), [1, 1])
    roughness, modes = eigh_tridiagonal(neighbours / precisions, -1 / (roots[1:] * roots[:-1]))
    parts = modes.T @ (roots[:, None] * values)
    kept = 1 / (1 + np.outer(np.geomspace(1e-2, 1e7, 28), abs(roughness) / roughness.max()))
    risks = (1 - kept) ** 2 @ (parts**2).sum(axis=1) + 2 * values.shape[1] * kept.sum(axis=1)
    return np.asarray(modes @ (kept[risks.argmin(), :, None] * parts) / roots[:, None])


def _whitening_filters(covariance: np.ndarray, each: int, count: float) -> np.ndarray:
    """Solve Yule–Walker for [order, quadrature, lag and quadrature], up to the BIC's order."""
    size = len(covariance)
    covariance = covariance + 1e-10 * (covariance.diagonal().mean() or 1) * np.eye(size)
    filters, costs = [], []
    for stop in range(each, size + 1, each):
        rows = np.linalg.inv(covariance[:stop, :stop])[:each]
        white = np.linalg.solve(sqrtm(rows[:, :each]).real, rows)
        filters.append(np.pad(white, ((0, 0), (0, size - stop))))
        costs.append(stop * each * math.log(count) - count * np.linalg.slogdet(rows[:, :each])[1])
    return np.array(filters[: int(np.argmin(costs)) + 1])


def _gaussian_m_step(
    mean: np.ndarray, centred: np.ndarray, gram: np.ndarray, excited: np.ndarray
) -> LogRatios:
    """Regress the values on the posterior excited[bin, shot], and whiten what is left."""
    bins, shots = excited.shape
    each = len(mean) // bins
    lags = min(_MOST_LAGS, bins // 4)
    times = np.arange(bins)
    earlier = np.maximum(times[:, None] - np.arange(lags + 1), 0)
    places = (earlier[:, :, None] * each + np.arange(each)).reshape(bins, -1)
    population = excited.mean(axis=1, keepdims=True)
    precisions = shots * population * (1 - population) + 1e-3
    products = np.take_along_axis(excited @ centred.T, places, 1)
    slopes = products / precisions
    squares = gram[places[lags:, :, None], places[lags:, None]].sum(axis=0)
    count = shots * (bins - lags)
    filters = _whitening_filters((squares - products[lags:].T @ slopes[lags:]) / count, each, count)
    order = len(filters) - 1
    filters = filters[np.minimum(times, order)]
    signal = np.einsum("tql,tl->tq", filters, slopes)
    signal[order:] = _smooth_curve(signal[order:], precisions[order:, 0])
    t, q, lag = filters.nonzero()
    whitening = csr_array((filters[t, q, lag], (each * t + q, places[t, lag])), gram.shape)

    def squared_residuals(centred: np.ndarray) -> list[np.ndarray]:
        white = (whitening @ centred).reshape(bins, each, -1)
        residuals = (white - ((z - population) * signal)[:, :, None] for z in (0, 1))
        return [np.einsum("tqs,tqs->ts", x, x) for x in residuals]

    sums = np.array(list(map(np.vdot, (1 - excited, excited), squared_residuals(centred))))
    rank = np.clip(round(sums.sum() / excited.size), 1, each)  # I and Q may be proportional
    down, up = (sums / rank + 1) / [(1 - excited).sum() + 1, excited.sum() + 1]  # the variances

    def log_ratios(values: np.ndarray) -> np.ndarray:
        of_down, of_up = squared_residuals(values - mean)
        return np.asarray(of_down / down - of_up / up + rank * np.log(down / up)) / 2

    return log_ratios


def _discrete_m_step(shots: Shots, values: np.ndarray, excited: np.ndarray) -> LogRatios:
    """Fit each level's rate of photons or of set bits. The log ratio is linear in their number."""
    rebin = shots.records[0].rebin
    low, high = shots.emission.values if isinstance(shots.emission, Bits) else (0, 1)
    counts = rebin * (values - shots.width * low) / (high - low)
    down, up = ((np.vdot(counts, p) + 0.5) / (p.sum() + 1) for p in (1 - excited, excited))
    if shots.are_counts:
        scale = Scale((up + down) / 2, (up - down) / 2 or 1e-12, 1.0)
        of_down, of_up = Counts().log_densities((np.arange(2) - scale.offset) / scale.gain, scale)
        expected = (down + (up - down) * excited).sum(axis=1)
        envelope = _smooth_curve((counts.sum(axis=1) / expected)[:, None], expected)  # of the light
        slope, constant = np.diff(of_up - of_down), envelope * (of_up - of_down)[0]
    else:
        trials = rebin * shots.width
        unset = np.log(max(trials - up, _RAREST) / max(trials - down, _RAREST))
        slope, constant = np.log(up / down) - unset, trials * unset
    return lambda values: slope * rebin / (high - low) * (values - shots.width * low) + constant


def baum_welch(shots: Shots, bins: np.ndarray, labels: np.ndarray) -> HiddenMarkovModel:
    values = np.ascontiguousarray(bins.T)
    m_step = partial(_discrete_m_step, shots, values)
    if not shots.emission:
        centred = values - (mean := values.mean(axis=1, keepdims=True))
        m_step = partial(_gaussian_m_step, mean, centred, centred @ centred.T)
    excited = np.outer(np.ones(shots.bins), labels)
    begins = np.arange(shots.bins)[:, None] == 0
    initial = np.array([0.01, 0.99])
    rise, fall = 0.01 / shots.bins, 0.1 / shots.bins
    for _ in range(_ROUNDS):
        chain = MarkovChain(np.array([[1 - rise, rise], [fall, 1 - fall]]))
        model = HiddenMarkovModel(m_step(excited), chain, initial)
        ratios = np.exp(model.log_ratios(values).clip(-_LARGEST_RATIO, _LARGEST_RATIO))
        ratios[0] *= (initial / (1 - initial))[labels]
        densities = np.stack([np.ones_like(ratios), ratios], axis=1)
        posterior, jumps, _ = chain.forward_backward(densities, begins, np.full(2, 0.5))
        previous, excited = excited, posterior[:, 1].clip(0, 1)
        if np.abs(excited - previous).mean() < _TOLERANCE:
            break
        rise, fall = (jumps[[0, 1], [1, 0]] / (jumps.sum(axis=1) + 1)).clip(_RAREST, 0.4)
        initial = np.bincount(labels, excited[0]) / np.bincount(labels)
        initial = initial.clip(_RAREST, 1 - _RAREST)
    return model


class Smoother:
    """Counts the errors of `bayes`, each under a model that was fitted without that shot."""

    def __init__(self, shots: Shots, survey: Survey, threads: int) -> None:
        self.shots = shots
        self.wrong = np.zeros((2, len(shots.ends), 2))  # [seen or expected, duration, class]
        self.groups = shots.ranks % (2 if len(shots.labels) >= _HALVES else 5)

        def fit_without(group: int) -> HiddenMarkovModel:
            rest = self.groups[survey.kept] != group
            return baum_welch(shots, survey.bins[rest], shots.labels[survey.kept][rest])

        applies = len(shots.counts) == 2 and shots.bins > 1 and shots.counts.min() >= _FEWEST
        groups = range(self.groups.max() + 1)
        self.models = parallel.each(fit_without, groups, threads) if applies else []

    def count_errors(self, block: Block) -> None:
        for group, model in enumerate(self.models):
            if (inside := self.groups[block.rows] == group).any():
                excited = model.posterior(block.bins[inside], self.shots.ends)
                labels = self.shots.labels[block.rows][inside]
                self.wrong[0] += ((excited > 0.5) != labels[:, None]).T @ np.eye(2)[labels]
                self.wrong[1] += np.minimum(excited, 1 - excited).T @ np.eye(2)[labels]

    def objection(self, linear_wrong: np.ndarray, findings: list[Finding]) -> str:
        """Say why it is left out. A model that fits knows its own error, and beats any weights."""
        if not self.models:
            return f"it needs traces of two states, with {_FEWEST} shots of each"
        if broken := [x for x in findings if x.code in ("clipping", "carrier", "extra_level")]:
            return f"its model of two levels does not fit ({codes_of(broken)})"
        (reached, claimed), (stderr, _) = assignment_error(self.wrong[:, -1], self.shots.counts)
        best = assignment_error(linear_wrong, self.shots.counts)[0].min()
        if max(abs(reached - claimed), reached - best) > max(4 * stderr, 0.2 * reached):
            errors = f"{reached:.2g}, where it expects {claimed:.2g} and weights reach {best:.2g}"
            return f"its model does not fit, and errs by {errors}"
        return ""
