"""The noise in a record: its colour and its quadratures."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from blochtrack.inference.fitting.climbing import slopes_at
from blochtrack.inference.fitting.data import MAX_ORDER, Data
from blochtrack.inference.fitting.space import Space
from blochtrack.inference.fitting.trial import Trial


def highest_order(data: Data) -> int:
    """Shots must keep most of their samples, and each coefficient needs some hundreds."""
    return min(MAX_ORDER, int(np.median(data.lengths[data.lengths > 0])) // 4, data.count // 200)


def burg(data: Data, k: int, angle: float, most: int) -> list[tuple[tuple[float, ...], float]]:
    """The coefficients and the residual's spread of each order, by Burg's method."""
    values = data.projected(k, angle)
    forward = backward = (values - values[data.valid].mean()) * data.valid
    a, variance = np.zeros(0), float((forward * forward).sum() / data.count)
    found: list[tuple[tuple[float, ...], float]] = [((), math.sqrt(variance))]
    for order in range(1, min(most, data.samples - 1) + 1):
        forward, backward = forward[:, 1:], backward[:, :-1] * data.valid[:, order:]
        power = np.vdot(forward, forward) + np.vdot(backward, backward)
        reflection = float(
            np.clip(2 * np.vdot(forward, backward) / (power + 1e-300), -0.99999, 0.99999)
        )
        forward, backward = forward - reflection * backward, backward - reflection * forward
        a, variance = (
            np.append(a - reflection * a[::-1], reflection),
            variance * (1 - reflection**2),
        )
        found.append((tuple(a.tolist()), math.sqrt(variance)))
    return found


def is_oversampled(data: Data, k: int, angle: float) -> bool:
    """A null in the spectrum makes the last coefficient zigzag from order to order, without end."""
    last = np.array([a[-1] for a, _ in burg(data, k, angle, min(32, data.samples // 2))[6:]])
    if len(last) < 4:
        return False
    return bool(np.sqrt(np.mean(np.diff(last) ** 2)) > max(0.02, 4 / math.sqrt(data.count)))


def quadratures(data: Data, k: int) -> tuple[float, float] | tuple[float, None]:
    """The angles along which slow changes stand out most and least from fast ones.

    There is no second if all values lie on a line.
    """

    def covariance(values: np.ndarray) -> np.ndarray:
        parts = np.stack([values.real.ravel(), values.imag.ravel()])
        return np.asarray(parts @ parts.T / max(values.size, 1))

    values = (data.values[:, :, k] - data.moments[0][k]) / data.moments[1][k]
    fast = covariance(np.diff(values)[data.valid[:, 1:]])
    sizes, axes = eigh(fast)
    if sizes[0] <= 1e-10 * sizes[1]:
        return math.atan2(axes[1, 1], axes[0, 1]), None
    best = 0.0
    for span in (2**n for n in range(1, max(data.samples.bit_length(), 2))):
        count = data.samples // span
        means = (
            values[:, : count * span]
            .reshape(len(values), count, span)
            .mean(axis=2)[data.valid[:, span - 1 :: span]]
        )
        ratios, vectors = eigh(covariance(means), fast)
        if (
            len(means) > 20
            and (contrast := math.log(ratios[1] / max(ratios[0], 1e-300)) * math.sqrt(len(means)))
            > best
        ):
            best, axes = contrast, vectors
    return math.atan2(axes[1, 1], axes[0, 1]), math.atan2(axes[1, 0], axes[0, 0])


def with_best_orders(trial: Trial, free: Sequence[str], small: Data, data: Data) -> Trial:
    """By the Bayesian information criterion, on a quadratic model of the likelihood."""
    most, names = max(highest_order(small), trial.order), trial.setup.names
    orders = [len(chain.whitening) for chain in trial.chains]
    wide = trial.with_orders(
        [
            most if f"whitening.{name}" in free else order
            for name, order in zip(names, orders, strict=True)
        ]
    )
    space = Space(wide, free, small)
    found = slopes_at(space, x := space.point(wide), data, wide.order)
    covariance = np.linalg.inv(found.information + np.eye(len(x)))
    top = x + covariance @ found.gradient
    for k, name in ((k, name) for k, name in enumerate(names) if f"whitening.{name}" in free):
        own = [space.names.index(f"whitening.{name}.{j + 1}") for j in range(most)]
        costs = [
            top[rest] @ np.linalg.solve(covariance[np.ix_(rest, rest)], top[rest])
            + order * math.log(data.count)
            for order, rest in ((order, own[order:]) for order in range(most + 1))
        ]
        orders[k] = int(np.argmin(costs))
    return trial.with_orders(orders)
