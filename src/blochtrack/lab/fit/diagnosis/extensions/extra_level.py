"""A further level, such as a state above the qubit's two.

A chain with one more level competes with the chain without it. Both may follow slow Gaussian noise,
so that a drift does not pass for a level. Of a driven qubit, only the other quadrature rests.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import hidden_noise
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.chains import Chain, Series, baum_welch
from blochtrack.lab.fit.estimation.null_models import running_mean
from blochtrack.lab.fit.estimation.search import SMALL
from blochtrack.lab.fit.estimation.significance import FEWEST_SHOTS, net_gain
from blochtrack.lab.fit.estimation.terms import Term
from blochtrack.lab.likelihood.jumps import is_qnd, transition_matrix
from blochtrack.qubit.model import Leakage
from blochtrack.qubit.model.noise import LEAKAGE

_MEMORIES = 1, 4, 16, 64, 512  # of the noise, in bins; the first two are an amplifier's
_SPANS = 3, 12, 48  # bins, over which a first visit is looked for
_FEWEST = 400  # bins
_APART = 0.5  # from every other level, where the qubit's are 2 apart
_RESTING = 2.5  # bins in a visit
_FROM_ABOVE = 0.7  # of its visits, from which a level counts as leakage
_OWN = 0.05  # of its gain, which slow noise must leave to it


def _bin_width(d: Diagnostics, k: int) -> int:
    """Give the samples in a bin, over which a weak record tells about as much as its noise."""
    return int(np.clip(d.noise[k] ** 2 / 2, 1, max(d.values.shape[1] // 16, 1)))


def _bin_series(d: Diagnostics, k: int) -> tuple[Series, np.ndarray, np.ndarray]:
    """Give the series, with its bins' unwhitened values and their residuals."""
    informed = d
    if is_qnd(d.setup):  # a first state would tell the regressors what the chains cannot know
        d = replace(d, initial=0 * d.initial)
    width = _bin_width(d, k)
    bins = min(d.values.shape[1] // width, 2 * SMALL)
    shots = slice(None, None, math.ceil(len(d.values) * bins / (2 * SMALL)))

    def binned(x: np.ndarray) -> np.ndarray:
        return np.asarray(x[shots, : bins * width].reshape(-1, bins, width).mean(axis=2))

    valid, plane, signal = binned(d.valid) == 1, binned(d.planes[k]), binned(d.signal(k))
    parts = [binned(d.values[:, :, k]) - signal] if is_qnd(d.setup) else []
    if plane.dtype.kind == "c":
        parts.append(plane.imag - np.median(plane.imag[valid]) if valid.any() else plane.imag)
    residuals = np.array(parts) * valid
    if len(valid) >= FEWEST_SHOTS:  # the mean departure is taken out, since a ring-up is no level
        departures = residuals.copy()
        if is_qnd(d.setup):  # without the first states, the mean departs although nothing is wrong
            departures[0] += (signal - binned(informed.signal(k))) * valid
        residuals -= departures.sum(axis=1, keepdims=True) / valid.sum(axis=0).clip(1) * valid
    earlier = [running_mean(part, n)[valid] for n in _MEMORIES if n < bins for part in residuals]
    values = residuals[:, valid].T.copy()
    values[:, 0] += signal[valid] if is_qnd(d.setup) else 0
    begins = (valid & (valid.cumsum(axis=1) == 1))[valid].astype(float)
    series = Series(values, np.reshape(earlier, (len(earlier), len(values))).T, begins)
    return series, plane[valid], residuals[:, valid].T


def _fit_narrow_chain(d: Diagnostics, k: int, series: Series) -> Chain:
    """Fit the chain of the model's own levels. It starts from its rates, which settle slowly."""
    if not is_qnd(d.setup):
        return baum_welch(series, Chain.along(series, np.zeros(len(series.values), int), 1), 1)
    chain = Chain.along(series, 1 * (uniform_filter1d(series.values[:, 0], _SPANS[1]) > 0), 2)
    order = slice(None, None, round(float(d.setup.detectors[k].axis[2])))
    counts = (
        transition_matrix(d.setup, d.dt * _bin_width(d, k))[order, order] * len(series.values) + 0.5
    )
    return baum_welch(series, chain._replace(counts=counts), 20)


def _starts(series: Series, narrow: Chain, residuals: np.ndarray) -> Iterator[Chain]:
    """Put a further level where the record strays farthest, with every stretch that is nearest."""
    levels = len(narrow.counts)
    means, path = narrow.means(series.values.T).T, narrow.posterior.argmax(axis=1)
    for span in _SPANS:
        smooth, strays = (uniform_filter1d(x, span, axis=0) for x in (series.values, residuals))
        sizes = np.einsum("sq,sq->s", strays, strays)
        place = smooth[np.argpartition(sizes, -span)[-span]]
        distances = np.array([((smooth - mean) ** 2).sum(axis=1) for mean in (place, *means)])
        yield Chain.along(series, np.where(distances.argmin(axis=0), path, levels), levels + 1)


def _is_a_level(chain: Chain, places: np.ndarray, noise: float) -> bool:
    """Tell whether each level lies apart and is no passage of a jump, nor a tail of the noise."""
    distances = np.abs(places - places[:, None]) + np.diag(np.full(len(places), np.inf))
    stays = 1 / (1 - chain.transitions.diagonal() + 1e-300)
    for level in range(3) if len(places) == 3 else ():
        a, b = (other for other in range(3) if other != level)
        is_between = distances[a, level] + distances[level, b] < 1.1 * distances[a, b]
        is_on_the_way = chain.counts[a, b] < chain.counts[a, level] and 5 * stays[level] < min(
            stays[[a, b]]
        )
        if is_between and (stays[level] < _RESTING or is_on_the_way):
            return False
    return bool(
        distances.min() > _APART and (stays.min() > _RESTING or distances.min() > 4 * noise)
    )


def _harm_to_the_rates(narrow: Chain, wide: Chain) -> float:
    """Judge how far the rate of jumps between the two commonest levels moves."""
    a, b = np.argsort(wide.fractions)[1:]
    old, new = (
        narrow.transitions[0, 1] + narrow.transitions[1, 0],
        wide.transitions[a, b] + wide.transitions[b, a],
    )
    return harm.of_a_value(
        new - old, old, old / math.sqrt(narrow.counts[0, 1] + narrow.counts[1, 0] + 1)
    )


def _leakage_remedies(d: Diagnostics, k: int, chain: Chain, places: np.ndarray) -> Iterator[Remedy]:
    """Give the model with leakage, if the level lies in line and is reached from z = +1."""
    level = int(np.argmax(np.minimum(abs(places - 1), abs(places + 1))))
    upper = int(np.argmin(abs(places - d.setup.detectors[k].axis[2])))
    entries = np.delete(chain.counts[:, level], level).sum()
    is_from_above = upper != level and chain.counts[upper, level] > _FROM_ABOVE * entries
    if abs(places[level].imag) < _APART and is_from_above and not d.calibration:
        stay = _bin_width(d, k) * d.dt / (1 - chain.transitions[level, level] + 1e-9)
        excited = max(float(np.mean(1 + d.states[d.valid][:, 2])) / 2, 0.01)
        leakage = Leakage(chain.fractions[level] / excited / stay, stay, places[level].real)
        yield hidden_noise.remedy_of(Term(LEAKAGE, leakage))


def _compare_chains(d: Diagnostics, k: int) -> Extension | None:
    """Fit both chains, and give the extension if the wider one wins."""
    series, plane, residuals = _bin_series(d, k)
    if (count := len(plane)) < _FEWEST or not series.values.std(axis=0).all():
        return None
    narrow = _fit_narrow_chain(d, k, series)
    levels = len(narrow.counts)
    starts = [baum_welch(series, start, 2) for start in _starts(series, narrow, residuals)]
    wide, parameters = max(starts, key=lambda chain: chain.log_likelihood), 2 * levels + 2
    wide = baum_welch(series, wide, 3)
    if wide.log_likelihood < narrow.log_likelihood + parameters:
        return None
    wide, narrow = baum_welch(series, wide, 30), baum_welch(series, narrow, 30)
    of_level = wide.log_likelihood - narrow.log_likelihood
    places = wide.means(plane if levels == 2 else plane.imag)
    noise = float(np.std(plane - (wide.posterior @ places) * (1 if levels == 2 else 1j)))
    if not (
        net_gain(of_level, count, parameters, len(starts)) and _is_a_level(wide, places, noise)
    ):
        return None
    quick = replace(series, regressors=series.regressors[:, : 2 * residuals.shape[1]])
    whole = wide.log_likelihood - baum_welch(quick, narrow, 4).log_likelihood
    if of_level < _OWN * whole:
        return None
    share = wide.fractions.min()
    remedies = tuple(_leakage_remedies(d, k, wide, places)) if levels == 2 else ()
    return Extension(
        "extra_level",
        f"{d.names([k])} has more than two levels, and rests at the rarest for about {share:.1%} "
        "of the time.",
        "The likely cause is a state above the qubit's. Leave out the shots that reach it, or "
        "lower the power of the readout.",
        net_gain(whole, count, parameters) / _bin_width(d, k),
        max(harm.of_wrong_states(share), _harm_to_the_rates(narrow, wide) if levels == 2 else 0),
        remedies,
        subject=LEAKAGE,
    )


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Look at each detector, once any ring-up is over."""
    if not d.origin or d.is_discrete or d.origin.problem.record.shares_channel:
        return
    for k, plane in enumerate(d.planes):
        if (is_qnd(d.setup) or plane.dtype.kind == "c") and (
            extension := _compare_chains(d.settled, k)
        ):
            yield extension
