"""Innovations with a broad excess or lack of power, most often at low frequency."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from blochtrack.inference import spectra
from blochtrack.inference.diagnosis.diagnostics import Diagnostics, listed
from blochtrack.inference.estimation.moments import SIGMAS, SLOW
from blochtrack.inference.findings import Finding

_MATTERS = 1.25  # the power of a band over the mean, which changes a confidence by about 0.01
_MISFIT = 1.5
_NEIGHBOURS = 2  # Hann's window makes about that many bins count as one
_REMEDY = (
    "Likely causes are slow noise, and a drive or jumps that the setup lacks. Subtract the drift, "
    "or state or free rabi and t1."
)


def _worst_band(spectrum: spectra.Spectrum) -> tuple[float, float, float] | None:
    """Give the ratio of the octave that departs most, and its edges in cycles per sample."""
    size, found = len(spectrum.power), []
    edges = [0, *(2**n for n in range(1, (size // 2).bit_length())), size // 2 + 1]
    for low, high in pairwise(edges):
        ratio = spectrum.power[low:high].mean() / spectrum.power.mean()
        error = math.sqrt(_NEIGHBOURS / (spectrum.pieces * (high - low)) / 9)  # of its cube root
        if ratio > _MATTERS and np.cbrt(ratio) - 1 > SIGMAS * error:
            found.append((ratio, low / size, high / size))
    return max(found, default=None)


def check(d: Diagnostics) -> Iterator[Finding]:
    """Look for an excess of slow noise, or of any octave."""
    if not d.calibration and (slow := d.moments.faults()[SLOW]).any():
        advice = (
            f"sums of {d.moments.span} innovations have {listed(d.moments.excess(SLOW)[slow])} "
            f"times their expected variance, so the filter's confidence is off. {_REMEDY}"
        )
        yield d.misfit("spectrum", slow, advice)
        return
    for k, spectrum in enumerate(d.spectra if d.is_exact else ()):
        if spectrum and not spectrum.line(2) and (band := _worst_band(spectrum)):
            ratio, low, high = band
            message = (
                f"The innovations of {d.names([k])} have {ratio:.2g} times their mean power at "
                f"frequencies from {low / d.dt:.3g} to {high / d.dt:.3g}. {_REMEDY}"
            )
            yield Finding("spectrum", message, ratio > _MISFIT)
