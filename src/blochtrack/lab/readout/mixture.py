"""One Gaussian mixture for the integrated shots of all preparations, fitted by EM.

The components are shared, and each preparation has its own weights. They are a uniform background
of stray shots, two ramps for each bridge of decays between neighbouring states, and the clouds.
The first clouds are the states'. Photon counts have Poisson clouds.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from blochtrack.lab.fit.estimation.significance import SIGNIFICANT, bic_penalty

_PRIOR_SHOTS = 2  # of unit covariance in each shape, so that no cloud collapses onto a few points
_TOLERANCE = 0.05  # in log-likelihood
_NEGLIGIBLE = 3e-4  # of a gain in log-likelihood per shot; no model fits a million shots


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """Give [..., term] of 1, x, y, xx, xy, yx, yy for points[..., 2], or of 1, x, xx."""
    squares = (points[..., :, None] * points[..., None, :]).reshape(*points.shape[:-1], -1)
    return np.concatenate([np.ones_like(points[..., :1]), points, squares], axis=-1)


def gaussian_moments(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the centres and the covariances from sums[..., term] of the quadratic terms."""
    size = math.isqrt(sums.shape[-1])
    means = sums / (sums[..., :1] + 1e-9)
    centres = means[..., 1 : 1 + size]
    outer = centres[..., :, None] * centres[..., None, :]
    return centres, means[..., 1 + size :].reshape(outer.shape) - outer


