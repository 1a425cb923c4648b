"""Innovations with a broad excess of power that no wider model explains."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics, listed
from blochtrack.lab.fit.estimation.moments import SIGMAS, SLOW
from blochtrack.lab.records.options import named

_MATTERS = 1.25  # the power of a band over the mean, which changes a confidence by about 0.01
LINE = 2  # a peak's height over the level beside it; less is a broad excess
_UNSTEADY = 0.08  # the relative spread of the noise's size that does a harm of 1
_FEWEST_SHOTS = 60
_NEIGHBOURS = 2  # Hann's window makes about that many bins count as one
_FIT = "Let `blochtrack fit` look for the cause."
_UNKNOWN = "The cause is unknown. Look at the spectrum in the plot of a fit."


def _worst_band(spectrum: spectra.Spectrum) -> tuple[float, float, float] | None:
    """Give the ratio of the octave that departs most, and its edges in cycles per sample."""
    size, bands = len(spectrum.power), []
    edges = [0, *(2**n for n in range(1, (size // 2).bit_length())), size // 2 + 1]
    for low, high in pairwise(edges):
        ratio = spectrum.power[low:high].mean() / spectrum.power.mean()
        error = math.sqrt(_NEIGHBOURS / (spectrum.pieces * (high - low)) / 9)  # of its cube root
        if ratio > _MATTERS and np.cbrt(ratio) - 1 > SIGMAS * error:
            bands.append((ratio, low / size, high / size))
    return max(bands, default=None)


def _is_misfit(d: Diagnostics, k: int) -> bool:
    """Judge the states against those under the noise on the filter's own time scale."""
    excess = float(d.moments.excess(SLOW)[k].clip(1e-3))
    truer = d.noisier(k, factor := max(excess, 1 / excess))
    of_states = harm.of_states(d.states[d.valid], truer.states[d.valid])
    return factor > harm.MISFIT or of_states >= harm.MISFIT


def _check_variance_over_shots(d: Diagnostics) -> Iterator[Finding]:
    """Look for shots whose innovations differ in size, by an analysis of variance."""
    counts = d.valid.sum(axis=1)
    if d.calibration or not d.is_exact or (is_used := counts > 1).sum() < _FEWEST_SHOTS:
        return
    for k in range(len(d.noise)):
        squares = d.innovations[is_used, :, k] ** 2
        n = counts[is_used]
        means = squares.sum(axis=1) / n
        within = (np.einsum("st,st->s", squares, squares) / n - means**2) / (n - 1)
        excess = (means - means.mean()) ** 2 - within
        spread = math.sqrt(max(excess.mean(), 0)) / (2 * means.mean() + 1e-300)
        if spread > _UNSTEADY and excess.mean() > 4 * excess.std() / math.sqrt(len(n)):
            message = (
                f"The shots do not follow one model: the noise of {d.names([k])} varies by about "
                f"{spread:.0%}. Fit the parts one by one, as with a slice in {named('channels')}."
            )
            yield Finding("mixed_shots", message, spread > harm.MISFIT * _UNSTEADY)


def check(d: Diagnostics) -> Iterator[Finding]:
    """Look for noise of a changing size, and for an excess of slow noise or of any octave."""
    yield from _check_variance_over_shots(d)
    advice = _UNKNOWN if d.is_fitted else _FIT
    if not d.calibration and (slow := d.moments.faults()[SLOW]).any():
        message = (
            f"In {d.names(slow)}, sums of {d.moments.span} innovations have "
            f"{listed(d.moments.excess(SLOW)[slow])} times their expected variance, so the "
            f"filter's confidence is off. {advice}"
        )
        yield Finding(
            "spectrum", message, any(_is_misfit(d, k) for k in np.flatnonzero(slow).tolist())
        )
        return
    for k, spectrum in enumerate(d.spectra if d.is_exact else ()):
        if spectrum and not spectrum.line(LINE) and (band := _worst_band(spectrum)):
            ratio, low, high = band
            rms = math.sqrt(2 * (ratio - 1) * (high - low)) * d.noise[k]
            if rms < d.left_by_lines(low / 2 / d.dt, 2 * high / d.dt):
                continue
            message = (
                f"The innovations of {d.names([k])} have {ratio:.2g} times their mean power at "
                f"frequencies from {low / d.dt:.3g} to {high / d.dt:.3g}. {advice}"
            )
            yield Finding("spectrum", message, _is_misfit(d, k))
