"""A signal that turns in the IQ plane, or that rides on a tone."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.moments import SIGMAS
from blochtrack.lab.fit.estimation.significance import FEWEST_SHOTS
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.records.options import named

_MATTERS = 0.2  # the amplitude of what turns, in units of the signal
_TONE = 1.5  # amplitude of a line in real values, which no state could cause
_SLOW_TURNS = np.linspace(-spectra.FEW_TURNS, spectra.FEW_TURNS, 161)  # in a shot
_ARC = 0.25  # of the mean record's variance, which a steady turn may leave unexplained
_FEW_TURNS = 3


def _refine_frequency(data: Data, frequency: float) -> float:
    """Move a frequency to the mean record's peak, if all shots start in one phase."""
    mean, t = data.deviations().mean(axis=0), np.arange(data.samples)
    if len(data.values) < FEWEST_SHOTS or abs(frequency) * data.duration < _FEW_TURNS:
        return frequency
    window = np.sin(np.pi * (t + 0.5) / len(t)) ** 2
    grid = frequency + np.linspace(-1, 1, 401) / data.duration
    power = [np.linalg.norm(window * np.exp(-1j * math.tau * f * data.dt * t) @ mean) for f in grid]
    chance = np.linalg.norm(data.spreads) * np.linalg.norm(window) / math.sqrt(len(data.values))
    return float(grid[np.argmax(power)]) if max(power) > SIGMAS * chance else frequency


def at_frequency(data: Data, frequency: float, size: float = math.inf) -> Extension:
    """Propose a carrier of that size, at the frequency that is left after any `demodulate`.

    It spoils every other model, so it is taken first.
    """
    frequency, applied = _refine_frequency(data, frequency), (*data.record.frequencies, 0.0)[0]
    seen = (
        "The signal turns in the IQ plane, or rides on a tone, at a frequency of about f = "
        f"{frequency:.4g}."
    )
    whole = float(f"{applied + frequency:.6g}")
    advice = f"Subtract any constant offset, and give {named('demodulate')} {whole:g}."
    remedies: tuple[Remedy, ...] = (Remedy("that carrier", {"demodulate": whole}),)
    if applied and min(abs(frequency + n * applied) for n in (1, 2)) * data.duration < 1:
        remedies = ()
        advice = (
            "Demodulating leaves that of a constant offset, or of real values. Subtract the "
            f"offset, or give a {named('rebin')} that spans whole periods of the carrier."
        )
    damage = harm.of_a_departure(size / 2)
    return Extension("carrier", seen, advice, math.inf, damage, remedies, has_other_samples=True)


def _find_slow_rotation(d: Diagnostics, plane: np.ndarray) -> float | None:
    """Find the cycles per sample at which the mean record runs along a circle, if it does."""
    counts = d.valid.sum(axis=0)
    if (size := int((counts >= FEWEST_SHOTS).sum())) < FEWEST_SHOTS:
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


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Look for a carrier. A shared channel may well turn, as a detuned qubit does."""
    if not d.origin or d.is_discrete or (data := d.origin.data).record.shares_channel:
        return
    allows_a_spur = d.is_fitted or d.setup.noise or d.origin.model.baselines
    d = d.settled
    for k, plane in enumerate(d.planes):
        if plane.dtype.kind == "c":
            centred = (plane - plane[d.valid].mean()) * d.valid
            line = spectra.one_sided_line(centred, d.lengths)
            is_large = line and math.sqrt(line.power) > _MATTERS
            is_spur = is_large and allows_a_spur and not spectra.turns(centred, d.valid, d.lengths)
            if line and is_large and not is_spur:
                yield at_frequency(data, line.frequency / d.dt, math.sqrt(line.power))
                return
            if frequency := _find_slow_rotation(d, plane):
                yield at_frequency(data, frequency / d.dt)
                return
        elif d.is_fitted and (spectrum := d.spectra[k]):
            line = spectrum.line(spectra.TALL)
            if line and 2 * math.sqrt(line.power) * d.noise[k] > _TONE:
                yield at_frequency(data, abs(line.frequency) / d.dt)
                return
