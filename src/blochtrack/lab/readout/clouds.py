"""What the mixture of the integrated shots says about the causes of the error."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, pdtr, xlogy

from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.readout import mixture as mixtures
from blochtrack.lab.readout.mixture import Histogram, Mixture
from blochtrack.lab.readout.shots import STATES

_CELL = 0.35  # widths of the noise; cells hide 0.5 % of a width
_RESOLVED = 2  # widths, below which two equal clouds have a single maximum
_ALIKE = 2.5  # the largest ratio of the widths of two levels
_STRAY = 3  # the ratio of widths from which a cloud holds stray shots, and is no state's tail
_SAME_STATE = 0.25  # by which the preparations' fractions of two clouds of one state may differ


class Clouds(NamedTuple):
    """Its numbers are NaN where the shots do not determine them."""

    overlap: float = math.nan  # the least error if every shot lay in its state's cloud
    populations: np.ndarray = np.full(
        (2, 2), math.nan
    )  # [preparation, state] as the readout begins
    further: float = 0.0  # the fraction of all shots in the clouds of further levels
    is_rough: bool = False  # a cloud is far from Gaussian, so its tail and a decay look alike
    is_poisson: bool = False

    @property
    def preparation_error(self) -> float:
        """The part of the assignment error that comes from shots which start in a wrong state."""
        return float((1 - self.populations.diagonal().mean()) * (1 - 2 * self.overlap))

    def describe_populations(self) -> str:
        pairs = zip(1 - self.populations.diagonal(), STATES, strict=False)
        parts = (f"{x:.1%} of the {name} state's shots" for x, name in pairs)
        return f"{' and '.join(parts)} start in another state."


def _whiten(points: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    """Scale by the core of the narrowest preparation, unless that is a single value."""
    values = np.column_stack([points.real, points.imag])
    variances, axes = np.linalg.eigh(np.cov(values.T))
    values = (values - values.mean(axis=0)) @ axes[:, variances > 1e-10 * variances[-1]]
    cores = []
    for label in range(labels.max() + 1):
        offsets = values[labels == label] - np.median(values[labels == label], axis=0)
        radii = np.vecdot(offsets, offsets)
        core = offsets[radii <= np.quantile(radii, 0.6)]
        cores.append(3 * core.T @ core / len(core))
    variances, axes = np.linalg.eigh(min(cores, key=np.trace))
    return values @ axes / np.sqrt(variances) if variances[0] > 1e-12 * values.var() else None


def _bin(values: np.ndarray, labels: np.ndarray, is_poisson: bool) -> Histogram:
    cells = np.floor(values / _CELL) @ [1, 2**24][: values.shape[1]]
    index = np.unique(cells, return_inverse=True)[1]
    counts = np.array([np.bincount(index, labels == label) for label in range(labels.max() + 1)])
    centroids = np.array([np.bincount(index, x) / counts.sum(axis=0) for x in values.T]).T
    terms = np.ascontiguousarray(mixtures.quadratic_terms(centroids).T)
    return Histogram(counts, centroids, terms, 1 / np.prod(np.ptp(values, axis=0) + 4), is_poisson)


def _fit_mixture(points: np.ndarray, labels: np.ndarray, are_counts: bool) -> Mixture | None:
    """Small whole numbers are counts too, if a Poisson cloud for each state passes the G-test."""
    if are_counts or np.isin(points, np.arange(200)).all():
        histogram = _bin(points.real[:, None], labels, True)
        mixture = mixtures.select_mixture(histogram, 4 if are_counts else 1)
        counts = histogram.counts
        saturated = xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum()
        fits = saturated - mixture.log_likelihood < np.count_nonzero(counts) + SIGNIFICANT
        if are_counts or (fits and len(mixture.centres) == len(counts)):
            return mixture
    values = _whiten(points, labels)
    return None if values is None else mixtures.select_mixture(_bin(values, labels, False))


def _is_a_level(mixture: Mixture, cloud: int) -> bool:
    """Tell whether a cloud lies apart from the states, has their width, and stands out."""
    states = range(len(mixture.weights))
    distances, widths, theirs = np.transpose([mixture.separation(cloud, x) for x in states])
    lines = (mixture.centres[states] - mixture.centres[cloud]) / distances[:, None]
    ratios = widths / theirs[distances.argmin()]
    is_between = (lines @ lines.T).min() < -0.8  # where decays and compressed tails lie too
    nearest, widest = (1.5 * _RESOLVED, _ALIKE / 2) if is_between else (_RESOLVED, _ALIKE)
    parts = mixture.histogram.counts.sum(axis=1) @ mixture.weights * mixture.densities().T
    its_part = parts[:, mixture.first_cloud + cloud]
    return bool(
        not mixture.histogram.is_poisson
        and (distances > nearest * np.maximum(widths, theirs)).all()
        and 1 / _ALIKE < ratios.min() <= ratios.max() < widest
        and its_part.max() > 2 / 3 * parts[its_part.argmax()].sum()
    )


def _find_pure_clouds(mixture: Mixture, levels: np.ndarray) -> np.ndarray:
    """Mark [state, cloud]: its own, and any that is prepared alike and far from other states."""
    weights = mixture.weights[:, mixture.first_cloud :]
    states = len(weights)
    pure = np.eye(states, len(levels), dtype=bool)
    profiles = weights / (weights.sum(axis=0) + 1e-12)
    for cloud in range(states, len(levels)):
        unlike = np.abs(profiles[:, :states] - profiles[:, [cloud]]).max(axis=0)
        state, *others = unlike.argsort()
        gaps = (mixture.separation(cloud, other) for other in others)
        is_apart = all(distance > _RESOLVED * sum(widths) for distance, *widths in gaps)
        pure[state, cloud] = unlike[state] < _SAME_STATE and (is_apart or levels[cloud])
    return pure


def _unmix(mixture: Mixture, pure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor the weights into populations[preparation, state] and fractions[state, cloud].

    Only one state reaches the clouds that pure[state, cloud] marks, so their weights are its
    populations but for a factor. Tails, decays and stray shots then need not be assigned.
    """
    weights = mixture.weights[:, mixture.first_cloud :]
    populations = weights @ pure.T + 1e-12
    populations *= np.linalg.pinv(populations).sum(axis=1).clip(1)
    populations /= populations.sum(axis=1, keepdims=True)
    return populations, (np.linalg.pinv(populations) @ weights).clip(0)


