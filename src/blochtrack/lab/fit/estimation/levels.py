"""Starting values for quantum jumps, from two levels that a threshold finds in the record.

An autoregression would take the jumps for slow noise, so the noise is judged within the visits.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import toeplitz

from blochtrack.lab.fit.estimation.noise import highest_order
from blochtrack.lab.fit.estimation.significance import bic_penalty
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.emissions import Bits, Counts
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.parameters import Parameters
from blochtrack.qubit.simulation.modulation import strongest
from blochtrack.support.errors import InputError

_ROUNDS = 8  # of moving the threshold to the middle of the two levels
_FEWEST_BINS = 20
_DARKEST = 0.95  # of the gain of counts, over their offset
_FEWEST_RESTING = 6  # samples or measurement times in a visit
_RARE = 2e-4  # the share of the bins that one of the thresholds starts out to isolate


def _thresholds(means: np.ndarray) -> Iterator[float]:
    """Yield thresholds between two clusters, from the mean and from the middle of the range."""
    for threshold in means.mean(), np.quantile(means, [_RARE, 1 - _RARE]).mean():
        for _ in range(_ROUNDS):
            if (above := means > threshold).any() and not above.all():
                threshold = (means[above].mean() + means[~above].mean()) / 2
        if means.min() <= threshold < means.max():
            yield float(threshold)


def yule_walker_by_order(
    residuals: np.ndarray, valid: np.ndarray, most: int
) -> Iterator[tuple[tuple[float, ...], float]]:
    """Give a whitening of each order, with the variance of the white noise behind it."""
    lags = [
        np.vdot(residuals[:, : residuals.shape[1] - j], residuals[:, j:]) / valid[:, j:].sum()
        for j in range(most + 1)
    ]
    for order in range(most + 1):
        a = np.linalg.solve(toeplitz(lags[:order]) + 1e-12 * np.eye(order), lags[1 : order + 1])
        yield tuple(a.tolist()), float((lags[0] - a @ lags[1 : order + 1]) / (1 - a.sum()) ** 2)


def _explain_by_drive(model: Model, free: Parameters, t1: float) -> Model:
    """Let a free drive cause the jumps, unless t1 is free to. Its rate is Ω² / Γ."""
    drives = [row for row in free.where("rabi") if row.component != 2]
    if free.where("t1") or not drives:
        return model
    rate = max(1 / t1 - 1 / (model.setup.t1 or math.inf), 0.1 / t1)
    size = math.sqrt(rate * rates(model.setup).dephasing)
    return model.with_values({drives[0]: math.copysign(size, model.value(drives[0]))})


def _models_from_path(
    guess: Model, free: Parameters, data: Data, above: np.ndarray, usable: np.ndarray, span: int
) -> Iterator[Model]:
    """Give the models whose levels and rates are those of a path above[shot, bin]."""
    angle = guess.quadratures[0].iq_angle
    values = data.centred(0, angle)[:, : above.shape[1] * span]
    path, valid = (np.repeat(mask, span, axis=1) for mask in (above, usable))
    low, high = values[valid & ~path].mean(), values[valid & path].mean()
    sign = 1 if (share := above[usable].mean()) <= 0.5 else -1  # the rarer level is the excited one
    pairs = usable[:, 1:] & usable[:, :-1]
    jumps = ((above[:, 1:] != above[:, :-1]) & pairs).sum() + 0.5
    known = {
        "t1": 2 * share * (1 - share) * max(pairs.sum(), 1) * span * data.dt / jumps,
        "excited_population": min(share, 1 - share),
        "initial": 0.9 * sign * (2 * above[:, 0].mean() - 1),
    }
    starting = {r: known[r.key] for r in free if r.key in known and r.component in (None, 2)}
    gain = sign * (high - low) / 2
    most = min(highest_order(data), 2) if free.where("whitening") else 0
    for a, variance in yule_walker_by_order(
        (values - np.where(path, high, low)) * valid, valid, most
    ):
        offset = data.centre(0, angle) + (high + low) / 2
        if isinstance(emission := guess.emission, Bits):
            gain, offset = sign * np.ptp(emission.values) / 2, float(np.mean(emission.values))
        elif isinstance(emission, Counts):  # a threshold can leave the dark level without a count
            gain = sign * min(abs(gain), _DARKEST * offset)
        noise = dict.fromkeys(free.where("tau_meas"), max(variance / gain**2, 0.01) * data.dt)
        model = guess.with_quadrature(0, offset=float(offset), gain=float(gain))
        if free.where("whitening"):
            model = model.with_quadrature(0, whitening=a)
        with suppress(InputError):
            yield _explain_by_drive(model.with_values(starting | noise), free, known["t1"])


def jump_starts(guess: Model, free: Parameters, data: Data) -> list[Model]:
    """Give the best start with white noise and the best with coloured noise, the likelier first."""
    if len(guess.quadratures) > 1 or not (free.where("gain") and free.where("offset")):
        return []
    means, usable, span = data.centred(0, guess.quadratures[0].iq_angle), data.valid, 1
    models: list[Model] = []
    while means.shape[1] and usable.sum() >= _FEWEST_BINS:
        for threshold in set(_thresholds(means[usable])):
            models += _models_from_path(guess, free, data, means > threshold, usable, span)
        count = means.shape[1] // (step := 4 if means.shape[1] >= 8 else 2)
        means = means[:, : count * step].reshape(len(means), count, step).mean(axis=2)
        usable = np.all(usable[:, : count * step].reshape(len(means), count, step), axis=2)
        span *= step
    ranked = rank_by_likelihood(
        data, models, lambda model: model, max([guess.history, *(m.order for m in models)])
    )
    ranked.sort(key=lambda pair: bic_penalty(data.count, pair[1].order) - pair[0])
    firsts: dict[bool, Model] = {}
    for _, model in ranked:
        firsts.setdefault(model.order > 0, model)
    return list(firsts.values())


def shows_slow_jumps(guess: Model, free: Parameters, data: Data) -> bool:
    """Tell whether the record rests at two levels, and the guess's drive is too weak to blur them.

    `free` holds t1, so that the visits can have any length.
    """
    if not (starts := jump_starts(guess, free, data)):
        return False
    setup = starts[0].setup
    dephasing = rates(setup).measurement / 2
    is_resting = (setup.t1 or math.inf) > _FEWEST_RESTING * max(data.dt, 1 / dephasing / 2)
    return is_resting and math.hypot(*strongest(setup).rabi[:2]) < dephasing / 2
