"""Hum or a spur that is so strong that the search has to do without it.

Otherwise the whitening, the rebinning or the drive would imitate it, and no gradient leads back.
"""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.estimation.candidates import ROUGH, Candidate
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.residuals import Residuals
from blochtrack.lab.fit.estimation.search import MEDIUM, SMALL
from blochtrack.lab.fit.estimation.significance import FEWEST_SHOTS
from blochtrack.lab.fit.estimation.terms import Term, add_term, has_room, offset_name
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Noise

_FIRST_LOOK = 1 << 18  # samples of a long trace
_SEARCHED = 1 << 20  # samples, which are searched without the line
COHERENT = 0.9  # of a line's amplitude, which has to keep one phase throughout a shot
_HEIGHT = 1.5  # over the spectrum beside it
_HEIGHT_NEAR_THE_DRIVE = 3  # where the qubit's own oscillation makes a peak too


class StrongLine(NamedTuple):
    """A line in an excerpt of uncut shots."""

    frequency: float  # in cycles
    data: Data
    values: np.ndarray  # [shot, sample, detector], raw

    def taken_out_of(self, problem: Problem) -> Problem:
        """Give the problem of that excerpt without the line."""
        return replace(problem, record=self.data.as_record(self.data.values - self.values))

    def refined(self, problem: Problem, model: Model) -> "StrongLine":
        """Measure it again without the qubit's signal, whose slow jumps are in the same band."""
        clean = self.taken_out_of(problem)
        data = replace(self.data, record=clean.record, spans=[clean.record.whole()])
        residuals = Residuals.of(clean, model.with_orders([0] * len(model.quadratures)), data)
        values = self.data.deviations()
        for k, (angle, _, gain, _) in enumerate(model.quadratures):
            direction = cmath.exp(1j * angle) if data.record.paired[k] else 1
            values[:, :, k] -= gain * direction * residuals.signal(k) * self.data.valid
        return _measure_in(self.data, values, self.frequency)

    def added_to(self, candidate: Candidate, problem: Problem) -> Candidate | None:
        """Take a maximum without the line to a rough one of the problem's own record.

        It gives None if the line keeps its phase within the segments of a shot, but not throughout.
        """
        model = candidate.model
        record = problem.record.rebinned(candidate.problem.record.rebin)
        problem = replace(candidate.problem, record=record, screen=problem.screen)
        sizes = {}
        for k, (angle, _, gain, _) in enumerate(model.quadratures):
            along = (self.values[:, :, k] * cmath.exp(-1j * angle)).real[self.data.valid]
            sizes[offset_name(model.setup, k)] = math.sqrt(2) * along.std() / abs(gain)
        sizes["offset"] = float(np.mean(list(sizes.values())))
        excerpt = problem.data(candidate.excerpt.count)
        held = ["frequency"] if excerpt.record.overlap else []  # segments know it too roughly
        starts = [
            add_term(problem, model, Term(name, Noise(size, None, "line", self.frequency)), held)
            for name, size in sizes.items()
        ]
        if not (ranked := rank_by_likelihood(excerpt, starts, lambda x: x[1], model.history)):
            return None
        _, posed = ranked[0]
        wide = Candidate.near(*posed, excerpt, problem.data(MEDIUM, model), tolerance=ROUGH)
        [(name, line)] = [term for term in wide.model.setup.terms if term[1].kind == "line"]
        return None if held and sizes[name] < COHERENT * line.size else wide


def can_adopt_a_line(problem: Problem) -> bool:
    """Tell whether the fit may add a line, and the record can be searched without it."""
    setup = problem.guess.setup
    is_allowed = problem.adopts and has_room(setup) and not problem.blocking(["noise.offset"])
    is_gaussian = problem.guess.emission.is_plain and not problem.free.of_parts("emission")
    can_be_copied = not (problem.record.steering or problem.free.of_parts("delay"))
    has_line = any(term.kind == "line" for _, term in setup.terms)
    return is_allowed and is_gaussian and can_be_copied and not has_line


def _uncut_excerpt(problem: Problem, size: int) -> Data:
    record = problem.record
    spans = record.excerpt(size, min(max(size // record.longest, 1), 16))
    return replace(problem.data(SMALL), record=record, spans=spans, is_whole=False)


def _measure_in(data: Data, values: np.ndarray, frequency: float) -> StrongLine:
    """Find so much of each shot's part at that frequency that the rest has a smooth spectrum."""
    channels = np.moveaxis(values, 2, 0)
    periodograms = [spectra.periodogram(channel, data.valid) for channel in channels]
    resolution = 1 / min(data.samples, _FIRST_LOOK)
    peaks = [x.peak_near(frequency * data.dt, resolution / 2) for x in periodograms]
    cycles = max(peaks, key=lambda peak: peak.height).frequency
    chirps = bool(data.filled < FEWEST_SHOTS)  # a few shots tell the frequency only roughly
    parts = [
        (1 - max(peak.height, 1) ** -0.5) * spectra.tone(channel, data.valid, cycles, chirps)
        for peak, channel in zip(peaks, channels, strict=True)
    ]
    return StrongLine(cycles / data.dt, data, np.stack(parts, axis=2) * data.valid[:, :, None])


def measure_line(problem: Problem, frequency: float) -> StrongLine:
    """Measure a line at about that frequency, in an excerpt that is large enough for a search."""
    data = _uncut_excerpt(problem, _SEARCHED if problem.record.longest > SMALL else MEDIUM)
    return _measure_in(data, data.deviations(), frequency)


def find_strong_line(problem: Problem) -> StrongLine | None:
    """Find a peak in the raw values that is too narrow to be the qubit's, and is no carrier."""
    data = _uncut_excerpt(problem, int(np.clip(problem.record.longest, SMALL, _FIRST_LOOK)))
    channels = np.moveaxis(data.deviations(), 2, 0)
    periodograms = (spectra.periodogram(x, data.valid) for x in channels)
    peaks = [periodogram.narrowest_peak(_HEIGHT) for periodogram in periodograms]
    if not (lines := [line for line in peaks if line]):
        return None
    frequency, _, height = max(lines, key=lambda line: line.height)
    frequency /= data.dt
    guessed = math.hypot(*problem.guess.setup.rabi) / math.tau
    is_near_the_guess = not guessed or guessed / 2 < frequency < 2 * guessed
    may_be_the_drive = problem.is_driven and not problem.is_qnd and is_near_the_guess
    if (may_be_the_drive and height < _HEIGHT_NEAR_THE_DRIVE) or data.turns():
        return None
    return measure_line(problem, frequency)
