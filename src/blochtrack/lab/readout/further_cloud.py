"""A cloud of shots beside those of the prepared states. One more Gaussian competes with none."""

from collections.abc import Iterator

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.estimation.clouds import Clouds, Points
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT, net_gain

_MOST_POINTS = 20_000
_RAREST = 0.003  # of the shots
_COARSE = 0.05  # of the shots at one value; each of a few counts would pass for a cloud
_APART = 2  # widths from every other cloud; a nearer one only bends the shape of that
_ALIKE = 2.5  # the factor between its width and the narrowest other one's
_SMEARED = 1.25  # that factor along the line between two clouds, as for shots that decay midway


def _whitened(points: np.ndarray, labels: np.ndarray) -> tuple[Points, np.ndarray] | None:
    """Give the points in units of their noise, and each class's median among them."""
    values = np.column_stack([points.real, points.imag] if points.imag.any() else [points.real])
    centres = np.array(
        [np.median(values[labels == own], axis=0) for own in range(labels.max() + 1)]
    )
    strays = values - centres[labels]
    sizes = (strays**2).sum(axis=1)
    core = strays[sizes <= np.quantile(sizes, 0.7)]
    variances, axes = np.linalg.eigh(2 * core.T @ core / len(core))
    if not variances[-1] > 0:
        return None
    kept = variances > 1e-9 * variances[-1]
    whitener, middle = axes[:, kept] / np.sqrt(variances[kept]), centres.mean(axis=0)
    return Points((values - middle) @ whitener, labels), (centres - middle) @ whitener


def _starts(points: Points, narrow: Clouds) -> Iterator[np.ndarray]:
    """Split each cloud in the middle of its long axis, and cut off the tail that it leans to."""
    for cloud, own in enumerate(narrow.chances):
        strays = points.values - narrow.centres[cloud]
        lean = (own * (strays**2).sum(axis=1)) @ strays
        longest = np.linalg.eigh(narrow.covariances[cloud])[1][:, -1]
        for part in strays @ longest > 0, strays @ lean > 2 * np.linalg.norm(lean):
            chances = np.vstack([narrow.chances, own * part])
            chances[cloud] -= chances[-1]
            yield chances


def _lines(clouds: Clouds, cloud: int, others: list[int]) -> tuple[np.ndarray, np.ndarray, bool]:
    """Give the distances and the directions to the others, and whether it lies between two."""
    steps = clouds.centres[others] - clouds.centres[cloud]
    distances = np.linalg.norm(steps, axis=1) + 1e-9
    lines = steps / distances[:, None]
    return distances, lines, bool((lines @ lines.T).min() < -0.8)


def _is_a_state(clouds: Clouds, cloud: int, others: list[int]) -> bool:
    """Tell whether it has the shape of the others, lies apart from them, and is no decay."""
    distances, lines, is_between = _lines(clouds, cloud, others)
    own = np.sqrt(np.einsum("oa,ab,ob->o", lines, clouds.covariances[cloud], lines))
    theirs = np.sqrt(np.einsum("oa,oab,ob->o", lines, clouds.covariances[others], lines))
    widest = (_SMEARED if is_between else _ALIKE) * theirs.min()
    is_apart = (distances > _APART * np.maximum(own, theirs)).all()
    return bool(is_apart and theirs.min() / _ALIKE < own.min() and own.max() < widest)


def _like_its_neighbour(points: Points, wide: Clouds) -> Clouds:
    """Give the rarest cloud the shape of the nearest, if that is about as likely.

    Two clouds that overlap can otherwise trade their widths against their distance. One between
    two others keeps its own shape, which tells it from shots that decay.
    """
    rarest, *others = np.argsort(wide.chances.sum(axis=1)).tolist()
    distances, _, is_between = _lines(wide, rarest, others)
    if is_between:
        return wide
    tied = points.fitted(wide.chances, 80, [rarest, others[distances.argmin()]])
    return tied if tied.log_likelihood > wide.log_likelihood - SIGNIFICANT else wide


def check(values: np.ndarray, labels: np.ndarray) -> Iterator[Finding]:
    """Look at the integrated shots. A cloud that is no state may hide one, so two are tried."""
    some = np.random.default_rng(0).permutation(len(values))[:_MOST_POINTS]
    is_coarse = np.unique(values[some], return_counts=True)[1].max() > _COARSE * len(some)
    if is_coarse or not (found := _whitened(values[some], labels[some])):
        return
    points, centres = found
    nearest = ((points.values - centres[:, None]) ** 2).sum(axis=2).argmin(axis=0)
    narrow, states = points.fitted(np.eye(len(centres))[:, nearest], 30), len(centres)
    parameters = 3 * points.values.shape[1] - 1 + states
    for _ in range(2):
        starts = [points.fitted(start, 4) for start in _starts(points, narrow)]
        wide = max(starts, key=lambda clouds: clouds.log_likelihood)
        if wide.log_likelihood < narrow.log_likelihood + parameters:
            return
        wide = points.fitted(wide.chances, 80)
        if not net_gain(wide.log_likelihood - narrow.log_likelihood, len(some), parameters):
            return
        wide = _like_its_neighbour(points, wide)
        shares = wide.chances.mean(axis=1)
        order = np.argsort(-shares).tolist()
        for cloud in order[states:]:
            if shares[cloud] > _RAREST and _is_a_state(wide, cloud, order[:states]):
                yield Finding(
                    "extra_level",
                    f"About {shares[cloud]:.1%} of the shots lie in a further cloud. The likely "
                    "cause is a higher state, which counts as one of the prepared ones. An "
                    "amplifier that bends a cloud into an arc looks alike, so look at the plot. "
                    "Lower the power of the readout.",
                )
                return
        narrow = wide
