"""A line that stands out in the spectrum of the innovations, such as mains hum."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.diagnosis import harm, spectrum
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions import hidden_noise
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.significance import net_gain
from blochtrack.lab.fit.estimation.strong_line import COHERENT
from blochtrack.lab.fit.estimation.terms import Term, has_room, offset_name
from blochtrack.lab.records.record import Span
from blochtrack.lab.spectra import Line
from blochtrack.qubit.model import Noise

_MISCALIBRATED = 2  # a factor in the variance beside the line, which another finding names
_LONGEST, _BLOCK, _PADDING = 1 << 22, 128, 16  # samples in which that is tested, and in one sum
_TRACKED = 150_000  # samples of one shot, in which a weak line is looked for
LINE_REMEDY = (
    "If it is hum or a spur, remove it at its source or with a notch filter. If it is the qubit's "
    "oscillation, correct the drive."
)


def _measure_coherent_part(d: Diagnostics, k: int, frequency: float) -> tuple[float, float]:
    """Give the amplitude and the frequency of what is coherent in the longest shot."""
    assert d.origin
    record = d.origin.problem.record
    shot = int(record.lengths.argmax())
    span = Span(range(shot, shot + 1), 0, min(record.longest, _LONGEST) // _BLOCK * _BLOCK)
    u = d.origin.model.calibration.read(record, span).values[0, :, k].reshape(-1, _BLOCK)
    turn = -1j * math.tau * frequency * d.dt
    sums = (u - u.mean()) @ np.exp(turn * np.arange(_BLOCK))
    sums *= np.exp(turn * _BLOCK * np.arange(len(u)))
    shifts = np.fft.fftfreq(_PADDING * len(u), _BLOCK * d.dt)
    is_near = np.abs(shifts) * d.values.shape[1] * d.dt < 1
    amplitudes = 2 * np.abs(np.fft.fft(sums, len(shifts))) / u.size * is_near
    return float(amplitudes.max()), frequency + float(shifts[amplitudes.argmax()])


def _find_weak_line(d: Diagnostics, k: int) -> Line | None:
    """Find a line that is too weak for the segments, in the innovations of the longest shot."""
    if not (d.origin and d.origin.data.record.overlap):
        return None
    problem, model, data = d.origin
    shot = int(problem.record.lengths.argmax())
    span = Span(range(shot, shot + 1), 0, min(problem.record.longest, _TRACKED))
    whole = Diagnostics.of(problem, model, replace(data, record=problem.record, spans=[span]))
    return spectra.coherent_line(whole.innovations[0, :, k])


def _remedies(d: Diagnostics, k: int, term: Term) -> Iterator[Remedy]:
    """Give the model with that line. Segments know its frequency too roughly for their shot."""
    if not d.origin or d.calibration or not has_room(d.setup):
        return
    if not d.origin.data.record.overlap:
        yield hidden_noise.remedy_of(term)
        return
    size, frequency = _measure_coherent_part(d, k, term.value.frequency)
    if size > COHERENT * term.value.size:
        line = Noise(size, kind="line", frequency=frequency)
        yield hidden_noise.remedy_of(Term(term.name, line), "frequency")


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Look for a line in each detector's innovations."""
    for k, welch in enumerate(d.spectra if d.is_exact and not d.is_discrete else ()):
        if not (welch and (line := welch.line(spectrum.LINE) or _find_weak_line(d, k))):
            continue
        rest = welch.power.mean() - 2 * line.power
        if not d.is_fitted and not 1 / _MISCALIBRATED < rest < _MISCALIBRATED:
            continue  # the filter cannot follow even the qubit's own line
        fraction = min(2 * line.power / welch.power.mean(), 0.99)
        rms = math.sqrt(fraction) * d.noise[k]
        noise = Noise(math.sqrt(2) * rms, kind="line", frequency=abs(line.frequency) / d.dt)
        gain = net_gain(-d.count / 2 * math.log1p(-fraction), d.count, 2, len(welch.power))
        width = 1 / d.values.shape[1] / d.dt
        if gain and rms > d.left_by_lines(noise.frequency - width, noise.frequency + width):
            seen = (
                f"The innovations of {d.names([k])} have a line at the frequency "
                f"{noise.frequency:.4g}, with {noise.size:.2g} times the signal's amplitude."
            )
            term = Term(offset_name(d.setup, k), noise)
            remedies = tuple(_remedies(d, k, term))
            size = harm.of_a_departure(rms)
            yield Extension(
                "spectrum", seen, LINE_REMEDY, gain, size, remedies, subject=term.subject
            )