def natural_parameters(centres: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Give the factors of the quadratic terms in a Gaussian's log density."""
    inverse = np.linalg.inv(covariances)
    slopes = (inverse @ centres[..., None])[..., 0]
    constant = np.vecdot(slopes, centres) + np.log(np.linalg.det(math.tau * covariances))
    squares = inverse.reshape(*centres.shape[:-1], -1)
    return np.concatenate([-constant[..., None] / 2, slopes, -squares / 2], axis=-1)


class Histogram(NamedTuple):
    """Shots in cells far finer than the noise, so that EM takes no longer for more shots."""

    counts: np.ndarray  # [preparation, cell]
    points: np.ndarray  # [cell, quadrature] of the centroids: counts, or in widths of the noise
    terms: np.ndarray  # [term, cell] of those
    background: float  # the density of stray shots
    is_poisson: bool

    def densities(self, centres: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Give those of the clouds, [cloud, cell]."""
        if self.is_poisson:
            logs = np.log(centres + 1e-9) * self.points.T - centres - gammaln(self.points.T + 1)
        else:
            logs = natural_parameters(centres, covariances) @ self.terms
        return np.asarray(np.exp(np.maximum(logs, -80, dtype=np.float32)), float)

    def kernels(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give up to 100 places among the shots, and the densities of a cloud at each."""
        ranks = np.sqrt(self.counts.sum(axis=0) - 0.9).cumsum()  # which favours the outskirts
        places = self.points[np.unique(np.searchsorted(ranks, np.linspace(0, ranks[-1], 100)))]
        return places, self.densities(places, np.tile(covariance, (len(places), 1, 1)))


class Mixture(NamedTuple):
    histogram: Histogram
    shapes: np.ndarray  # [cloud]; clouds with the same number share a covariance
    centres: np.ndarray  # [cloud, quadrature]
    covariances: np.ndarray
    weights: np.ndarray  # [preparation, component]; a weight of 0 stays 0
    bends: np.ndarray  # [bridge, quadrature], of its middle; a cavity's field moves on an arc
    log_likelihood: float = -math.inf

    @property
    def first_cloud(self) -> int:
        return 2 * len(self.weights) - 1

    def separation(self, a: int, b: int) -> tuple[float, ...]:
        """Give the distance of two clouds, and the width of each along the line between them."""
        step = self.centres[b] - self.centres[a] + 1e-9
        distance = math.hypot(*step)
        return distance, *np.sqrt(self.covariances[[a, b]] @ step @ step) / distance

    def densities(self) -> np.ndarray:
        """Give [component, cell]. A ramp is a row of clouds whose weights rise or fall."""
        clouds = self.histogram.densities(self.centres, self.covariances)
        others = np.zeros((self.first_cloud, clouds.shape[1]))
        others[0] = self.histogram.background
        for low in range(len(self.bends)) if self.weights[1, 1] else ():
            distance, *widths = self.separation(low, low + 1)
            steps = round(min(3 + distance / sum(widths), 30))
            along = (np.arange(steps)[:, None] + 0.5) / steps
            blend = np.hstack([1 - along, along])
            arc = blend @ self.centres[low : low + 2] + 4 * along * (1 - along) * self.bends[low]
            covariances = np.einsum("se,eab->sab", blend, self.covariances[low : low + 2])
            row = self.histogram.densities(arc, covariances)
            others[2 * low + 1 : 2 * low + 3] = 2 / steps * blend.T @ row
        return np.concatenate([others, clouds])

    def em_step(self) -> "Mixture":
        """Give the next estimate, with the log-likelihood of this one."""
        counts, _, terms, _, is_poisson = self.histogram
        first = self.first_cloud
        densities = self.densities()
        mixed = self.weights @ densities
        ratios = counts / mixed
        weights = self.weights * (ratios @ densities.T)
        sums = (densities * (self.weights.T @ ratios)) @ terms.T
        centres, covariances = gaussian_moments(sums[first:])
        pooled = (self.shapes[:, None] == self.shapes) * sums[first:, 0]
        scatter = np.einsum("ck,kab->cab", pooled, covariances)
        scatter += _PRIOR_SHOTS * np.eye(centres.shape[1])
        covariances = scatter / (pooled.sum(axis=1) + _PRIOR_SHOTS)[:, None, None]
        if is_poisson:
            covariances = centres[:, None] + 1e-9
        bends = self.bends
        if self.weights[1, 1]:
            # A parabola lies 2/3 of its height beside its chord, on average.
            totals = sums[1:first:2] + sums[2:first:2]
            offsets = totals[:, 1 : 1 + bends.shape[1]] - totals[:, :1] * centres[: len(bends)]
            chords = np.diff(centres[: len(weights)], axis=0) + 1e-9
            offsets -= chords * (np.vecdot(offsets, chords) / np.vecdot(chords, chords))[:, None]
            bends = 1.5 * offsets / (totals[:, :1] + _PRIOR_SHOTS)
            # No more shots decay than stay. A skewed ground cloud would else pass for a bridge.
            stay = weights[:, first + 1 : first + len(weights)].repeat(2, axis=1)
            weights[:, 1:first] = np.minimum(weights[:, 1:first], stay)
        weights /= weights.sum(axis=1, keepdims=True)
        total = float(np.vdot(counts, np.log(mixed)))
        return Mixture(self.histogram, self.shapes, centres, covariances, weights, bends, total)


def _extrapolate(*iterates: Mixture) -> Mixture:
    """Jump ahead from three iterates of EM, which crawls where clouds overlap (SQUAREM)."""
    paths = [(a, b - a, c - 2 * b + a) for a, b, c in zip(*(m[2:6] for m in iterates), strict=True)]
    speed = sum(np.vdot(slope, slope) for _, slope, _ in paths)
    curvature = sum(np.vdot(curve, curve) for _, _, curve in paths)
    step = min(max(math.sqrt(speed / (curvature + 1e-30)), 1), 20)
    centres, covariances, weights, bends = (a + 2 * step * b + step**2 * c for a, b, c in paths)
    last = iterates[-1]
    if np.linalg.eigvalsh(covariances).min() <= 1e-9:
        return last
    weights = np.maximum(weights, last.weights / 10)
    weights /= weights.sum(axis=1, keepdims=True)
    return Mixture(last.histogram, last.shapes, centres, covariances, weights, bends)


def maximise_likelihood(mixture: Mixture, cycles: int = 15) -> Mixture:
    for _ in range(cycles):
        first = mixture.em_step()
        second = first.em_step()
        ahead = _extrapolate(mixture, first, second).em_step()
        mixture = ahead if ahead.log_likelihood > second.log_likelihood else second
        if mixture.log_likelihood - first.log_likelihood < _TOLERANCE:
            break
    return mixture


def _add_cloud(mixture: Mixture, is_wide: bool) -> Mixture:
    """Add a cloud where the score test expects most gain. A narrow one shares its neighbour's."""
    counts = mixture.histogram.counts
    mixed = mixture.weights @ mixture.densities()
    covariance = mixture.covariances[0] * (9 if is_wide else 1)
    places, kernels = mixture.histogram.kernels(covariance)
    scores = kernels @ (counts / mixed).T - counts.sum(axis=1)
    information = kernels**2 @ (counts / mixed**2).T - 2 * scores - counts.sum(axis=1)
    newton_steps = scores.clip(0) / (information + 1e-9)
    best = np.vecdot(newton_steps, scores).argmax()
    nearest = np.linalg.norm(mixture.centres - places[best], axis=1).argmin()
    weight = newton_steps[best, :, None].clip(0.01, 0.5)
    shape = mixture.shapes.max() + 1 if is_wide else mixture.shapes[nearest]
    return mixture._replace(
        shapes=np.append(mixture.shapes, shape),
        centres=np.vstack([mixture.centres, places[best]]),
        covariances=np.vstack([mixture.covariances, [covariance]]),
        weights=np.hstack([mixture.weights * (1 - weight), weight]),
    )


def _extensions(mixture: Mixture) -> Iterator[tuple[Mixture, float]]:
    """Propose wider mixtures with their penalties: the BIC's for a cloud, and else the AIC's."""
    shots = mixture.histogram.counts.sum()
    states, size = len(mixture.weights), mixture.centres.shape[1]
    of_a_shape = size * (size + 1) // 2
    negligible = _NEGLIGIBLE * shots
    yield _add_cloud(mixture, False), negligible + bic_penalty(shots, size + states)
    if not mixture.weights[1, 1]:
        weights = mixture.weights.copy()
        weights[:, 1 : mixture.first_cloud] = 0.01
        yield mixture._replace(weights=weights / weights.sum(axis=1, keepdims=True)), states
    if not mixture.histogram.is_poisson:
        yield _add_cloud(mixture, True), negligible + bic_penalty(shots, size + states + of_a_shape)
        if tied := len(mixture.shapes) - len(set(mixture.shapes)):
            untied = mixture._replace(shapes=np.arange(len(mixture.shapes)))
            yield untied, negligible + tied * of_a_shape


def _largest_excess(values: np.ndarray) -> np.ndarray:
    """Find where each preparation most exceeds the lower ones, and the lowest the next."""
    rivals = np.vstack([values[1], np.maximum.accumulate(values)[:-1]])
    return np.asarray((values - rivals).argmax(axis=1))


def select_mixture(histogram: Histogram, extensions: int = 8) -> Mixture:
    """Start with a cloud of one shape for each state, and adopt the best extension while one wins.

    A state's cloud is the one that its preparation adds most to. It need not be the largest there.
    """
    counts = histogram.counts
    states, unit = len(counts), np.eye(histogram.points.shape[1])
    places, kernels = histogram.kernels(unit)
    centres = places[_largest_excess(counts @ kernels.T / counts.sum(axis=1, keepdims=True))] + 0.1
    weights = np.hstack([np.zeros((states, 2 * states - 1)), np.eye(states) + 0.2])
    weights[:, 0] = 0.002
    covariances = np.tile(unit, (states, 1, 1))
    best = Mixture(histogram, np.zeros(states), centres, covariances, weights, 0 * centres[1:])
    best = maximise_likelihood(best.em_step())
    for _ in range(extensions):
        trials = [(0.0, best)]
        for start, penalty in _extensions(best):
            cost = penalty + SIGNIFICANT
            trial = maximise_likelihood(start, 2)
            if trial.log_likelihood > best.log_likelihood + cost / 4:
                trial = maximise_likelihood(trial, 8)
                trials.append((trial.log_likelihood - best.log_likelihood - cost, trial))
        gain, trial = max(trials, key=lambda pair: pair[0])
        if gain <= 0:
            break
        trial = maximise_likelihood(trial)
        first = trial.first_cloud
        leading = _largest_excess(trial.weights[:, first:])
        order = np.array(list(dict.fromkeys([*leading, *range(len(trial.centres))])))
        weights = trial.weights[:, np.r_[:first, first + order]]
        clouds = {key: getattr(trial, key)[order] for key in ("shapes", "centres", "covariances")}
        best = trial._replace(weights=weights, **clouds)
    return best
