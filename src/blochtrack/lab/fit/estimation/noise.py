"""The noise in a record: its colour and its quadratures."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.optimiser import Optimum, start_of
from blochtrack.lab.fit.estimation.significance import supported_terms
from blochtrack.lab.likelihood.calibration import Quadrature
from blochtrack.lab.likelihood.data import MAX_ORDER, Data
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameters

_SAMPLES_PER_COEFFICIENT = 200
_ZIGZAG = 0.02  # of the last coefficient from order to order, where a spectrum has a null
_FEWEST_MEANS = 20  # from which a covariance is estimated
_FIRST_QUIET_ORDER = 4
_FURTHER_ORDERS = 4  # that are tried at a time, once the excerpt has shown the rough order


def highest_order(data: Data) -> int:
    """Give the longest whitening that the data can bear. Shots must keep most of their samples."""
    usual = int(np.median(data.lengths[data.lengths > 0]))
    return min(MAX_ORDER, usual // 4, data.count // _SAMPLES_PER_COEFFICIENT)


def burg(data: Data, k: int, angle: float, most: int) -> list[Quadrature]:
    """Fit for each order the quadrature that gives unit white noise, after Burg."""
    forward = backward = data.centred(k, angle)
    a, variance = np.zeros(0), float(np.vdot(forward, forward) / data.count)
    by_order = [Quadrature(angle, data.centre(k, angle), math.sqrt(variance))]
    for order in range(1, min(most, data.samples - 1) + 1):
        forward, backward = forward[:, 1:], backward[:, :-1] * data.valid[:, order:]
        power = np.vdot(forward, forward) + np.vdot(backward, backward) + 1e-300
        reflection = float(np.clip(2 * np.vdot(forward, backward) / power, -0.99999, 0.99999))
        forward, backward = forward - reflection * backward, backward - reflection * forward
        a = np.append(a - reflection * a[::-1], reflection)
        variance *= 1 - reflection**2
        gain = math.sqrt(variance) / float(1 - a.sum())
        by_order.append(by_order[0]._replace(gain=gain, whitening=tuple(a.tolist())))
    return by_order


def is_oversampled(data: Data, k: int, angle: float) -> bool:
    """Tell whether the spectrum has a null, which makes the last coefficient zigzag without end."""
    last = [q.whitening[-1] for q in burg(data, k, angle, min(32, data.samples // 2))[6:]]
    limit = max(_ZIGZAG, 4 / math.sqrt(data.count))
    return len(last) >= 4 and math.sqrt(np.mean(np.diff(last) ** 2)) > limit


def _covariance(values: np.ndarray) -> np.ndarray:
    """Compute the covariance of I and Q about 0."""
    parts = np.stack([values.real.ravel(), values.imag.ravel()])
    return np.asarray(parts @ parts.T / max(values.size, 1))


def _principal_angles(data: Data, k: int) -> tuple[float, float | None]:
    """Give the angles along which slow changes stand out most and least from fast ones.

    There is no second if all values lie on a line.
    """
    values = (data.values[:, :, k] - data.means[k]) / data.spreads[k]
    sizes, axes = eigh(fast := _covariance(np.diff(values)[data.valid[:, 1:] & data.valid[:, :-1]]))
    if sizes[0] <= 1e-10 * sizes[1]:
        return math.atan2(axes[1, 1], axes[0, 1]), None
    best, valid = 0.0, data.valid
    while values.shape[1] > 1:
        values, valid = (values[:, :-1:2] + values[:, 1::2]) / 2, valid[:, :-1:2] & valid[:, 1::2]
        ratios, vectors = eigh(_covariance(values[valid]), fast)
        contrast = math.log(max(ratios[1], 1e-300) / max(ratios[0], 1e-300)) * math.sqrt(
            valid.sum()
        )
        if valid.sum() > _FEWEST_MEANS and contrast > best:
            best, axes = contrast, vectors
    return math.atan2(axes[1, 1], axes[0, 1]), math.atan2(axes[1, 0], axes[0, 0])


def with_angles(guess: Model, free: Parameters, data: Data) -> Model:
    """Give the guess with a start for each free IQ angle, and with its quiet quadrature."""
    quiet = list(guess.quiet)
    for [k] in (row.indices for row in free.where("iq_angle") if not data.record.shares_channel):
        angle, across = _principal_angles(data, k)
        guess = guess.with_quadrature(k, iq_angle=angle)
        first = min(highest_order(data), _FIRST_QUIET_ORDER)
        order = first if free.where("whitening", k) else guess.order
        quiet[k] = None if across is None else burg(data, k, across, order)[-1]
    return replace(guess, quiet=tuple(quiet))


def supported_orders(optimum: Optimum, free: Parameters, count: int) -> list[int]:
    """Give the order of each whitening that the BIC chooses, if the likelihood is quadratic."""
    coordinates, x, scores = optimum
    orders = optimum.model.orders
    covariance = np.linalg.inv(scores.information + np.eye(len(x)))
    top = x + covariance @ scores.gradient
    for whitening in free.where("whitening"):
        indices = [i for i, row in enumerate(coordinates.rows) if row.group == whitening.name]
        [k] = whitening.indices
        orders[k] = supported_terms(top[indices], covariance[np.ix_(indices, indices)], count)
    return orders


def with_best_orders(model: Model, free: Parameters, excerpt: Data, data: Data) -> Model:
    """Choose each whitening's order, and give the quiet quadrature as many coefficients."""
    most, quiet = max(highest_order(excerpt), model.order), list(model.quiet)
    most = most if data is excerpt else min(most, model.order + _FURTHER_ORDERS)
    orders = [most if free.where("whitening", k) else n for k, n in enumerate(model.orders)]
    wide = model.with_orders(orders)
    scored = start_of(Coordinates(wide, free, excerpt), data, wide.order)
    orders = supported_orders(scored, free, data.count)
    for k, (other, order) in enumerate(zip(model.quiet, orders, strict=True)):
        if other and len(other.whitening) != order:
            quiet[k] = burg(excerpt, k, other.iq_angle, order)[-1]
    return replace(model.with_orders(orders), quiet=tuple(quiet))
