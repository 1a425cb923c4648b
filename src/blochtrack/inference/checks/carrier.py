"""A signal that turns in the IQ plane, or that rides on a tone."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.inference import spectra
from blochtrack.inference.checks.diagnostics import Diagnostics
from blochtrack.inference.checks.moments import SIGMAS
from blochtrack.inference.findings import Finding

_MATTERS, _MISFIT = 0.2, 0.5  # amplitudes of what turns, in units of the signal
_TONE = 1.5  # amplitude of a line in real values, which no state could cause
_RAW_LINE = 3  # its height over the level beside it
_SLOW_TURNS = np.arange(-50, 51) / 20  # in a shot; a spectrum cannot tell so few from none
_ARC = 0.25  # of the mean record's variance, which a steady turn may leave unexplained
_FEWEST_SHOTS = 30


def carrier_finding(frequency: float, misfit: bool = True) -> Finding:
    message = (
        "The signal turns in the IQ plane, or rides on a tone, at a frequency of about f = "
        f"{frequency:.4g}. "
        "Remove any constant offset, multiply the values by exp(-2πi f t), and fit those."
    )
    return Finding("carrier", message, misfit)


def _slow_turn(d: Diagnostics, plane: np.ndarray) -> float | None:
    """The cycles per sample at which the mean record runs along a circle, and not along a line."""
    counts = d.valid.sum(axis=0)
    if (size := int((counts >= _FEWEST_SHOTS).sum())) < _FEWEST_SHOTS:
        return None
    mean = (plane * d.valid).sum(axis=0)[:size] / counts[:size].clip(1)
    mean -= mean.mean()
    variance, noise = mean.var(), np.mean(np.abs(np.diff(mean)) ** 2) / 2
    across = (variance - abs(np.mean(mean**2)) - noise) / 2  # the variance off the best line
    if across < max(_MATTERS**2, SIGMAS * noise / math.sqrt(size)):
        return None
    waves = np.exp(1j * math.tau * np.outer(_SLOW_TURNS, np.arange(size) / size))
    explained = np.abs(waves.conj() @ mean / size) ** 2 / (waves.var(axis=1) + 1e-9)
    left = variance - noise - explained.max()
    is_arc = left < min(across, _ARC * (variance - noise))
    return float(_SLOW_TURNS[explained.argmax()] / size) if is_arc else None


def check(d: Diagnostics) -> Iterator[Finding]:
    """The two quadratures of a shared channel may well turn, as a detuned qubit does."""
    if d.origin and d.origin.problem.record.shares_channel:
        return
    for k, plane in enumerate(d.planes):
        if plane.dtype.kind == "c":
            centred = (plane - plane[d.valid].mean()) * d.valid
            line = spectra.one_sided_line(centred, d.lengths)
            if line and (amplitude := math.sqrt(line.power)) > _MATTERS:
                yield carrier_finding(line.frequency / d.dt, amplitude > _MISFIT)
                return
            if frequency := _slow_turn(d, plane):
                yield carrier_finding(frequency / d.dt)
                return
        elif d.is_fitted and (own := d.spectra[k]):
            line = own.line(_RAW_LINE)
            if line and 2 * math.sqrt(line.power) * d.noise[k] > _TONE:
                yield carrier_finding(abs(line.frequency) / d.dt)
                return
