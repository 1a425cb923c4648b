"""Noise whose size depends on the state."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.estimation.moments import SIGMAS
from blochtrack.inference.findings import Finding
from blochtrack.inference.likelihood.jumps import is_qnd, watches_z
from blochtrack.records.options import named
from blochtrack.simulation.modulation import needs_engine

_MATTERS, _MISFIT = 1.15, 1.4  # ratios of the two states' spreads
_WEAK = 1.5  # from this noise on, a sample's innovation is all but its noise
_APART = 0.3  # of the predicted signal, from where a sample counts for one state
_FEWEST = 100  # samples of each state
_STRAINED = 8  # coefficients of a whitening that may have taken over the jumps
_BIN, _EXTREME = 16, 0.1  # samples in a bin, and the share of the bins that stand for a level


def _by_raw_level(d: Diagnostics, k: int) -> Iterator[tuple[np.ndarray, float]]:
    """Give the steps between samples amid the highest and the lowest bins. It needs no model."""
    shape = len(d.values), d.values.shape[1] // _BIN, _BIN
    bins, valid = (x[:, : shape[1] * _BIN].reshape(shape) for x in (d.planes[k].real, d.valid))
    means, valid = bins.mean(axis=2), np.all(valid, axis=2)
    usable = valid[:, :-2] & valid[:, 1:-1] & valid[:, 2:]
    steps = np.diff(bins[:, 1:-1])[usable]
    for sign in (1, -1) if steps.size else ():
        around = np.minimum(sign * means[:, :-2], sign * means[:, 2:])[usable]
        own = steps[around >= np.quantile(around, 1 - _EXTREME)].ravel()
        yield own[np.abs(own) < 5 * np.median(np.abs(own))], sign  # without the jumps


def _by_state(d: Diagnostics, k: int) -> Iterator[tuple[np.ndarray, float]]:
    """Yield for each state the noise of its samples, and how nearly the qubit is in it."""
    if is_qnd(d.setup) and d.origin and d.origin.model.order > _STRAINED:
        yield from _by_raw_level(d, k)
    elif is_qnd(d.setup) and d.noise[k] < _WEAK:  # the innovations would count the jumps as noise
        yield from (
            (d.values[:, :, k][d.levels == z], z * float(d.setup.detectors[k].axis[2]))
            for z in (1, -1)
        )
    elif d.is_exact:
        signal, innovations = d.signal(k), d.innovations[:, :, k].ravel()
        for is_there in signal > _APART, signal < -_APART:
            chosen = np.flatnonzero(d.valid & is_there)
            yield innovations[chosen], float(signal.take(chosen).sum() / max(len(chosen), 1))


def _remedy(d: Diagnostics) -> str:
    """Advise the emission that fits it, where the setup can have one. A fit tries it itself."""
    if not d.is_fitted and len(d.noise) == 1 and watches_z(d.setup) and not needs_engine(d.setup):
        return f"Fit that with {named('free')} noise_ratio."
    return "Lower the power, or take the counts' square root."


def check(d: Diagnostics) -> Iterator[Finding]:
    """Compare the noise at the two levels."""
    for k in range(len(d.noise)):
        groups = list(_by_state(d, k))
        if not groups or min(len(noise) for noise, _ in groups) < _FEWEST:
            continue
        squares, signals = (
            [(noise - noise.mean()) ** 2 for noise, _ in groups],
            [s for _, s in groups],
        )
        difference = squares[0].mean() - squares[1].mean()
        if abs(difference) <= SIGMAS * math.sqrt(sum(s.var() / len(s) for s in squares)):
            continue
        slope = difference / (signals[0] - signals[1])
        middle = squares[0].mean() - slope * signals[0]
        ratio = math.sqrt((middle + abs(slope)) / max(middle - abs(slope), 0.01 * abs(slope)))
        if ratio > _MATTERS:
            message = (
                f"The noise of {d.names([k])} is {ratio:.2g} times as large at u = "
                f"{np.sign(slope):+.0f} as at "
                "the other level, so the filter trusts the noisier state too much. Likely causes "
                f"are an amplifier that saturates and a signal of counts. {_remedy(d)}"
            )
            yield Finding("unequal_noise", message, ratio > _MISFIT)