def _overlap(mixture: Mixture, fractions: np.ndarray) -> float:
    """Give how often noise carries a shot across the best threshold on Fisher's discriminant."""
    fractions = fractions / (fractions.sum(axis=1, keepdims=True) + 1e-300)
    centres = fractions @ mixture.centres
    offsets = mixture.centres - centres[:, None]
    scatter = mixture.covariances + offsets[..., None] * offsets[..., None, :]
    line = np.linalg.pinv(np.tensordot(fractions, scatter)) @ np.diff(centres, axis=0)[0] + 1e-12
    edges = np.linspace(centres[0] @ line, centres[1] @ line, 201)[:, None]
    below = ndtr((edges - mixture.centres @ line) / np.sqrt(mixture.covariances @ line @ line))
    if mixture.histogram.is_poisson:
        below = np.abs(pdtr(np.floor(edges / line).clip(0), mixture.centres.T) - (line < 0))
    best = below[np.argmin(below @ (fractions[1] - fractions[0]))]
    return float(np.minimum(best, 1 - best) @ fractions.mean(axis=0))


def fit_clouds(points: np.ndarray, labels: np.ndarray, are_counts: bool) -> Clouds:
    """Fit the shots I + iQ of all preparations."""
    if not (mixture := _fit_mixture(points, labels, are_counts)):
        return Clouds()
    states, weights = len(mixture.weights), mixture.weights[:, mixture.first_cloud :]
    clouds = range(len(mixture.centres))
    levels = np.array([cloud >= states and _is_a_level(mixture, cloud) for cloud in clouds])
    variances = np.trace(mixture.covariances, axis1=1, axis2=2)
    strays = (variances > _STRAY**2 * variances[:states].max()) & (not mixture.histogram.is_poisson)
    pure = _find_pure_clouds(mixture, levels)
    populations, _ = _unmix(mixture, pure)
    # Clouds that overlap much can trade their distance against the populations. So the overlap is
    # that of a perfect preparation, unless the likelihood ratio rules that out.
    perfect = mixture._replace(weights=mixture.weights.copy())
    perfect.weights[:, mixture.first_cloud :] *= pure | ~pure.any(axis=0)
    perfect = mixtures.maximise_likelihood(perfect.em_step(), 2)
    if perfect.log_likelihood > mixture.log_likelihood - SIGNIFICANT:
        mixture = perfect
    fractions = _unmix(mixture, pure)[1] * ~strays
    overlaps = [_overlap(mixture, np.array(pair)) for pair in combinations(fractions, 2)]
    return Clouds(
        2 * sum(overlaps) / states,
        populations if max(overlaps) < ndtr(-_RESOLVED / 2) else populations * math.nan,
        np.bincount(labels) @ weights @ levels / len(labels),
        not (levels | strays)[states:].all(),
        mixture.histogram.is_poisson,
    )
