"""A start for one long trace whose qubit is hidden by hum that is as strong as its signal."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.estimation.candidates import Candidate
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.search import MEDIUM
from blochtrack.lab.fit.estimation.terms import Term, add_term
from blochtrack.lab.records.chain import Drift
from blochtrack.lab.records.record import Record, Span
from blochtrack.qubit.model import Noise

_SHORTEST, _LONGEST = 5000, 1 << 21  # samples of the trace, and those that are read
_STRONG = 60  # the line's gain in log-likelihood against white noise, whatever the samples' width
_KNOTS = 32  # in a cycle


class Hum(NamedTuple):
    """It adds cosine cos(2π f t) + sine sin(2π f t) to the raw values, which may be complex."""

    frequency: float
    cosine: complex
    sine: complex

    def taken_from(self, record: Record) -> Record:
        """Give the record without it."""
        step = max(int(1 / self.frequency / record.width / _KNOTS), 1)
        times = (np.arange(record.kept[0] // step + 1) + 0.5) * step * record.width
        phases = math.tau * self.frequency * times
        knots = self.cosine * np.cos(phases) + self.sine * np.sin(phases)
        return replace(record, drift=Drift(math.inf, -record.skipped, step, knots[:, None]))

    def added_to(self, candidate: Candidate, record: Record) -> Candidate:
        """Take a maximum of the record without it to one of the record, with a line."""
        angle, _, gain, _ = candidate.model.quadratures[0]
        along = [(part * cmath.exp(-1j * angle)).real for part in (self.cosine, self.sine)]
        line = Noise(math.hypot(*along) / abs(gain), kind="line", frequency=self.frequency)
        record = replace(candidate.problem.record, drift=record.drift)
        problem = replace(candidate.problem, record=record, screen=None)
        problem, model = add_term(problem, candidate.model, Term("offset", line), ["frequency"])
        data = problem.data(MEDIUM, model)
        return Candidate.near(problem, model, problem.data(candidate.excerpt.count), data)


def find_hum(problem: Problem) -> Hum | None:
    """Fit the strongest line of a lone trace, if it is strong and the fit may adopt it."""
    record = problem.record
    is_lone = len(record.lengths) == len(record.names) == 1 and record.longest > _SHORTEST
    if not (is_lone and problem.adopts) or problem.blocking(["noise.offset"]):
        return None
    values = record.raw(Span(range(1), 0, min(record.longest, _LONGEST)))[0][0, :, 0]
    values = np.nan_to_num(values - np.nanmean(values))
    frequency = spectra.peak_frequency(np.stack([values.real, values.imag]))
    phases = math.tau * frequency * (np.arange(len(values)) + 0.5)
    cosine, sine = (2 * np.mean(values * wave(phases)) for wave in (np.cos, np.sin))
    power = (abs(cosine) ** 2 + abs(sine) ** 2) / 2
    is_strong = len(values) * power / 2 > _STRONG * values.var()
    is_line = frequency * len(values) > 3  # or else it is a drift
    return Hum(frequency / record.dt, cosine, sine) if is_strong and is_line else None
